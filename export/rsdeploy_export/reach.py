"""Measures how far a module looks, and whether its output would depend on the tile."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rsdeploy_runtime.core import InputError, one_line, round_up

LONGEST_REACH = 144
TRIAL_SIDES = (64, 128, 256, 384)
MODEL_ERRORS = (RuntimeError, ValueError, TypeError, AssertionError)
"""What a model raises on an image that it cannot take."""

_GAINS = (1, 4, 7, 10)
_GAINS_IF_SATURATED = (*_GAINS, 1000, -1000)
_STEPS = (1, 2, 4, 8, 16, 32)

Function = Callable[[Tensor], Tensor]

Draw = Callable[[int], Tensor]
"""Gives a random image of a side, as (1, bands, side, side)."""


class Geometry(NamedTuple):
    """How a module's output lies to its input.

    Attributes:
        shrink: How much smaller the output is, on each side.
        reach: How far an output pixel looks; a multiple of `step`.
        step: The shifts of the input that shift the output alike. Strides make it more than 1.
    """

    channels: int
    shrink: int
    reach: int
    step: int


@torch.no_grad()
def measure(module: Function, draw: Draw, name: str) -> Geometry:
    """Probe a module in evaluation mode."""
    error = None
    for side in TRIAL_SIDES:
        try:
            geometry = _measure_at(module, draw, side, name)
        except MODEL_ERRORS as caught:
            error = caught  # Maybe the input is just too small for it.
            continue
        if geometry:
            return geometry
        error = None
    if error:
        raise InputError(
            f"{name} fails on an image of (1, {draw(1).shape[1]}, {side}, {side}): "
            f"{one_line(error)[:200]}. It must take all bands as channels, at any size, and "
            "pool or normalise nothing over the whole image."
        ) from error
    raise too_far_error(name)


def too_far_error(name: str, evidence: str = "") -> InputError:
    """Make the refusal of a model that looks too far. `evidence` continues its cause."""
    return _depends_on_the_tile(
        name,
        f"an output pixel depends on pixels more than {LONGEST_REACH} away{evidence}",
        "Train it without global pooling, attention, and instance or group norms"
        + ("" if evidence else ", or with less depth"),
    )


def _measure_at(module: Function, draw: Draw, side: int, name: str) -> Geometry | None:
    image = draw(side)
    output = module(image.clone())
    if not isinstance(output, Tensor) or output.ndim != 4 or not output.is_floating_point():
        raise InputError(
            f"{name} must return one tensor of scores, as (batch, classes, rows, columns)."
        )
    shrink = (side - output.shape[2]) // 2
    other = module(draw(side + 32))
    is_centred = shrink >= 0 and output.shape[2:] == (side - 2 * shrink,) * 2
    if not is_centred or other.shape[2] != output.shape[2] + 32:
        raise InputError(
            f"{name} turns {side} x {side} pixels into {output.shape[2]} x {output.shape[3]}. "
            "It must give one output for each pixel, less the same border on every side."
        )
    if not _is_close(output, module(image.clone())).all():
        raise _depends_on_the_tile(
            name, "it gives other scores each time", "Remove what is random in evaluation mode"
        )
    # A sigmoid or a threshold that is flat on this image hides all but large changes before it.
    is_saturated = ((output == output.min()) | (output == output.max())).float().mean() > 0.5
    trials = enumerate(_GAINS_IF_SATURATED if is_saturated else _GAINS)
    reach = max(shrink, *(_reach(module, draw, side, shrink, *trial) for trial in trials))
    if reach > min(LONGEST_REACH, side * 3 // 8) or _looks_beyond(module, draw, shrink, reach):
        return None
    for step in _STEPS:
        rounded = round_up(reach, step)
        image = draw(round_up(2 * rounded, 32) + 96)
        if _shifts_alike(module, image, shrink, rounded, step) and _keeps_its_border(
            module, draw(side + 2 * rounded + step), shrink
        ):
            return Geometry(output.shape[1], shrink, rounded, step)
    raise _depends_on_the_tile(
        name,
        "its output depends on where a pixel lies in the image",
        "Remove position encodings and resizing with align_corners",
    )


def _reach(module: Function, draw: Draw, side: int, shrink: int, trial: int, gain: int) -> int:
    """Change one half of an image, and see how far into the other the output changes."""
    image, reach = draw(side), 0
    before = module(image.clone())
    other = draw(side) * gain
    for axis in (2, 3):
        for is_first in (True, False):
            edge, changed = side // 2 + (trial * 3 + 1) % 8 - 4, image.clone()
            start, length = (0, edge) if is_first else (edge, side - edge)
            changed.narrow(axis, start, length).copy_(other.narrow(axis, start, length))
            differs = ~_is_close(before, module(changed), 1e-6)
            lines = differs.any(dim=1)[0].any(dim=3 - axis).nonzero() + shrink
            if len(lines):
                depth = int(lines.max()) - edge + 1 if is_first else edge - int(lines.min())
                reach = max(reach, depth)
    return reach


def _looks_beyond(module: Function, draw: Draw, shrink: int, reach: int) -> bool:
    """Tell whether the middle of a large image depends on pixels beyond a reach.

    In a small image, the outer taps of a wide dilation fall only on padding.
    """
    side = 2 * LONGEST_REACH + 32
    first, last = LONGEST_REACH, side - LONGEST_REACH
    image, other = draw(side), draw(side)
    kept, middle = slice(first - reach, last + reach), slice(first - shrink, last - shrink)
    other[..., kept, kept] = image[..., kept, kept]
    return not _is_close(module(image), module(other))[..., middle, middle].all()


def _shifts_alike(module: Function, image: Tensor, shrink: int, reach: int, step: int) -> bool:
    border, side = reach - shrink, image.shape[2] - 64
    whole = module(image.clone())
    part = module(image[..., step : step + side, step : step + side].clone())
    size = part.shape[2] - 2 * border
    shifted = whole[..., step + border :, step + border :][..., :size, :size]
    # Another shape is rounded otherwise, which may flip a few signs.
    is_alike = _is_close(shifted, part[..., border:, border:][..., :size, :size])
    return bool(is_alike.float().mean() > 0.98)


def _keeps_its_border(module: Function, image: Tensor, shrink: int) -> bool:
    """Tell whether a module takes an image of this size. Its strides may weigh little in scores."""
    try:
        return module(image).shape[2] == image.shape[2] - 2 * shrink
    except MODEL_ERRORS:
        return False


def _is_close(first: Tensor, second: Tensor, tolerance: float = 1e-4) -> Tensor:
    return torch.isclose(first, second, 0, tolerance * float(first.abs().max()))


def _depends_on_the_tile(name: str, cause: str, fix: str) -> InputError:
    return InputError(f"The map of {name} would depend on the tile: {cause}. {fix}.")
