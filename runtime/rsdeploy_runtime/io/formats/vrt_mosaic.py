"""A plain VRT mosaic, read from its files as fast as each of them alone.

GDAL would read it band by band, keep many files open with their last blocks, and hold an object for
every band of every file. Whatever is not plain is still left to it.
"""

import math
from collections.abc import Sequence
from itertools import compress, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioError

from rsdeploy_runtime.core import Array, Buffer, InputError, Window, empty_cube
from rsdeploy_runtime.io.fast.switch import fast_readers_are_on
from rsdeploy_runtime.io.formats.envi import EnviHeader
from rsdeploy_runtime.io.formats.envi_in_vrt import require_fit_for_vrt
from rsdeploy_runtime.io.formats.gdal_pixels import DatasetPool, RasterFile
from rsdeploy_runtime.io.formats.vrt_xml import parse_mosaic
from rsdeploy_runtime.io.gdal import open_quietly

_LEAST_SEAM_SPACING = 256  # Closer seams would cut the reads into scraps.


class _Piece(NamedTuple):
    """A file in its place. Earlier pieces show through its `clear` value."""

    file: RasterFile
    extent: Window
    place: Window
    clear: Any

    def read(self, window: Window, buffer: Buffer) -> Array:
        return self.file.read(window.relative_to(self.extent), buffer)

    def opaque(self, pixels: Array) -> Array | bool:
        if self.clear is None:
            return True
        return np.asarray(pixels == pixels if np.isnan(self.clear) else pixels != self.clear)


class Mosaic:
    """The pixels of a mosaic's files. It serves as a `RasterFile` does."""

    reads_any_window = False

    def __init__(self, name: str, outline: str, pieces: Sequence[_Piece], fill: Array) -> None:
        self._outline, self._pieces, self._fill = outline, pieces, fill
        self._places = np.array([piece.place for piece in pieces])
        self.dtype = fill.dtype
        self.files = [name, *dict.fromkeys(file for piece in pieces for file in piece.file.files)]
        # Where files meet, a read also holds one file's part, and which of its samples are clear.
        self.pixel_bytes = len(fill) * (2 * fill.itemsize + 1)
        costliest = max((piece.file.storage for piece in pieces), key=lambda s: s.decoded_bytes)
        rows, columns = (_seams(pieces, axis, side) for axis, side in enumerate(costliest.block))
        self.storage = costliest._replace(seams=(rows, columns))
        with self.dataset() as dataset:
            self.header = EnviHeader(dataset)

    def dataset(self) -> Any:
        """Open in rasterio all that the VRT says of itself. It has no pixels."""
        return open_quietly(self._outline)

    def read(self, window: Window, buffer: Buffer) -> Array:
        """Return (bands, rows, columns), in `buffer`."""
        pieces = self._touching(window)
        if pieces and self._hides_the_rest(pieces[-1], window, len(pieces) == 1):
            return pieces[-1].read(window, buffer)
        is_interleaved = bool(pieces) and pieces[0].file.is_interleaved
        cube = empty_cube(buffer, len(self._fill), window, self.dtype, is_interleaved)
        cube[...] = self._fill[:, None, None]
        scratch = Buffer()
        for piece in pieces:
            part = piece.place & window
            pixels = piece.read(part, scratch)
            np.copyto(part.within(cube, window), pixels, where=piece.opaque(pixels))
        return cube

    def expect_all(self) -> None:
        """Pass the promise of `Source.expect_all` to files neither cropped nor covered."""
        for piece in self._pieces:
            if piece.place == piece.extent and self._touching(piece.place)[-1] is piece:
                piece.file.expect_all()

    def _touching(self, window: Window) -> list[_Piece]:
        starts, ends = self._places[:, :2], self._places[:, 2:]
        touches = np.asarray(((starts < window[2:]) & (ends > window[:2])).all(axis=1))
        return list(compress(self._pieces, touches.tolist()))

    def _hides_the_rest(self, top: _Piece, window: Window, is_alone: bool) -> bool:
        if top.place & window != window:
            return False
        return top.clear is None or (is_alone and not np.any(top.opaque(self._fill)))


def open_mosaic(name: str, pool: DatasetPool) -> Mosaic | None:
    """Open a mosaic and check each of its files; return None for one that is GDAL's to read."""
    parsed = parse_mosaic(Path(name)) if fast_readers_are_on() else None
    if parsed is None or Path(f"{name}.msk").exists():
        return None
    outline, placements = parsed
    try:
        with open_quietly(outline) as dataset:
            if not _has_plain_bands(dataset):
                return None
            whole, dtype = Window.at(0, 0, dataset.shape), np.dtype(dataset.dtypes[0])
            fill = np.array([_stored(value or 0, dtype) for value in dataset.nodatavals])
        clear = {p.clear: p.clear and _stored(float(p.clear), dtype) for p in placements}
    except (RasterioError, ValueError, TypeError, OverflowError):
        return None
    files = {path: _open(path, name, pool) for path in dict.fromkeys(p.file for p in placements)}
    if not all(_is_like(file, fill) for file in files.values()):
        return None
    if envi_files := [path for path, file in files.items() if file.driver == "ENVI"]:
        with open_quietly(outline) as dataset:
            require_fit_for_vrt(name, dataset, envi_files, read_by_gdal=False)
    pieces = []
    for path, origin, place, clear_text in placements:
        extent = Window.at(*origin, files[path].shape)
        if (shown := place & extent & whole).area:
            pieces.append(_Piece(files[path], extent, shown, clear[clear_text]))
    return Mosaic(name, outline, pieces, fill) if pieces else None


def _open(path: str, mosaic: str, pool: DatasetPool) -> RasterFile:
    if not Path(path).exists():
        raise InputError(
            f"{mosaic} lists {path}, which does not exist. Put it back, or build the VRT again."
        )
    return RasterFile(path, pool)


def _has_plain_bands(dataset: Any) -> bool:
    return (
        len(set(dataset.dtypes)) == 1
        and np.dtype(dataset.dtypes[0]).kind in "iuf"
        and ColorInterp.alpha not in dataset.colorinterp
        and not any(MaskFlags.per_dataset in flags for flags in dataset.mask_flag_enums)
        and "NBITS" not in dataset.tags(1, ns="IMAGE_STRUCTURE")
    )


def _is_like(file: RasterFile, fill: Array) -> bool:
    is_alike = (file.bands, file.dtype) == (len(fill), fill.dtype)
    return is_alike and file.has_one_type and file.driver != "VRT"


def _stored(value: float, dtype: np.dtype[Any]) -> Any:
    """Return a value as a pixel holds it. Raise ValueError where only GDAL knows how."""
    with np.errstate(all="ignore"):
        stored = np.array(value).astype(dtype)[()]
    if stored != value and (dtype.kind != "f" or math.isinf(stored)):
        raise ValueError(value)
    return stored


def _seams(pieces: Sequence[_Piece], axis: int, block: int) -> tuple[int, ...]:
    """Return where the files' blocks start along an axis; nowhere, if they lie at random."""
    firsts = {p.place[axis] + (p.extent[axis] - p.place[axis]) % block for p in pieces}
    seams = sorted(firsts)
    is_regular = all(after - before >= _LEAST_SEAM_SPACING for before, after in pairwise(seams))
    return tuple(filter(None, seams)) if is_regular else ()
