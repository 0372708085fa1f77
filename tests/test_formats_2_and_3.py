"""Runs and bundles of formats 2 and 3, which no release folder holds, give their maps.

They are made here by writing today's files as those formats had them. The layouts below are those
of files that commits 841b528 and a361a1b wrote.
"""

import json
import shutil

import pytest
from numpy.testing import assert_array_equal

from rsdeploy.models import Run
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime import Classifier, RsdeployWarning
from rsdeploy_runtime.core import Scene
from rsdeploy_runtime.model.checksums import signed
from tests.simulated import simulate, write_raster

# What those formats lacked must be left out of the model.
EARLY_SETTINGS = {"integers": False, "outliers": 0, "updates": 20, "missing_sensors": False}
NAMES_IN_2 = {
    "fused_channels": "fused",
    "guide_components": "guides",
    "anchor_links": "links",
    "encoder_widths": "second",
}
SCENE = simulate((70, 90), noise=3)


@pytest.fixture(params=["iabc", "mgen", "thsgr"])
def today(request, made_once):
    def options(folder):
        scene = simulate()
        paths, config = scene.write(folder), folder / "config.json"
        extra = {"iabc": {"stem_head": True}, "mgen": {"projection": "pca"}}
        config.write_text(json.dumps(EARLY_SETTINGS | extra.get(request.param, {})))
        labels = write_raster(folder / "labels.tif", scene.some_labels())
        return {**paths, "labels": labels, "model": request.param, "epochs": 2, "config": config}

    return made_once(f"early-{request.param}", options)


def without_later_keys(sensors):
    for sensor in sensors.values():
        for key in ("kind", "names", "profile", "pixel_size"):
            del sensor[key]


def rewrite_run(folder, version):
    settings = json.loads((folder / "settings.json").read_text())
    without_later_keys(settings["sensors"])
    del settings["sensor_sets"]
    (folder / "labels.safetensors").unlink()
    sizes = {k: v for k, v in settings["architecture"].items() if k not in EARLY_SETTINGS}
    if version == 2:
        sizes["by_noise"] = sizes.pop("projection") == "mnf"
        sizes = {NAMES_IN_2.get(key, key): value for key, value in sizes.items()}
    stored = settings | {"format_version": version, "architecture": sizes}
    (folder / "settings.json").write_text(json.dumps(stored))


def rewrite_bundle(folder, version, operators=None):
    manifest = json.loads((folder / "manifest.json").read_text())
    without_later_keys(manifest["sensors"])
    del manifest["provenance"], manifest["sensor_sets"], manifest["checksums"]["model.onnx"]
    for name in ("model.onnx", "plan.bin"):
        (folder / name).unlink()
    for stage in manifest["stages"]:
        del stage["sensor"]
        for entry in stage["kernels"]:
            for key in ("count", "outliers", "sets"):
                entry.pop(key, None)
            if entry["kernel"] == "max_pool":
                entry |= {"kernel": "max_pool_signs", "size": 2 * entry["reach"] + 1}
    stored = signed(manifest | {"format_version": version, "operators": operators})
    (folder / "manifest.json").write_text(json.dumps(stored))


def assert_same_map(bundle, expected_bundle):
    for backend in ("native", "onnxruntime"):
        found, expected = (
            Classifier.load(each, backend=backend).predict(**SCENE.sensors)
            for each in (bundle, expected_bundle)
        )
        assert len({*expected.labels.flat}) > 1
        assert_array_equal(found.labels, expected.labels)
        assert_array_equal(found.confidence, expected.confidence)


@pytest.mark.parametrize("version", [2, 3])
def test_a_run_has_its_model(today, version, tmp_path):
    run = shutil.copytree(today / "run", tmp_path / "run")
    rewrite_run(run, version)
    found, expected = Run.load(run), Run.load(today / "run")
    assert found.model.sizes == expected.model.sizes
    assert [s.kind for s in found.settings.sensors.values()] == ["spectra", "heights"]
    scene = Scene.from_arrays(SCENE.sensors)
    outputs = (
        TorchRunner(r.model.staged()).outputs(scene, scene.grid.window) for r in (found, expected)
    )
    for old, new in zip(*outputs, strict=True):
        assert_array_equal(old, new)


@pytest.mark.parametrize("version", [2, 3])
def test_a_bundle_gives_its_map(today, version, tmp_path):
    bundle = shutil.copytree(today / "bundle", tmp_path / "bundle")
    rewrite_bundle(bundle, version)
    assert_same_map(bundle, today / "bundle")
    assert Classifier.load(bundle).stream().delay < 128  # So it runs in the engine.


@pytest.mark.parametrize("today", ["mgen"], indirect=True)
def test_operators_with_hashes_of_samples_are_computed_anew(today, tmp_path):
    bundle = shutil.copytree(today / "bundle", tmp_path / "bundle")
    rewrite_bundle(bundle, 2, {"rows": 70, "columns": 90, "stages": ["hsi.segments4"]})
    with pytest.warns(RsdeployWarning, match="computed anew.*export the run with its scene"):
        assert_same_map(bundle, today / "bundle")
