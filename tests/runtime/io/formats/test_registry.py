"""A format that the product does not know, and a sensor with a name of its own, end to end."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rsdeploy
from rsdeploy import RsdeployError
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.core import Grid, Samples, Sensor, Source
from rsdeploy_runtime.io.formats import registry
from tests.simulated import read_band, simulate, write_raster


class TextGrid(Source):
    """One band, as lines of numbers."""

    def __init__(self, path, hints):
        self._values = np.loadtxt(path.file, np.float32)
        self.name, self.files = str(path), (path.file,)
        self.grid, self.sensor = Grid(self._values.shape), Sensor(1)
        self.block, self.pixel_bytes = (16, self.grid.shape[1]), 4

    def read(self, window, buffer):
        return Samples.plain(self._values[window.slices].reshape(1, -1).copy())


def test_a_new_format_as_a_fourth_named_sensor(tmp_path, monkeypatch, cli):
    # The three usual sensors show only noise, so a right map must come from the fourth.
    scene = simulate(sensors=("hsi", "lidar", "sar"))
    scene.sensors = simulate(sensors=("hsi", "lidar", "sar"), seed=1, noise=30).sensors
    heat = 10.0 * scene.truth + np.random.default_rng(0).normal(size=scene.truth.shape)
    np.savetxt(tmp_path / "heat.degrees", heat := heat.astype(np.float32))
    paths = scene.write(tmp_path) | {"sensor": {"Thermal": tmp_path / "heat.degrees"}}
    labels = write_raster(tmp_path / "labels.tif", scene.some_labels())
    run, bundle, made = (tmp_path / name for name in ("run", "bundle", "map.tif"))
    with pytest.raises(RsdeployError, match=r"Cannot read .*heat\.degrees"):
        rsdeploy.train(**paths, labels=labels, output=run)

    formats = [*registry.FORMATS, registry.Format((".degrees",), TextGrid)]
    monkeypatch.setattr(registry, "FORMATS", formats)
    rsdeploy.train(**paths, labels=labels, epochs=15, output=run)
    rsdeploy.export(run, output=bundle)
    rsdeploy.predict(bundle, **paths, output=made)
    assert (read_band(made) == scene.truth).mean() > 0.85

    manifest = json.loads((bundle / "manifest.json").read_text())
    assert list(manifest["sensors"]) == ["hsi", "lidar", "sar", "thermal"]
    assert (manifest["format_version"], manifest["sensors"]["thermal"]["kind"]) == (7, "other")
    classifier = Classifier.load(bundle)
    result = classifier.predict(**scene.sensors, sensor={"thermal": heat[None]})
    assert_array_equal(result.labels, read_band(made))
    with pytest.raises(RsdeployError, match=r'Add `sensor={"thermal": \.\.\.}`') as refusal:
        classifier.predict(**scene.sensors)
    assert "--" not in str(refusal.value)

    del paths["sensor"]
    assert "Add --sensor thermal=PATH" in cli("predict", bundle, paths, "-o", "a.tif").stderr
    write_raster(tmp_path / "heat.tif", heat)
    said = cli("predict", bundle, paths, "--sensor", "thermal=heat.tif", "-o", "a.tif").stderr
    assert [line for line in said.splitlines() if not line.endswith("%")] == []  # But progress.
    assert_array_equal(read_band(tmp_path / "a.tif"), read_band(made))
