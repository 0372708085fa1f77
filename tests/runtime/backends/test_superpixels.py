import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage.measure import block_reduce
from skimage.segmentation import slic

from rsdeploy.models import BandStatistics
from rsdeploy.models.components import fit_components
from rsdeploy.models.iabc.presets import PRESETS
from rsdeploy_export.layers import Projection
from rsdeploy_runtime.core import Kernels
from rsdeploy_runtime.io import open_raster
from tests.runtime.backends.steps import run_operator
from tests.simulated import read_band

NONE = 255


def segment(kernels, guide, valid, step, iterations, compactness=1.0):
    settings = {"iterations": iterations, "compactness": compactness}
    return run_operator(kernels, "segment", step, guide, valid, **settings)


def seed_numbers(corners, step):
    rows, columns = np.indices(corners.shape[1:])
    numbers = (rows // step + corners[0] // 2) * 1000 + columns // step + corners[0] % 2
    return np.where(corners[0] == NONE, -1, numbers)


def means_by_number(planes, numbers):
    counts = np.bincount(numbers[numbers >= 0], minlength=200_000)
    sums = [np.bincount(numbers[numbers >= 0], plane[numbers >= 0], 200_000) for plane in planes]
    return np.where(counts > 0, np.array(sums) / np.maximum(counts, 1), 1e15)


def plain_slic(guide, valid, step, iterations, compactness):
    rows, columns = np.indices(guide.shape[1:])
    points = np.concatenate([guide, np.array([rows, columns]) * compactness / step])
    options = [seed_numbers(np.full(valid.shape, corner), step) for corner in range(4)]
    corners = (rows % step + 0.5 > step / 2) * 2 + (columns % step + 0.5 > step / 2)
    for _ in range(iterations):
        seeds = means_by_number(points, seed_numbers(np.where(valid, corners, NONE), step))
        corners = np.argmin([((points - seeds[:, o]) ** 2).sum(axis=0) for o in options], axis=0)
    inner = slice(step * iterations, -step * iterations)
    return np.where(valid, corners, NONE)[:, inner, inner]


def planes(shape):
    random = np.random.default_rng(0)
    guide = ndimage.gaussian_filter(random.normal(size=(3, *shape)), (0, 2, 2)) * 6
    valid = random.random((1, *shape)) > 0.05
    valid[:, 30:55, 35:60] = False
    return guide.astype(np.float32), valid.astype(np.float32)


@pytest.mark.parametrize(("step", "iterations"), [(8, 3), (5, 1), (10, 2)])
def test_segment_equals_plain_slic(kernels, step, iterations):
    guide, valid = planes((120, 160))
    found = segment(kernels, guide, valid, step, iterations, 1.3)
    assert_array_equal(found, plain_slic(guide, valid, step, iterations, 1.3))
    assert set(np.unique(found)) == {0, 1, 2, 3, NONE}


def test_superpixels_do_not_depend_on_the_window(kernels):
    guide, valid = planes((120, 160))
    part = segment(kernels, guide[:, 16:104, 24:], valid[:, 16:104, 24:], 8, 3)
    assert_array_equal(part, segment(kernels, guide, valid, 8, 3)[:, 16:56, 24:])


@pytest.mark.parametrize("step", [5, 8])
def test_segment_mean_leaves_invalid_pixels_out(kernels, step):
    values, valid = planes((80, 120))
    corners = np.random.default_rng(1).integers(4, size=valid.shape, dtype=np.uint8)
    corners[valid == 0], values[:, valid[0] == 0] = NONE, 1e9
    out = run_operator(kernels, "segment_mean", step, values, corners)
    numbers = seed_numbers(corners, step)
    expected = means_by_number(values, numbers)[:, numbers] * valid
    assert_allclose(out, expected[:, step:-step, step:-step], atol=1e-5)


def test_superpixels_are_as_good_as_scikit_images(real_data):
    """On MUUFL: the variance that they explain, and the accuracy of their majority labels."""
    sizes = PRESETS["edge"][0]
    scale, step, iterations = sizes.scale, sizes.step // sizes.scale, sizes.iterations
    with open_raster(real_data / "muufl/hsi.tif") as dataset:
        cube = dataset.read()[:, :96, :96]
    truth = read_band(real_data / "muufl/labels.tif")[:96, :96]
    projection = Projection(len(cube), 3)
    fit_components(projection, BandStatistics.of([cube]), method="mnf")
    guide = np.einsum(
        "kb,bhw->khw", projection.weights[..., 0, 0], cube - projection.offset.numpy()
    )
    # Both segment the coarse pixels, as the model does, and are judged on the scene's own.
    coarse = block_reduce(guide, (1, scale, scale), np.mean)
    coarse = ndimage.gaussian_filter(coarse, sizes.sigma / scale, axes=(1, 2))
    guide = ndimage.gaussian_filter(guide, (0, 1, 1))

    padded = np.pad(coarse, [(0, 0), *[(step * iterations,) * 2] * 2], mode="reflect")
    corners = segment(Kernels("portable"), padded, np.ones_like(padded[:1]), step, iterations)
    ours = seed_numbers(corners, step)
    # scikit-image first scales the image to the range from 0 to 1.
    options = {"compactness": 1 / np.ptp(coarse), "channel_axis": 0, "convert2lab": False}
    theirs = slic(coarse, (96 // sizes.step + 1) ** 2, enforce_connectivity=False, **options)
    ours, theirs = (each.repeat(scale, axis=0).repeat(scale, axis=1) for each in (ours, theirs))

    def quality(numbers):
        residual = guide - means_by_number(guide, numbers)[:, numbers]
        votes = [
            np.bincount(truth[numbers == n], minlength=2)[1:].max() for n in np.unique(numbers)
        ]
        return 1 - residual.var() / guide.var(), sum(votes) / (truth > 0).sum()

    for name, numbers in (("ours", ours), ("scikit-image", theirs)):
        print(f"{name}: {len(np.unique(numbers))} superpixels", np.round(quality(numbers), 3))
    assert len(np.unique(ours)) <= 1.2 * len(np.unique(theirs))
    assert np.all(np.array(quality(ours)) > np.array(quality(theirs)) - 0.02)
