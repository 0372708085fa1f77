"""Feeds a tile's stored operators to `operators/model.onnx`."""

from collections.abc import Mapping, Sequence

from rsdeploy_runtime.backends import GpuBackend
from rsdeploy_runtime.core import Array, Window
from rsdeploy_runtime.model import NO_SEGMENT, USE_STORED, stored_input
from rsdeploy_runtime.pipeline.operators.store import OperatorStore


def checked_operators(
    store: OperatorStore, gpu: GpuBackend, tile: Window, projected: Sequence[Array], window: Window
) -> dict[str, Array]:
    """Return the tile's operators; none unless all came from the components in this window."""
    stored = store.read(tile)
    for cell, digest in zip(
        tile.lattice(gpu.bundle.manifest.cell), stored.digests.flat, strict=True
    ):
        around = cell.grown(gpu.whole.graph.margin)
        if store.digest(gpu.kernels, cell, [around.within(p, window) for p in projected]) != int(
            digest
        ):
            return {}
    return stored.tensors


def feed_operators(gpu: GpuBackend, tensors: Mapping[str, Array]) -> None:
    """Fill the graph's inputs, which cover the tile and its reach. With none, it computes them."""
    gpu.inputs[USE_STORED][:] = bool(tensors)
    for stage in gpu.whole.storable if tensors else ():
        target, start = gpu.inputs[stored_input(stage)][0], gpu.whole.reach // stage.spacing
        _, rows, columns = tensors[stage.name].shape
        target[...] = NO_SEGMENT if stage.operator == "segment" else 0
        target[:, start : start + rows, start : start + columns] = tensors[stage.name]
