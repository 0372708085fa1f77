"""Finds kernels for the plain PyTorch layers around a user's `BinaryBlock`s.

The engine runs a network only if every stage has kernels. Most of those layers, such as batch
norms, scalings and convolutions, are affine, whatever their code. So their weights are read from
their response to impulses, and then checked on random values.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array
from rsdeploy_runtime.model.engine_steps import MOST_FLOAT_TAPS, kernel_calls
from rsdeploy_runtime.model.manifest import Manifest, Stage
from rsdeploy_runtime.model.sessions import open_session

_IMPULSE = 2.0**60  # A bias vanishes beside it, and dividing by it rounds nothing.
_TRIAL_SIZES = (1e-3, 1, 1e4)
_TRIAL_PIXELS = 16  # On each side.
_MOST_RESPONSES = 4_000_000  # Probing comes before the memory budget, so it must stay small.
_MOST_ZEROS = 50_000  # A kernel multiplies them too, such as those between a pool's channels.

_Graph = Callable[[Array], Array]


class _Convolution(NamedTuple):
    """`weights` are (outputs, inputs, size, size). `settings` are those of a `float_conv`."""

    weights: Array
    bias: Array
    settings: Mapping[str, Any]

    @property
    def is_scaling(self) -> bool:
        """Whether it only scales and shifts each channel."""
        count = len(self.weights)
        is_linear = not (self.settings["relu"] or self.settings["signs"])
        is_square = self.weights.shape == (count, count, 1, 1)
        return is_linear and is_square and not self.weights[~np.eye(count, dtype=bool)].any()

    def after(self, scaling: "_Convolution") -> "_Convolution":
        """Return this convolution with the scaling before it folded in."""
        weights = self.weights.astype(float)
        bias = self.bias + np.einsum("oiyx,i->o", weights, scaling.bias)
        scale = scaling.weights[..., 0, 0].diagonal()
        return self._replace(weights=weights * scale[:, None, None], bias=bias)


def with_affine_kernels(
    manifest: Manifest, files: dict[str, bytes]
) -> tuple[Manifest, dict[str, bytes]]:
    """Give a network that has blocks kernels for its other stages, up to one that is not affine."""
    stages = manifest.stages
    if any(s.sensor and s.kernels for s in stages) or not any(s.kernels for s in stages):
        return manifest, files
    found: dict[str, _Convolution | None] = {}  # None for a stage that only passes its inputs on.
    earlier = ""
    for stage in stages:
        if not stage.kernels:
            if not (convolution := _probe(files[stage.graph], stage)):
                break
        elif [entry["kernel"] for entry in stage.kernels] == ["float_conv"]:
            (call,) = kernel_calls(stage, files)
            convolution = _Convolution(call["weights"], call["bias"], stage.kernels[0])
        else:
            earlier = ""
            continue
        before = found.get(earlier)
        if before and before.is_scaling:
            found[earlier], convolution = None, convolution.after(before)
        found[stage.name], earlier = convolution, "" if stage.sensor else stage.name
    files = dict(files)
    stages = [_with_kernel(s, found[s.name], files) if s.name in found else s for s in stages]
    return replace(manifest, stages=stages), files


def _with_kernel(stage: Stage, convolution: _Convolution | None, files: dict[str, bytes]) -> Stage:
    """Return the stage with its one kernel, and add that kernel's weights to `files`."""
    entry: dict[str, Any] = {"channels": stage.channels, "reach": stage.reach, "signs": stage.signs}
    if convolution is None:
        return replace(stage, kernels=[{**entry, "kernel": "join", "arrays": {}}])
    if stage.sensor:  # It subtracts the training mean.
        entry["kernel"], arrays = (
            "project",
            {"weights": convolution.weights, "offset": -convolution.bias},
        )
    else:
        entry = {**convolution.settings, **entry, "kernel": "float_conv"}
        arrays = {"weights": convolution.weights, "bias": convolution.bias}
    file, content, places = f"stages/{stage.name}.bin", b"", {}
    for name, array in arrays.items():
        places[name] = {"offset": len(content), "dtype": "<f4", "shape": list(array.shape)}
        content += array.astype("<f4").tobytes()
    files[file] = content
    return replace(stage, kernels=[{**entry, "file": file, "arrays": places}])


def _probe(content: bytes, stage: Stage) -> _Convolution | None:
    """Return the convolution that a graph equals, which may be just a ReLU, or None."""
    if stage.signs or b"Equal" in content:  # No trial would hit the one value that it looks for.
        return None
    session = open_session(content)
    channels = {value.name: value.shape[1] for value in session.get_inputs()}
    shape = sum(channels.values()), *session.get_inputs()[0].shape[2:]
    side = 2 * stage.reach + 1
    if 2 * side > min(shape[1:]) or stage.channels * shape[0] * side**2 > _MOST_RESPONSES:
        return None

    def graph(values: Array) -> Array:
        parts = np.split(
            values[None].astype(np.float32, copy=False),
            np.cumsum([*channels.values()])[:-1],
            axis=1,
        )
        return np.asarray(session.run(None, dict(zip(channels, parts, strict=True)))[0][0])

    with np.errstate(all="ignore"):
        weights = _impulse_responses(graph, shape, side)
        used_taps = np.argwhere(weights.any(axis=(0, 1))).ravel()
        dilation = math.gcd(side - 1, *used_taps.tolist()) or 1
        weights = weights[..., ::dilation, ::dilation]
        is_wasteful = stage.reach and np.count_nonzero(weights == 0) > _MOST_ZEROS
        if is_wasteful or weights[0, 0].size > MOST_FLOAT_TAPS:
            return None
        bias = graph(np.zeros(shape, np.float32))[:, 0, 0]
        for relu in (False, True):
            settings = {"dilation": dilation, "relu": relu, "signs": False}
            if _equals(graph, shape, _Convolution(weights, bias, settings)):
                break
        else:
            return None
    if stage.sensor and (relu or not np.array_equal(weights[..., 0, 0], np.eye(shape[0]))):
        return None
    return _Convolution(weights, bias, settings)


def _impulse_responses(graph: _Graph, shape: tuple[int, ...], side: int) -> Array:
    """Return (outputs, inputs, side, side). One run serves many inputs, one below the other."""
    at_once, responses = max((shape[1] - side + 1) // side, 1), []
    for first in range(0, shape[0], at_once):
        inputs = range(first, min(first + at_once, shape[0]))
        values = np.zeros(shape, np.float32)
        values[inputs, np.arange(1, len(inputs) + 1) * side - 1, side - 1] = _IMPULSE
        corner = graph(values)[:, : len(inputs) * side, :side] - graph(0 * values)[:, :1, :1]
        responses.append(corner.reshape(-1, len(inputs), side, side)[..., ::-1, ::-1])
    return np.asarray(np.concatenate(responses, axis=1) / np.float32(_IMPULSE))


def _equals(graph: _Graph, shape: tuple[int, ...], convolution: _Convolution) -> bool:
    """Tell whether a graph gives the convolution's results, on small, plain and large values."""
    weights, bias, settings = convolution
    random, dilation = np.random.default_rng(0), settings["dilation"]
    side = (weights.shape[2] - 1) * dilation + 1
    corner = np.s_[:, : _TRIAL_PIXELS + side - 1, : _TRIAL_PIXELS + side - 1]
    for size in _TRIAL_SIZES:
        values = np.zeros(shape, np.float32)
        values[corner] = size * random.standard_normal(values[corner].shape)
        patches = np.lib.stride_tricks.sliding_window_view(values[corner], (side, side), (1, 2))
        patches = patches[..., ::dilation, ::dilation]
        sums = np.einsum("oiyx,irwyx->orw", weights, patches, optimize=True) + bias[:, None, None]
        found = graph(values)[:, :_TRIAL_PIXELS, :_TRIAL_PIXELS]
        scale = size * np.abs(weights).sum(axis=(1, 2, 3)) + np.abs(bias)
        errors = np.abs(found - (np.maximum(sums, 0) if settings["relu"] else sums)).max(
            axis=(1, 2)
        )
        if not (errors <= 1e-5 * scale).all():
            return False
    return True
