"""Samples as they are stored, against NumPy on their measurements."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rsdeploy_runtime.backends import NativeProjector
from rsdeploy_runtime.core import MixedSamples, Samples
from rsdeploy_runtime.model import Bundle, PlanFile, kernel_calls

PIXELS = 203


@pytest.fixture
def project(train_case, kernels):
    """Gives the kernel's result, and NumPy's."""
    bundle = Bundle.open(train_case("32w32a-hsi").bundle)
    (call,) = kernel_calls(bundle.manifest.stages[0], bundle.files)
    weights = call["weights"][..., 0, 0] * call.get("weight_scale", np.ones((1, 1, 1)))[..., 0]
    projector = NativeProjector(PlanFile(bundle), "hsi", kernels)

    def run(samples):
        found = np.empty((len(weights) + 1, PIXELS), np.float32)
        projector(samples, found)
        values = samples.values()
        valid = (np.abs(values) < 1e30).all(axis=0)
        return found, np.vstack(
            [np.where(valid, weights @ (values - call["offset"][..., 0]), 0), valid]
        )

    return run


def stored(dtype, bands=24):
    random = np.random.default_rng(zlib.crc32(dtype.encode()))
    limits = np.iinfo("int16" if dtype.startswith("float") else dtype)
    raw = random.integers(limits.min, limits.max, (bands, PIXELS)).astype(dtype)
    raw[raw == 5], raw[-3:, 202], raw[:2, 7] = 6, 5, 5
    meaning = {"scale": np.linspace(1, 2, bands), "offset": np.full(bands, -30.0)}
    return replace(Samples.plain(raw), nodata=np.full(bands, 5.0), **meaning)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "float32", "float64"])
def test_both_layouts_give_the_same_bits(project, dtype):
    samples = stored(dtype).hiding(np.arange(PIXELS) == 100)
    planar, expected = project(samples)
    assert_array_equal(project(replace(samples, data=np.asfortranarray(samples.data)))[0], planar)
    assert np.flatnonzero(planar[-1] == 0).tolist() == [7, 100, 202]
    assert_allclose(planar, expected, atol=1e-5 * np.abs(expected).max())


def test_resampled_bands_are_projected_in_one_step(project):
    mixing = np.float32(0.3 * np.eye(24, 25) + 0.7 * np.eye(24, 25, 1))
    found, expected = project(MixedSamples.of(stored("int16", 25), mixing))
    assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, -3.4e38])
def test_what_is_no_number_is_no_data(project, bad):
    raw = np.full((24, PIXELS), 1000.5, np.float32)
    raw[1:4, 4] = bad
    found, expected = project(Samples.plain(raw))
    assert not found[:, 4].any()
    assert_allclose(found, expected, atol=1e-3)
