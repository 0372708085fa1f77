"""How familiar each area was, which a file of probabilities keeps in a tag."""

import base64
import json
import math
import zlib
from dataclasses import dataclass

import numpy as np

from rsdeploy_runtime.core import Array, Grid, InputError, Shape, Tile, round_up
from rsdeploy_runtime.io.georeferencing import parse_crs, placed_grid

_TAG = "RSDEPLOY_FAMILIARITY"
_LEAST_SIDE, _MOST_SQUARES = 16, 2**17
_SQUARE_BYTES = 40  # The two counts, and the copies that encoding them takes.
_LEVELS = 32  # Finer steps would only make the tag longer. Whole numbers add up in any order.


def familiarity_count_bytes(shape: Shape) -> int:
    """Return the memory that `FamiliarityCounts` takes for a raster of this shape."""
    return _SQUARE_BYTES * math.prod(_squares(shape, _side(shape)))


class FamiliarityCounts:
    """Counts the pixels with probabilities in each square of a grid, and sums their doubt."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._side = grid, _side(grid.shape)
        self._counts = np.zeros((2, *_squares(grid.shape, self._side)), np.uint32)

    def add(self, tile: Tile, greatest: Array) -> None:
        """Count a tile. Its confidence is each pixel's `greatest` probability times familiarity."""
        window, side = tile.window & self._grid.window, self._side
        rows, columns = (np.arange(start // side, -(-end // side)) for start, end in window.ranges)
        tops = np.maximum(rows * side - window.top, 0)
        lefts = np.maximum(columns * side - window.left, 0)
        has_data = greatest > 0
        familiarity = np.divide(tile.confidence, greatest, np.ones_like(greatest), where=has_data)
        doubt = np.rint(_LEVELS * (1 - familiarity.clip(0, 1))).astype(np.uint8)
        for counts, levels in zip(self._counts, (has_data * np.uint8(_LEVELS), doubt), strict=True):
            across = np.add.reduceat(window.within(levels, tile.window), lefts, 1, np.uint32)
            counts[np.ix_(rows, columns)] += np.add.reduceat(across, tops, 0, np.uint32)

    @property
    def tags(self) -> dict[str, str]:
        """What `StoredFamiliarity` reads."""
        grid, area = self._grid, self._side**2
        levels = ((self._counts + area // 2) // area).astype(np.uint8)
        stored = {
            "shape": grid.shape,
            "crs": grid.crs.to_string() if grid.crs else None,
            "transform": grid.transform[:6] if grid.transform else None,
            "side": self._side,
            "shares": base64.b64encode(zlib.compress(levels.tobytes())).decode(),
        }
        return {_TAG: json.dumps(stored)}


@dataclass(frozen=True)
class StoredFamiliarity:
    """The squares of `side` pixels on the `grid` that a file of probabilities was written on.

    Attributes:
        with_data: The share of each square that has probabilities.
        doubt: One minus the familiarity of those pixels, summed, as a share of the square.
    """

    grid: Grid
    side: int
    with_data: Array
    doubt: Array

    @classmethod
    def of(cls, name: str, tags: dict[str, str], grid: Grid) -> "StoredFamiliarity | None":
        """Read the tags of a file on this grid. It may have been cut or warped, if it is placed."""
        if _TAG not in tags:
            return None
        try:
            stored = json.loads(tags[_TAG])
            (rows, columns), side = stored["shape"], stored["side"]
            if (rows, columns) != grid.shape:
                if not stored["transform"] or not grid.is_placed:
                    return None
                crs = parse_crs(stored["crs"]) if stored["crs"] else grid.crs
                grid = placed_grid((rows, columns), crs, stored["transform"])
            levels = np.frombuffer(zlib.decompress(base64.b64decode(stored["shares"])), np.uint8)
            shares = levels.reshape(2, *_squares(grid.shape, side)) / np.float32(_LEVELS)
        except (ValueError, TypeError, LookupError, ArithmeticError, zlib.error) as error:
            raise InputError(
                f"The tag {_TAG} of {name} is damaged. Run `rsdeploy predict` again."
            ) from error
        return cls(grid, side, shares[0], shares[1])


def _side(shape: Shape) -> int:
    return round_up(math.ceil(math.sqrt(math.prod(shape) / _MOST_SQUARES)), _LEAST_SIDE)


def _squares(shape: Shape, side: int) -> Shape:
    return -(-shape[0] // side), -(-shape[1] // side)
