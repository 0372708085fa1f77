"""Lines pushed one after another."""

import shutil
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rsdeploy
from rsdeploy_runtime import Classifier, RsdeployError, RsdeployWarning
from rsdeploy_runtime.model import Bundle
from tests.library.envi_files import save_adaptation, write_envi
from tests.simulated import read_band, simulate


def pushed(stream, sensors, lines):
    """The labels and confidence, and the most lines that a row had to wait for."""
    results, waits, rows = [], [], len(next(iter(sensors.values()))[0])
    for top in range(0, rows, lines):
        results.append(
            stream.push(**{name: a[:, top : top + lines] for name, a in sensors.items()})
        )
        waits.append(min(top + lines, rows) - sum(len(result.labels) for result in results))
    results.append(stream.finish())
    return *(
        np.concatenate([getattr(r, k) for r in results]) for k in ("labels", "confidence")
    ), max(waits)


def test_any_number_of_lines_at_a_time_gives_predicts_map(any_model):
    sensors = simulate((531, 37), any_model.sensors, seed=2, noise=3).sensors
    classifier = Classifier.load(any_model.bundle)
    expected = classifier.predict(**sensors)
    for lines in (1, 7, 500):
        labels, confidence, wait = pushed(classifier.stream(), sensors, lines)
        assert_array_equal(labels, expected.labels)
        assert_array_equal(confidence, expected.confidence)
        assert (
            wait == classifier.stream().delay if lines == 1 else wait <= classifier.stream().delay
        )


@pytest.mark.parametrize("rows", [1, 42, 128, 129, 170, 171, 256])
def test_a_scene_may_end_anywhere(default_model, rows):
    sensors = simulate((rows, 150), noise=3).sensors
    classifier = Classifier.load(default_model.bundle)
    assert classifier.stream().delay <= 192
    assert_array_equal(
        pushed(classifier.stream(), sensors, 33)[1], classifier.predict(**sensors).confidence
    )


def test_memory_does_not_grow(default_model):
    sensors, stream = simulate((128, 64)).sensors, Classifier.load(default_model.bundle).stream()
    tracemalloc.start()
    sizes = [(stream.push(**sensors), tracemalloc.get_traced_memory()[0])[1] for _ in range(40)]
    tracemalloc.stop()
    assert sizes[-1] < sizes[4] + 100_000


def test_dark_and_white_references_undo_the_cameras_response(default_model):
    sensors, classifier = simulate().sensors, Classifier.load(default_model.bundle)
    random = np.random.default_rng(0)
    dark, gain = random.integers(50, 90, (24, 1, 112)), 2 ** random.integers(3, size=(24, 1, 112))
    gain[:, :, 5] = 0
    stream = classifier.stream(dark=np.hstack([dark - 3, dark + 3]), white=(dark + gain)[:, 0])
    confidence = pushed(stream, {**sensors, "hsi": sensors["hsi"] * gain + dark}, 10)[1]
    expected = classifier.predict(**{**sensors, "hsi": np.where(gain, sensors["hsi"], np.nan)})
    assert_allclose(confidence, expected.confidence, atol=1e-6)
    assert not confidence[:, 5].any()


@pytest.mark.parametrize("columns", [1, 129, 333])
def test_threads_do_not_change_the_map(default_model, columns):
    sensors, classifier = simulate((70, columns)).sensors, Classifier.load(default_model.bundle)
    confidence = pushed(classifier.stream(threads=4), sensors, 9)[1]
    assert_array_equal(confidence, classifier.predict(**sensors).confidence)


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_a_cameras_counts_are_scaled_binned_and_filled(default_model, backend):
    sensors = simulate((40, 50), noise=3).sensors
    classifier = Classifier.load(default_model.bundle, backend=backend)
    counts = np.stack([sensors["hsi"] - 5, sensors["hsi"] + 5], axis=1).reshape(48, 40, 50)
    counts = np.ma.masked_array(2 * counts + 100, mask=False)
    counts[8, :, 3], counts[:, 7], counts[0, 20, 20] = -1, -1, np.ma.masked
    values = sensors["hsi"].astype("f")
    values[4, :, 3] = values[:, 7] = values[:, 20, 20] = np.nan
    stream = classifier.stream(scale=0.5, offset=[-50] * 48, binning=2, nodata=-1)
    with pytest.warns(RsdeployWarning, match="filled from their neighbours"):
        confidence = pushed(stream, {**sensors, "hsi": counts}, 11)[1]
    assert_array_equal(confidence, classifier.predict(**{**sensors, "hsi": values}).confidence)
    assert confidence[8:, 3].all()


def test_bands_are_found_by_their_wavelengths(train_case, tmp_path):
    bundle = Bundle.open(shutil.copytree(train_case("32w32a-hsi").bundle, tmp_path / "bundle"))
    trained = np.arange(400.0, 880, 20)
    sensors = {"hsi": replace(bundle.manifest.sensors["hsi"], wavelengths=trained.tolist())}
    replace(bundle, manifest=replace(bundle.manifest, sensors=sensors)).saved()
    classifier, cube = Classifier.load(bundle.path), simulate((30, 40), ["hsi"]).sensors["hsi"]
    expected = classifier.predict(hsi=cube).confidence
    more = np.concatenate([cube[:2], cube[::-1]])
    for bands, wavelengths in ((more, [300, 950, *trained[::-1]]), (cube[::-1], trained[::-1] + 7)):
        stream = classifier.stream(wavelengths=wavelengths)
        assert_array_equal(pushed(stream, {"hsi": bands}, 8)[1], expected)

    other = np.linspace(395, 870, 37)
    between = np.apply_along_axis(lambda spectrum: np.interp(other, trained, spectrum), 0, cube)
    with pytest.raises(RsdeployError, match=r"other wavelengths.*resample"):
        classifier.stream(wavelengths=other).push(hsi=between)
    with pytest.raises(RsdeployError, match="cover 595 to 1070 nm"):
        classifier.stream(wavelengths=other + 200, resample=True).push(hsi=between)
    header = write_envi(tmp_path / "cube.hdr", between.astype("f"), wavelength=other)
    files = {"output": tmp_path / "map.tif", "confidence": tmp_path / "sure.tif"}
    rsdeploy.predict(bundle.path, hsi=header, resample=True, **files)
    found = pushed(classifier.stream(wavelengths=other, resample=True), {"hsi": between}, 8)[1]
    assert np.isclose(found, read_band(files["confidence"]), atol=1e-3).mean() > 0.99


def test_an_adaptation_is_applied_as_predict_applies_it(default_model, tmp_path):
    file, sure = save_adaptation(tmp_path / "flight.npz"), tmp_path / "sure.tif"
    scene = default_model.scene
    rsdeploy.predict(
        default_model.bundle, **scene, adaptation=file, output=tmp_path / "map.tif", confidence=sure
    )
    stream = Classifier.load(default_model.bundle).stream(adaptation=file)
    assert_array_equal(pushed(stream, simulate().sensors, 30)[1], read_band(sure))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scale": [1, 2]}, "2 values, but the hsi array has 24"),
        ({"offset": np.nan}, "`offset` of hsi is not finite"),
        ({"binning": 5}, "whole bins"),
        ({"binning": 2}, "12 bands, but the bundle needs 24"),
        ({"adaptation": __file__}, "adaptation cannot be read"),
        ({"dark": np.ones((24, 9)), "white": np.zeros((24, 9))}, "Swap them"),
    ],
)
def test_options_that_do_not_fit_are_refused(default_model, options, words):
    with pytest.raises(RsdeployError, match=words):
        Classifier.load(default_model.bundle).stream(**options).push(**simulate((2, 9)).sensors)


def test_unsure_pixels_get_no_class(default_model):
    sensors, classifier = simulate(noise=4).sensors, Classifier.load(default_model.bundle)
    whole, sure = classifier.predict(**sensors), classifier.predict(**sensors, min_confidence=0.8)
    assert 0 < (sure.labels == 0).mean() < 1
    assert_array_equal(sure.labels, np.where(whole.confidence >= 0.8, whole.labels, 0))
    assert_array_equal(pushed(classifier.stream(min_confidence=0.8), sensors, 50)[0], sure.labels)


def test_misuse_is_refused(default_model):
    sensors, classifier = simulate().sensors, Classifier.load(default_model.bundle)
    stream = classifier.stream()
    assert stream.delay <= 64
    assert stream.push(**sensors).labels.shape == (48, 112)
    assert not stream.push(**{name: a[:, :0] for name, a in sensors.items()}).labels.size
    with pytest.raises(RsdeployError, match="first had 112"):
        stream.push(**{name: a[..., :50] for name, a in sensors.items()})
    assert stream.finish().labels.shape == (48, 112)
    with pytest.raises(RsdeployError, match="finished"):
        stream.push(**sensors)
    with pytest.raises(RsdeployError, match="dark reference has 24 bands and 9 columns"):
        classifier.stream(dark=np.zeros((24, 9))).push(**sensors)


def test_the_example_follows_a_growing_envi_file(train_case, tmp_path):
    bundle, cube = train_case("32w32a-hsi").bundle, simulate((300, 40), ["hsi"]).sensors["hsi"]
    header, data, output = (tmp_path / name for name in ("a.hdr", "a.dat", "map.raw"))
    header.write_text(
        "ENVI\nsamples = 40\nbands = 24\ndata type = 2\ninterleave = bil\nbyte order = 0\n"
    )
    content = cube.transpose(1, 0, 2).tobytes()
    example = Path(__file__).parents[2] / "examples" / "follow_envi.py"
    data.write_bytes(content[:1000])
    with subprocess.Popen([sys.executable, example, bundle, header, data, output]) as process:
        while not output.exists() and process.poll() is None:
            time.sleep(0.01)
        with data.open("ab", buffering=0) as camera:
            for start in range(1000, len(content), 50_001):
                camera.write(content[start : start + 50_001])
                time.sleep(0.02)
    assert_array_equal(
        np.fromfile(output, np.uint8), Classifier.load(bundle).predict(hsi=cube).labels.ravel()
    )


def test_a_second_thread_is_refused_and_no_row_is_lost(default_model):
    arrays, classifier = simulate((40, 50)).sensors, Classifier.load(default_model.bundle)
    stream, refusals = classifier.stream(), []

    class Interrupted:
        """Lines, during whose reading another thread pushes."""

        def __array__(self, dtype=None, copy=None):
            with ThreadPoolExecutor() as pool:
                refusals.append(pool.submit(stream.push, **arrays).exception())
            return arrays["hsi"]

    parts = stream.push(hsi=Interrupted(), lidar=arrays["lidar"]), stream.finish()
    assert isinstance(refusals[0], RsdeployError)
    assert "Another thread" in str(refusals[0])
    assert (np.vstack([part.labels for part in parts]) == classifier.predict(**arrays).labels).all()
