"""The one check of a manifest, when its bundle is opened. Later code relies on what holds here.

Whether a stage's weights fit its tensors shows only when a back end plans it. The engine and ONNX
Runtime check that.
"""

import re
from collections.abc import Collection, Sequence
from typing import Annotated, Any, Literal

import msgspec

from rsdeploy_runtime.core import (
    LARGEST_CLASS,
    SENSOR_KINDS,
    SENSOR_NAME,
    LandClass,
    Sensor,
    Window,
)
from rsdeploy_runtime.model.costs import KINDS
from rsdeploy_runtime.model.manifest import FAMILIARITY, Count, Manifest, Positive, Stage
from rsdeploy_runtime.model.stage_graph import VALID, StageGraph, mask_name
from rsdeploy_runtime.model.superpixel_stages import OPERATOR_FILES, storable_stages

_MOST_BANDS = 20_000
_MOST_CELL_BYTES = 4_000_000_000
_OPERATOR_INPUTS = {"segment_mean": 2, "node_mean": 2, "node_spread": 2, "adjacency": 1}


class _Segmenting(msgspec.Struct):
    iterations: Count
    compactness: Annotated[float, msgspec.Meta(ge=0, lt=1e12)]


class _ArrayPlace(msgspec.Struct):
    offset: Count
    dtype: Literal["<f4", "|u1", "|i1", "<i2"]
    shape: list[Positive]


class _KernelEntry(msgspec.Struct):
    kernel: str
    channels: Annotated[int, msgspec.Meta(gt=0, le=LARGEST_CLASS + 1)]
    reach: Count
    signs: bool
    arrays: dict[str, _ArrayPlace]
    slide: dict[str, Annotated[int, msgspec.Meta(ge=0, le=4096)]] = {}


def checked_manifest(data: dict[str, Any]) -> Manifest:
    """Return the manifest, or raise a ValueError that names the first field that is wrong."""
    manifest = msgspec.convert(data, Manifest)
    _require(manifest.model.keys() >= {"name", "preset", "precision"}, "`model` is incomplete")
    _require(all(side % 16 == 0 for side in manifest.cell), "`cell` must be multiples of 16")
    _require(bool(manifest.sensors), "it has no sensor")
    for name, sensor in manifest.sensors.items():
        _check_sensor(name, sensor)
    _check_classes(manifest.classes)
    for cost in manifest.costs:
        counts = cost.macs_per_pixel, cost.weight_bits, cost.activation_bits, cost.weight_bytes
        _require(cost.kind in KINDS and min(counts) >= 0, f"the cost of {cost.name} is wrong")
    for names in manifest.sensor_sets:
        _require(bool(names) and manifest.sensors.keys() >= {*names}, "`sensor_sets` is wrong")
    _check_stages(manifest)
    if manifest.operators:
        names = [stage.name for stage in storable_stages(manifest.stages)]
        has_files = manifest.checksums.keys() >= {*OPERATOR_FILES}
        fits = has_files and manifest.operators["stages"] == names
        _require(fits, "`operators` does not match the stages and files")
    return manifest


def _require(holds: bool, cause: str) -> None:
    if not holds:
        raise ValueError(cause)


def _check_sensor(name: str, sensor: Sensor) -> None:
    def require(holds: bool, field: str) -> None:
        _require(holds, f"the sensor {name} has a wrong `{field}`")

    require(bool(SENSOR_NAME.fullmatch(name)), "name")
    require(sensor.kind in SENSOR_KINDS, "kind")
    require(0 < sensor.bands <= _MOST_BANDS, "bands")
    used = sensor.used_bands
    require(0 < len(used) == len({band for band in used if 0 <= band < sensor.bands}), "used")
    require(len(sensor.wavelengths or ()) in (0, sensor.bands), "wavelengths")
    require(len(sensor.units or ()) in (0, sensor.bands), "units")
    require(len(sensor.names or ()) in (0, sensor.bands), "names")
    require(sensor.profile is None or sensor.profile.fits(len(used)), "profile")
    require(sensor.pixel_size is None or 0 < sensor.pixel_size < 1e8, "pixel_size")
    if sensor.mean is not None or sensor.deviation is not None:
        for field, values in (("mean", sensor.mean or []), ("deviation", sensor.deviation or [])):
            require(len(values) == len(used) and all(abs(v) < 1e39 for v in values), field)


def _check_classes(classes: Sequence[LandClass]) -> None:
    ids = {entry.id for entry in classes if 0 <= entry.id <= LARGEST_CLASS}
    _require(0 < len(ids) == len(classes), f"classes need distinct ids, from 0 to {LARGEST_CLASS}")
    for entry in classes:
        _require(
            bool(re.fullmatch("#[0-9a-fA-F]{6}", entry.color)), f"class {entry.id} has no colour"
        )


def _check_stages(manifest: Manifest) -> None:
    known = {VALID, *map(mask_name, manifest.sensors)}
    for stage in manifest.stages:
        is_new = stage.name not in known and stage.name not in manifest.sensors
        _require(is_new, f"the name {stage.name} is used twice")
        _check_stage(stage, known)
        known.add(stage.name)
    projected = sorted(stage.sensor for stage in manifest.stages if stage.sensor)
    _require(projected == sorted(manifest.sensors), "each sensor needs one stage on its bands")
    outputs = {manifest.stages[-1].name: len(manifest.classes), FAMILIARITY: 1}
    for stage in (stage for stage in manifest.stages if stage.name in outputs):
        is_plain = not (stage.sensor or stage.signs) and stage.spacing == 1
        fits = is_plain and stage.operator == "onnx" and stage.channels == outputs[stage.name]
        _require(fits, f"{stage.name} must give {outputs[stage.name]} floats for each pixel")
    padded = Window.at(0, 0, manifest.cell).grown(StageGraph(manifest.stages).margin).area
    floats = sum(stage.channels * padded // stage.spacing**2 for stage in manifest.stages)
    _require(
        4 * floats <= _MOST_CELL_BYTES, f"one cell would take over {_MOST_CELL_BYTES / 1e9:g} GB"
    )


def _check_stage(stage: Stage, known: Collection[str]) -> None:
    def require(holds: bool, field: str) -> None:
        _require(holds, f"the stage {stage.name} has a wrong `{field}`")

    if stage.sensor:
        require(stage.operator == "onnx", "operator")
        require(stage.inputs == [stage.sensor], "inputs")
        is_plain = (stage.reach, stage.spacing, stage.signs) == (0, 1, False)
        require(is_plain, "reach`, `stride`, `scale` or `signs")
    else:
        require(bool(stage.inputs) and all(name in known for name in stage.inputs), "inputs")
    require(stage.step % stage.scale == stage.reach % stage.scale == 0, "scale")
    if stage.operator == "segment":
        require(len(stage.inputs) > 1, "inputs")
        msgspec.convert(stage.settings, _Segmenting)
    elif stage.operator != "onnx":
        require(len(stage.inputs) == _OPERATOR_INPUTS[stage.operator], "inputs")
    for entry in msgspec.convert(stage.kernels, list[_KernelEntry]):
        is_projection = entry.kernel == "project"
        require(is_projection == bool(stage.sensor) and entry.reach <= stage.reach, "kernels")
