"""Bad input gets one line that names the file and the fix, and leaves nothing behind."""

import json
import shutil
import sys

import numpy as np
import pytest
import rasterio
import torch
from rasterio.transform import Affine

from rsdeploy.cli import main
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import Sensor, sensor_inputs
from rsdeploy_runtime.io import open_scene
from tests.simulated import simulate, write_raster

PREDICT = "predict bundle --hsi hsi.tif --lidar lidar.tif -o out.tif"
TRAIN = "train --hsi hsi.tif --labels labels.tif -o out"
EXPORT = "export run -o out"
EVALUATE = "evaluate map.tif --labels labels.tif"


@pytest.fixture
def refusal(default_model, tmp_path, monkeypatch, capsys):
    """Lay out good inputs. The result runs a command that must fail, and gives its message."""
    shutil.copytree(default_model.run.parent, tmp_path, dirs_exist_ok=True)
    write_raster(tmp_path / "map.tif", simulate().truth)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")

    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def run(command):
        before = files()
        memory = ["--max-memory", "64GB"] if command.startswith("predict") else []
        monkeypatch.setattr(sys, "argv", ["rsdeploy", *command.split(), *memory])
        with pytest.raises(SystemExit) as stop:
            main()
        assert stop.value.code == 1
        assert files() == before
        (line,) = [line for line in capsys.readouterr().err.splitlines() if not line.endswith("%")]
        return line

    return run


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (
            PREDICT.replace("hsi.tif", "lidar.tif"),
            "lidar.tif has 2 bands, but the bundle bundle needs 24",
        ),
        (PREDICT.replace("--lidar lidar.tif", ""), "Add --lidar"),
        (PREDICT + " --sar lidar.tif", "Leave out --sar"),
        ("predict bundle -o out.tif", "at least one of --hsi"),
        (PREDICT.replace("hsi.tif", "gone.tif"), "gone.tif does not exist"),
        (PREDICT.replace("hsi.tif", "run/metrics.json"), "Cannot read run/metrics.json"),
        (PREDICT.replace("bundle", "run"), "run is not a bundle"),
        (PREDICT.replace("out.tif", "map.tif"), "--overwrite"),
        (PREDICT.replace("out.tif", "hsi.tif --overwrite"), "would replace an input"),
        (PREDICT.replace("out.tif", "bundle/manifest.json --overwrite"), "would replace an input"),
        (PREDICT.replace("out.tif", "hsi.tif/map.tif"), "Cannot write hsi.tif/map.tif"),
        pytest.param(PREDICT.replace("out", "x" * 300), "too long", id="long name"),
        (PREDICT + " --confidence out.tif", "two outputs"),
        (PREDICT + " --report r.txt", ".json"),
        (PREDICT + " --backend abacus", "auto, native, onnxruntime"),
        (PREDICT + " --threads 0", "--threads is 0"),
        (PREDICT + " --min-confidence 80", "from 0 to 1"),
        (PREDICT + " --mask map.tif", "Add --adaptation"),
        (PREDICT + " --report run/metrics.json", "--overwrite"),
        (EXPORT + " --half", "--format tensorrt"),
        (TRAIN + " --split half", "random:0.1"),
        ("adapt --hsi hsi.tif --mask map.tif -o a.tif", "0 in the light"),
        ("adapt --hsi hsi.tif -o hsi.tif --overwrite", "would replace an input"),
        (TRAIN.replace("train", "propagate") + " --epsilon 1", "between 0 and 1"),
        (TRAIN + " --precision 8w8a", "32w32a, 1w32a, 32w1a, 1w1a"),
        (TRAIN + " --epochs 0", "--epochs is 0"),
        (TRAIN + " --classes hsi.tif", "hsi.tif"),
        (TRAIN.replace("labels.tif", "hsi.tif"), "hsi.tif has 24 bands"),
        (TRAIN.replace("out", ". --overwrite"), "would replace an input"),
        (TRAIN.replace("out", "bundle --overwrite"), "holds manifest.json"),
        (EXPORT.replace("run", "bundle"), "bundle is not a run"),
        (EXPORT.replace("out", "run --overwrite"), "would replace an input"),
        ("inspect gone", "gone does not exist"),
    ],
)
def test_a_wrong_command(refusal, command, words):
    assert words in refusal(command)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_without_a_gpu(refusal):
    assert "--device cpu" in refusal(TRAIN + " --device cuda")


@pytest.mark.parametrize("command", [TRAIN, EVALUATE])
@pytest.mark.parametrize(
    ("labels", "profile", "words"),
    [
        (np.ones((96, 100), np.uint8), {"transform": None}, "has 96 rows and 100 columns"),
        (np.zeros((96, 112), np.uint8), {}, "labels.tif has no labelled pixel"),
        (np.full((96, 112), 1.5), {}, "labels.tif holds 1.5"),
        (np.full((96, 112), -7, np.int16), {}, "declare it as the file's nodata value"),
        (np.ones((96, 112), np.uint8), {"crs": "EPSG:32617"}, "its coordinate system"),
        (np.ones((96, 112), np.uint8), {"transform": Affine.scale(2, -2)}, "no labelled pixel"),
    ],
)
def test_bad_labels(refusal, tmp_path, command, labels, profile, words):
    write_raster(tmp_path / "labels.tif", labels, **profile)
    assert words in refusal(command)


def test_labels_of_one_class(refusal, tmp_path):
    write_raster(tmp_path / "labels.tif", np.full((96, 112), 3, np.uint8))
    assert "labels.tif has only class 3" in refusal(TRAIN)


def test_a_value_that_is_no_measurement(refusal, tmp_path):
    heights = simulate().sensors["lidar"]
    heights[0, :5] = 1e25
    write_raster(tmp_path / "hsi.tif", heights)
    assert "hsi.tif holds 1e+25" in refusal(TRAIN)


def test_overwrite_spares_other_files_deep_in_a_bundle(refusal, tmp_path):
    (tmp_path / "bundle/stages/notes.txt").write_text("mine")
    assert "holds stages/notes.txt" in refusal("export run -o bundle --overwrite")


def test_a_scene_without_data(refusal, tmp_path):
    write_raster(tmp_path / "hsi.tif", np.full((3, 96, 112), np.nan, np.float32))
    assert "no pixel of hsi.tif has data" in refusal(TRAIN)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("bundle/stages/cnn.onnx", PREDICT),
        ("bundle/manifest.json", PREDICT),
        ("run/weights.safetensors", EXPORT),
        ("run/samples.safetensors", EXPORT),
        ("run/settings.json", EXPORT),
    ],
)
def test_a_cut_or_missing_file(refusal, tmp_path, name, command):
    path = tmp_path / name
    path.write_bytes(path.read_bytes()[:-9])
    assert "damaged" in refusal(command)
    assert path.name in refusal(command)
    path.unlink()
    assert path.name in refusal(command)


def test_a_changed_manifest(refusal, tmp_path):
    path = tmp_path / "bundle/manifest.json"
    path.write_text(path.read_text().replace('"id": 9', '"id": 8'))
    assert "manifest.json does not match its checksum" in refusal(PREDICT)


@pytest.mark.parametrize(
    ("name", "command"), [("bundle/manifest.json", PREDICT), ("run/settings.json", EXPORT)]
)
def test_a_newer_format(refusal, tmp_path, name, command):
    path = tmp_path / name
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 99}))
    assert "format version 99" in refusal(command)
    assert "Upgrade" in refusal(command)


def test_bands_in_another_unit(tmp_path):
    path = write_raster(tmp_path / "lidar.tif", np.ones((2, 4, 4), np.int16))
    with rasterio.open(path, "r+") as dataset:
        dataset.units = ["Metres", "count"]
    with open_scene(sensor_inputs(lidar=path)) as scene:
        scene.matched({"lidar": Sensor(2, units=["m", None])}, "it")
        with pytest.raises(RsdeployError, match="is in Metres, but it needs ft"):
            scene.matched({"lidar": Sensor(2, units=["ft", None])}, "it")
