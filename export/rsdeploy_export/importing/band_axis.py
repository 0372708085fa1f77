"""Finds where the bands lie in a model's input: before its rows and columns, or after them."""

import onnx
from onnx import TensorProto

from rsdeploy_export.graph_builder import attributes_of, shape_of
from rsdeploy_runtime.core import InputError

BAND_AXES = FIRST, LAST = "first", "last"

# The axes after the batch: bands (c), rows (h), columns (w), and those of size 1.
_LAYOUTS = ("c", "1c", "c1", "chw", "hwc", "1chw", "c1hw", "chw1", "1hwc", "hwc1")
_KEEP_AXES = {"Add", "BatchNormalization", "Cast", "Clip", "Div", "Identity", "Mul", "Pad", "Sub"}


def possible_layouts(
    model: onnx.ModelProto, value: onnx.ValueInfoProto, name: str, bands: int, stated: str | None
) -> dict[str, str]:
    """Return an input's layout for bands `FIRST` and for bands `LAST`; the same, if it is known.

    `stated` is one of the two, and settles what the input's shape leaves open.
    """
    if value.type.tensor_type.elem_type != TensorProto.FLOAT:
        raise InputError(f"{name} does not take float32 as `{value.name}`. Export it in float32.")
    sizes = shape_of(value)[1:]
    fitting = [layout for layout in _LAYOUTS if _fits(layout, sizes, bands)]
    if not fitting:
        raise InputError(
            f"{name} takes `{value.name}` as {describe_shape(value)}, which does not fit the "
            f"scene's {bands} bands. Give the files, and the bands, that it was trained on."
        )
    if bands == 1:  # Both orders then hold the same values.
        stated = stated or FIRST
    # A square beats an oblong, and a number of bands that is given beats one that is free.
    ranks = {key: (patch_side(value, key) < 0, not sizes[key.index("c")]) for key in fitting}
    best = [layout for layout in fitting if ranks[layout] == min(ranks.values())]
    layouts = {
        axis: next((layout for layout in best if ("hwc" in layout) == (axis == LAST)), best[0])
        for axis in (FIRST, LAST)
    }
    known = stated or _axis_of_first_convolution(model, value)
    return dict.fromkeys(layouts, layouts[known]) if known else layouts


def _fits(layout: str, sizes: list[int], bands: int) -> bool:
    allowed = {"c": (0, bands), "1": (1,)}
    axes = zip(layout, sizes, strict=False)
    return len(layout) == len(sizes) and all(n in allowed.get(axis, (n,)) for axis, n in axes)


def patch_side(value: onnx.ValueInfoProto, layout: str) -> int:
    """Return the side of an input's patch: 0 if that is free, and -1 if it is no square."""
    if "h" not in layout:
        return 1
    rows, columns = shape_of(value)[1 + layout.index("h") :][:2]
    return rows if rows == columns else -1


def describe_shape(value: onnx.ValueInfoProto) -> str:
    """Spell a shape for a message, like `any x 3 x 64 x 64`."""
    return " x ".join(str(size or "any") for size in shape_of(value))


def _axis_of_first_convolution(model: onnx.ModelProto, value: onnx.ValueInfoProto) -> str | None:
    """Follow an image to its first 2-D convolution, and say which axis that takes as channels."""
    if len(shape_of(value)) != 4:
        return None
    axes = {value.name: [0, 1, 2, 3]}
    for node in model.graph.node:
        if not (taken := [axes[name] for name in node.input if name in axes]):
            continue
        if node.op_type == "Conv":
            return {1: FIRST, 3: LAST}.get(taken[0][1])
        if node.op_type == "Transpose":
            order = attributes_of(node).get("perm", [3, 2, 1, 0])
            axes[node.output[0]] = [taken[0][axis] for axis in order]
        elif node.op_type in _KEEP_AXES:
            axes[node.output[0]] = taken[0]
    return None
