"""How a raster lies on disk: its files, and the pieces that GDAL decodes."""

import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import Interleaving

from rsdeploy_runtime.core import NO_SEAMS, InputError, Seams, Shape, usable_cores
from rsdeploy_runtime.io.gdal import OPEN_SOURCES, open_raster

_SOURCES_LOOKED_AT = 4  # The files of a mosaic are taken to be alike.
_SIDECARS = (".xml", ".ovr", ".msk", ".hdr")
_WITHOUT_OTHER_FILES = (".tif", ".tiff", ".jp2")
_LEAST_VRT_CACHE = 8_000_000


class Storage(NamedTuple):
    """The attributes of a `Source` that say what its reads cost."""

    block: Shape
    decoded_bytes: int
    held_bytes: int = 0
    seams: Seams = NO_SEAMS


def storage_of(dataset: Any, is_direct: bool = False) -> Storage:
    """Return the storage of a rasterio dataset; for a VRT, that of the files behind it."""
    block = dataset.block_shapes[0]
    pixel_bytes = dataset.count * np.result_type(*dataset.dtypes).itemsize
    by_pixel = dataset.interleaving == Interleaving.pixel
    if is_direct and by_pixel:
        return Storage((1, block[1]), block[1] * pixel_bytes)
    if dataset.driver == "GTiff" and not by_pixel:
        return Storage(block, math.prod(block) * pixel_bytes // dataset.count)
    behind, names = [], _vrt_sources(dataset)
    pooled = min(len(names) * usable_cores(), OPEN_SOURCES)
    for name in names[:_SOURCES_LOOKED_AT]:
        with open_raster(name) as source:
            (rows, columns), decoded_bytes, *_ = storage_of(source)
            shape = rows, dataset.width if columns == source.width else columns
            # A VRT may read band by band, and need not line up with its source's blocks.
            # Each file that GDAL keeps open, for each thread, keeps its last block twice.
            cache = max(decoded_bytes * 3 // 2, _LEAST_VRT_CACHE)
            behind.append(Storage(shape, cache, 2 * pooled * decoded_bytes))
    plain = Storage(block, math.prod(block) * pixel_bytes)
    return max(behind, key=lambda storage: storage.decoded_bytes, default=plain)


def files_of(dataset: Any) -> list[str]:
    """Return every file that reading it may touch, through nested VRTs and archives."""
    files = [container(name) for name in dataset.files]
    files += [name for source in sources_with_headers(dataset) for name in files_of(source)]
    return list(dict.fromkeys(files))


def sources_with_headers(dataset: Any) -> Iterator[Any]:
    """Open in turn the rasters behind a VRT that may consist of several files."""
    for name in _vrt_sources(dataset):
        if not name.lower().endswith(_WITHOUT_OTHER_FILES):
            try:
                source = open_raster(name)
            except InputError:
                continue  # A VRT may also describe bare bytes, which cannot be opened alone.
            with source:
                yield source


def _vrt_sources(dataset: Any) -> list[str]:
    """Return the rasters behind a VRT; none for anything else."""
    others = dataset.files[1:] if dataset.driver == "VRT" else []
    return [name for name in others if not name.lower().endswith(_SIDECARS)]


def zipped_bytes(name: str) -> bytes | None:
    """Return the content of a small file like /vsizip/scenes.zip/cube.hdr, if it is zipped."""
    member = _zip_member(name)
    return zipfile.Path(container(name), member.filename).read_bytes() if member else None


def stored_size(name: str) -> int | None:
    """Return the size of a file on disk or in a zip file; None for one that is anywhere else."""
    if Path(name).is_file():
        return Path(name).stat().st_size
    return member.file_size if (member := _zip_member(name)) else None


def _zip_member(name: str) -> zipfile.ZipInfo | None:
    if not zipfile.is_zipfile(archive := container(name)):
        return None
    with zipfile.ZipFile(archive) as opened:
        members = [member for member in opened.infolist() if name.endswith(f"/{member.filename}")]
    return max(members, key=lambda member: len(member.filename), default=None)


def container(name: str) -> str:
    """Return the archive behind a path like /vsizip/a.zip/cube.tif; any other path as it is."""
    inner = Path(re.sub(r"^(/vsi\w+/)+|[{}]", "", name)) if name.startswith("/vsi") else Path(name)
    return next((str(path) for path in (inner, *inner.parents) if path.is_file()), name)
