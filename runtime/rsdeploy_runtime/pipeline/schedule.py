"""The order in which blocks are read, tiles are computed and blocks are dropped. No I/O."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from rsdeploy_runtime.core import NO_SEAMS, Array, Seams, Shape, Window, round_up


class Block(NamedTuple):
    """A piece of one sensor that is read and projected in one go."""

    sensor: str
    window: Window

    def paste(self, planes: Array, target: Array, covered: Window) -> None:
        """Copy the block's planes into an array that covers a window, as far as the two overlap."""
        if (shared := self.window & covered).area:
            shared.within(target, covered)[...] = shared.within(planes, self.window)


class TileJob(NamedTuple):
    """A tile, the blocks that it uses, and those of them that no later tile uses."""

    tile: Window
    blocks: list[Block]
    last_use: list[Block]
    starts_panel: bool


@dataclass(frozen=True)
class TileLayout:
    """How a scene is cut up. None of it changes the map.

    Attributes:
        scene: The whole scene.
        margin: How far a cell looks beyond itself.
        tile: A multiple of the cell. One thread computes a tile's cells in turn.
        panel: The width of the columns that are streamed one after another; a multiple of the tile.
        blocks: For each sensor whose blocks the threads share, the shape in which it is read.
        seams: For some sensors, where the lattice of their blocks starts again.
        origin: Where the lattice of cells and tiles starts. If that is above or left of the scene,
            the first tiles overhang it. This alone does change the map, as it moves the model's
            coarse pixels and superpixels.
    """

    scene: Window
    margin: int
    tile: Shape
    panel: int
    blocks: Mapping[str, Shape]
    seams: Mapping[str, Seams] = field(default_factory=dict)
    origin: Shape = (0, 0)

    @property
    def tiled(self) -> Window:
        """What the tiles cover."""
        return Window(*self.origin, self.scene.bottom, self.scene.right)

    def jobs(self, area: Window | None = None) -> Iterator[TileJob]:
        """Yield every tile of an area of whole cells, panel by panel and then row by row."""
        tiled = self.tiled
        for panel in (area or tiled).split((tiled.shape[0], self.panel), tiled.as_origin):
            readable = panel.grown(self.margin) & self.scene
            for cell in panel.lattice(self.tile, tiled.as_origin):
                tile = cell & panel
                needed = tile.grown(self.margin) & self.scene
                blocks = [
                    Block(sensor, block & readable)
                    for sensor, shape in self.blocks.items()
                    for block in needed.lattice(shape, self.seams.get(sensor, NO_SEAMS))
                ]
                last_use = [block for block in blocks if self._is_last(tile, panel, block.window)]
                yield TileJob(tile, blocks, last_use, tile[:2] == panel[:2])

    def _is_last(self, tile: Window, panel: Window, block: Window) -> bool:
        is_last_row = tile.bottom == panel.bottom or block.bottom <= tile.bottom - self.margin
        is_last_column = tile.right == panel.right or block.right <= tile.right - self.margin
        return is_last_row and is_last_column

    @property
    def tile_count(self) -> int:
        rows, columns = self.tiled.shape
        return -(-rows // self.tile[0]) * -(-columns // self.tile[1])

    @property
    def padded_pixels(self) -> int:
        """The area of the largest tile with its margin, as far as the scene reaches."""
        rows, columns = (side + 2 * self.margin for side in self.tile)
        return min(rows, self.scene.bottom) * min(columns, self.scene.right)

    def pixels_for_a_thread(self, threads: int) -> int:
        """Estimate the pixels that the busiest thread works through, margins included.

        On average, the others wait for half of its last tile.
        """
        total = math.prod(
            side + 2 * self.margin * -(-side // step)
            for side, step in zip(self.tiled.shape, self.tile, strict=True)
        )
        return (total + (threads - 1) * self.padded_pixels // 2) // threads

    def decoded_pixels(self, stored_columns: int) -> int:
        """Count the pixels that all panels decode, of a file whose blocks are so wide."""
        columns = 0
        for left in range(0, self.scene.right, self.panel):
            end = min(round_up(left + self.panel + self.margin, stored_columns), self.scene.right)
            columns += end - max(left - self.margin, 0) // stored_columns * stored_columns
        return columns * self.scene.bottom

    def block_pixels(self, sensor: str) -> int:
        """Return the area of the sensor's largest block."""
        rows, columns = self.blocks[sensor]
        widest = min(columns, self.panel + 2 * self.margin, self.scene.right)
        return min(rows, self.scene.bottom) * widest
