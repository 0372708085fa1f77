"""Reads and writes the records. They stay on disk until a tile needs them."""

import math
import struct
import zlib
from collections.abc import Mapping, Sequence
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
        self._cell_forms = [self._graph.output_form(stage, self._cell) for stage in self._stages]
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
        tensors = self._zeros((rows, columns))
        digests = np.empty((rows // self._cell[0], columns // self._cell[1]), np.uint64)
        with self._index.open("rb") as index, self._records.open("rb") as records:
            for down, across in np.ndindex(digests.shape):
                top, left = down * self._cell[0], across * self._cell[1]
                index.seek(self._entry_place(tile.top + top, tile.left + left))
                # Past the end of the index, no hash matches.
                entry = index.read(_ENTRY.size).ljust(_ENTRY.size, b"\0")
                digests[down, across], place, size = _ENTRY.unpack(entry)
                if not size:  # The cell has no data.
                    continue
                records.seek(place)
                for stage, part in zip(self._stages, self._decode(records.read(size)), strict=True):
                    corner = tensors[stage.name][:, top // stage.spacing :, left // stage.spacing :]
                    corner[:, : part.shape[1], : part.shape[2]] = part
        return TileOperators(tensors, digests)

    def add(self, cell: Window, digest: int, record: bytes) -> None:
        self._index.parent.mkdir(exist_ok=True)
        with self._records.open("ab") as file:
            place = file.tell()
            file.write(record)
        self._index.touch()
        with self._index.open("r+b") as file:
            file.seek(self._entry_place(cell.top, cell.left))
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

    def _decode(self, record: bytes) -> list[Array]:
        """Return each stage's tensor, as bytes."""
        tensors, superpixels = [], []
        try:
            data = np.frombuffer(record, np.uint8, offset=len(_RECORD_START))
            for shape, dtype in self._cell_forms:
                count, is_segments = math.prod(shape), dtype == "uint8"
                size = math.ceil(count / (4 if is_segments else 8))
                part, data = data[:size].reshape(size), data[size:]
                whole = _FOUR_CORNERS.take(part).view("u1") if is_segments else np.unpackbits(part)
                tensors.append(whole[:count].reshape(shape))
                superpixels += tensors[-1:] if is_segments else []
            if data.size:
                is_gap = np.unpackbits(np.frombuffer(zlib.decompress(data.data), "u1")).view(bool)
                for tensor in superpixels:
                    tensor[is_gap[: tensor.size].reshape(tensor.shape)] = NO_SEGMENT
                    is_gap = is_gap[tensor.size :]
        except (zlib.error, ValueError) as error:
            raise BundleError(
                f"{self._records} is damaged. Copy or export the bundle again."
            ) from error
        return tensors

    def _zeros(self, window: Sequence[int]) -> dict[str, Array]:
        return {s.name: np.zeros(*self._graph.output_form(s, window)) for s in self._stages}

    def _entry_place(self, top: int, left: int) -> int:
        across = math.ceil(self.scene.right / self._cell[1])
        return (top // self._cell[0] * across + left // self._cell[1]) * _ENTRY.size
