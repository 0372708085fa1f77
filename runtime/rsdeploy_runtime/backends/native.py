"""The `native` back end: C++ kernels for the stages that have them, ONNX Runtime for the rest.

Tensors of signs stay packed, at one bit a channel, from one stage to the next.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rsdeploy_runtime.arrays import Array, Buffer, pack_signs, unpack_signs
from rsdeploy_runtime.backends.kernel_calls import KernelCall, Operand
from rsdeploy_runtime.backends.onnx_runtime import OnnxRuntimeBackend
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.scenes.samples import Samples
from rsdeploy_runtime.stages.graph import Runner
from rsdeploy_runtime.stages.projection import Projector

_RAW_TYPES = tuple(np.dtype(name) for name in ("uint8", "int16", "uint16", "float32"))
_CONVERTED_PIXELS = 4096


class NativeBackend(OnnxRuntimeBackend):
    """A bundle whose stages all have kernels never imports ONNX Runtime."""

    name = "native"

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._stages = {stage.name: stage for stage in bundle.manifest.stages}

    def graph_runner(self, stage: Stage) -> Runner:
        return self._kernel_runner(stage) if stage.kernels else self._packing_runner(stage)

    def projector(self, stage: Stage) -> Projector:
        if not stage.kernels:
            return super().projector(stage)
        arrays = self._arrays(stage, stage.kernels[0])
        offset = arrays["offset"].ravel()
        weights = arrays["weights"].reshape(-1, offset.size)

        def project(samples: Samples, out: Array) -> None:
            if not _is_plain(samples):
                for start in range(0, out.shape[1], _CONVERTED_PIXELS):
                    part = slice(start, start + _CONVERTED_PIXELS)
                    values = samples.take(part).values()
                    self.kernels.project(values, math.nan, offset, weights, out[:, part])
                return
            # The file's scale and offset move into the layer, so the samples stay as they are.
            raw_offset = ((offset - samples.offset) / samples.scale).astype(np.float32)
            raw_weights = (weights * samples.scale).astype(np.float32)
            nodata = float(np.float32(samples.nodata[0].clip(*_FLOAT32_RANGE)))
            self.kernels.project(samples.data, nodata, raw_offset, raw_weights, out)
            if samples.masked is not None:
                out[:, samples.masked] = 0

        return project

    def _kernel_runner(self, stage: Stage) -> Runner:
        calls = [
            (KernelCall(self.kernels, entry, self._arrays(stage, entry)), Buffer())
            for entry in stage.kernels
        ]
        channels = [self._channels(name) for name in stage.inputs]

        def run(inputs: Sequence[Array]) -> Array:
            operands: list[Operand] = list(zip(inputs, channels, strict=True))
            for call, buffer in calls:
                operands = [call(operands, buffer)]
            return operands[0][0]

        return run

    def _packing_runner(self, stage: Stage) -> Runner:
        run_graph = super().graph_runner(stage)
        channels = [self._channels(name) for name in stage.inputs]

        def run(inputs: Sequence[Array]) -> Array:
            output = run_graph(
                [
                    unpack_signs(tensor, count) if tensor.dtype == np.uint8 else tensor
                    for tensor, count in zip(inputs, channels, strict=True)
                ]
            )
            return pack_signs(output) if stage.signs else output

        return run

    def _channels(self, name: str) -> int:
        return self._stages[name].channels if name in self._stages else 1

    def _arrays(self, stage: Stage, entry: dict[str, Any]) -> dict[str, Array]:
        """A kernel's weights. They are stored once, inside the stage's ONNX file."""
        graph = self.bundle.files[stage.graph]
        return {
            name: np.frombuffer(graph, place["dtype"], math.prod(place["shape"]), place["offset"])
            .reshape(place["shape"])
            .copy()
            for name, place in entry["arrays"].items()
        }


_FLOAT32_RANGE = float(np.finfo(np.float32).min), float(np.finfo(np.float32).max)


def _is_plain(samples: Samples) -> bool:
    """Whether the kernel can take these samples as they are stored."""
    nodata = samples.nodata
    has_one_nodata = np.isnan(nodata).all() or (nodata == nodata[0]).all()
    return bool(samples.data.dtype in _RAW_TYPES and has_one_nodata and samples.scale.all())
