"""Matching by wavelength: dates of a stack, sister sensors, absent bands and resampling."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rsdeploy
from rsdeploy_runtime import Classifier, RsdeployError, RsdeployWarning
from rsdeploy_runtime.core import Sensor
from rsdeploy_runtime.model import Bundle
from tests.runtime.core.matching import matched_values
from tests.runtime.io import forms
from tests.simulated import read_band, simulate

S2A = [442.7, 492.4, 559.8, 664.6, 704.1, 740.5, 782.8, 832.8, 864.7, 945.1, 1613.7, 2202.4]
S2B = [442.2, 492.1, 559.0, 664.9, 703.8, 739.1, 779.7, 832.9, 864.0, 943.2, 1610.4, 2185.7]
MSS = [550, 650, 750, 950]
TM = [485, 560, 660, 830, 1650, 2215]
OLI = [443, 482, 561.4, 654.6, 864.7, 1608.9, 2200.7]
# Simulated after EnMAP: two detectors that overlap, and two gaps where water vapour absorbs.
ENMAP_224 = np.r_[
    np.geomspace(418, 993, 91),
    np.linspace(902, 1390, 44),
    np.linspace(1461, 1760, 28),
    np.linspace(1939, 2445, 61),
]
IN_218 = np.r_[:129, 135:224]


def spectra(wavelengths, used=None):
    used = None if used is None else [*used]
    return Sensor(len(wavelengths), [*wavelengths], "nm", used=used, kind="spectra")


@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.parametrize(
    ("scene", "trained", "used", "bands"),
    [
        (S2A * 2, S2A * 2, range(12, 24), range(12, 24)),
        (S2A * 2, S2A * 2, [1, 2, 13, 14], [1, 2, 13, 14]),
        (S2B + S2A, S2A + S2B, range(24), range(24)),
        (S2A[1:4] * 2, S2A * 2, [1, 2, 13, 15], [0, 1, 3, 5]),
        (S2A * 3, S2A * 2, range(12, 24), range(12, 24)),
        (S2B, S2A * 2, range(12, 24), range(12)),
        (np.repeat(TM, 2), TM * 2, range(12), [*range(0, 12, 2), *range(1, 12, 2)]),
        ([500, 600, 700, 700, 800], [600, 700, 700, 800], [0, 2], [1, 3]),
    ],
)
def test_dates_of_a_stack_keep_their_position(scene, trained, used, bands, resample):
    assert matched_values(spectra(scene), spectra(trained, used), resample=resample) == [*bands]


@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.parametrize(("scene", "trained"), [(S2A, S2A * 2), (S2A + S2B, S2A), (TM * 3, TM * 2)])
def test_no_date_is_doubled_or_dropped(scene, trained, resample):
    with pytest.raises(RsdeployError, match=r"are those of \d date"):
        matched_values(spectra(scene), spectra(trained), resample=resample)


def test_each_date_is_resampled_from_its_own_bands():
    fine = np.arange(403.0, 900, 10)
    stack, trained = spectra([*fine, *fine]), spectra([450, 480, 510] * 2)
    found = matched_values(stack, trained, np.r_[fine, -fine], resample=True)
    assert_allclose(found, [450, 480, 510, -450, -480, -510], rtol=1e-6)


@pytest.mark.parametrize(
    ("scene", "trained", "used", "bands"),
    [(OLI, TM, None, range(1, 7)), (TM, OLI, range(1, 7), range(6)), (S2B, S2A, None, range(12))],
)
def test_sister_satellites_have_the_same_bands(scene, trained, used, bands):
    assert matched_values(spectra(scene), spectra(trained, used)) == [*bands]


@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.parametrize(("scene", "trained", "lacking"), [(MSS, TM[:4], 485), (TM, OLI, 443)])
def test_a_band_beyond_the_range_is_not_made_up(scene, trained, lacking, resample):
    with pytest.raises(RsdeployError, match=f"none lies at {lacking} nm. Train with --bands"):
        matched_values(spectra(scene), spectra(trained), resample=resample)


@pytest.mark.parametrize("drift", [0, 0.1, 1.8])
def test_two_band_sets_of_enmap_accept_each_other(drift):
    all_bands, fewer = spectra(ENMAP_224), spectra(ENMAP_224[IN_218] + drift)
    found = matched_values(all_bands, fewer, ENMAP_224)
    assert_allclose(found, ENMAP_224[IN_218], atol=1e-3)
    found = np.array(matched_values(fewer, all_bands, ENMAP_224[IN_218]))
    assert np.flatnonzero(np.isnan(found)).tolist() == [*range(129, 135)]
    assert_allclose(found[IN_218], ENMAP_224[IN_218], atol=1e-3)


def test_bands_marked_bad_are_absent_if_they_are_few():
    found = matched_values(spectra(ENMAP_224, IN_218), spectra(ENMAP_224))
    assert_array_equal(found, np.where(np.isin(range(224), IN_218), range(224), np.nan))
    with pytest.raises(RsdeployError, match="other bands"):
        matched_values(spectra(ENMAP_224, np.r_[:100, 120:224]), spectra(ENMAP_224))


def test_resampling_stays_out_of_a_water_vapour_gap():
    measured = np.r_[1203:1340:10, 1463:1700:10].astype(float)
    step = np.where(measured < 1400, 1.0, 5.0)
    beside = spectra([1240, 1290, 1335, 1460, 1510, 1560])
    found = matched_values(spectra(measured), beside, step, resample=True)
    assert_allclose(found, [1, 1, 1, 5, 5, 5], rtol=1e-6)
    with pytest.raises(RsdeployError, match="1375 nm lies in their gap from 1333 to 1463 nm"):
        matched_values(spectra(measured), spectra([1240, 1375, 1610]), resample=True)


def test_resampling_is_the_mean_of_the_interpolated_spectrum():
    measured, wanted = np.arange(400.0, 900, 7), np.arange(430.0, 860, 30)
    spectrum = np.random.default_rng(0).random(len(measured))
    places = wanted[:, None] + np.linspace(-0.5, 0.5, 15) * (30 - 7)
    found = matched_values(spectra(measured[::-1]), spectra(wanted), spectrum[::-1], resample=True)
    assert_allclose(found, np.interp(places, measured, spectrum).mean(axis=1), rtol=1e-5)


@pytest.mark.parametrize("nodata", [None, 0])
@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_files_and_streams_fill_an_absent_band_alike(train_case, tmp_path, backend, nodata):
    bundle = Bundle.open(train_case("32w32a-hsi").bundle)
    bundle = replace(bundle, path=shutil.copytree(bundle.path, tmp_path / "bundle"))
    trained = np.arange(400.0, 880, 20)
    sensors = {"hsi": replace(bundle.manifest.sensors["hsi"], wavelengths=trained.tolist())}
    replace(bundle, manifest=replace(bundle.manifest, sensors=sensors)).saved()
    classifier, cube = Classifier.load(bundle.path, backend=backend), simulate().sensors["hsi"]
    fewer, wavelengths = np.delete(cube, 11, axis=0), np.delete(trained, 11)
    scene = forms.geotiff(tmp_path / "a.tif", fewer, wavelengths, nodata=nodata)
    with pytest.warns(RsdeployWarning, match="lacks band 12"):
        rsdeploy.predict(bundle.path, hsi=scene, output=tmp_path / "map.tif", backend=backend)
    found = read_band(tmp_path / "map.tif")
    assert (found == classifier.predict(hsi=cube).labels).mean() > 0.98
    stream = classifier.stream(wavelengths=wavelengths, nodata=nodata)
    with pytest.warns(RsdeployWarning, match="filled from their neighbours"):
        rows = [stream.push(hsi=fewer), stream.finish()]
    assert_array_equal(np.vstack([each.labels for each in rows]), found)
