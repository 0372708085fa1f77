"""From a user's ONNX file to the stages of a bundle."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import onnx

from rsdeploy_export.importing import (
    DeepnessMetadata,
    InputScaling,
    PatchLayer,
    adapt_inputs,
    convolutional_layer,
    read_onnx,
    taken_bands,
    with_free_sizes,
    without_argmax,
)
from rsdeploy_export.user_models import UserModel
from rsdeploy_runtime.core import InputError, Scene, Sensor, spell_option, warn

ClassTable = Mapping[int, tuple[str, str | None]]
"""A name, and maybe a colour, for each class number."""

_MOST_PIXEL_RATIO = 2


class ImportOptions(NamedTuple):
    """What a user states about an ONNX file. The `scaling` replaces the one in its metadata."""

    patch: int | None
    band_axis: str | None
    scaling: InputScaling | None


class OnnxFile:
    """A user's ONNX file, with what its metadata says."""

    def __init__(self, path: Path) -> None:
        self._path, self._model = path, read_onnx(path)
        self._metadata = DeepnessMetadata(self._model, path)

    def classes(self, table: ClassTable | None) -> ClassTable:
        """Return the table in the order of the model's scores, or make one from its metadata."""
        names = self._metadata.class_names()
        if table is not None:
            return self._in_order(table, names) if names else table
        if not names:
            raise InputError(
                f"{self._path} does not name its classes. Add --classes CSV, with a row for each "
                "in the order of its scores."
            )
        names = ["background", *names] if len(names) == 1 else names
        return {number: (name, None) for number, name in enumerate(names, start=1)}

    def to_stages(self, scene: Scene, classes: int, options: ImportOptions) -> UserModel:
        """Make the model's stages, and refuse it if it cannot map its example scene."""
        name, model = str(self._path), without_argmax(with_free_sizes(self._model))
        imported = UserModel(name, scene, _sensors_for(model, scene, name))
        imported.add_scaling(options.scaling or self._metadata.scaling(imported.pixels))
        adapted = adapt_inputs(model, name, imported.bands, options.patch, options.band_axis)
        make = PatchLayer if adapted.patch else convolutional_layer
        layer = make(adapted, imported.draw)
        imported.add_network(layer)
        if layer.reach and (pixel_size := next(iter(scene.sources.values())).sensor.pixel_size):
            self._check_pixel_size(scene, pixel_size)
        threshold = self._metadata.threshold()
        # Deepness compares each output with it, so one below a half changes nothing between two.
        decides = threshold and classes == 2 and (layer.channels == 1 or threshold > 0.5)
        imported.add_class_scores(classes, threshold if decides else None)
        # The number of weights stands in for the cost of a pixel, which is not counted yet.
        weights = sum(len(tensor.raw_data) for tensor in adapted.model.graph.initializer) // 4
        if cause := imported.why_one_class(weights):
            raise InputError(cause)
        if threshold and classes > 2 and threshold > 1 / classes:
            warn(
                f"Deepness gives the first class to pixels of {name} that are less sure than "
                f"{threshold:g}. Here they get their likeliest class; to give "
                f"them none, predict with {spell_option('min_confidence')} {threshold:g}."
            )
        return imported

    def _in_order(self, table: ClassTable, names: Sequence[str]) -> ClassTable:
        """Order the table's rows as the model orders the same names. It may use other names."""
        # A background that the model does not score has no name in it.
        wanted = [None] * (len(table) - len(names)) + [name.casefold() for name in names]
        rows = {number: name.casefold() for number, (name, _) in table.items()}
        if len(wanted) > len(rows) or all(
            row == name or row not in wanted
            for row, name in zip(rows.values(), wanted, strict=True)
        ):
            return table
        others = [number for number, row in rows.items() if row not in wanted]
        by_name: dict[str | None, int] = {row: number for number, row in rows.items()}
        numbers = [by_name.get(name, others[0] if others else -1) for name in wanted]
        if sorted(numbers) != sorted(table):
            raise InputError(
                f"{self._path} scores {', '.join(names)} in that order, but the class table has "
                "some of them in other rows. Put its rows in that order."
            )
        return {number: table[number] for number in numbers}

    def _check_pixel_size(self, scene: Scene, size: float) -> None:
        trained = self._metadata.pixel_size()
        if trained and max(size / trained, trained / size) > _MOST_PIXEL_RATIO:
            raise InputError(
                f"{self._path} is for a pixel size of {trained:g} m by its metadata, but "
                f"{scene.name} has {size:.3g} m. Give a scene with about that pixel size; "
                "`gdalwarp -tr` makes one from a finer scene."
            )


def _sensors_for(model: onnx.ModelProto, scene: Scene, name: str) -> dict[str, Sensor]:
    """Choose the scene's good bands, unless the model's input has room for just all of them."""
    sensors = {key: source.sensor for key, source in scene.sources.items()}
    sizes = taken_bands(model)
    is_all = sum(sensor.bands for sensor in sensors.values()) in sizes
    sensors |= {n: replace(s, used=None) for n, s in sensors.items() if is_all or s.bands in sizes}
    scene.matched(sensors, name)  # Refuses now what `predict` would refuse.
    return sensors
