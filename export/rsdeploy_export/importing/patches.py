"""A patch classifier as a layer: dense where that is exact, and else on batches of patches."""

import math
from collections.abc import Mapping

import numpy as np
import onnx
import torch
from torch import Tensor

from rsdeploy_export.graph_builder import GraphBuilder, attributes_of, opset_of
from rsdeploy_export.graphs import GraphLayer
from rsdeploy_export.importing.dense import DenseNetwork, NotDenseError
from rsdeploy_export.importing.layouts import Adapted
from rsdeploy_export.importing.running import BANDS, as_function, inner_values
from rsdeploy_export.reach import Draw, Function
from rsdeploy_runtime.core import Array, InputError, one_line
from rsdeploy_runtime.model import LayerCost

_MOST_BATCH_BYTES = 32_000_000  # All the tensors of a batch of patches may take so much.
_MOST_TENSOR_BYTES = 24_000_000  # A dense network's largest tensor may take so much for a cell.
_MOST_IN_BATCH = 256
_CELL_SIDES = (128, 64, 32, 16)


class PatchLayer(GraphLayer):
    """A patch classifier. `forward` goes patch by patch, so a bundle's check covers dense forms.

    Attributes:
        side: The side of a patch.
        not_dense: Why it runs on batches of patches; None if it is dense.
        cell: The side of the cells that suits its tensors.
        loop_costs: Those of the batches, which a count of the graph does not see.
    """

    def __init__(self, adapted: Adapted, draw: Draw, original: Function | None = None) -> None:
        """Try the model, and find its dense form. `original` is what the model came from."""
        assert adapted.patch
        side, self._fixed = adapted.patch, adapted.batch
        patches = torch.cat([draw(side) for _ in range(self._fixed or 3)])
        model, run = adapted.model, as_function(adapted.model)
        try:
            scores = run(patches)
        except RuntimeError as error:
            raise InputError(
                f"{adapted.name} fails on patches of {side} x {side} pixels: "
                f"{one_line(error)[:200]}. Check its size and bands, or export it again."
            ) from error
        super().__init__(scores.shape[1], side // 2, opset_of(model))
        freed = _with_free_batch(model, self._fixed) if self._fixed else model
        takes_any_batch = _treats_each_alone(as_function(freed), patches, scores)
        if takes_any_batch:
            model, self._fixed = freed, 0
        if not (takes_any_batch or self._fixed) or _mixes_patches(run, patches, scores):
            raise InputError(
                f"The map of {adapted.name} would depend on the tile: a patch's scores change with "
                "its batch, or by chance. Export it in evaluation mode, and with nothing that is "
                "computed over the batch."
            )
        self._model, self.side, self._run = model, side, original or as_function(model)
        count = self._fixed or 1
        values = inner_values(model, patches[:count].numpy())
        patch_bytes = sum(values[node.output[0]].nbytes for node in model.graph.node) // count
        fitting = min(max(_MOST_BATCH_BYTES // patch_bytes, 1), _MOST_IN_BATCH)
        self._batch = self._fixed or 2 ** int(math.log2(fitting))
        self._dense = DenseNetwork(model, values)
        self.not_dense, self.cell = None, min(_CELL_SIDES)
        self.loop_costs: list[LayerCost] = []
        try:
            if self._fixed > 1:
                raise NotDenseError(f"it takes only batches of {self._fixed}")
            self._dense.add_to(GraphBuilder(self.opset), BANDS)
            sizes = {n: 4 * self._dense.widest * (n + side) ** 2 for n in _CELL_SIDES}
            self.cell = next((n for n in sizes if sizes[n] <= _MOST_TENSOR_BYTES), min(sizes))
        except NotDenseError as error:
            self.not_dense, self.loop_costs = str(error), _costs(model, values, count)

    @torch.no_grad()
    def forward(self, bands: Tensor) -> Tensor:
        rows, columns = (size - 2 * self.reach for size in bands.shape[2:])
        windows = bands[0].unfold(1, self.side, 1).unfold(2, self.side, 1).permute(1, 2, 0, 3, 4)
        places = torch.arange(rows * columns + -(rows * columns) % self._batch) % (rows * columns)
        parts = [self._run(windows[p // columns, p % columns]) for p in places.split(self._batch)]
        return torch.cat(parts)[: rows * columns].T.reshape(1, -1, rows, columns)

    def add_to(self, add: GraphBuilder, bands: str) -> str:
        # A patch of an even side has one pixel more before its own than after it.
        bands = add.cut(bands, 0, 0, 1 - self.side % 2, 1 - self.side % 2)
        return self._in_batches(add, bands) if self.not_dense else self._dense.add_to(add, bands)

    def _in_batches(self, add: GraphBuilder, bands: str) -> str:
        """Add a loop over small windows' patches, so that memory does not grow with the image."""
        side, rows = self.side, math.gcd(self._batch, 2 ** (int(math.log2(self._batch)) // 2))
        columns = self._batch // rows
        taken = rows + side - 1, columns + side - 1
        numbers = np.arange(math.prod(taken)).reshape(taken)
        places = np.lib.stride_tricks.sliding_window_view(numbers, (side, side))

        def body(inner: GraphBuilder, images: list[str]) -> str:
            patches = inner.pick(images[0], inner.constant(places.reshape(-1, side, side)))
            patches = inner("Transpose", inner("Squeeze", patches, [0]), perm=[1, 0, 2, 3])
            return inner("Transpose", inner.inline(self._model, {BANDS: patches}), perm=[1, 0])

        return add.in_windows(body, [bands], taken, (self.channels, rows, columns))


def _with_free_batch(model: onnx.ModelProto, batch: int) -> onnx.ModelProto:
    """Take out of each Reshape the example's batch size, which exporters write into it."""
    freed = onnx.ModelProto()
    freed.CopyFrom(model)
    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    for node in freed.graph.node:
        if node.op_type == "Reshape" and node.input[1] in stored:
            shape = onnx.numpy_helper.to_array(stored[node.input[1]]).copy()
            if shape[:1].tolist() == [batch]:
                shape[0], node.input[1] = 0 if -1 in shape else -1, f"{node.output[0]}/shape"
                freed.graph.initializer.append(onnx.numpy_helper.from_array(shape, node.input[1]))
                del node.attribute[:]  # With `allowzero`, 0 would not copy the size.
    return freed


def _treats_each_alone(run: Function, patches: Tensor, scores: Tensor) -> bool:
    """Tell whether a smaller and a larger batch give these patches the same scores."""
    try:
        alone, doubled = run(patches[:1]), run(torch.cat([2 * patches, patches]))
        if (len(alone), len(doubled)) != (1, 2 * len(scores)):
            return False
        again, tolerance = torch.cat([alone, doubled[len(scores) :]]), 1e-3 * scores.abs().max()
        return torch.allclose(again, torch.cat([scores[:1], scores]), 0, float(tolerance))
    except RuntimeError:
        return False


def _mixes_patches(run: Function, patches: Tensor, scores: Tensor) -> bool:
    """Tell whether the first patch's scores change at all when the others of its batch do."""
    batches = (torch.cat([patches[:1], gain * patches[1:]]) for gain in (1e4, -1e4))
    try:
        return not all(torch.allclose(run(batch)[0], scores[0], 0, 0, True) for batch in batches)
    except RuntimeError:  # Such as for a value beyond a table that it looks up.
        return False


def _costs(model: onnx.ModelProto, values: Mapping[str, Array], patches: int) -> list[LayerCost]:
    costs: list[LayerCost] = []
    stored = {tensor.name for tensor in model.graph.initializer}
    for node in model.graph.node:
        if node.op_type in ("Conv", "ConvTranspose", "Gemm", "MatMul"):
            taken, weights, given = (values[n] for n in (*node.input[:2], node.output[0]))
            if node.op_type.startswith("Conv"):
                macs = (given if node.op_type == "Conv" else taken).size * weights[0].size
            else:
                macs = given.size * taken.shape[0 if attributes_of(node).get("transA") else -1]
            size = weights.nbytes if node.input[1] in stored else 0
            name = f"network1.{len(costs) + 1}"
            costs.append(LayerCost(name, "float", macs // patches, 32, 32, size))
    return costs
