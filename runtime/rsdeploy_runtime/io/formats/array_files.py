"""Arrays in files that do not say which axis is which, nor maybe which array is meant."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rsdeploy_runtime.core import (
    SPECTRA,
    Array,
    Buffer,
    Grid,
    InputError,
    Samples,
    Sensor,
    Shape,
    Source,
    Window,
    empty_cube,
)
from rsdeploy_runtime.io.dataset_path import BANDS_FIRST, BANDS_LAST, DatasetPath
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.read_errors import reading_file
from rsdeploy_runtime.io.transforms.stack import StackedSource

_LARGEST_BLOCK = 32_000_000


class StoredCube(Source):
    """An array of two or three axes, in any order, that is read by slices.

    Attributes:
        nodata: The stored value for no data, or NaN.
        scale: With `offset`, turns stored values into measurements.
    """

    nodata = math.nan
    scale: float | Array = 1.0
    offset: float | Array = 0.0

    def __init__(
        self,
        path: DatasetPath,
        shape: tuple[int, ...],
        dtype: Any,
        axes: str,
        fetch: Callable[[tuple[slice, ...]], Array],
    ) -> None:
        """Take a letter in `axes` for each stored axis: `b` bands, `r` rows, `c` columns."""
        self.name, self.files = str(path), (path.file,)
        self._axes = axes
        self._fetch = fetch
        self._dtype = np.dtype(dtype).newbyteorder("=")
        if self._dtype.kind not in "biuf":
            raise InputError(f"{path} holds {dtype}. Save it as real numbers.")
        sizes = dict(zip(axes, shape, strict=True))
        self.grid = Grid((sizes["r"], sizes["c"]))
        self.sensor = Sensor(sizes.get("b", 1))
        self.block = (1, sizes["c"]) if axes[-1] == "c" else (128, 128)
        self.pixel_bytes = 2 * self.sensor.bands * self._dtype.itemsize  # A slice, and its copy.

    def read(self, window: Window, buffer: Buffer) -> Samples:
        where = dict(zip("brc", (slice(None), *window.slices), strict=True))
        with reading_file(self.name, OSError):
            part = self._fetch(tuple(where[axis] for axis in self._axes))
        axes, part = (self._axes, part) if part.ndim == 3 else (f"b{self._axes}", part[None])
        dtype = np.uint8 if self._dtype.kind == "b" else self._dtype
        bands = self.sensor.bands
        cube = empty_cube(buffer, bands, window, dtype, axes[-1] == "b")
        cube[...] = part.transpose([axes.index(axis) for axis in "brc"])
        nodata, scale, offset = (
            np.full(bands, value, float) for value in (self.nodata, self.scale, self.offset)
        )
        return Samples(
            cube.reshape(bands, -1), np.arange(bands, dtype=np.int32), nodata, scale, offset
        )


def stack_variables(parts: Sequence[StoredCube]) -> Source:
    """Return the bands of several arrays of one file."""
    if len(parts) == 1:
        return parts[0]
    stack = StackedSource(parts[0].name, parts)
    stack.block = bounded_block(*stack.block, stack.pixel_bytes)
    stack.files, stack.held_bytes = parts[0].files, 0
    stack.decoded_bytes = max(part.decoded_bytes for part in parts)  # They are read in turn.
    return stack


def bounded_block(rows: int, columns: int, pixel_bytes: int) -> Shape:
    """Return a chunk's shape, with fewer rows if all bands together would be too large."""
    return min(rows, max(1, _LARGEST_BLOCK // (columns * pixel_bytes))), columns


def choose_array(path: DatasetPath, shapes: Mapping[str, tuple[int, ...]], role: str) -> str:
    """Return the array that is named, or else the only one that could serve."""
    images = {n: s for n, s in shapes.items() if len(s) == 3 or (len(s) == 2 and min(s) > 1)}
    listed = ", ".join(f"{n} ({' x '.join(map(str, s))})" for n, s in images.items()) or "none"
    if path.part:
        name = path.part.strip("/")
        if len(shapes.get(name, ())) not in (2, 3):
            raise InputError(f"{path.file} has no image `{name}`. Name one that it has: {listed}.")
        return name
    axes = {SPECTRA: 3, "any": 3, "labels": 2}.get(role)
    fitting = [name for name, shape in images.items() if len(shape) == axes] or list(images)
    if not fitting:
        raise InputError(f"{path} holds no numeric array of two or three axes. Name a scene.")
    if len(fitting) > 1:
        raise InputError(
            f"{path} holds several arrays: {listed}. Name one, like {path.file}:{fitting[0]}"
        )
    return fitting[0]


def choose_axes(
    path: DatasetPath, shape: tuple[int, ...], hints: ShapeHints, usual: str | None = None
) -> str:
    """Return the named order of axes, or the only one that fits the hints, or the `usual`."""
    if len(shape) not in (2, 3) or not all(shape):
        raise InputError(f"{path} has the shape {shape}. Give an array of two or three axes.")
    if len(shape) == 2:
        return "rc"
    if path.axes:
        return "brc" if path.axes == BANDS_FIRST else "rcb"
    first: Shape = shape[1], shape[2]
    clues = [
        (shape[0] == 1, shape[2] == 1),
        (shape[0] == hints.bands, shape[2] == hints.bands),
        *([(first == hints.grid.shape, shape[:2] == hints.grid.shape)] if hints.grid else []),
    ]
    orders = {"brc" if is_first else "rcb" for is_first, is_last in clues if is_first != is_last}
    if len(orders) == 1:
        return orders.pop()
    if usual:
        return usual
    raise InputError(
        f"{path} is {' x '.join(map(str, shape))}, and nothing says which axis has the bands. "
        f"Write {path}:{BANDS_FIRST} or {path}:{BANDS_LAST}"
    )
