"""Joins labels of any kind, from any number of files, for any number of scenes."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np

from rsdeploy.labels.class_matching import ClassCheck
from rsdeploy.labels.class_numbering import Layer, number_classes
from rsdeploy.labels.interface import SMALL_PIECE, UNLABELLED, Labels
from rsdeploy.labels.overlapping_scenes import lie_in
from rsdeploy.labels.raster_labels import RasterLayer
from rsdeploy.labels.reading.vector_files import holds_shapes
from rsdeploy.labels.sample_points import SampleFile
from rsdeploy.labels.shape_labels import BurntShapes, VectorLayer
from rsdeploy.labels.spelling import alike_names
from rsdeploy_runtime.core import (
    Array,
    Grid,
    InputError,
    LandClass,
    PathLike,
    Paths,
    Window,
    path_list,
    warn,
)
from rsdeploy_runtime.io import DatasetPath, SceneFolder


class LabelSet:
    """Rasters and layers of shapes for all scenes, and folders with one for each.

    Where two give a pixel a class, the later one counts.

    Attributes:
        names: By class number: the names that were known, and those that the labels give.
        colors: By class number: the colours that label rasters give.
        files: The files that were opened.
    """

    def __init__(
        self,
        paths: Paths | None,
        field: str | None,
        known: Mapping[int, str],
        is_scoring: bool = False,
    ) -> None:
        """With None for `paths`, every scene gets labels that mark no pixel."""
        given = list(dict.fromkeys(path_list(paths)))
        if not given and paths is not None:
            raise InputError("The list of labels is empty. Name at least one file.")
        self.name = " and ".join(given)
        self._opened = {path: _open_all(path, field) for path in given}
        self._layers = [layer for layers in self._opened.values() for layer in layers.values()]
        if field and given and all(isinstance(layer, RasterLayer) for layer in self._layers):
            raise InputError(
                f"{self._layers[0].name} is a raster, which has no fields. Leave out --label-field."
            )
        for path, layers in self._opened.items():
            RasterLayer.find_unlabelled(_rasters(layers.values()), known, path)
        self.files = [file for layer in self._layers for file in layer.files]
        self.names, self.colors = number_classes(self._layers, known, is_scoring)
        self._placed: dict[str, _Joined] = {}
        self._known, self._is_scoring = known, is_scoring

    @classmethod
    def to_score(
        cls, paths: Paths, field: str | None, classes: Sequence[LandClass], owner: PathLike
    ) -> "LabelSet":
        """Open labels whose class names must be those of a map or a bundle."""
        labels = cls(paths, field, {entry.id: entry.name for entry in classes}, is_scoring=True)
        labels.class_check(owner)
        return labels

    @property
    def is_per_scene(self) -> bool:
        """Tell whether any of the labels come from a folder with a file for each scene."""
        return any(None not in layers for layers in self._opened.values())

    def renumber(self, old: int, new: int) -> None:
        """Make a class that the labels name another name for the class `new`."""
        for layer in self._layers:
            numbers: dict[Any, int] = {k: new if n == old else n for k, n in layer.numbers.items()}
            layer.numbers = numbers
        del self.names[old]

    def class_check(self, owner: PathLike) -> ClassCheck:
        """Return what compares these labels' classes with those of the map or model `owner`."""
        return ClassCheck(self._layers, self.name, str(owner), self.names, self._known)

    def samples(self, scene: str) -> list[tuple[SampleFile, list[int]]]:
        """Return the scene's files that `sample` wrote, each with the classes of its answers."""
        return [
            (layer.sample, [*map(layer.number_of, layer.values)])
            for layer in self._of(scene)
            if isinstance(layer, VectorLayer) and layer.sample
        ]

    def has_check_points(self, scene: str) -> bool:
        """Tell whether the scene's labels are check points. Refuses a mix of those and others."""
        files = [file.name for file, _ in self.samples(scene) if file.has_check_points]
        if 0 < len(files) < len(self._of(scene)):
            raise InputError(
                f"{files[0]} holds check points, which are a random sample, but the other labels "
                "do not. Score it alone."
            )
        return bool(files)

    def grid(self, scene: str) -> Grid | None:
        """Return the grid of the scene's first label raster, if it has one."""
        return next((raster.grid for raster in _rasters(self._of(scene))), None)

    def block_bytes(self, scene: str) -> int:
        """Return what must be held of the scene's label rasters to read any part of them."""
        return sum(raster.block_bytes for raster in _rasters(self._of(scene)))

    def on_grid(self, scene: str, file: str, grid: Grid) -> Labels:
        """Return the labels of the scene with this name, whose first sensor is `file`."""
        parts = {layer: layer.on_grid(grid, file) for layer in self._of(scene)}
        self._placed[scene] = _Joined(self.name, grid, parts)
        return self._placed[scene]

    def warn_of_unpaired(self, scenes: Collection[str]) -> None:
        """Tell of scenes without labels and the reverse. Refuses a file that seems misnamed."""
        for path, layers in self._opened.items():
            labelled = set(scenes) if None in layers else set(map(str, layers))
            bare, spare = set(scenes) - labelled, labelled - set(scenes)
            if pair := next(alike_names(spare, bare), None):
                raise InputError(
                    f"{layers[pair[0]].name} pairs with no scene, and the scene {pair[1]} has no "
                    "labels. Give the file that scene's name, or move it out of the folder."
                )
            if bare == set(scenes) and len(self._opened) == 1:
                raise InputError(
                    f"No file in {path} has the name of a scene, such as {min(bare)}. Rename the "
                    f"files, or name one for all scenes, like {layers[min(spare)].name}"
                )
            for names, what in (
                (bare, "no labels for"),
                (spare, "labels, but there is no scene, for"),
            ):
                if names:
                    some = ", ".join(sorted(names)[:3])
                    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
                    warn(f"{path} has {what} {some}{more}. Files pair by name.")

    def warn_of_unused(self, scenes: Collection[str], where: str) -> None:
        """Count the labels that miss all of these scenes, and those that later ones replace."""
        placed: defaultdict[Layer, list[Any]] = defaultdict(list)
        for scene in scenes:
            for layer, part in self._placed[scene].parts.items():
                placed[layer].append(part)
        for layer, parts in placed.items():
            with suppress(InputError):  # A damaged file is reported with its scene.
                layer.warn_of_unused(parts, where)
        count = 0
        for scene in scenes:
            with suppress(InputError):
                count += self._placed[scene].count_conflicts(self._is_scoring)
        if count:
            pixels = "1 pixel gets" if count == 1 else f"{count:,} pixels get"
            warn(
                f"{pixels} two classes from {self.name}. A shape inside another counts, and else "
                "the later label; a polygon that is drawn twice labels nothing."
            )

    def require_any(self, labels: Sequence[Labels], scene: str) -> None:
        """Refuse labels that all miss the scenes."""
        if not self._opened or any(next(layer.scan(SMALL_PIECE), None) for layer in labels):
            return
        vectors = [layer for layer in self._layers if isinstance(layer, VectorLayer)]
        if not vectors:
            raise InputError(
                f"{self.name} has no labelled pixel on {scene}. Check its values, its place and "
                "its coordinate system."
            )
        for part in (part for joined in self._placed.values() for part in joined.parts.values()):
            is_on_scene = isinstance(part, BurntShapes) and part.owners_on_grid().size
            if is_on_scene and not next(part.scan(SMALL_PIECE), None):
                raise InputError(
                    f"{part.name} gives two classes to all ground that it labels. Keep one shape "
                    "in each place."
                )
        fix = vectors[0].why_outside([joined.grid for joined in self._placed.values()])
        fix = fix or "Check that they show the same place, and their coordinate systems."
        raise InputError(f"All labels of {self.name} lie outside {scene}. {fix}")

    def _of(self, scene: str) -> list[Layer]:
        chosen = (layers.get(scene, layers.get(None)) for layers in self._opened.values())
        return [layer for layer in chosen if layer is not None]


class _Joined(Labels):
    """One scene's labels from each file that has some."""

    def __init__(self, name: str, grid: Grid, parts: Mapping[Layer, Labels]) -> None:
        self.name = next(iter(parts)).name if len(parts) == 1 else name
        self.grid, self.parts = grid, parts

    def read(self, window: Window) -> Array:
        readings = (part.read(window) for part in self.parts.values())
        labels = next(readings) if self.parts else np.full(window.shape, UNLABELLED, np.int32)
        for later in readings:
            np.copyto(labels, later, where=later != UNLABELLED)
        return labels

    def windows(self) -> Iterable[Window]:
        return sorted({window for part in self.parts.values() for window in part.windows()})

    def close(self) -> None:
        for part in self.parts.values():
            part.close()

    def points(self) -> Array:
        return np.hstack([super().points(), *(part.points() for part in self.parts.values())])

    def count_conflicts(self, is_scoring: bool) -> int:
        """Count the pixels that are given two classes. In a score, points may share a pixel."""
        if len(self.parts) == 1 and isinstance(next(iter(self.parts)), RasterLayer):
            return 0
        count = 0
        points = self.points()
        with closing(self):
            for window in (part for whole in self.windows() for part in whole.split(SMALL_PIECE)):
                given = np.array([x for part in self.parts.values() for x in part.extremes(window)])
                if is_scoring:
                    columns, rows, _ = points[:, lie_in(window, points)].astype(int)
                    given[:, rows - window.top, columns - window.left] = UNLABELLED
                count += int(((given != UNLABELLED) & (given != given.max(axis=0))).any(0).sum())
        return count


def _rasters(layers: Iterable[Layer]) -> list[RasterLayer]:
    return [layer for layer in layers if isinstance(layer, RasterLayer)]


def _open_all(path: str, field: str | None) -> dict[str | None, Layer]:
    """Open a folder's files under their scenes' names, or one file for all scenes under None."""
    address = DatasetPath.parse(path)
    if not address.is_folder or address.suffix == ".gdb":
        return {None: _open(path, field, may_be_empty=False)}
    folder = SceneFolder(address, of_labels=True)
    return {name: _open(folder.path(name), field, may_be_empty=True) for name in folder.names}


def _open(path: str, field: str | None, may_be_empty: bool) -> Layer:
    address = DatasetPath.parse(path)
    if holds_shapes(address):
        return VectorLayer(address, field, may_be_empty)
    return RasterLayer(path)
