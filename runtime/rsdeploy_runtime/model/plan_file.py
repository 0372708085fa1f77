"""`plan.bin`: a whole bundle in one flat file. The engine runs from it, in Python and in C."""

import math
import struct
import zlib
from typing import Any

import numpy as np

from rsdeploy_runtime.core import (
    EngineModel,
    class_numbers,
    loose_name,
    nanometres,
    new_files,
    telling_names,
)
from rsdeploy_runtime.model.bundle import PLAN_FILE, Bundle, damaged_bundle
from rsdeploy_runtime.model.costs import summarise_costs
from rsdeploy_runtime.model.engine_steps import (
    NoKernelError,
    Operand,
    StepWriter,
    counted,
    kernel_calls,
    words,
)
from rsdeploy_runtime.model.manifest import FAMILIARITY, Stage
from rsdeploy_runtime.model.provenance import Provenance
from rsdeploy_runtime.model.stage_graph import VALID, StageGraph, mask_name

_MAGIC, _FORMAT_VERSION = b"RSDPLAN\0", 6


class PlanFile:
    """The plan of one bundle. A bundle whose kernels do not fit its stages is refused.

    Attributes:
        model: The plan as the C++ code holds it.
        foreign_stage: The first stage that the engine cannot run; None if it runs them all.
        sensors: Their names, in the plan's order.
        stages: Their names, by the numbers that steps have for them.
        tensors: The output of each stage.
    """

    def __init__(self, bundle: Bundle) -> None:
        self._bundle, self._graph = bundle, StageGraph(bundle.manifest.stages)
        self.sensors = list(self._graph.projections)
        self.stages = [VALID, *(stage.name for stage in self._graph.stages)]
        self.tensors: dict[str, Operand] = {}
        self.foreign_stage: str | None = None
        try:
            try:
                self._load(self._steps())
                if self.model.margin != self._graph.margin:  # A scene's edges would differ.
                    raise NoKernelError(max(self._graph.stages, key=lambda s: s.reach).name)
            except NoKernelError as error:
                self.foreign_stage = str(error)
                self._load(b"")
        except (ValueError, LookupError, TypeError, struct.error) as error:
            cause = str(error).removeprefix("Its plan is damaged: ").partition(". ")[0]
            raise damaged_bundle(bundle.path, f"its kernels do not fit ({cause})") from error

    def save(self) -> None:
        """Write the plan into the bundle, in place of any that it has."""
        with new_files([self._bundle.path / PLAN_FILE], [], overwrite=True) as (draft,):
            draft.write_bytes(self._content)

    def _load(self, steps: bytes) -> None:
        manifest = self._bundle.manifest
        origin = manifest.provenance or Provenance("", "")
        texts = origin.rsdeploy_version, origin.name, origin.version, origin.date
        accuracy = math.nan if origin.accuracy is None else origin.accuracy
        body = b"".join(
            [
                *map(_text, (self._bundle.digest, self.foreign_stage, *texts)),
                _text(origin.labels_checksum),
                _array([accuracy, summarise_costs(manifest.costs)["bops_per_pixel"]], "<f8"),
                words(len(manifest.classes)),
                *(words(c.id, int(c.color[1:], 16)) + _text(c.name) for c in manifest.classes),
                words(len(self.sensors)),
                *(self._sensor(name, stage) for name, stage in self._graph.projections.items()),
                counted(steps),
            ]
        )
        self._content = _MAGIC + struct.pack("<iI", _FORMAT_VERSION, zlib.crc32(body)) + body
        self.model = EngineModel(self._content)

    def _steps(self) -> bytes:
        manifest, tensors, writer = (
            self._bundle.manifest,
            self.tensors,
            StepWriter(len(self.sensors)),
        )
        for index, (sensor, stage) in enumerate(self._graph.projections.items()):
            if not stage.kernels:
                raise NoKernelError(stage.name)
            tensors[stage.name] = Operand(index, 0, stage.channels)
            tensors[mask_name(sensor)] = Operand(index, stage.channels, 1)
        tensors[VALID] = writer.add_product([tensors[mask_name(name)] for name in self.sensors])
        for number, stage in enumerate(self._graph.stages, start=1):
            calls, inputs = (
                kernel_calls(stage, self._bundle.files),
                [tensors[n] for n in stage.inputs],
            )
            tensors[stage.name] = writer.add_stage(number, stage, calls, inputs)
        components = [stage.channels for stage in self._graph.projections.values()]
        scores, familiarity = tensors[self.stages[-1]], tensors.get(FAMILIARITY, tensors[VALID])
        return b"".join(
            [
                words(len(components), len(self.stages), *components),
                writer.to_bytes(),
                words(*scores[:3], *familiarity[:3], float(manifest.temperature)),
                words(*class_numbers(manifest.classes).tolist()),
                words(len(manifest.sensor_sets)),
                *(words(*(n in names for n in self.sensors)) for names in manifest.sensor_sets),
            ]
        )

    def _sensor(self, name: str, stage: Stage) -> bytes:
        sensor, calls = self._bundle.manifest.sensors[name], kernel_calls(stage, self._bundle.files)
        call = calls[0] if calls else {}
        weights, scale = call.get("weights"), call.get("weight_scale")
        if scale is not None:  # Whole weights count in these units.
            weights = call["weights"].reshape(scale.size, -1) * scale.reshape(-1, 1)
        projection = call.get("offset"), weights, scale, *call.get("radar", (None, None))
        band_names = telling_names(sensor) or ()
        return b"".join(
            [
                _text(name) + _text(sensor.kind) + words(sensor.bands),
                _array(sensor.used_bands, "<i4"),
                *(_array(a, "<f8") for a in (nanometres(sensor), sensor.mean, sensor.deviation)),
                *(_array(array, "<f4") for array in projection),
                words(len(band_names) > 0),
                *(_text(loose_name(band)) for band in band_names),
            ]
        )


def _array(values: Any, dtype: str) -> bytes:
    return counted(b"" if values is None else np.asarray(values, dtype).tobytes())


def _text(text: str | None) -> bytes:
    return counted((text or "").encode())
