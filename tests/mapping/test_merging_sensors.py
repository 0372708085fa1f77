"""One map of lines whose sensors have holes, lie under flagged cloud, or are not there at all."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from rasterio.transform import Affine

import rsdeploy
from rsdeploy import RsdeployWarning
from rsdeploy_runtime.model import Bundle
from tests.mapping.test_merging import COUNTS, predict, write_scene
from tests.mapping.test_ordinary_scenes import name_bands
from tests.simulated import TRANSFORM, read_band, write_raster

SHAPE = 140, 250
LINES = {"a": np.s_[..., :150], "b": np.s_[..., 101:]}


@pytest.fixture
def scene(cloudy):
    return cloudy.scene(SHAPE, 1)


def write_lines(folder, sensors):
    for name, part in LINES.items():
        place = TRANSFORM * Affine.translation(part[1].start or 0, 0)
        folders = write_scene(folder, name, {s: bands[part] for s, bands in sensors.items()}, place)
    return folders


@pytest.mark.parametrize("given", [["sar"], ["hsi", "lidar", "sar"]])
def test_lines_with_holes_give_the_whole_scenes_map(cloudy, scene, tmp_path, given):
    scene.sensors["hsi"][:, :60], scene.sensors["sar"][:, 40:90] = np.nan, np.nan
    scene.sensors = {name: scene.sensors[name] for name in given}
    whole = predict(cloudy.bundle, tmp_path, **scene.write(tmp_path / "whole"))
    lines = write_lines(tmp_path, scene.sensors)
    merged = predict(cloudy.bundle, tmp_path, **lines, report=tmp_path / "report.html")
    assert (merged.map == whole.map).mean() > 0.995
    assert [merged.report[key] for key in COUNTS] == [whole.report[key] for key in COUNTS]
    assert merged.report["no_data_pixels"] == SHAPE[1] * (20 if "hsi" in given else 50)
    assert "no class: no data, too few sensors" in (tmp_path / "report.html").read_text()


def test_a_line_without_a_sensors_file_is_mapped_from_the_rest(cloudy, scene, tmp_path, cli):
    lines = write_lines(tmp_path, scene.sensors)
    (lines["sar"] / "b.tif").rename(lines["sar"] / "B2.tif")
    with pytest.warns(RsdeployWarning, match="pair with no scene, such as B2"):
        misnamed = rsdeploy.predict(cloudy.bundle, **lines, output=tmp_path / "part.tif")
    assert "has no file named b" in misnamed["failed"]["b"]
    (lines["sar"] / "B2.tif").unlink()
    done = cli("predict", cloudy.bundle, lines, "-o", "map.tif", "--report", "report.json")
    assert done.returncode == 0
    assert done.stderr.count("b has no file in --sar") == 1
    assert json.loads((tmp_path / "report.json").read_text())["no_data_pixels"] == 0
    assert (read_band(tmp_path / "map.tif") == scene.truth).mean() > 0.85


def test_flagged_cloud_is_filled_by_another_date_or_by_radar(cloudy, scene, tmp_path, cli):
    flags = {date: np.full(SHAPE, 4, np.uint8) for date in ("may", "june")}
    flags["may"][:80], flags["june"][50:110] = 9, 9
    # A quality band is told from the model's bands by their names.
    bundle, names = (
        shutil.copytree(cloudy.bundle, tmp_path / "bundle"),
        [f"c{n}" for n in range(24)],
    )
    opened = Bundle.open(bundle)
    sensors = opened.manifest.sensors
    opened.saved(sensors=sensors | {"hsi": replace(sensors["hsi"], names=names)})
    dates = []
    for date, classes in flags.items():
        bands = np.where(classes == 9, np.float32(9000), scene.sensors["hsi"])
        path = write_raster(tmp_path / f"{date}.tif", np.concatenate([bands, classes[None]]))
        name_bands(path, [*names, "SCL"])
        dates += ["--hsi", path]
    others = {
        name: write_raster(tmp_path / f"{name}.tif", scene.sensors[name])
        for name in ("lidar", "sar")
    }
    done = cli("predict", bundle, *dates, "--lidar", others["lidar"], "-o", "optics.tif")
    assert "7,500 pixels have no class: flagged as cloud" in done.stdout, done.stderr
    optics, is_hidden = read_band(tmp_path / "optics.tif"), (flags["may"] & flags["june"]) == 9
    assert_array_equal(optics == 0, is_hidden)
    assert (optics == scene.truth)[~is_hidden].mean() > 0.85
    report = rsdeploy.predict(bundle, hsi=dates[1::2], **others, output=tmp_path / "all.tif")
    assert (report["scenes"], report["cloud_pixels"], report["no_data_pixels"]) == (2, 0, 0)
    assert (read_band(tmp_path / "all.tif") == scene.truth)[is_hidden].mean() > 0.85
