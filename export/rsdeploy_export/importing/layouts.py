"""Gives a model all bands in one tensor, and brings its scores into one order."""

from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

import onnx
import torch
from onnx import TensorProto

from rsdeploy_export.graph_builder import GraphBuilder, opset_of, shape_of, value_info
from rsdeploy_export.importing.band_axis import (
    FIRST,
    LAST,
    describe_shape,
    patch_side,
    possible_layouts,
)
from rsdeploy_export.importing.running import BANDS, as_function
from rsdeploy_export.reach import TRIAL_SIDES
from rsdeploy_runtime.core import InputError, spell_option


class Adapted(NamedTuple):
    """A model with the input `BANDS`.

    Attributes:
        name: What to call it in a message.
        patch: The side of the patches that it turns into (batch, classes); None if it turns
            images into (batch, classes, rows, columns).
        batch: The size that it was exported for; 0 for any.
    """

    name: str
    model: onnx.ModelProto
    patch: int | None
    batch: int


def taken_bands(model: onnx.ModelProto) -> set[int]:
    """Return every size in a model's inputs that could be a number of bands."""
    return {size for value in _inputs(model) for size in shape_of(value)[1:]}


def adapt_inputs(
    model: onnx.ModelProto,
    name: str,
    bands: Mapping[str, int],
    patch: int | None,
    band_axis: str | None = None,
) -> Adapted:
    """Adapt a model that takes all sensors' bands at once, or each sensor's under its name.

    `bands` counts each sensor's. `band_axis` says where they lie, if the model does not show it.
    """
    inputs, spans = _inputs(model), _band_spans(model, name, bands)
    possible = {
        value.name: possible_layouts(model, value, name, len(spans[value.name]), band_axis)
        for value in inputs
    }
    first, last = ({key: possible[key][axis] for key in possible} for axis in (FIRST, LAST))
    adapted = _adapted(model, name, spans, first, patch)
    if first != last:
        both = adapted, _adapted(model, name, spans, last, patch)
        running = [candidate for candidate in both if _trial_shape(candidate)]
        if len(running) == 2:
            raise InputError(
                f"{name} takes {', '.join(map(describe_shape, inputs))}, which does not show "
                "whether its bands lie before the rows and columns or after them. Set "
                f"{spell_option('band_axis')} to `first`, as in PyTorch, or `last`, as in Keras."
            )
        adapted = running[0] if running else adapted
    return adapted if adapted.patch else _with_classes_first(adapted)


def _band_spans(model: onnx.ModelProto, name: str, bands: Mapping[str, int]) -> dict[str, range]:
    """Return which of all the bands each input takes."""
    names = [value.name for value in _inputs(model)]
    if len(names) == 1:
        return {names[0]: range(sum(bands.values()))}
    if set(names) != bands.keys():
        raise InputError(
            f"{name} has the inputs {', '.join(names) or 'none'}, but the scene has "
            f"{', '.join(bands)}. Give each input its file, as --sensor NAME=PATH."
        )
    ends = zip(bands, accumulate(bands.values()), strict=True)
    return {sensor: range(end - bands[sensor], end) for sensor, end in ends}


def _adapted(
    model: onnx.ModelProto,
    name: str,
    spans: Mapping[str, range],
    layouts: Mapping[str, str],
    patch: int | None,
) -> Adapted:
    """Feed each input in its layout. An image of scores keeps the order of its axes."""
    inputs, output = _inputs(model), _scores(model, name)
    sides = {value.name: patch_side(value, layouts[value.name]) for value in inputs}
    given = shape_of(output)
    long_axes = len(given[1:]) - given[1:].count(1)
    is_image = len(shape_of(inputs[0])) == 4 and len(given) in (3, 4) and long_axes >= 2
    if is_image and patch:
        raise InputError(f"{name} gives an image, not one pixel's class. Leave out --patch.")
    if not is_image:
        patch = _patch(name, sides, patch)
    add, feeds = GraphBuilder(opset_of(model)), {}
    for key, layout in layouts.items():
        span = spans[key]
        fed = BANDS if len(inputs) == 1 else add("Slice", BANDS, [span.start], [span.stop], [1])
        if patch and sides[key]:  # A smaller patch lies around the same pixel.
            before = patch // 2 - sides[key] // 2
            fed = add.cut(fed, before, before, *[patch - sides[key] - before] * 2)
        if "hwc" in layout:
            fed = add("Transpose", fed, perm=[0, 2, 3, 1])
        elif "h" not in layout:
            fed = add("Squeeze", fed, [2, 3])
        feeds[key] = add("Unsqueeze", fed, [1 + layout.index("1")]) if "1" in layout else fed
    scores = add.inline(model, feeds, output.name)
    if output.type.tensor_type.elem_type != TensorProto.FLOAT:
        scores = add.floats(scores)
    if not is_image:
        scores = add("Flatten", scores, axis=1)
    elif len(given) == 3:
        scores = add("Unsqueeze", scores, [1])
    taken = value_info(BANDS, [None, sum(map(len, spans.values())), None, None])
    made = value_info("scores", [None] * (4 if is_image else 2))
    adapted = add.model("adapted", [taken], {scores: made})
    return Adapted(name, adapted, patch, shape_of(inputs[0])[0])


def _trial_shape(adapted: Adapted) -> tuple[int, ...] | None:
    """Run a model, and return the shape of its scores. None if it fails, or makes no square map."""
    run, bands = as_function(adapted.model), shape_of(adapted.model.graph.input[0])[1]
    for side in [adapted.patch] if adapted.patch else [n for n in TRIAL_SIDES if n != bands]:
        try:
            shape = run(torch.ones((adapted.patch and adapted.batch) or 1, bands, side, side)).shape
        except RuntimeError:  # Maybe the image is just too small for it.
            continue
        return tuple(shape) if adapted.patch or 1 < shape[2] in (shape[1], shape[3]) else None
    return None


def _with_classes_first(adapted: Adapted) -> Adapted:
    """Move the classes before the rows and columns. They need not lie where the bands did."""
    shape = _trial_shape(adapted)
    if not shape or shape[2] == shape[3]:
        return adapted
    add, graph = GraphBuilder(opset_of(adapted.model)), adapted.model.graph
    scores = add("Transpose", add.inline(adapted.model, {BANDS: BANDS}), perm=[0, 3, 1, 2])
    return adapted._replace(model=add.model("adapted", graph.input, {scores: graph.output[0]}))


def _inputs(model: onnx.ModelProto) -> list[onnx.ValueInfoProto]:
    stored = {tensor.name for tensor in model.graph.initializer}
    return [value for value in model.graph.input if value.name not in stored]


def _scores(model: onnx.ModelProto, name: str) -> onnx.ValueInfoProto:
    """Return the model's only output, or else its only one of float32."""
    floats = [v for v in model.graph.output if v.type.tensor_type.elem_type == TensorProto.FLOAT]
    if len(floats) != 1 and len(model.graph.output) != 1:
        raise InputError(
            f"{name} has {len(floats)} outputs of float32. Export it with one: a logit or a "
            "probability for each class."
        )
    scores: onnx.ValueInfoProto = (floats or model.graph.output)[0]
    return scores


def _patch(name: str, sides: Mapping[str, int], given: int | None) -> int:
    if min(sides.values()) < 0:
        raise InputError(f"{name} takes patches that are not square. Export it for square ones.")
    if not all(sides.values()) and not given:
        raise InputError(f"{name} takes patches of any size. Pass its training size as --patch N.")
    largest = max(side or given or 0 for side in sides.values())
    if given not in (None, largest):
        raise InputError(f"{name} takes patches of {largest} pixels. Leave out --patch {given}.")
    return largest
