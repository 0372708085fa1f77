"""How many projected blocks a schedule holds at once."""

import math
from collections import Counter, deque
from dataclasses import replace

from rsdeploy_runtime.core import Window, spans
from rsdeploy_runtime.pipeline.schedule import TileJob, TileLayout

_SEAM_ALLOWANCE = 9 / 8  # Seams also move blocks against the tiles that are in flight.


def most_blocks_held(layout: TileLayout, waiting: int) -> Counter[str]:
    """Count each sensor's blocks, with `waiting` tiles in flight or read ahead.

    Only the top of three panels is played. But for seams, the rest repeats it.
    """
    if not layout.blocks:
        return Counter()
    tallest = max(rows for rows, _ in layout.blocks.values())
    tiles_across = -(-min(layout.panel, layout.scene.right) // layout.tile[1])
    rows_in_flight = 2 + waiting // tiles_across
    height = 3 * tallest + (1 + rows_in_flight) * layout.tile[0]
    top = layout.scene & Window(0, 0, height, 3 * layout.panel)
    most = count_blocks_held(replace(layout, scene=top, seams={}), waiting)
    for sensor in layout.seams:
        growth = _growth_by_seams(layout, sensor, rows_in_flight)
        most[sensor] = math.ceil(most[sensor] * growth * _SEAM_ALLOWANCE)
    return most


def count_blocks_held(layout: TileLayout, waiting: int) -> Counter[str]:
    """Count the blocks exactly, by playing the whole schedule through."""
    most: Counter[str] = Counter()
    held: dict[str, set[Window]] = {sensor: set() for sensor in layout.blocks}
    in_flight: deque[TileJob] = deque()

    def finish(remaining: int) -> None:
        while len(in_flight) > remaining:
            for block in in_flight.popleft().last_use:
                held[block.sensor].remove(block.window)

    for job in layout.jobs():
        finish(0 if job.starts_panel else waiting - 1)
        in_flight.append(job)
        for block in job.blocks:
            held[block.sensor].add(block.window)
        for sensor, blocks in held.items():
            most[sensor] = max(most[sensor], len(blocks))
    return most


def _growth_by_seams(layout: TileLayout, sensor: str, rows_in_flight: int) -> float:
    """Return the factor by which short blocks at seams can raise the number that is held."""

    def growth(axis: int, stride: int, length: int) -> float:
        end, step = layout.scene.shape[axis], layout.blocks[sensor][axis]
        ranges = [
            (max(start - layout.margin, 0), min(start + length + layout.margin, end))
            for start in range(0, end, stride)
        ]
        cut, plain = (
            max(len(list(spans(*each, step, seams))) for each in ranges)
            for seams in (layout.seams[sensor][axis], ())
        )
        return max(cut / plain, 1)

    rows = layout.tile[0]
    down = max(growth(0, rows, count * rows) for count in (1, rows_in_flight))
    return down * growth(1, layout.panel, layout.panel)
