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
    data, masked = samples.data, samples.masked
    memory = buffer.shaped((data.nbytes + data.shape[1],), np.uint8)
    copy = memory[: data.nbytes].view(data.dtype)
    copy = copy.reshape(data.shape, order="C" if data.flags.c_contiguous else "F")
    copy[...] = data
    if masked is not None:
        memory[data.nbytes :] = masked
        masked = memory[data.nbytes :].view(bool)
    return replace(samples, data=copy, masked=masked)


def projected_part(
    samples: Samples, block: Window, part: Window, projector: Projector, planes: int
) -> Array:
    """Return (planes, rows, columns) for a part of the block that the samples cover."""
    rows, columns = (np.arange(*each) for each in part.relative_to(block).ranges)
    out = np.empty((planes, part.area), np.float32)
    projector(samples.take(np.add.outer(rows * block.shape[1], columns).ravel()), out)
    return out.reshape(planes, *part.shape)
