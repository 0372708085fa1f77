"""Between pixels and coarse ones: each layer and its kernel, against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from rsdeploy_export.layers import Coarsen, Interpolate, Repeat
from rsdeploy_runtime.core import Element
from rsdeploy_runtime.model import Stage, stage_plan
from tests.runtime.backends.steps import Signs

WIDTHS = [16, 17, 31, 50]  # In coarse pixels: around the vectors' widths.


def run_step(kernels, layer, inputs, out):
    call = {"kernel": layer.kernel().name, "channels": layer.channels}
    call |= {"reach": layer.reach, "signs": layer.signs}
    stage = Stage("a", "onnx", [], layer.channels, 2 * layer.reach, 2, scale=layer.pixel_side)
    tensors = [
        (Element.SIGNS, layer.channels, 1) if layer.signs else (Element.FLOATS, len(each), 1)
        for each in inputs
    ]
    stage_plan(stage, [call], tensors).run(kernels, inputs, out)
    return out


def assert_both_give(expected, kernels, layer, *inputs):
    in_torch = layer(*(torch.from_numpy(each)[None] for each in inputs))[0]
    assert_allclose(in_torch, expected, atol=1e-6)
    found = run_step(kernels, layer, inputs, np.full(expected.shape, np.nan, "f"))
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("width", WIDTHS)
def test_a_coarse_pixel_is_the_mean_of_its_pixels_with_data(kernels, width):
    random = np.random.default_rng(width)
    valid = np.float32(random.random((1, 12, 2 * width)) > 0.5)
    values = random.normal(size=(3, 12, 2 * width)).astype("f") * valid
    squares = np.ma.masked_array(values, np.broadcast_to(valid == 0, values.shape))
    means = squares.reshape(3, 6, 2, width, 2).mean(axis=(2, 4))
    assert 0 < means.mask.mean() < 0.2
    assert_both_give(means.filled(0), kernels, Coarsen(3), values, valid)
    assert_both_give(1.0 - means.mask[:1], kernels, Coarsen(1), valid)


@pytest.mark.parametrize("width", WIDTHS)
def test_scores_are_interpolated_between_the_coarse_centres(kernels, width):
    scores = np.random.default_rng(width).normal(size=(3, 7, width + 2)).astype("f")
    zoomed = ndimage.zoom(scores, (1, 2, 2), order=1, mode="nearest", grid_mode=True)
    assert_both_give(zoomed[:, 2:-2, 2:-2], kernels, Interpolate(3), scores)


@pytest.mark.parametrize("width", WIDTHS)
def test_floats_and_signs_are_repeated(kernels, width):
    values = np.random.default_rng(width).normal(size=(11, 5, width)).astype("f")
    repeated = values.repeat(2, axis=1).repeat(2, axis=2)
    assert_both_give(repeated, kernels, Repeat(11), values)
    expected, layer = Signs.of(repeated).packed, Repeat(11, signs=True)
    found = run_step(kernels, layer, [Signs.of(values).packed], np.zeros_like(expected))
    assert_array_equal(found, expected)


def test_fewer_coarse_pixels_than_a_vector_are_refused(kernels):
    with pytest.raises(ValueError, match="16 columns"):
        run_step(kernels, Interpolate(1), [np.zeros((1, 3, 17), "f")], np.zeros((1, 2, 30), "f"))
