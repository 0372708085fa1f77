"""Blocks that are kept as their samples, where those are smaller than their components."""

from dataclasses import replace

import numpy as np

from rsdeploy_runtime.backends import Projector
from rsdeploy_runtime.core import Array, Buffer, Samples, Source, Window


def kept_pixel_bytes(source: Source) -> int:
    """Return the most that `copied` takes for a pixel: its samples, and a byte of mask."""
    return source.pixel_bytes + 1


def copied(samples: Samples, buffer: Buffer) -> Samples:
    """Return the samples in `buffer`, without whatever else their read has taken."""
    data = samples.data
    is_planar = data.flags.c_contiguous
    copy = buffer.shaped(data.shape if is_planar else data.shape[::-1], data.dtype)
    copy = copy if is_planar else copy.T
    copy[...] = data
    return replace(samples, data=copy)


def projected_part(
    samples: Samples, block: Window, part: Window, projector: Projector, planes: int
) -> Array:
    """Return (planes, rows, columns) for a part of the block that the samples cover."""
    rows, columns = (np.arange(*each) for each in part.relative_to(block).ranges)
    out = np.empty((planes, part.area), np.float32)
    projector(samples.take(np.add.outer(rows * block.shape[1], columns).ravel()), out)
    return out.reshape(planes, *part.shape)
