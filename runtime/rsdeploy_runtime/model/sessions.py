"""Opens a graph in ONNX Runtime."""

from collections.abc import Sequence
from typing import Any

from rsdeploy_runtime.core import import_extra


def open_session(graph: bytes, providers: Sequence[Any] = ("CPUExecutionProvider",)) -> Any:
    """Open a session that computes on its caller's thread alone, as cells run in parallel."""
    onnxruntime = import_extra("onnxruntime", "cpu")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # Errors are raised, so they need no log.
    # A memory pattern is allocated on the second run, on top of what the first one left.
    options.enable_mem_pattern = False
    return onnxruntime.InferenceSession(graph, options, providers=list(providers))
