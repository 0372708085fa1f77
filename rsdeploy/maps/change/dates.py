"""Opens two files of probabilities on one grid, with their classes in one order."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rsdeploy.labels import Ground, describe_classes
from rsdeploy.maps.change.unfamiliar_ground import UnfamiliarGround
from rsdeploy_runtime.core import (
    Array,
    Buffer,
    Grid,
    InputError,
    LandClass,
    PathLike,
    Scene,
    Source,
    Window,
    along_diagonal,
    spell_option,
)
from rsdeploy_runtime.io import (
    RasterSource,
    SceneFiles,
    gdal_cache,
    on_grid,
    open_raster,
    open_source,
    pixel_area,
)

MOST_COVERS = 255  # A cover's index takes a byte, and all pairs then fit a map's 16 bits.
_MOST_OFF_ONE = 0.03  # Probabilities that were saved again as bytes do not add up exactly.
_COARSER = 1.5  # A pixel counts as coarser from this ratio of areas.
_PROBE, _PROBING_CACHE = (16, 16), 8_000_000
_MOST_LISTED = 4


@dataclass(frozen=True)
class Date:
    """One date's probabilities.

    Attributes:
        bands: For each cover, its bands. Classes of one name are one cover.
        unfamiliar: The areas that are not to be compared, if there are any.
    """

    source: Source
    bands: list[list[int]]
    unfamiliar: UnfamiliarGround | None

    def read(self, window: Window) -> Array:
        """Return (covers, rows, columns), which are all 0 where the date did not see the ground."""
        values = _read_probabilities(self.source, window)
        covers = values[[first for first, *_ in self.bands]]
        for cover, (_, *others) in zip(covers, self.bands, strict=True):
            for band in others:
                cover += values[band]
        return covers


@dataclass(frozen=True)
class Dates:
    """Both dates on one `grid`, and their `covers` in the order of the first file's numbers."""

    before: Date
    after: Date
    grid: Grid
    covers: list[LandClass]

    @property
    def sources(self) -> tuple[Source, Source]:
        return self.before.source, self.after.source

    def read(self, window: Window) -> tuple[Array, Array, Array]:
        """Return both dates' covers, which are 0 on unfamiliar ground too, and counts of that.

        The counts are of the pixels that both saw: those unfamiliar before, after, and on either.
        """
        dates, marks = (self.before, self.after), np.zeros((3, *window.shape), bool)
        before, after = (date.read(window) for date in dates)
        if not any(date.unfamiliar for date in dates):
            return before, after, np.zeros(3, np.int64)
        is_seen = before.any(axis=0) & after.any(axis=0)
        for date, covers, is_unfamiliar in zip(dates, (before, after), marks, strict=False):
            if date.unfamiliar:
                is_unfamiliar[...] = date.unfamiliar.marks(window)
                np.copyto(covers, 0, where=is_unfamiliar)
        marks[2] = marks[0] | marks[1]
        return before, after, np.count_nonzero(marks & is_seen, axis=(1, 2))

    @property
    def name(self) -> str:
        return " and ".join(source.name for source in self.sources)

    @property
    def files(self) -> list[str]:
        return [file for source in self.sources for file in source.files]


@contextmanager
def open_dates(
    before: PathLike, after: PathLike, ground: Ground, keep_unfamiliar: bool
) -> Iterator[Dates]:
    """Open two dates on the first one's grid, or on the second's if its pixels are coarser."""
    with ExitStack() as stack:
        sources = [stack.enter_context(closing(_open(path))) for path in (before, after)]
        if all(map(Path.exists, map(Path, (before, after)))) and Path(before).samefile(after):
            raise InputError(f"{before} is given for both dates. Name the other date's file too.")
        classes = [_classes_of(source) for source in sources]
        covers = _shared_covers(sources, classes)
        reference = _reference(*sources)
        placed = {
            date: source if source is reference else on_grid(source, reference)
            for date, source in zip(("before", "after"), sources, strict=True)
        }
        first = "before" if sources[0] is reference else "after"  # A scene has its first's grid.
        scene = ground.of_scene(Scene({first: reference} | placed), Path(before).stem)
        stack.callback(scene.close)
        dates = (
            Date(
                scene.sources[date],
                [[b for b, entry in enumerate(bands) if entry.name == c.name] for c in covers],
                None if keep_unfamiliar else UnfamiliarGround.of(source, reference.grid),
            )
            for date, bands, source in zip(placed, classes, sources, strict=True)
        )
        yield Dates(next(dates), next(dates), reference.grid, covers)


def _open(path: PathLike) -> Source:
    """Open a file, and refuse what is plainly no probabilities."""
    if SceneFiles(path).is_folder:
        raise _not_probabilities(path, "is a folder")
    with closing(open_source(path)) as source:
        if source.sensor.bands == 1:
            raise _not_probabilities(path, "has one band, like a map or its confidence")
        if not isinstance(source, RasterSource):
            raise _not_probabilities(path, "is a scene")
        with gdal_cache(_PROBING_CACHE + source.decoded_bytes):
            for window in along_diagonal(source.grid.window, _PROBE):
                _read_probabilities(source, window)
    return source


def _read_probabilities(source: Source, window: Window) -> Array:
    values = source.read(window, Buffer()).values().reshape(-1, *window.shape)
    totals = values.sum(axis=0)
    is_off = (np.abs(totals - 1) > _MOST_OFF_ONE) & (totals != 0)
    if is_off.any() or (values.min(axis=0) < 0).any():
        raise _not_probabilities(
            source.name, "seems to be a scene, as its bands do not add up to 1"
        )
    np.copyto(values, 0, where=np.isnan(totals))
    return values


def _not_probabilities(path: PathLike, cause: str) -> InputError:
    return InputError(
        f"{path} {cause}. Change is decided from probabilities: run `rsdeploy predict` with "
        f"{spell_option('probabilities')} on each date, and name those two files."
    )


def _classes_of(source: Source) -> list[LandClass]:
    """Return each band's class. Without tags, bands are numbered from 1."""
    with open_raster(source.name) as dataset:
        bands = list(dataset.indexes)
        if len(bands) > source.sensor.bands:  # An alpha band masks the others, and is no class.
            bands = [band for band in bands if dataset.colorinterp[band - 1].name != "alpha"]
        tags = [dataset.tags(band) for band in bands]
        names = [dataset.descriptions[band - 1] for band in bands]
    ids = [int(t["class_id"]) for t in tags if t.get("class_id", "").isdecimal()]
    if len(set(ids)) < len(tags):
        ids = list(range(1, len(tags) + 1))
    colors = (re.fullmatch("#[0-9a-fA-F]{6}", t.get("color", "")) for t in tags)
    table = {
        number: (name or "", color[0] if color else None)
        for number, name, color in zip(ids, names, colors, strict=True)
    }
    described = {entry.id: entry for entry in describe_classes(sorted(ids), table)}
    return [described[number] for number in ids]


def _shared_covers(sources: list[Source], classes: list[list[LandClass]]) -> list[LandClass]:
    """Return the first file's classes, one of each name, and refuse a second with other names."""
    names = [{entry.name for entry in bands} for bands in classes]
    for one, other in ((0, 1), (1, 0)):
        if extra := sorted(names[one] - names[other]):
            listed = ", ".join(f"`{name}`" for name in extra[:_MOST_LISTED])
            raise InputError(
                f"{sources[one].name} has classes that {sources[other].name} lacks, such as "
                f"{listed}. Run `rsdeploy predict` on both dates with one bundle, or train both "
                f"models on the same classes, with the same {spell_option('classes')}."
            )
    covers: dict[str, LandClass] = {}
    for entry in sorted(classes[0], key=lambda entry: entry.id):
        covers.setdefault(entry.name, entry)
    if not 2 <= len(covers) <= MOST_COVERS:
        raise InputError(
            f"{sources[0].name} has {len(covers):,} class names, but a change map takes 2 to "
            f"{MOST_COVERS}. Train a model with that many."
        )
    return list(covers.values())


def _reference(before: Source, after: Source) -> Source:
    """Return the date whose grid the map gets. Detail that one date lacks would pass for change."""
    areas = pixel_area(before.grid), pixel_area(after.grid)
    if areas[0] and areas[1]:
        return after if areas[1] > _COARSER * areas[0] else before
    return after if after.grid.is_placed and not before.grid.is_placed else before
