"""Chooses the tiles and threads with which two dates fit a budget of memory."""

import math
from dataclasses import dataclass
from itertools import product

from rsdeploy.maps.change.dates import Dates
from rsdeploy.maps.change.decision import REACH
from rsdeploy.maps.patches.merging import MERGING_BYTES
from rsdeploy_runtime.core import (
    BudgetError,
    resident_bytes,
    round_up,
    usable_cores,
)

BLOCK = 128
"""The side of the scratch files' blocks. A tile is a whole number of them."""

_SIDES = (512, 256, 128)
_LEAST_CACHE = 12_000_000
_WRITING_BYTES = 40_000_000  # The codecs, a piece of the finished map, and the copy for --cog.
_BAND_BYTES, _WEIGHING_BYTES, _DECIDING_BYTES = 24, 120, 200  # For each pixel of a tile.
_PAGE_BYTES = 45_000_000


@dataclass(frozen=True)
class ChangePlan:
    """The side of a tile, the threads that read, and GDAL's cache, within a `budget` of bytes."""

    side: int
    threads: int
    cache: int
    budget: int

    @classmethod
    def fitting(
        cls,
        dates: Dates,
        budget: int,
        tile: int | None,
        threads: int | None,
        merges: bool,
        pictures: bool,
    ) -> "ChangePlan":
        """Return the most threads, and then the largest tiles, that fit the budget."""
        bands = max(source.sensor.bands for source in dates.sources)
        decoded = sum(source.decoded_bytes for source in dates.sources)
        held = resident_bytes() + sum(source.held_bytes for source in dates.sources)
        held += _WRITING_BYTES + merges * MERGING_BYTES + pictures * _PAGE_BYTES
        counts = [threads] if threads else range(usable_cores(), 0, -1)
        sides = [round_up(tile, BLOCK)] if tile else _SIDES
        # The smallest tiles come last, as they warp and decode the same squares several times.
        for count, side in sorted(product(counts, sides), key=lambda choice: choice[1] == BLOCK):
            area = math.prod(min(side, size) + 2 * REACH for size in dates.grid.shape)
            reading = count * (decoded + area * (_BAND_BYTES * bands + _WEIGHING_BYTES))
            cache = _LEAST_CACHE + decoded
            # What one pass frees need not go back to the system, so they are added.
            needed = held + cache + reading + area * _DECIDING_BYTES
            if needed <= budget:
                # A row of tiles shares blocks that are wider, such as strips.
                shared = sum(math.prod(side + n for n in s.block) for s in dates.sources)
                cache += min(4 * bands * shared, (budget - needed) // 2)
                return cls(side, count, cache, budget)
        lower = ", or lower --tile or --threads" if tile or threads else ""
        raise BudgetError(
            f"{budget / 1e6:g} MB of memory is too little for {dates.name}. Pass --max-memory "
            f"{math.ceil(needed / 1e6) + 4}MB or more{lower}."
        )
