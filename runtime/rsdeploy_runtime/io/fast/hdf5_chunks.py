"""An HDF5 dataset's gzip chunks, inflated on the calling thread.

h5py inflates under a lock that all threads share.
"""

import math
import zlib
from itertools import product
from typing import Any

import numpy as np

from rsdeploy_runtime.core import Array, import_extra, spans
from rsdeploy_runtime.io.fast.switch import fast_readers_are_on

_DEFLATE, _SHUFFLE = 1, 2  # HDF5's numbers for its filters.
_LEAST_CHUNK = 16_000  # Bytes. For smaller ones the calls cost more than the lock.


def read_slices(data: Any, where: tuple[slice, ...]) -> Array:
    """Return `data[where]` of an h5py dataset, for slices without a step."""
    if not fast_readers_are_on() or not _is_gzipped(data):
        return np.asarray(data[where])
    chunks, is_shuffled, dtype = data.chunks, data.shuffle, data.dtype
    size = math.prod(chunks) * dtype.itemsize
    wanted = [range(side)[part] for side, part in zip(data.shape, where, strict=True)]
    out = np.empty([len(axis) for axis in wanted], dtype)
    for place in product(*map(_overlaps, wanted, chunks)):
        corner, in_chunk, in_out = zip(*place, strict=True)
        raw = np.frombuffer(_inflated(data, corner, size), np.uint8)
        if raw.size != size:
            return np.asarray(data[where])  # h5py fills it, or says what is wrong.
        if is_shuffled:
            raw = np.stack(list(raw.reshape(dtype.itemsize, -1)), axis=1)
        out[in_out] = raw.view(dtype).reshape(chunks)[in_chunk]
    return out


def _is_gzipped(data: Any) -> bool:
    """Tell whether a dataset holds plain numbers, in gzip chunks that are large enough."""
    settings, stored = data.id.get_create_plist(), data.id.get_type()
    filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
    return bool(
        filters in ([_DEFLATE], [_SHUFFLE, _DEFLATE])
        and data.dtype.kind in "iuf"
        and math.prod(data.chunks) * data.dtype.itemsize >= _LEAST_CHUNK
        and stored == import_extra("h5py", "formats").h5t.py_create(data.dtype)
    )


def _overlaps(wanted: range, side: int) -> list[tuple[int, slice, slice]]:
    """Return each chunk's start on an axis, and the common part in it and in `wanted`."""
    overlaps = []
    for corner, end in spans(wanted.start, wanted.stop, side):
        start, stop = max(corner, wanted.start), min(end, wanted.stop)
        in_chunk, in_wanted = (slice(start - at, stop - at) for at in (corner, wanted.start))
        overlaps.append((corner, in_chunk, in_wanted))
    return overlaps


def _inflated(data: Any, corner: tuple[int, ...], size: int) -> bytes:
    """Return a chunk's bytes; none if it is missing or damaged, or has skipped a filter."""
    try:
        skipped, packed = data.id.read_direct_chunk(corner)
        return b"" if skipped else zlib.decompress(packed, bufsize=size)
    except (OSError, RuntimeError, ValueError, MemoryError, zlib.error):
        return b""
