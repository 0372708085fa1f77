"""A fully convolutional ONNX model as a layer."""

from collections.abc import Callable

import numpy as np
import onnx
import torch
from torch import Tensor

from rsdeploy_export.graph_builder import GraphBuilder, attributes_of, opset_of, shape_of
from rsdeploy_export.graphs import GraphLayer
from rsdeploy_export.importing.layouts import Adapted
from rsdeploy_export.importing.running import BANDS, as_function
from rsdeploy_export.importing.whole_image import step_over_whole_image
from rsdeploy_export.layers import crop
from rsdeploy_export.reach import (
    MODEL_ERRORS,
    TRIAL_SIDES,
    Draw,
    Function,
    Geometry,
    measure,
    too_far_error,
)
from rsdeploy_runtime.core import InputError, one_line


class _Convolutional(GraphLayer):
    """A fully convolutional model, without the border that its padding has touched."""

    def __init__(self, model: onnx.ModelProto, geometry: Geometry) -> None:
        super().__init__(geometry.channels, geometry.reach, opset_of(model))
        self._model, self._run = model, as_function(model)
        self._border, self.step = geometry.reach - geometry.shrink, geometry.step

    def forward(self, bands: Tensor) -> Tensor:
        return crop(self._run(bands.contiguous()), self._border)

    def add_to(self, add: GraphBuilder, bands: str) -> str:
        return add.crop(add.inline(self._model, {BANDS: bands}), self._border)


@torch.no_grad()
def convolutional_layer(adapted: Adapted, draw: Draw) -> GraphLayer:
    """Make the layer. Its reach is measured on the random images that `draw` gives."""
    run = as_function(adapted.model)
    refuse_whole_image_steps(run, lambda _: adapted.model, draw, adapted.name)
    return _Convolutional(adapted.model, measure(run, draw, adapted.name))


@torch.no_grad()
def refuse_whole_image_steps(
    run: Function, graph_for: Callable[[Tensor], onnx.ModelProto], draw: Draw, name: str
) -> None:
    """Refuse a model that computes anything over the whole image, however little that weighs.

    `run` is the model, and `graph_for` gives its graph for an image. One that fails on images of
    every size is left for `measure` to refuse.
    """
    for side in TRIAL_SIDES:
        images = draw(side), draw(side + 32)
        try:
            for image in images:
                run(image.clone())
        except MODEL_ERRORS:  # Maybe the image is just too small for it.
            continue
        small, large = ((graph_for(image), image.numpy()) for image in images)
        try:
            operator = step_over_whole_image(small, large)
        except RuntimeError as error:
            raise InputError(
                f"ONNX Runtime cannot run a step of {name} by itself, to check how far it looks: "
                f"{one_line(error)[:200]}. Replace that operation."
            ) from error
        if operator:
            raise too_far_error(name, f", as its {operator} spreads a value over the whole image")
        return


def with_free_sizes(model: onnx.ModelProto) -> onnx.ModelProto:
    """Make a model that was exported for one size resize by factors, and not to fixed sizes."""
    graph = (model := onnx.shape_inference.infer_shapes(model, data_prop=True)).graph
    shapes = {v.name: shape_of(v) for v in (*graph.input, *graph.value_info, *graph.output)}
    for node in graph.node:
        if node.op_type != "Resize" or len(node.input) < 4 or "axes" in attributes_of(node):
            continue
        before, after = (np.array(shapes.get(n, [])[1:]) for n in (node.input[0], node.output[0]))
        are_known = len(before) == len(after) == 3 and before.all() and after.all()
        if are_known and not (after % before).any():
            name, factors = f"{node.output[0]}/factors", np.array([1, *after // before], np.float32)
            graph.initializer.append(onnx.numpy_helper.from_array(factors, name))
            node.input[2:] = [name]
    return model
