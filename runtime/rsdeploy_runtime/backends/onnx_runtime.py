"""The `onnxruntime` back end: every graph in stock ONNX Runtime, on the CPU."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsdeploy_runtime.arrays import Array, Buffer
from rsdeploy_runtime.backends.base import Backend
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.errors import import_extra
from rsdeploy_runtime.stages.graph import Runner


def open_session(graph: bytes) -> Any:
    """A session that computes on its caller's thread alone, as cells are what runs in parallel."""
    onnxruntime = import_extra("onnxruntime", "cpu")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    # A memory pattern is allocated on the second run, on top of what the first one left.
    options.enable_mem_pattern = False
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


class OnnxRuntimeBackend(Backend):
    """Sessions are opened on first use, and shared by all runners."""

    name = "onnxruntime"

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.bundle = bundle
        self._sessions: dict[str, Any] = {}

    def graph_runner(self, stage: Stage) -> Runner:
        if stage.name not in self._sessions:
            self._sessions[stage.name] = open_session(self.bundle.files[stage.graph])
        session = self._sessions[stage.name]
        buffers = {entry.name: Buffer() for entry in session.get_inputs()}

        def run(inputs: Sequence[Array]) -> Array:
            feed = {}
            for (name, buffer), tensor in zip(buffers.items(), inputs, strict=True):
                feed[name] = tensor[None]
                if not tensor.flags.c_contiguous:
                    feed[name] = buffer.shaped((1, *tensor.shape))
                    np.copyto(feed[name], tensor)
            output: Array = session.run(None, feed)[0][0]
            return output

        return run
