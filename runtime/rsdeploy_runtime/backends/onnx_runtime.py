"""The `onnxruntime` back end: every graph in stock ONNX Runtime, on the CPU."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsdeploy_runtime.backends.base import Backend
from rsdeploy_runtime.backends.program import Allocate, Call
from rsdeploy_runtime.core import Array
from rsdeploy_runtime.model import Bundle, Stage, open_session


class OnnxRuntimeBackend(Backend):
    """Sessions are opened on first use, and shared by all threads."""

    name = "onnxruntime"

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._sessions: dict[str, Any] = {}

    def bind(
        self, stage: Stage, inputs: Sequence[Array], output: Array, allocate: Allocate
    ) -> Call:
        """Bind a stage's graph to one thread's arrays."""
        if stage.name not in self._sessions:
            self._sessions[stage.name] = open_session(self.bundle.files[stage.graph])
        session = self._sessions[stage.name]
        binding = session.io_binding()
        contiguous = [each if each.flags.c_contiguous else allocate(each.shape) for each in inputs]
        for name, array in zip(stage.inputs, contiguous, strict=True):
            binding.bind_input(name, *_place(array))
        binding.bind_output(stage.name, *_place(output))

        # The binding holds bare addresses, so the call keeps their arrays alive.
        def run(alive: Array = output) -> None:
            for source, target in zip(inputs, contiguous, strict=True):
                if source is not target:
                    target[...] = source
            session.run_with_iobinding(binding)

        return run


def _place(array: Array) -> tuple[Any, ...]:
    return "cpu", 0, np.float32, (1, *array.shape), array.ctypes.data
