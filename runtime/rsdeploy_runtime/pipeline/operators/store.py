"""Reads and writes the records. They stay on disk until a tile needs them."""

import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array, BundleError, Kernels, Window, digest_cell, round_up
from rsdeploy_runtime.model import NO_SEGMENT, OPERATOR_FILES, Bundle, StageGraph, storable_stages

_ENTRY = struct.Struct("<Q8xQI")  # A cell's hash, and its record's place and size.
_RECORD_START = b"2"
_FOUR_CORNERS = (np.arange(256)[:, None] >> [6, 4, 2, 0] & 3).astype(np.uint8).view(np.uint32)[:, 0]


class TileOperators(NamedTuple):
    """A tile's tensors by stage. They hold only if its cells turn out to have these `digests`."""

    tensors: dict[str, Array]
    digests: Array


class OperatorStore:
    """A bundle's operators for a scene of one size. Any number of threads may read at once."""

    def __init__(self, bundle: Bundle, scene: Window) -> None:
        self.scene, self._cell = scene, bundle.manifest.cell
        self._graph = StageGraph(bundle.manifest.stages)
        self._stages = storable_stages(bundle.manifest.stages)
        self._records, self._index = (bundle.path / name for name in OPERATOR_FILES)

    @classmethod
    def of(cls, bundle: Bundle) -> "OperatorStore | None":
        stored = bundle.manifest.operators
        return cls(bundle, Window(0, 0, stored["rows"], stored["columns"])) if stored else None

    @property
    def pixel_bytes(self) -> float:
        """What a tile's operators take in memory, for each pixel."""
        return sum((1 if s.stride == 1 else 4 * s.channels) / s.spacing**2 for s in self._stages)

    def digest(self, kernels: Kernels, cell: Window, projected: Sequence[Array]) -> int:
        """Hash each sensor's components and mask over a cell and its margin."""
        by_rows = [np.ascontiguousarray(planes.swapaxes(0, 1)) for planes in projected]
        return digest_cell(
            kernels, by_rows, cell[:2], self._cell, self.scene.shape, self._graph.margin
        )

    def read(self, tile: Window) -> TileOperators:
        """Join the records of a tile's cells. Each tensor has its stage's margin."""
        rows, columns = map(round_up, tile.shape, self._cell)
        tensors, like = self._zeros((rows, columns)), self._zeros(self._cell)
        digests = np.empty((rows // self._cell[0], columns // self._cell[1]), np.uint64)
        for index, cell in enumerate(tile.lattice(self._cell)):
            entry = _read(self._index, self._entry_place(cell), _ENTRY.size)
            # Past the end of the index, no hash matches.
            digests.flat[index], place, size = _ENTRY.unpack(entry.ljust(_ENTRY.size, b"\0"))
            if not size:  # The cell has no data.
                continue
            for name, part in self._decode(_read(self._records, place, size), like).items():
                top, left = (n // self._graph.spacing(name) for n in cell.relative_to(tile)[:2])
                tensors[name][:, top : top + part.shape[1], left : left + part.shape[2]] = part
        return TileOperators(tensors, digests)

    def add(self, cell: Window, digest: int, record: bytes) -> None:
        self._index.parent.mkdir(exist_ok=True)
        with self._records.open("ab") as file:
            place = file.tell()
            file.write(record)
        self._index.touch()
        with self._index.open("r+b") as file:
            file.seek(self._entry_place(cell))
            file.write(_ENTRY.pack(digest, place, len(record)))

    def encode(self, tensors: Mapping[str, Array]) -> bytes:
        """Make a cell's record: two bits for a pixel's superpixel, and one for a link.

        Inflating those would take longer than computing them. Only the gaps are deflated.
        """
        parts, gaps = [_RECORD_START], []
        for tensor in (tensors[stage.name] for stage in self._stages):
            if tensor.dtype == np.uint8:
                parts.append(np.packbits(np.stack([tensor & 2, tensor & 1], axis=-1)).tobytes())
                gaps.append(tensor.ravel() == NO_SEGMENT)
            else:
                parts.append(np.packbits(tensor > 0).tobytes())
        if (is_gap := np.concatenate(gaps)).any():
            parts.append(zlib.compress(np.packbits(is_gap).tobytes()))
        return b"".join(parts)

    def _decode(self, record: bytes, like: Mapping[str, Array]) -> dict[str, Array]:
        """Return the tensors of a record, given arrays of their shapes and types."""
        tensors: dict[str, Array] = {}
        try:
            data = np.frombuffer(record, np.uint8, offset=len(_RECORD_START))
            for name, tensor in like.items():
                is_segments = tensor.dtype == np.uint8
                size = math.ceil(tensor.size / (4 if is_segments else 8))
                part, data = data[:size].reshape(size), data[size:]
                whole = _FOUR_CORNERS.take(part).view("u1") if is_segments else np.unpackbits(part)
                tensors[name] = whole[: tensor.size].reshape(tensor.shape)
            if data.size:
                is_gap = np.unpackbits(np.frombuffer(zlib.decompress(data.data), "u1")).view(bool)
                for tensor in (tensors[name] for name in like if like[name].dtype == np.uint8):
                    tensor[is_gap[: tensor.size].reshape(tensor.shape)] = NO_SEGMENT
                    is_gap = is_gap[tensor.size :]
        except (zlib.error, ValueError) as error:
            raise BundleError(
                f"{self._records} is damaged. Copy or export the bundle again."
            ) from error
        return tensors

    def _zeros(self, window: Sequence[int]) -> dict[str, Array]:
        return {s.name: np.zeros(*self._graph.output_form(s, window)) for s in self._stages}

    def _entry_place(self, cell: Window) -> int:
        across = math.ceil(self.scene.right / self._cell[1])
        return (cell.top // self._cell[0] * across + cell.left // self._cell[1]) * _ENTRY.size


def _read(path: Path, place: int, size: int) -> bytes:
    with path.open("rb", buffering=0) as file:
        file.seek(place)
        return file.read(size)
