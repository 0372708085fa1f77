"""One model maps a pixel from whichever sensors it has there, if those are enough."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rsdeploy
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.core import InputError
from rsdeploy_runtime.model import open_session
from tests.simulated import read_band, simulate, write_raster

SHAPE = 150, 140
CLOUD, NO_RADAR, NEITHER = np.s_[..., :50, :], np.s_[..., 100:, :70], np.s_[..., 60:90, 90:]


@pytest.fixture
def holed(cloudy):
    scene = cloudy.scene(SHAPE, 1)
    for name, hole in (("hsi", CLOUD), ("sar", NO_RADAR), ("hsi", NEITHER), ("sar", NEITHER)):
        scene.sensors[name][hole] = np.nan
    return scene


def test_training_states_each_set_and_uses_the_labels_under_the_cloud(cloudy):
    metrics = json.loads((cloudy.run / "metrics.json").read_text())
    assert metrics["training_pixels"] == metrics["labelled_pixels"]
    sets = {" ".join(entry["sensors"]): entry for entry in metrics["sensor_sets"]}
    assert sets.keys() == {"hsi", "lidar", "sar", "hsi lidar", "hsi sar", "lidar sar"}
    assert [name for name, entry in sets.items() if not entry["gets_class"]] == ["lidar"]
    assert sets["lidar"]["accuracy"] < 0.5 < 0.85 < sets["sar"]["accuracy"]


def test_holes_are_filled_where_the_other_sensors_are_enough(cloudy, holed):
    result = Classifier.load(cloudy.bundle).predict(**holed.sensors)
    is_right = result.labels == holed.truth
    for hole in (CLOUD, NO_RADAR):
        assert is_right[hole].mean() > 0.85
        assert result.confidence[hole].mean() == pytest.approx(is_right[hole].mean(), abs=0.08)
    assert not result.labels[NEITHER].any()
    assert not result.confidence[NEITHER].any()


def test_every_way_to_run_gives_the_same_map(cloudy, holed):
    native = Classifier.load(cloudy.bundle, backend="native")
    expected = native.predict(**holed.sensors)
    assert_array_equal(native.predict(**holed.sensors, tile=1, threads=2).labels, expected.labels)
    cells = Classifier.load(cloudy.bundle, backend="onnxruntime").predict(**holed.sensors)
    feeds = {name: bands[None] for name, bands in holed.sensors.items()}
    (labels,), (chances,) = open_session((cloudy.bundle / "model.onnx").read_bytes()).run(
        None, feeds
    )
    for said, confidence in ((cells.labels, cells.confidence), (labels, chances.max(axis=0))):
        assert (said == expected.labels).mean() >= 0.999
        assert np.isclose(confidence, expected.confidence, atol=1e-3).mean() >= 0.99


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
@pytest.mark.parametrize("given", [["sar"], ["hsi", "lidar"]])
def test_a_sensor_that_is_left_off_is_one_without_data(cloudy, backend, given, tmp_path):
    scene, classifier = cloudy.scene(SHAPE, 2), Classifier.load(cloudy.bundle, backend=backend)
    classifier.predict(**scene.sensors)  # Nothing of an earlier scene may stay in its buffers.
    scene.sensors, every = {name: scene.sensors[name] for name in given}, scene.sensors
    left_off = classifier.predict(**scene.sensors)
    blank = {name: np.full_like(bands, np.nan) for name, bands in every.items()} | scene.sensors
    expected = classifier.predict(**blank)
    assert (expected.labels == scene.truth).mean() > 0.85
    assert_array_equal(left_off.labels, expected.labels)
    assert_allclose(left_off.confidence, expected.confidence)
    stream = classifier.stream()
    assert_array_equal(
        np.vstack([stream.push(**scene.sensors).labels, stream.finish().labels]), expected.labels
    )
    output = tmp_path / "map.tif"
    rsdeploy.predict(cloudy.bundle, **scene.write(tmp_path), output=output, backend=backend)
    assert_array_equal(read_band(output), expected.labels)


def test_too_few_sensors_are_refused_with_what_to_add(cloudy, cli, tmp_path):
    paths = cloudy.scene((20, 20), 0).write(tmp_path)
    done = cli("predict", cloudy.bundle, "--lidar", paths["lidar"], "-o", "map.tif")
    assert done.returncode == 1
    assert "With only lidar" in done.stderr
    assert "Add --hsi" in done.stderr or "Add --sar" in done.stderr
    with pytest.raises(InputError, match="trained without"):
        rsdeploy.predict(
            cloudy.bundle,
            sar=paths["sar"],
            sensor={"heat": paths["lidar"]},
            output=tmp_path / "map.tif",
        )


def test_many_dates_train_though_no_pixel_has_them_all(tmp_path):
    scene, stripes = simulate((64, 80), ["sar"]), np.arange(80) // 16
    paths = {}
    for date in range(5):
        bands = np.log(scene.sensors["sar"]) + np.random.default_rng(date).normal(
            0, 0.3, (2, 64, 80)
        )
        bands[..., stripes == date] = np.nan
        paths[f"date{date}"] = write_raster(tmp_path / f"{date}.tif", np.float32(bands))
    labels = write_raster(tmp_path / "labels.tif", scene.some_labels(0.03))
    rsdeploy.map(sensor=paths, labels=labels, epochs=50, output=tmp_path / "result")
    assert (read_band(tmp_path / "result/map.tif") == scene.truth).mean() > 0.85
