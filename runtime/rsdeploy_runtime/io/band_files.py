"""Tells files that hold the bands of one scene from files that are scenes of their own."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from rsdeploy_runtime.core import (
    OTHER,
    Grid,
    InMemory,
    InputError,
    Sensor,
    Source,
    band_number,
    common_name,
    joined_sensor,
    only_order_tells,
    warn,
    with_satellite,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.products.quality_bands import find_cloud_bands
from rsdeploy_runtime.io.formats.registry import open_format
from rsdeploy_runtime.io.georeferencing import pixels_on_grid

_NEVER_BANDS = (".las", ".laz", ".mat")  # Opening one may read all of it.
_WORDS = re.compile(r"[^_. -]+[_. -]*")
_DIGIT = re.compile("[0-9]")


def band_files(paths: Sequence[str]) -> list[str] | None:
    """Return the band files by number, if most files have one band and show the same ground.

    Files in another format than most, such as a thumbnail or the download, may be anything.
    """
    suffixes = {path: DatasetPath.parse(path).suffix for path in paths}
    if len(paths) < 2 or (usual := Counter(suffixes.values()).most_common(1)[0][0]) in _NEVER_BANDS:
        return None
    bands, others, damaged = list[str](), list[str](), list[InputError]()
    cubes: list[str] = []
    first: Grid | None = None
    for path in sorted(paths, key=lambda path: (suffixes[path] != usual, _by_numbers(path))):
        is_stray = suffixes[path] != usual
        if 2 * len(others) >= len(paths):
            return None
        try:
            grid, count = (None, 0) if suffixes[path] in _NEVER_BANDS else _grid_and_bands(path)
        except InputError as error:
            damaged += [] if is_stray and not _number_in(path) else [error]
            grid, count = None, 0
        first = first or grid
        is_on_ground = bool(grid and first and _is_same_ground(grid, first))
        if grid and not is_stray and not (is_on_ground and (count == 1 or grid.transform)):
            if bands and first and count == 1:
                _require_unlike_bands(bands[0], path, len(bands) > 1 or _meet(grid, first), paths)
            return None
        (bands if is_on_ground and count == 1 else others).append(path)
        cubes += [path] if is_on_ground and count > 1 and not is_stray else []
    if len(bands) <= max(len(others), 1):
        return None
    if damaged:
        raise damaged[0]  # Going on without it would shift the other bands.
    _require_named_like_bands(bands, cubes)
    if others:
        more = f" and {len(others) - 1} more" if len(others) > 1 else ""
        warn(f"Left out {others[0]}{more}: only one-band rasters of the same ground are stacked.")
    return sorted(bands, key=_by_numbers)


def _opened(path: str) -> Source:
    """Return the file's source, closed. A picture with a palette has three bands."""
    with closing(open_format(DatasetPath.parse(path), ShapeHints(OTHER))) as source:
        return source


def _grid_and_bands(path: str) -> tuple[Grid, int]:
    source = _opened(path)
    return source.grid, source.sensor.bands


def _require_unlike_bands(
    first: str, other: str, is_shared_ground: bool, paths: Sequence[str]
) -> None:
    """Refuse a misplaced band, and the bands of several scenes: each would become a scene.

    Tiles named like `plot_B1` and `plot_B2` lie apart, and have each number once.
    """
    numbers = {path: _number_in(path) for path in paths}
    counts = Counter(filter(None, numbers.values()))
    are_bands = len(counts) > 1 and (is_shared_ground or max(counts.values()) > 1)
    if are_bands and numbers[first] and numbers[other]:
        raise InputError(
            f"{first} and {Path(other).name} are named like bands, but show different ground. Give "
            "each scene a folder, or name its files one by one."
        )


def _require_named_like_bands(bands: Sequence[str], cubes: Sequence[str]) -> None:
    """Refuse to pass over a scene of several bands for rasters like `dem` and `mask` beside it."""
    named = [name for name in band_names(bands) if common_name(name) or _DIGIT.search(name)]
    if cubes and 2 * len(named) <= len(bands):
        raise InputError(
            f"{Path(cubes[0]).parent} holds {Path(cubes[0]).name} beside files of one band, such "
            f"as {Path(bands[0]).name}. Name the files of the scene one by one."
        )


def _number_in(path: str) -> str | None:
    return band_number(Path(path).stem)


def name_band_files(sources: Sequence[Source], paths: Sequence[str]) -> None:
    """Name the bands of one-band files after the files, unless each has a name that differs."""
    if any(isinstance(path, InMemory) for path in paths):
        paths = [file for source in sources for file in source.files[:1]]
        if len({*paths}) < len(sources):  # Only an array that has a file of its own has its name.
            return
    if any(source.sensor.bands > 1 for source in sources):
        for source, stem in zip(sources, (Path(path).stem for path in paths), strict=True):
            if source.sensor.bands == 1 and find_cloud_bands([stem]):
                source.sensor = replace(source.sensor, names=[stem])
        return
    described = [(source.sensor.names or [None])[0] or "" for source in sources]
    names = described if len({*described} - {""}) == len(sources) else band_names(paths)
    for source, name, path in zip(sources, names, map(Path, paths), strict=True):
        # Names that all files share are left out, but `SR_B6` tells Landsat 8 from Landsat 5.
        prefixed = re.search(rf"(?<![a-z0-9])s[rt]_{re.escape(name)}$", path.stem, re.IGNORECASE)
        stated = [prefixed[0] if prefixed and name else name]
        for place in (path.stem, path.absolute().parent.name):
            stated = with_satellite(stated, place)
        source.sensor = replace(source.sensor, names=[*stated])


def require_known_order(paths: Sequence[str], trained: Sensor) -> None:
    """Refuse a folder's band files if only the alphabet would give their order for a model."""
    names, folder = band_names(paths), str(Path(paths[0]).parent)
    if len(paths) != trained.bands or all(map(_DIGIT.search, names)):
        return
    sources = [*map(_opened, paths)]
    name_band_files(sources, paths)
    sensor = joined_sensor([source.sensor for source in sources])
    if only_order_tells(sensor, trained, folder, "the model"):
        raise InputError(
            f"Nothing says in which order the model takes the bands {', '.join(names)} of "
            f"{folder}. Name each file in turn, in the order of training."
        )


def band_names(paths: Sequence[str]) -> list[str]:
    """Return what tells the files' names apart: `B4` of `LT05_1988_B4.TIF`."""
    addresses = [DatasetPath.parse(path) for path in paths]
    words = [_WORDS.findall(name.part or Path(name.file).stem) for name in addresses]
    start = _shared(words)
    end = _shared([name[start:][::-1] for name in words])
    return ["".join(name[start : len(name) - end]).rstrip("_. -") for name in words]


def _shared(words: Sequence[Sequence[str]]) -> int:
    """Return how many words all start with."""
    return len([*takewhile(lambda same: len({*same}) == 1, zip(*words, strict=False))])


def _by_numbers(path: str) -> list[str | int]:
    """Return a sort key by which B2 comes before B10, and B8A between B08 and B09."""
    pieces = re.split(r"([0-9]+)", Path(path).stem.casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _meet(grid: Grid, other: Grid) -> bool:
    """Tell whether the grid's centre lies on the other, or nothing says where they lie."""
    if not grid.transform or not other.transform or grid.crs != other.crs:
        return not grid.transform or not other.transform
    centre = np.array(grid.shape[::-1], float)[:, None] / 2
    column, row = pixels_on_grid(centre, grid, other)[:, 0]
    return bool(0 <= row < other.shape[0] and 0 <= column < other.shape[1])


def _is_same_ground(grid: Grid, other: Grid) -> bool:
    """Tell whether two grids show the same ground, to within the larger pixel."""
    if not grid.transform or not other.transform:
        return grid.shape == other.shape and grid.transform == other.transform
    if grid.crs != other.crs:
        return False
    corners, wanted = (np.array([[0, g.shape[1]], [0, g.shape[0]]], float) for g in (grid, other))
    misses = np.abs(pixels_on_grid(corners, grid, other) - wanted)
    return bool(misses.max() < max(1, other.shape[0] / grid.shape[0]))
