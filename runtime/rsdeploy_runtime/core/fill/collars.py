"""Follows a collar of one value from a scene's edge inwards, block by block."""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from rsdeploy_runtime.core.arrays import Array, Buffer
from rsdeploy_runtime.core.samples import Samples, StoredRows
from rsdeploy_runtime.core.sources import Source, SourceWrapper, read_shape
from rsdeploy_runtime.core.windows import Window

_MOST_ROWS, _BLOCK_PIXELS = 256, 262_144
# A collar spans this share of the scene's height or width, or less from a corner. A roof at the
# edge spans less still.
_SHARE_OF_A_SIDE, _SHARE_FROM_A_CORNER, _ENOUGH_FROM_A_CORNER = 0.25, 0.1, 256
_LEAST_RUN, _MOST_RUNS = 3, 16  # They limit the runs that are tried along each side.
_RINGING = 20  # How far lossy compression moves a collar's values beside the picture.

_Patch = dict[Window, bytes]
"""A compressed mask for each block that it reaches."""

_Seeds = tuple[Window, Array]
"""A line within one block, and which of its pixels a flood may start from."""


def holds_only(
    samples: Samples, bands: Sequence[int], value: float | Array, tolerance: int = 0
) -> Array:
    """Return which pixels have this stored value in all these bands, and yet count as data."""
    holds = np.ones(samples.data.shape[1], bool) if samples.masked is None else ~samples.masked
    holds &= value != samples.nodata[bands[0]]
    for band in samples.bands[list(bands)]:
        if not holds.any():
            break
        row = samples.data[band]
        holds &= np.abs(row - np.float32(value)) <= tolerance if tolerance else row == value
    return holds


def sides_of(scene: Window) -> list[Window]:
    """Return a scene's outermost rows and columns."""
    _, _, bottom, right = scene
    across = [Window(row, 0, row + 1, right) for row in (0, bottom - 1)]
    return across + [Window(0, column, bottom, column + 1) for column in (0, right - 1)]


class Collar:
    """The large patches that hold `value` throughout, and reach in from the scene's edge.

    It reads the blocks along the edge and those of the patches, and keeps each mask compressed.
    """

    def __init__(self, source: Source, value: float) -> None:
        self._source, self._value, self._scene = source, value, source.grid.window
        _, columns = read_shape(source, self._scene.right, _MOST_ROWS)
        rows = min(_BLOCK_PIXELS // min(columns, self._scene.right), _MOST_ROWS)
        self._shape = read_shape(source, self._scene.right, max(rows, 1))[0], columns
        self._candidates: _Patch = {}
        self._reached: _Patch = {}
        for side in sides_of(self._scene):
            for run in self._runs(side):
                if not self.read(Window.at(run.top, run.left, (1, 1))).any():
                    self._add_if_large(run, self._patch_from(run))
        self._candidates.clear()
        del self._source  # What is left can be sent to another process.

    @property
    def is_there(self) -> bool:
        return bool(self._reached)

    def touches(self, window: Window) -> bool:
        return any(block in self._reached for block in self._blocks(window))

    def read(self, window: Window) -> Array:
        is_collar = np.zeros(window.shape, bool)
        for block in self._blocks(window):
            if block in self._reached:
                part, reached = block & window, _mask(self._reached, block)
                part.within(is_collar, window)[...] = part.within(reached, block)
        return is_collar

    def _blocks(self, window: Window) -> list[Window]:
        return [block & self._scene for block in window.lattice(self._shape)]

    def _holding(self, block: Window) -> Array:
        if block not in self._candidates:
            source = self._source
            samples, bands = source.read(block, Buffer()), source.sensor.used_bands
            holds = holds_only(samples, bands, self._value, _RINGING * source.is_lossy)
            self._candidates[block] = _packed(holds)
        return _mask(self._candidates, block)

    def _runs(self, side: Window) -> list[Window]:
        """Return the longest runs of the value along a side."""
        parts = ((b & side).within(self._holding(b), b).ravel() for b in self._blocks(side))
        edges = np.flatnonzero(np.diff(np.concatenate([[False], *parts, [False]])))
        top, left, bottom, right = side
        runs = [
            Window(top, start, bottom, end)
            if side.shape[0] == 1
            else Window(start, left, end, right)
            for start, end in edges.reshape(-1, 2).tolist()
            if end - start >= _LEAST_RUN
        ]
        return sorted(runs, key=lambda run: -run.area)[:_MOST_RUNS]

    def _patch_from(self, run: Window) -> _Patch:
        patch: _Patch = {}
        waiting = [(b & run, np.ones((b & run).shape, bool)) for b in self._blocks(run)]
        while waiting:
            waiting += self._spread(patch, *waiting.pop())
        return patch

    def _add_if_large(self, run: Window, patch: _Patch) -> None:
        spanned = [np.zeros(side, bool) for side in self._scene.shape]
        for block in patch:
            mask = _mask(patch, block)
            spanned[0][block.slices[0]] |= mask.any(axis=1)
            spanned[1][block.slices[1]] |= mask.any(axis=0)
        along = int(run.shape[0] == 1)
        (start, end), length = run.ranges[along], self._scene.shape[along]
        from_corner = min(_SHARE_FROM_A_CORNER * length, _ENOUGH_FROM_A_CORNER)
        is_corner = (start == 0 or end == length) and run.area >= from_corner
        if is_corner or max(lines.mean() for lines in spanned) >= _SHARE_OF_A_SIDE:
            for block in patch:
                self._reached[block] = _packed(_mask(patch, block) | _mask(self._reached, block))

    def _spread(self, patch: _Patch, line: Window, seeds: Array) -> Iterator[_Seeds]:
        """Flood the block around a line of seeds, and yield new seeds for its neighbours."""
        (block,) = self._blocks(line)
        holds, before = self._holding(block), _mask(patch, block)
        reached = before.copy()
        line.within(reached, block)[...] |= seeds & line.within(holds, block)
        if np.array_equal(reached, before):
            return
        reached = _flooded(holds, reached)
        patch[block] = _packed(reached)
        is_new, (top, left, bottom, right) = reached & ~before, block
        for beyond, reached in (
            (Window(top - 1, left, top, right), is_new[:1]),
            (Window(bottom, left, bottom + 1, right), is_new[-1:]),
            (Window(top, left - 1, bottom, left), is_new[:, :1]),
            (Window(top, right, bottom, right + 1), is_new[:, -1:]),
        ):
            if reached.any() and beyond & self._scene == beyond:
                yield beyond, reached.copy()


def _flooded(holds: Array, reached: Array) -> Array:
    """Return the patches of `holds` that have a `reached` pixel. It works on runs along rows."""
    width = holds.shape[1] + 1  # An empty column ends each row's last run.
    flat, seeds = (np.pad(mask, ((0, 0), (0, 1))).ravel() for mask in (holds, reached))
    edges = np.flatnonzero(np.diff(flat, prepend=False))
    starts, ends = edges[::2], edges[1::2]
    first_below = np.searchsorted(ends, starts + width, side="right")
    counts = np.searchsorted(starts, ends + width) - first_below
    upper = np.repeat(np.arange(len(starts)), counts)
    lower = np.arange(len(upper)) + np.repeat(first_below - counts.cumsum() + counts, counts)
    patches = _components(len(starts), upper, lower)
    is_flooded = np.zeros(len(edges) + 1, bool)  # For gaps and runs in turn.
    is_flooded[1::2] = np.isin(patches, patches[np.logical_or.reduceat(seeds, starts)])
    flooded = np.repeat(is_flooded, np.diff(edges, prepend=0, append=len(flat)))
    return flooded.reshape(-1, width)[:, :-1]


def _components(count: int, one: Array, other: Array) -> Array:
    """Return the least node that each is joined to, by edges from `one` to `other`."""
    roots = np.arange(count)
    while not np.array_equal(left := roots[one], right := roots[other]):
        np.minimum.at(roots, np.maximum(left, right), np.minimum(left, right))
        while not np.array_equal(roots, further := roots[roots]):
            roots = further
    return roots


def _packed(mask: Array) -> bytes:
    return zlib.compress(np.packbits(mask).tobytes(), 1)


def _mask(patch: _Patch, block: Window) -> Array:
    if block not in patch:
        return np.zeros(block.shape, bool)
    bits = np.unpackbits(np.frombuffer(zlib.decompress(patch[block]), np.uint8), count=block.area)
    return bits.view(bool).reshape(block.shape)


class WithoutCollar(SourceWrapper):
    """A source with no data on its collar."""

    def __init__(self, source: Source, collar: Collar) -> None:
        super().__init__(source)
        self._collar = collar
        self.pixel_bytes += 3

    def read(self, window: Window, buffer: Buffer) -> Samples:
        return self.source.read(window, buffer).hiding(self._collar.read(window).ravel())

    def stored_rows(self, window: Window) -> StoredRows | None:
        return None if self._collar.touches(window) else self.source.stored_rows(window)
