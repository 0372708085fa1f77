import json

import numpy as np
import pytest
import rasterio
import torch

import rsdeploy
from rsdeploy.labels import LabelRaster
from rsdeploy.scene_statistics import labelled_areas
from rsdeploy_runtime.core import Window
from rsdeploy_runtime.io import RasterSource
from tests.simulated import CRS, TRANSFORM, read_band, simulate, write_raster


@pytest.fixture
def small(tmp_path):
    scene = simulate((40, 50))
    labels = write_raster(tmp_path / "labels.tif", scene.some_labels(0.3))
    return {**scene.write(tmp_path), "labels": labels, "epochs": 1}


def test_a_run_holds_settings_metrics_and_no_pickle(default_model):
    names = {path.name for path in default_model.run.iterdir()}
    assert names == {
        "settings.json",
        "metrics.json",
        *(f"{n}.safetensors" for n in ("weights", "samples", "labels")),
    }
    metrics = json.loads((default_model.run / "metrics.json").read_text())
    labelled = (read_band(default_model.labels) > 0).sum()
    assert metrics["labelled_pixels"] == metrics["training_pixels"] == labelled
    assert metrics["validation"]["pixels"] == labelled
    assert metrics["calibrated"]


def test_the_seed_alone_decides_the_weights(small, tmp_path):
    truth = write_raster(tmp_path / "truth.tif", simulate((40, 50)).truth)
    state = torch.get_rng_state()
    runs = {"a": {"seed": 3}, "b": {"seed": 3, "test_labels": truth}, "c": {"seed": 4}}
    metrics = {name: rsdeploy.train(**small, output=tmp_path / name, **runs[name]) for name in runs}
    a, b, c = ((tmp_path / name / "weights.safetensors").read_bytes() for name in runs)
    assert a == b != c
    assert metrics["b"]["test"]["pixels"] == 2000
    assert torch.equal(state, torch.get_rng_state())


def test_a_run_records_the_epochs_that_ran(small, tmp_path):
    config = tmp_path / "config.toml"
    config.write_text("updates = 20\npreferred_epochs = 0")
    metrics = rsdeploy.train(**small | {"epochs": None}, config=config, output=tmp_path / "run")
    record = json.loads((tmp_path / "run/settings.json").read_text())["training"]
    assert record["epochs"] == metrics["epochs"] > 1
    assert 20 <= record["updates"] < 20 + record["updates"] / record["epochs"]


def test_train_ends_with_confusions_and_classes_that_need_labels(cli, tmp_path):
    scene = simulate((64, 64), ["lidar"])
    labels = scene.some_labels(0.05)
    labels[(labels == 1) & (np.random.default_rng(1).random(labels.shape) < 0.4)] = 3
    labels[labels == 9] = 0
    labels.flat[np.flatnonzero(scene.truth == 9)[[0, -1]]] = 9
    write_raster(tmp_path / "labels.tif", labels)
    finished = cli("train", scene.write(tmp_path), {"labels": "labels.tif", "epochs": 1}, "-o", "r")
    assert "class 3 for class 1" in finished.stdout
    assert "Too few groups of labels for class 9, which widens" in finished.stdout


def test_a_huge_scene_is_read_only_around_its_labels(tmp_path, monkeypatch):
    scene, side, corner = simulate((64, 64), ["lidar"]), 12_000, Window(7000, 9000, 7064, 9064)
    profile = {"crs": CRS, "transform": TRANSFORM, "tiled": True, "sparse_ok": True}
    for name, bands in {"lidar": scene.sensors["lidar"], "labels": scene.truth[None]}.items():
        shape = {"width": side, "height": side, "count": len(bands), "dtype": bands.dtype}
        with rasterio.open(tmp_path / f"{name}.tif", "w", nodata=0, **shape, **profile) as dataset:
            dataset.write(bands, window=corner.ranges)
    areas, read = [], RasterSource.read

    def counting(source, window, buffer):
        areas.append(window.area * source.name.endswith("lidar.tif"))
        return read(source, window, buffer)

    monkeypatch.setattr(RasterSource, "read", counting)
    paths = {name: tmp_path / f"{name}.tif" for name in ("lidar", "labels")}
    metrics = rsdeploy.train(**paths, output=tmp_path / "run", epochs=8)
    assert metrics["validation"]["overall_accuracy"] > 0.7
    assert sum(areas) < side**2 / 100


def test_too_many_labels_are_thinned_but_a_rare_class_is_kept(tmp_path):
    labels = np.ones((640, 640), np.uint8)
    labels[600, 333] = 2
    raster = LabelRaster(RasterSource(write_raster(tmp_path / "labels.tif", labels)))
    found, counts = labelled_areas([raster], 32, 4, 20_000, np.random.default_rng(0))
    areas = [area.window for area in found]
    assert counts == {1: labels.size - 1, 2: 1}
    assert 20_000 <= sum(area.grown(4).area for area in areas) < 24_000
    assert any((labels[area.slices] == 2).any() for area in areas)


def test_odd_classes_and_bands_reach_the_map(tmp_path):
    scene = simulate((40, 50), ["hsi"])
    scene.sensors["hsi"][4] = 17
    numbers = np.where(scene.truth > 2, 700, 0).astype(np.uint16)
    labels = write_raster(tmp_path / "labels.tif", numbers, nodata=9)
    table = tmp_path / "classes.csv"
    table.write_text('\ufeffID,Name,Color\r\n700,"forêt, dense",#102030\r\n', encoding="utf-8")
    paths, run, bundle = scene.write(tmp_path), tmp_path / "run", tmp_path / "bundle"
    rsdeploy.train(**paths, labels=labels, classes=table, output=run, epochs=15)
    rsdeploy.export(run, output=bundle)
    rsdeploy.predict(bundle, **paths, output=tmp_path / "map.tif")
    scores = rsdeploy.evaluate(tmp_path / "map.tif", labels=labels)
    assert [(c["id"], c["name"]) for c in scores["classes"]] == [
        (0, "class 0"),
        (700, "forêt, dense"),
    ]
    assert scores["overall_accuracy"] > 0.9
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert (dataset.nodata, dataset.colormap(1)[700]) == (65535, (16, 32, 48, 255))


def test_a_class_that_lies_only_on_nodata_is_reported(tmp_path):
    lidar = write_raster(tmp_path / "lidar.tif", np.float32([[[0, np.nan, 5], [0, 5, 5]]]))
    labels = write_raster(tmp_path / "labels.tif", np.uint8([[1, 7, 0], [0, 0, 2]]))
    metrics = rsdeploy.train(lidar=lidar, labels=labels, output=tmp_path / "run", epochs=1)
    assert metrics["classes_without_data"] == [7]


def test_a_scene_of_a_few_pixels_trains(tmp_path):
    lidar = write_raster(tmp_path / "lidar.tif", np.float32([[[0, 0, 5], [0, 5, 5]]]))
    labels = write_raster(tmp_path / "labels.tif", np.uint8([[1, 0, 0], [0, 0, 2]]))
    metrics = rsdeploy.train(lidar=lidar, labels=labels, output=tmp_path / "run", epochs=2)
    assert np.isfinite(metrics["loss"])
    assert metrics["validation"] is None
    rsdeploy.export(tmp_path / "run", output=tmp_path / "bundle")
    report = rsdeploy.predict(tmp_path / "bundle", lidar=lidar, output=tmp_path / "map.tif")
    assert metrics["calibrated"] is report["calibrated"] is False


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_training_on_a_gpu(default_model, tmp_path):
    options = {"labels": default_model.labels, "epochs": 6, "device": "cuda"}
    metrics = rsdeploy.train(**default_model.scene, output=tmp_path / "run", **options)
    assert metrics["validation"]["overall_accuracy"] > 0.8
    assert rsdeploy.export(tmp_path / "run", output=tmp_path / "bundle")["binary_share"] > 0.8
