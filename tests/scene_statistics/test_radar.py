"""SAR bands are recognised from their values. The scenes are simulated, apart from the last."""

from itertools import combinations

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from bench.data import bands_of
from rsdeploy.models import BandStatistics
from rsdeploy.models.components import fit_components
from rsdeploy.scene_statistics import RadarScaling
from rsdeploy_export.layers import Projection


def matrix_terms(size):
    """The powers, cross terms and correlations of a multilooked covariance matrix."""
    random, shape = np.random.default_rng(0), (size, 3000, 6)
    looks = random.normal(size=shape) + 1j * random.normal(size=shape)
    looks = (looks + 0.5 * looks[0]) * np.exp(random.normal(-2, 0.7, (size, 3000, 1)))
    matrix = np.einsum("apl,bpl->abp", looks, looks.conj()) / 6
    powers = np.einsum("aap->ap", matrix).real
    pairs = [(a, b, part) for a, b in combinations(range(size), 2) for part in (np.real, np.imag)]
    cross = np.array([part(matrix[a, b]) for a, b, part in pairs])
    return powers, cross, cross / np.sqrt([powers[a] * powers[b] for a, b, _ in pairs])


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("in_decibels", [False, True])
def test_powers_get_a_logarithm_and_cross_terms_become_correlations(size, in_decibels):
    powers, cross, correlations = matrix_terms(size)
    logarithms = 10 * np.log10(powers) if in_decibels else np.log(powers)
    order = np.random.default_rng(size).permutation(size**2)
    bands = np.vstack([logarithms if in_decibels else powers, cross])[order]
    expected = np.vstack([logarithms, correlations])[order]
    assert_allclose(RadarScaling.recognise(bands)(bands), expected, atol=1e-4)


def test_dual_pol_with_a_few_negative_powers_is_still_linear():
    powers = matrix_terms(2)[0]
    powers[:, :30] = -1e-4
    scaled = RadarScaling.recognise(powers)(powers)
    assert_allclose(scaled[:, 30:], np.log(powers[:, 30:]))
    assert np.isfinite(scaled).all()


def test_real_scenes_are_recognised_and_the_layer_scales_them_alike(real_data):
    decibels, t3 = (bands_of(real_data / name / "sar.tif") for name in ("flood", "flevoland"))
    assert_allclose(BandStatistics.of([decibels], is_radar=True).radar(decibels), decibels)
    t3 = t3[:, 200:400, 200:400].astype(np.float32)
    statistics, layer = BandStatistics.of([t3], is_radar=True), Projection(9, 9, is_radar=True)
    assert (statistics.radar.log_floor > 0).tolist() == [True] * 3 + [False] * 6
    pairs = np.nonzero(statistics.radar.normalisers)[1].reshape(6, 2).tolist()
    assert pairs == [[0, 1], [0, 1], [0, 2], [0, 2], [1, 2], [1, 2]]
    fit_components(layer, statistics, method="pca")
    components = layer(torch.from_numpy(t3)[None])[0, :9].flatten(1).numpy()
    assert_allclose(np.cov(components), np.eye(9), atol=0.01)
