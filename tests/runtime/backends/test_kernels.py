"""The engine's steps, on every variant, against NumPy and against their PyTorch layers."""

import threading

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from rsdeploy_export.layers import (
    AnchorGraph,
    BySensorSet,
    Familiarity,
    FloatConv,
    FourierHog,
    MaxPool,
    Pool,
    Product,
    Smooth,
    Sum,
)
from rsdeploy_runtime.core import OPERATIONS, Element, Kernels
from rsdeploy_runtime.model import Stage, stage_plan
from tests.runtime.backends.steps import Signs, bind_kernel, run_kernel, run_kernel_of

AROUND_WORDS = [1, 7, 8, 9, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257]


def convolve(values, weights, dilation):
    size = weights.shape[2]
    rows, columns = (extent - (size - 1) * dilation for extent in values.shape[1:])
    return sum(
        np.einsum(
            "oc,chw->ohw",
            weights[:, :, y, x],
            values[:, y * dilation :, x * dilation :][:, :rows, :columns],
        )
        for y in range(size)
        for x in range(size)
    )


def pack_weights(weights):
    return np.packbits(weights.transpose(0, 2, 3, 1) > 0, axis=3, bitorder="little").copy()


def masked_planes(channels, shape=(30, 45)):
    random = np.random.default_rng(0)
    valid = (random.random((1, *shape)) > 0.1).astype(np.float32)
    valid[:, 5:18, 20:33] = 0
    return random.normal(size=(channels, *shape)).astype(np.float32) * valid, valid


def run_layer(layer, *inputs):
    return layer(*(torch.from_numpy(planes)[None] for planes in inputs))[0].numpy()


def anchor_graph(links):
    layer, generator = AnchorGraph(6, 19, links), torch.Generator().manual_seed(0)
    layer.freeze(torch.randn(19, 6, generator=generator), torch.rand(19, 19, generator=generator))
    return layer


def float_conv(size, dilation):
    torch.manual_seed(0)
    return FloatConv(torch.randn(7, 6, size, size), torch.randn(7), "relu", dilation)


def familiarity_of_sets():
    layer, generator = Familiarity(6, 5, sets=3), torch.Generator().manual_seed(0)
    for index in range(3):
        whitening, centres = (torch.randn(rows, 6, generator=generator) for rows in (6, 5))
        layer.freeze(whitening.tril(), centres, torch.full((5,), 4.0), index=index)
    return layer


VALUES, VALID = masked_planes(6)
# A layer, its inputs, and how far its kernel may differ. A new kernel gets a line here.
LAYERS = [
    *((Smooth(3, sigma), [VALUES, VALID], 1e-5) for sigma in (0.5, 1.0, 1.5, 2.0)),
    *((FourierHog(1, order, [Pool.gaussian(1.5)]), [VALUES, VALID], 1e-5) for order in (1, 2, 4)),
    *((anchor_graph(links), [VALUES], 1e-3) for links in (1, 3, 7)),
    (float_conv(3, 2), [VALUES[:2], VALUES[2:]], 1e-4),
    (float_conv(13, 1), [VALUES[:2], VALUES[2:]], 1e-3),
    (MaxPool(6, 2), [VALUES], 0),
    (Product(6), [VALUES, VALUES[::-1], VALUES], 0),
    (Product(6), [VALUES, VALUES[:1]], 0),
    (BySensorSet("abc", ["ab", "c", "b"], [3, 0.5, 2]), [*np.float32(VALUES[:3, None] > 0)], 0),
    (familiarity_of_sets(), [VALUES[:2], VALUES[2:], np.floor(np.abs(VALUES[:1]) * 2) % 4], 1e-4),
    (Sum(6), [VALUES, VALUES[::-1]], 0),
]


@pytest.mark.parametrize(("layer", "inputs", "tolerance"), LAYERS)
def test_a_kernel_equals_its_layer(kernels, layer, inputs, tolerance):
    expected = run_layer(layer, *(planes.copy() for planes in inputs))
    assert_allclose(run_kernel_of(kernels, layer, *inputs), expected, rtol=0, atol=tolerance)


def test_operations_keep_the_numbers_that_released_plans_hold():
    released = (
        "float_conv integer_conv quantise xnor_conv xnor_sums sign_conv max_pool smooth "
        "gradient_harmonics pool_harmonics link_anchors familiarity graph_attention salient_graph "
        "product join nearest_corners node_mean nearest_seeds node_spread adjacency"
    )
    assert [OPERATIONS[name][0] for name in released.split()] == list(range(21))
    assert len({number for number, _, _ in OPERATIONS.values()}) == len(OPERATIONS)


@pytest.mark.parametrize("inputs", AROUND_WORDS)
def test_xnor_conv_equals_integer_arithmetic(kernels, inputs):
    random = np.random.default_rng(inputs)
    for outputs, size, dilation in [(inputs, 1, 1), (9, 3, 1), (65, 3, 2), (8, 2, 2)]:
        signs = random.choice([-1, 1], (inputs, 9, 41))
        weights = random.choice([-1, 1], (outputs, inputs, size, size))
        thresholds = (random.integers(-6, 6, outputs) + 0.5).astype(np.float32)
        thresholds[-2:] = [-1e9, 1e9][-outputs:]
        # A view, as a stage gets where its input has a wider margin.
        view = Signs(Signs.of(signs).packed[:, 1:-1, 2:-2], inputs)
        sums = convolve(signs[:, 1:-1, 2:-2], weights, dilation)
        layer = {"weights": pack_weights(weights), "dilation": dilation, "thresholds": thresholds}
        reach = (size - 1) * dilation // 2
        found = run_kernel(kernels, "xnor_conv", [view], outputs, reach, signs=True, **layer)
        assert_array_equal(found, Signs.of(sums - thresholds[:, None, None]).packed)


@pytest.mark.parametrize("inputs", [1, 31, 32, 64, 3640])
def test_xnor_kernels_at_every_balance_of_signs(kernels, inputs):
    """From all -1 to all +1, in both weights and inputs, and up to the most terms allowed."""
    random, shares, terms = np.random.default_rng(0), np.linspace(0, 1, 19), 9 * inputs
    signs = np.where(random.random((inputs, 3, 57)) < shares.repeat(3), 1, -1)
    weights = np.where(random.random((inputs, 3, 3, 19)) < shares, 1, -1).transpose(3, 0, 1, 2)
    shape, sums = ([Signs.of(signs)], 19, 1), convolve(signs, weights, 1)
    layer = {"weights": pack_weights(weights), "dilation": 1}
    plain = {"scale": np.ones(19, "f"), "bias": np.zeros(19, "f")}
    assert_array_equal(run_kernel(kernels, "xnor_sums", *shape, **layer, **plain), sums)
    for edge in (*sums[:, 0, ::9].T, np.full(19, terms), np.full(19, -terms)):
        for limits in (np.float32(edge + shift) for shift in (-1.5, -0.5, 0, 0.5, 1.5)):
            found = run_kernel(kernels, "xnor_conv", *shape, True, **layer, thresholds=limits)
            assert_array_equal(found, Signs.of(sums - limits[:, None, None]).packed)


@pytest.mark.parametrize("inputs", AROUND_WORDS)
def test_sign_conv_equals_integer_arithmetic(kernels, inputs):
    random = np.random.default_rng(inputs)
    values = random.integers(-50, 50, (inputs, 7, 37))
    weights = random.choice([-1, 1], (11, inputs, 3, 3))
    scale, bias = random.integers(-3, 4, (2, 11)).astype(np.float32)
    layer = {"weights": pack_weights(weights), "dilation": 2, "scale": scale, "bias": bias}
    found = run_kernel(kernels, "sign_conv", [np.float32(values)], 11, 2, relu=True, **layer)
    sums = convolve(values, weights, 2)
    assert_array_equal(found, np.maximum(sums * scale[:, None, None] + bias[:, None, None], 0))


def test_the_sign_of_zero_is_plus_one(kernels):
    values = np.float32([-1, 0, -0.0, 1] * 4).reshape(1, 1, 16)
    layer = FloatConv(torch.ones(1, 1, 1, 1), torch.zeros(1), "sign")
    assert run_kernel_of(kernels, layer, values).ravel().tolist() == [-1, 1, 1, 1] * 4


def test_arrays_that_do_not_fit_are_refused():
    signs, out = np.zeros((2, 5, 20), np.uint8), np.zeros((1, 3, 18), np.uint8)
    fitting = {"kernel": "xnor_conv", "channels": 8, "reach": 1, "signs": True, "dilation": 1}
    fitting |= {"weights": np.zeros((8, 3, 3, 2), np.uint8), "thresholds": np.zeros(8, "f")}

    def run(signs=signs, channels=16, out=out, **changes):
        inputs = [(Element.SIGNS, channels, 1)]
        plan = stage_plan(Stage("a", "onnx", [], 8, 1), [fitting | changes], inputs)
        plan.run(Kernels("portable"), [signs], out)

    run()
    for change, message in [
        ({"dilation": 2}, "weights"),
        ({"channels": 17}, "weights"),
        ({"thresholds": np.zeros(7, "f")}, "weights"),
        ({"signs": signs[:, 1:]}, "shapes"),
        ({"signs": np.float32(signs)}, "type"),
        ({"signs": signs[..., ::-1]}, "adjacent"),
        ({"signs": signs[..., :17], "out": out[..., :15]}, "16 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**change)


def test_a_kernel_releases_the_gil():
    values, ones = np.ones((256, 66, 130), np.float32), np.ones(256, np.float32)
    layer = {"weights": np.full((256, 3, 3, 32), 255, np.uint8), "scale": ones, "bias": ones}
    run, out = bind_kernel(Kernels("portable"), "sign_conv", [values], 256, 1, dilation=1, **layer)
    out[...] = 0
    call = threading.Thread(target=run)
    call.start()
    saw_it_half_done = False
    while call.is_alive():
        saw_it_half_done |= bool(out[0, 0, 0] and not out[-1, -1, -1])
    assert saw_it_half_done
