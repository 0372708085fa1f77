"""Opening raster files with GDAL, and what they say of themselves."""

import math
import os
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.env import ensure_env_with_credentials
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from rsdeploy_runtime.core import Array, Grid, InputError, PathLike, Sensor, Shape, UnreadableError
from rsdeploy_runtime.io.envi_text import header_beside, header_fault, header_for_gdal, read_fields
from rsdeploy_runtime.io.read_errors import CHECK_RASTER, missing_file, reading_file
from rsdeploy_runtime.io.stand_ins import (
    HAS_LINKS,
    VIRTUAL_FILE_LOCK,
    linked_folder,
    virtual_folder,
)

_POOL_SIZE = "GDAL_MAX_DATASET_POOL_SIZE"
OPEN_SOURCES = int(os.environ.get(_POOL_SIZE) or 8)
"""How many files behind VRTs stay open. GDAL's default of 100 would break any budget."""

ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz")

_BARE_SUFFIXES = (".bsq", ".bil", ".bip", ".dat", ".raw")
_NEVER_ENVI = (".tif", ".tiff", ".jp2", ".vrt")
_NETCDF_WAVELENGTH = re.compile("netcdf_dim_(wavelengths?|wl|wvl)")
_MOST_LINES, _MOST_BANDS, _MOST_PIXELS = 4_000_000, 20_000, 10**11
_NAMED_BAND = re.compile(r"(\d+(?:\.\d+)?) *(nanometers|micrometers|nm|um)\b", re.IGNORECASE)
_WARNINGS_LOCK = threading.Lock()  # The warning filters are shared by all threads.


class _CachingReader(DatasetReader):  # type: ignore[misc]
    """A dataset that keeps the lists that rasterio rebuilds for each `read`, under the GIL."""

    @cached_property
    def mask_flag_enums(self) -> Any:
        return super().mask_flag_enums

    @cached_property
    def indexes(self) -> Any:
        return super().indexes


class _RenamedReader(_CachingReader):
    """A dataset whose names can be set, as rasterio's cannot."""

    name = ""
    files: Sequence[str] = ()


class _VirtualFileReader(_RenamedReader):
    """A dataset in a `virtual_folder`, which one thread at a time may read."""

    def read(self, *arguments: Any, **options: Any) -> Any:
        with VIRTUAL_FILE_LOCK:
            return super().read(*arguments, **options)

    def read_masks(self, *arguments: Any, **options: Any) -> Any:
        with VIRTUAL_FILE_LOCK:
            return super().read_masks(*arguments, **options)


def gdal_cache(size: int) -> AbstractContextManager[Any]:
    """Return a context in which GDAL keeps at most so many bytes of decoded blocks."""
    limit: AbstractContextManager[Any] = rasterio.Env(GDAL_CACHEMAX=size)
    return limit


@contextmanager
def _without_georeferencing_warning() -> Iterator[None]:
    with _WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


def open_quietly(path: PathLike, mode: str = "r", **profile: Any) -> Any:
    """Call `rasterio.open`, without its warning that a scene has no georeferencing."""
    with _without_georeferencing_warning():
        return rasterio.open(path, mode, **profile)


@ensure_env_with_credentials  # type: ignore[untyped-decorator]
def _open_reader(name: str, kind: type = _CachingReader) -> Any:
    """Open a dataset as `rasterio.open` does, but with our class of reader."""
    with _without_georeferencing_warning():
        return kind(name, sharing=False)


def _open_envi(name: str, with_aux_xml: bool) -> Any:
    """Open an ENVI file with the fields that we parsed; return None for any other file.

    GDAL's parser misses long lines and odd spaces in silence, so it gets a header of our writing.
    """
    path, header = Path(name), header_beside(name)
    if header is None or path.suffix.lower() in _NEVER_ENVI:
        return None
    beside = (f"{name}.msk", f"{name}.aux.xml") if with_aux_xml else (f"{name}.msk",)
    side_files = list(filter(os.path.isfile, beside))
    files = [*map(Path, (name, *side_files))]
    stand_in, kind = (
        (linked_folder, _RenamedReader) if HAS_LINKS else (virtual_folder, _VirtualFileReader)
    )
    # A faulty header may be another file's. If not, `EnviHeader` or `_unopened` names the fault.
    with (
        suppress(InputError, OSError),
        stand_in(files, {header.name: header_for_gdal(read_fields(header))}) as folder,
    ):
        dataset = _open_reader(f"{folder}/{path.name}", kind)
        if dataset.driver == "ENVI":
            _ = dataset.mask_flag_enums  # GDAL opens a mask only when asked, and the link will go.
            dataset.name, dataset.files = name, [name, str(header), *side_files]
            return dataset
        dataset.close()
    return None


def open_raster(path: PathLike, direct: bool = False, with_aux_xml: bool = False) -> Any:
    """Open a raster of real numbers, or say why that is not possible.

    `direct` bypasses GDAL's block cache. Use it only where `allows_direct_reads`.
    An ENVI file's `.aux.xml` counts only `with_aux_xml`: its old copy of the header would hide any
    correction.
    """
    name = os.fspath(path)
    try:
        # GDAL would pass off one huge strip as many small ones, and hide what reading it takes.
        with rasterio.Env(GTIFF_DIRECT_IO=direct, GDAL_ENABLE_TIFF_SPLIT=False):
            dataset = _open_envi(name, with_aux_xml) or _open_reader(name)
        if dataset.driver == "VRT":
            # GDAL looks at this only on the first read, on whichever thread that is.
            os.environ.setdefault(_POOL_SIZE, str(OPEN_SOURCES))
        is_envi = dataset.driver == "ENVI"
        if is_envi and not with_aux_xml and any(n.endswith(".aux.xml") for n in dataset.files):
            dataset.close()  # It is in an archive, where the file cannot be kept from GDAL.
            with rasterio.Env(GDAL_PAM_ENABLED=False):
                dataset = _open_reader(name)
    except RasterioError as error:
        if not os.path.exists(path):  # noqa: PTH110 (pathlib raises on a name that is too long)
            raise missing_file(path) from error
        raise _unopened(Path(path)) or UnreadableError.of(name, error, CHECK_RASTER) from error
    problem = None
    if dataset.count == 0 and dataset.subdatasets:
        names = list(_array_names(dataset))
        problem = f"holds several arrays: {', '.join(names)}. Name one, like {path}:{names[0]}"
    elif dataset.count == 0 or any("complex" in dtype for dtype in dataset.dtypes):
        problem = "has no bands of real numbers. Convert it, for example with gdal_translate."
    elif (end := _last_block_end(dataset)) and end > Path(dataset.name).stat().st_size:
        problem = "ends before its last block. Copy it again."
    if problem:
        dataset.close()
        raise InputError(f"{path} {problem}")
    require_sane_size(name, dataset.shape, dataset.count)
    return dataset


def _unopened(path: Path) -> InputError | None:
    """Return the error for a common cause that GDAL does not name, if there is one."""
    header, cause = header_beside(str(path)), None
    if path.name.lower().endswith(ARCHIVES):
        cause, fix = "it is an archive, and of no product that is read packed", "Unpack it."
    elif header and (fault := header_fault(header)):
        cause, fix = f"its header {header.name} {fault}", "Copy the header again, or correct it."
    elif not header and path.suffix.lower() in _BARE_SUFFIXES:
        cause, fix = "it has no header", f"Put ENVI's {path.stem}.hdr beside it."
    return UnreadableError.of(path, ValueError(cause), fix) if cause else None


def _array_names(dataset: Any) -> dict[str, str]:
    return {full.rpartition(":")[2].strip("/"): full for full in dataset.subdatasets}


def subdataset(path: PathLike, name: str) -> str:
    """Return GDAL's name for one of the arrays in a file."""
    with reading_file(path, RasterioError, fix=CHECK_RASTER), open_quietly(path) as dataset:
        names = _array_names(dataset)
        if dataset.driver == "GTiff":
            pages = dataset.subdatasets or [f"GTIFF_DIR:1:{path}"]
            names = {full.split(":")[1]: full for full in pages}
        if not names and dataset.count and dataset.tags(1).get("NETCDF_VARNAME") == name:
            return str(path)
    if name.strip("/") not in names:
        raise InputError(
            f"{path} has no array `{name}`. Name one that it has: {', '.join(names) or 'none'}."
        )
    return names[name.strip("/")]


def require_sane_size(name: str, shape: Shape, bands: int) -> None:
    """Refuse what can only be a broken header, before anything is allocated for it."""
    if max(shape) > _MOST_LINES or math.prod(shape) > _MOST_PIXELS or bands > _MOST_BANDS:
        raise InputError(
            f"{name} claims {shape[0]:,} rows, {shape[1]:,} columns and {bands:,} bands; "
            f"the limits are {_MOST_LINES:,} a side, {_MOST_PIXELS:.0e} pixels and "
            f"{_MOST_BANDS:,} bands. Correct its header, or split it."
        )


def allows_direct_reads(dataset: Any) -> bool:
    """Tell whether it is a whole, uncompressed TIFF. Direct reads miss a lost strip."""
    if not (end := _last_block_end(dataset)) or dataset.compression is not None:
        return False
    return max(end, raw_bytes(dataset)) <= Path(dataset.name).stat().st_size


def block_extent(dataset: Any, band: int, row: int, column: int) -> range:
    """Return the bytes of its file that a TIFF's block takes; none if it was never written."""
    start, length = (
        int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", bidx=band) or 0)
        for item in ("OFFSET", "SIZE")
    )
    return range(start, start + length)


def grid_of(dataset: Any) -> Grid:
    """Return the grid of a rasterio dataset."""
    transform = None if dataset.transform.is_identity else dataset.transform
    points, points_crs = dataset.gcps
    gcps = points if points and transform is None else None
    return Grid(dataset.shape, points_crs if gcps else dataset.crs, transform, gcps, dataset.rpcs)


def palette_of(dataset: Any) -> Array | None:
    """Return the first band's colour table, if any: (entries, 4) of red, green, blue and alpha."""
    if dataset.colorinterp[0] != ColorInterp.palette:
        return None
    try:
        return np.array([*dataset.colormap(1).values()], np.uint8).reshape(-1, 4)
    except ValueError:  # The band is tagged as having a palette, but has none.
        return None


def describe_bands(dataset: Any, bands: Sequence[int] | None = None) -> Sensor:
    """Describe the bands of a rasterio dataset, or some of them, counted from 0."""
    bands = range(dataset.count) if bands is None else bands
    tags = [{k.lower(): v for k, v in dataset.tags(band + 1).items()} for band in bands]
    every_unit = dataset.units
    units = [every_unit[band] or None for band in bands]
    good = [index for index, band in enumerate(tags) if band.get("bbl") != "0"]
    descriptions = [""] * len(bands)
    with suppress(UnicodeDecodeError):  # rasterio gives no name if one of them is not UTF-8.
        descriptions = [dataset.descriptions[band] or "" for band in bands]
    return Sensor(
        len(bands),
        *_wavelengths(dataset, bands, tags, descriptions),
        units if any(units) else None,
        good if 0 < len(good) < len(tags) else None,
        names=band_names(list(map(_without_wavelength, descriptions, tags))),
    )


def band_names(descriptions: Sequence[str]) -> list[str | None] | None:
    """Return the bands' names, or None. Writers put `Band 1` and so on where there are none."""
    names = [text.strip() or None for text in descriptions]
    is_default = all(name in (None, f"Band {n}") for n, name in enumerate(names, start=1))
    return None if is_default else names


def _without_wavelength(description: str, tags: dict[str, str]) -> str:
    """Take the wavelength out of GDAL's `Red (650 Nanometers)` or `650 Nanometers`."""
    if "wavelength" not in tags:
        return description
    wavelength = rf"{re.escape(tags['wavelength'])}( [^()]*)?"
    return re.sub(rf" \({wavelength}\)$|^{wavelength}$", "", description)


def raw_bytes(dataset: Any) -> int:
    """Return the size of all of a dataset's pixels, uncompressed."""
    return int(math.prod(dataset.shape) * sum(np.dtype(dtype).itemsize for dtype in dataset.dtypes))


def _wavelengths(
    dataset: Any, bands: Sequence[int], tags: list[dict[str, str]], descriptions: list[str]
) -> tuple[list[float] | None, str | None]:
    """Read wavelengths from ENVI's keys, GDAL's, or band names like `376.86 Nanometers`."""
    with suppress(KeyError, ValueError):
        unit = tags[0].get("wavelength_units") or dataset.tags().get("wavelength_units")
        return [float(band["wavelength"]) for band in tags], unit
    with suppress(KeyError, ValueError):
        key = "CENTRAL_WAVELENGTH_UM"
        return [float(dataset.tags(band + 1, ns="IMAGERY")[key]) for band in bands], "um"
    with suppress(KeyError, ValueError):
        key = next(filter(_NETCDF_WAVELENGTH.fullmatch, tags[0]), "")
        return [float(band[key]) for band in tags], None
    named = [match for text in descriptions if (match := _NAMED_BAND.search(text))]
    if len(named) == len(bands) and len({match[2] for match in named}) == 1:
        return [float(match[1]) for match in named], named[0][2]
    return None, None


def _last_block_end(dataset: Any) -> int:
    """Return the byte at which a TIFF on disk ends; 0 for other files, or an unwritten block."""
    if dataset.driver != "GTiff" or not Path(dataset.name).is_file():
        return 0
    sizes = zip(dataset.shape, dataset.block_shapes[0], strict=True)
    last_row, last_column = ((size - 1) // side for size, side in sizes)
    extent = block_extent(dataset, dataset.count, last_row, last_column)
    return extent.stop if extent else 0
