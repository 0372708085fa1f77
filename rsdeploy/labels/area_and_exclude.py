"""The ground that `--area` and `--exclude` leave, and scenes and labels cut down to it."""

import threading
from abc import ABC, abstractmethod
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from rsdeploy.labels.interface import SMALL_PIECE, Labels, LabelSubset
from rsdeploy.labels.optional_libraries import shapely
from rsdeploy.labels.reading.vector_files import holds_shapes, read_layer
from rsdeploy.labels.shape_placing import Shapes, box_of, repaired
from rsdeploy_runtime.core import (
    Array,
    Buffer,
    Grid,
    InputError,
    PathLike,
    Paths,
    Samples,
    Scene,
    Source,
    SourceWrapper,
    StoredRows,
    Window,
    path_list,
    warn,
)
from rsdeploy_runtime.io import (
    DatasetPath,
    SceneFolder,
    ShapeHints,
    absolute_path,
    burn_shapes,
    classes_on_grid,
    open_source,
)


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
        return Ground(*(tuple(map(absolute_path, paths)) for paths in (self.area, self.exclude)))

    def of_all_scenes(self) -> "Ground":
        """Return the ground without the folders that have a file for each scene."""
        area = self.area if all(map(_is_one_file, self.area)) else ()
        return Ground(area, tuple(filter(_is_one_file, self.exclude)))

    def of_scene(self, scene: Scene, name: str) -> Scene:
        """Return the scene with no data on other ground. `name` pairs it with a folder's file."""
        if not self.files:
            return scene
        kept = _KeptGround(self, scene.grid, name)
        return scene.with_sources({n: _CutSource(s, kept) for n, s in scene.sources.items()})

    def require_some(self, scene: Scene, name: str) -> None:
        """Refuse a scene of which nothing is left."""
        with closing(_KeptGround(self, scene.grid, name)) as kept:
            if any(kept.read(piece).any() for piece in scene.grid.window.split(SMALL_PIECE)):
                return
        given = [f"--{option} {path}" for option, paths in vars(self).items() for path in paths]
        raise InputError(
            f"Nothing of {scene.name} is left by {' and '.join(given)}. Check the place, and that "
            "a raster is 0 or nodata on the ground that it should not mark."
        )

    def of_labels(self, labels: Labels, name: str) -> Labels:
        return _CutLabels(labels, _KeptGround(self, labels.grid, name)) if self.files else labels


ALL_GROUND = Ground()


def _is_one_file(path: str) -> bool:
    address = DatasetPath.parse(path)
    return not address.is_folder or holds_shapes(address)  # A .gdb is a folder.


def _file_for_scene(path: str, scene: str) -> str:
    if _is_one_file(path):
        return path
    return SceneFolder(DatasetPath.parse(path), of_labels=True).path(scene)


class _KeptGround:
    def __init__(self, ground: Ground, grid: Grid, name: str) -> None:
        self._areas, self._excluded = (
            [open_region(_file_for_scene(path, name), grid, name) for path in paths]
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
        """Promise nothing to the source, as not all of it will be read."""

    def close(self) -> None:
        super().close()
        self._kept.close()


class _CutLabels(LabelSubset):
    def __init__(self, labels: Labels, kept: _KeptGround) -> None:
        super().__init__(labels, lambda window, _: kept.read(window))
        self._kept = kept

    def points(self) -> Array:
        return self._whole.points()

    def close(self) -> None:
        super().close()
        self._kept.close()


class Region(ABC):
    """Some of a grid's pixels. Its attributes are a `Source`'s, and threads may read at once."""

    grid: Grid
    files: tuple[str, ...]
    decoded_bytes = held_bytes = 0

    def read(self, window: Window) -> Array:
        """Mark the pixels of a window that belong to the region. None outside the grid does."""
        marked = np.zeros(window.shape, bool)
        if (inside := window & self.grid.window).area:
            inside.within(marked, window)[...] = self._read_inside(inside)
        return marked

    @abstractmethod
    def _read_inside(self, window: Window) -> Array | bool: ...

    def close(self) -> None:  # noqa: B027 (shapes hold no file)
        """Release the files, until the next read."""


def open_region(path: PathLike, grid: Grid, scene_name: str) -> Region:
    """Open the pixels whose centres lie in a polygon, or where a raster is not 0 or nodata."""
    address = DatasetPath.parse(path)
    kind = _Polygons if holds_shapes(address) else _Mask
    return kind(address, grid, scene_name)


class _Mask(Region):
    def __init__(self, address: DatasetPath, grid: Grid, scene: str) -> None:
        source = open_source(str(address), ShapeHints("labels", 1, grid))
        source.close()
        if source.sensor.bands != 1:
            raise InputError(
                f"{address} has {source.sensor.bands} bands. Give one, with 0 outside the region."
            )
        self._source = source = classes_on_grid(source, grid, scene)
        self.grid, self.files = source.grid, source.files
        self.decoded_bytes, self.held_bytes = source.decoded_bytes, source.held_bytes

    def _read_inside(self, window: Window) -> Array:
        values = self._source.read(window, Buffer()).values().reshape(window.shape)
        return np.asarray((values != 0) & ~np.isnan(values))

    def close(self) -> None:
        self._source.close()


class _Polygons(Region):
    def __init__(self, address: DatasetPath, grid: Grid, scene: str) -> None:
        crs, geometries, _ = read_layer(address)
        shapes, is_usable = repaired(geometries)
        is_usable &= shapely.area(shapes) > 0
        if len(shapes) and not is_usable.any():
            raise InputError(f"No shape in {address} encloses any ground. Give polygons.")
        is_line = ~is_usable & (shapely.length(shapes) > 0)
        if is_line.any():  # It may be meant as an outline, or as a strip of some width.
            raise InputError(
                f"Shape {is_line.argmax() + 1} of {address} is a line, which encloses no ground. "
                "Turn it into a polygon, or delete it."
            )
        if lost := (~is_usable).sum():
            warn(
                f"{lost:,} of the {len(shapes):,} shapes of {address} are points or empty, and "
                "mark no ground."
            )
        layer = Shapes(address, crs, shapes[is_usable])
        layer.require_near(grid, scene)
        self.grid, self.files = grid, tuple(layer.files)
        parts, _ = layer.in_pixels(grid, scene)
        self._parts = parts[shapely.area(parts) > 0]
        shapely.prepare(self._parts)
        self._tree = shapely.STRtree(self._parts)
        self._lock = threading.Lock()  # Prepared shapes build their indexes as they are used.

    def _read_inside(self, window: Window) -> Array | bool:
        """Burn polygons only into a window on their outline, as a long outline takes time."""
        box = box_of(window)
        with self._lock:
            near = self._parts[self._tree.query(box)]
            near = near[shapely.intersects(near, box)]
            if not len(near) or shapely.contains_properly(near, box).any():
                return bool(len(near))
            return burn_shapes([(shape, 1) for shape in near], window, 0).astype(bool)
