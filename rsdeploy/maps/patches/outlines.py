"""Traces each patch of a map as one polygon, however many pieces it lies in."""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rsdeploy.labels import UNLABELLED, shapely
from rsdeploy.maps.map_file import MapFile
from rsdeploy.maps.patches.pieces import Patches, Piece, Room
from rsdeploy.maps.shape_files import on_ground
from rsdeploy_runtime.core import Array, Grid
from rsdeploy_runtime.io import trace_shapes

_SIDES = (512, 256, 128)
_PIXEL_BYTES = 400  # For a piece in which most pixels are a polygon of their own.
_WRITING_BYTES = 40_000_000
# Joining a polygon's shells and writing it hold so many copies of each shell and of each hole.
_SHELL_COPIES, _HOLE_COPIES = 12, 5
_HEAD = struct.Struct("<BII")  # A polygon in WKB starts with its byte order, kind and rings.


class Outline(NamedTuple):
    """A patch: its polygon as WKB, and its area in the unit of the map's `areas`."""

    shape: bytes
    number: int
    pixels: int
    area: float


@dataclass
class _Unfinished:
    """A patch that goes on in later pieces. A hole within a piece is final, so it stays WKB."""

    shells: list[bytes] = field(default_factory=list)
    holes: list[bytes] = field(default_factory=list)
    hole_count: int = 0
    area: float = 0
    size: int = 0
    joining_bytes: int = 0


def trace_outlines(
    map: MapFile, budget: int, progress: Callable[[int, int], None], side: int | None = None
) -> Iterator[Outline]:
    """Yield every patch, once its last piece has been read."""
    grid, name = map.labels.grid, map.labels.name
    room = Room.left_of(budget).less(map.reading_bytes + _WRITING_BYTES)
    side = side or next((s for s in _SIDES if 4 * _PIXEL_BYTES * s**2 < room.free), _SIDES[-1])
    room.require(2 * _PIXEL_BYTES * side**2, name)
    patches = Patches(map.labels, side, room.less(_PIXEL_BYTES * side**2), name)
    unfinished, held, joining = defaultdict[int, _Unfinished](_Unfinished), 0, 0
    for index, (piece, whole) in enumerate(patches.pieces()):
        polygons, parts = _trace(piece)
        weights = map.areas.of(piece.window).ravel()
        areas = np.bincount(piece.inner_parts.ravel(), weights, len(whole))
        shapes, at_rim = _placed(polygons, grid), piece.at_rim[parts]
        fields = (column[parts[~at_rim]].tolist() for column in (piece.classes, piece.sizes, areas))
        yield from (Outline(*row) for row in zip(shapes[~at_rim], *fields, strict=True))

        shells = shapely.to_wkb(shapely.polygons(shapely.get_exterior_ring(polygons[at_rim])))
        for patch, shell, shape in zip(whole[parts[at_rim]], shells, shapes[at_rim], strict=True):
            pending, holes = unfinished[patch], shape[len(shell) :]
            pending.shells.append(shell)
            pending.holes.append(holes)
            pending.hole_count += _HEAD.unpack_from(shape)[-1] - 1
            pending.size += len(shape)
            pending.joining_bytes += _SHELL_COPIES * len(shell) + _HOLE_COPIES * len(holes)
            held, joining = held + len(shape), max(joining, pending.joining_bytes)
        likely = 1.2 * (held + joining) * len(patches.windows) / (index + 1)
        advice = ", or make the map with --min-area"
        patches.room.require(held + joining, f"the largest polygon of {name}", likely, advice)
        for patch, area in zip(whole[piece.at_rim], areas[piece.at_rim], strict=True):
            unfinished[patch].area += area
        reached = np.unique(whole[piece.at_rim])
        for patch in reached[patches.last_pieces[reached] == index]:
            pending = unfinished.pop(patch)
            held -= pending.size
            number, pixels = int(patches.classes[patch]), int(patches.sizes[patch])
            yield Outline(_joined(pending, grid), number, pixels, pending.area)
        progress(index + 1, len(patches.windows))


def _trace(piece: Piece) -> tuple[Array, Array]:
    """Return the piece's polygons, in columns and rows of the map, and the part that each is of."""
    inner = piece.inner_parts
    rings, ends, parts = list[Array](), [0], list[int]()
    for polygon, part in trace_shapes(inner, (piece.classes != UNLABELLED)[inner], piece.window):
        rings += (np.array(ring) for ring in polygon)
        ends.append(len(rings))
        parts.append(part)
    if not parts:
        return np.empty(0, object), np.empty(0, int)
    offsets = np.cumsum([0, *(len(ring) for ring in rings)]), np.array(ends)
    kind = shapely.GeometryType.POLYGON
    return shapely.from_ragged_array(kind, np.concatenate(rings), offsets), np.array(parts)


def _placed(polygons: Any, grid: Grid) -> Any:
    placed = shapely.transform(polygons, lambda places: on_ground(places.T, grid).T)
    return shapely.to_wkb(placed, byte_order=1)


def _joined(patch: _Unfinished, grid: Grid) -> bytes:
    """Return a patch's polygon, as the union of its shells with all its holes."""
    # In whole pixels the union is exact. Simplifying by 0 drops the corners that seams left.
    union = shapely.union_all(shapely.from_wkb(patch.shells))
    outer = _placed(shapely.simplify(union, 0, preserve_topology=False), grid)
    order, kind, rings = _HEAD.unpack_from(outer)
    head = _HEAD.pack(order, kind, rings + patch.hole_count)
    joined = b"".join([head, outer[_HEAD.size :], *patch.holes])
    patch.holes.clear()
    return joined
