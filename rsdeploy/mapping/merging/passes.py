"""The order in which scenes are classified, so that few ballots wait at once. No I/O."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rsdeploy.mapping.merging.placement import box_around
from rsdeploy_runtime.core import Array

_MOST_WAITING_BYTES = 2_000_000_000
# A section's border is classified twice, so sections stay large however many scenes overlap.
_LEAST_SPLIT_CELLS = 512


class Pass(NamedTuple):
    """One scene's turn in one section of the map.

    Attributes:
        cells: (count, 2): the rows and columns of the map's cells that it votes on.
    """

    scene: int
    cells: Array


def plan_passes(footprints: Sequence[Array], ballot_bytes: Array) -> list[Pass]:
    """Return passes that cover each scene's cells once. A ballot's size is given for each cell.

    Scenes follow each other across the map, so only the overlap of neighbours waits. Where that is
    too much, as in a pile of dates, the map is halved until it is not.
    """
    passes = [Pass(scene, cells) for scene, cells in enumerate(footprints) if len(cells)]
    return list(_in_sections(passes, ballot_bytes)) if passes else []


def _in_sections(passes: list[Pass], ballot_bytes: Array) -> Iterator[Pass]:
    sweeps = [
        sorted(passes, key=lambda turn: turn.cells.mean(axis=0).tolist()[::way]) for way in (1, -1)
    ]
    peaks = [most_waiting(sweep, ballot_bytes) for sweep in sweeps]
    box = box_around(np.concatenate([turn.cells for turn in passes]))
    if min(peaks) <= _MOST_WAITING_BYTES or box.area <= _LEAST_SPLIT_CELLS:
        yield from sweeps[int(np.argmin(peaks))]
        return
    axis = int(box.shape[1] > box.shape[0])
    middle = sum(box.ranges[axis]) // 2
    for compare in (np.less, np.greater_equal):
        halves = [Pass(scene, cells[compare(cells[:, axis], middle)]) for scene, cells in passes]
        yield from _in_sections([half for half in halves if len(half.cells)], ballot_bytes)


def most_waiting(passes: Sequence[Pass], ballot_bytes: Array) -> int:
    """Return the most bytes of ballots that wait at once. A cell's wait until its last pass."""
    rows, columns = np.concatenate([turn.cells for turn in passes]).T
    turns = np.repeat(np.arange(len(passes)), [len(turn.cells) for turn in passes])
    cells, cell_of = np.unique(
        np.ravel_multi_index((rows, columns), ballot_bytes.shape), return_inverse=True
    )
    last = np.zeros(len(cells), int)
    np.maximum.at(last, cell_of, turns)
    sizes = ballot_bytes[rows, columns]
    cast, counted = (np.bincount(when, sizes, len(passes)) for when in (turns, last[cell_of]))
    return int((np.cumsum(cast - counted) + counted).max())
