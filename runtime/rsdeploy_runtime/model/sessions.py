"""Opens a graph in ONNX Runtime."""

import sys
from collections.abc import Sequence
from typing import Any

from rsdeploy_runtime.core import UnavailableError, one_line


def import_onnxruntime() -> Any:
    """Import ONNX Runtime on first use: most bundles run without its start-up time and memory."""
    try:
        import onnxruntime
    except ImportError as error:  # Uninstalling onnxruntime-gpu, for one, removes its files.
        raise UnavailableError(
            f"ONNX Runtime does not load: {one_line(error)}. Run: {sys.executable} -m pip install "
            "--force-reinstall --no-deps onnxruntime"
        ) from error
    return onnxruntime


def open_session(graph: bytes, providers: Sequence[Any] = ("CPUExecutionProvider",)) -> Any:
    """Open a session that computes on its caller's thread alone, as cells run in parallel."""
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # Errors are raised, so they need no log.
    # A memory pattern is allocated on the second run, on top of what the first one left.
    options.enable_mem_pattern = False
    return onnxruntime.InferenceSession(graph, options, providers=list(providers))
