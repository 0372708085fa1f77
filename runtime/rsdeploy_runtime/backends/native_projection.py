"""Hands a sensor's samples to `native/bands/intake.hpp`, which projects them as they are stored."""

import numpy as np

from rsdeploy_runtime.core import KERNEL_TYPES, Array, Intake, Kernels, MixedSamples, Samples
from rsdeploy_runtime.model import PlanFile

_CONVERTED_PIXELS = 4096
_LARGEST_FLOAT = float(np.finfo(np.float32).max)


class NativeProjector:
    """A `Projector` for one sensor of a plan."""

    def __init__(self, plan: PlanFile, sensor: str, kernels: Kernels) -> None:
        self._model, self._index, self._kernels = plan.model, plan.sensors.index(sensor), kernels

    def __call__(self, samples: Samples, out: Array) -> None:
        if samples.masked is not None and samples.masked.all():
            out[...] = 0
        elif intake := self.intake_for(samples):
            intake.project(samples.data, samples.masked, out)
            if samples.gap_filling:
                samples.gap_filling.report(intake.fills)
        else:
            for start in range(0, out.shape[1], _CONVERTED_PIXELS):
                part = slice(start, start + _CONVERTED_PIXELS)
                self(Samples.plain(samples.take(part).values("K")), out[:, part])

    def intake_for(self, samples: Samples) -> Intake | None:
        """Return what projects such samples; None if they must become floats first."""
        nodata = samples.nodata
        has_one_nodata = np.isnan(nodata).all() or (nodata == nodata[0]).all()
        if samples.data.dtype not in KERNEL_TYPES or not has_one_nodata:
            return None
        return Intake(
            self._model,
            self._index,
            self._kernels,
            len(samples.data),
            samples.bands.tolist(),
            samples.mixing if isinstance(samples, MixedSamples) else None,
            float(np.clip(nodata[0], -_LARGEST_FLOAT, _LARGEST_FLOAT)),
            samples.scale.tolist(),
            samples.offset.tolist(),
        )
