"""The ground that `--area` and `--exclude` leave, and scenes and labels cut down to it."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from rsdeploy.labels.interface import SMALL_PIECE, UNLABELLED, Labels
from rsdeploy.labels.reading.vector_files import VECTOR_SUFFIXES
from rsdeploy.labels.regions import open_region
from rsdeploy_runtime.core import (
    Array,
    Buffer,
    Grid,
    InputError,
    Paths,
    Samples,
    Scene,
    Source,
    SourceWrapper,
    StoredRows,
    Window,
    path_list,
)
from rsdeploy_runtime.io import DatasetPath, SceneFolder, absolute_path


@dataclass(frozen=True)
class Ground:
    """What lies in any `area`, or anywhere if there is none, and in nothing to `exclude`."""

    area: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()

    @classmethod
    def of(cls, area: Paths | None, exclude: Paths | None) -> "Ground":
        return cls(tuple(path_list(area)), tuple(path_list(exclude)))

    @property
    def files(self) -> list[str]:
        return [DatasetPath.parse(path).file for path in (*self.area, *self.exclude)]

    def with_absolute_paths(self) -> "Ground":
        return Ground(*(tuple(map(absolute_path, own)) for own in (self.area, self.exclude)))

    def of_scene(self, scene: Scene, name: str) -> Scene:
        """The scene, with no data on other ground. `name` pairs it with a folder's file."""
        if not self.files:
            return scene
        kept = _KeptGround(self, scene.grid, name)
        return scene.with_sources({n: _CutSource(each, kept) for n, each in scene.sources.items()})

    def require_some(self, scene: Scene, name: str) -> None:
        """Refuse a scene of which nothing is left."""
        with closing(_KeptGround(self, scene.grid, name)) as kept:
            if any(kept.read(piece).any() for piece in scene.grid.window.split(SMALL_PIECE)):
                return
        given = [f"--{option} {path}" for option, own in vars(self).items() for path in own]
        raise InputError(
            f"Nothing of {scene.name} is left by {' and '.join(given)}. Check the place, and that "
            "a raster is 0 or nodata on the ground that it should not mark."
        )

    def of_labels(self, labels: Labels, name: str) -> Labels:
        return _CutLabels(labels, _KeptGround(self, labels.grid, name)) if self.files else labels


ALL_GROUND = Ground()


def _own_file(path: str, scene: str) -> str:
    address = DatasetPath.parse(path)
    is_one_file = not address.is_folder or address.suffix in VECTOR_SUFFIXES  # As a .gdb is.
    return path if is_one_file else SceneFolder(address, of_labels=True).path(scene)


class _KeptGround:
    def __init__(self, ground: Ground, grid: Grid, name: str) -> None:
        self._areas, self._excluded = (
            [open_region(_own_file(path, name), grid, name) for path in paths]
            for paths in (ground.area, ground.exclude)
        )
        self.regions = [*self._areas, *self._excluded]

    def read(self, window: Window) -> Array:
        is_kept = np.full(window.shape, not self._areas)
        for region in self._areas:
            is_kept |= region.read(window)
        for region in self._excluded if is_kept.any() else ():
            is_kept &= ~region.read(window)
        return is_kept

    def close(self) -> None:
        for region in self.regions:
            region.close()


class _CutSource(SourceWrapper):
    def __init__(self, source: Source, kept: _KeptGround) -> None:
        super().__init__(source)
        self._kept = kept
        for region in kept.regions:
            self.files += region.files
            self.decoded_bytes += region.decoded_bytes
            self.held_bytes += region.held_bytes
        self.pixel_bytes += 16

    def read(self, window: Window, buffer: Buffer) -> Samples:
        masked = ~self._kept.read(window).ravel()
        if masked.all():
            nothing = np.zeros((self.sensor.bands, window.area), np.uint8)
            return Samples.plain(nothing, masked)
        return self.source.read(window, buffer).hiding(masked)

    def stored_rows(self, window: Window) -> StoredRows | None:
        return self.source.stored_rows(window) if self._kept.read(window).all() else None

    def expect_all(self) -> None:
        """Not all will be read."""

    def close(self) -> None:
        super().close()
        self._kept.close()


class _CutLabels(Labels):
    def __init__(self, labels: Labels, kept: _KeptGround) -> None:
        self.name, self.grid, self._labels, self._kept = labels.name, labels.grid, labels, kept

    def read(self, window: Window) -> Array:
        numbers = self._labels.read(window)
        if (numbers == UNLABELLED).all():
            return numbers
        return np.where(self._kept.read(window), numbers, UNLABELLED)

    def windows(self) -> Iterator[Window]:
        return self._labels.windows()

    def points(self) -> Array:
        return self._labels.points()

    def close(self) -> None:
        self._labels.close()
        self._kept.close()
