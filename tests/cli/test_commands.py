"""The command line, each time in a process of its own."""

import json
import re

import numpy as np
import pytest

import rsdeploy
from rsdeploy.cli import build_app
from rsdeploy.commands.bench_agreement import simulate_scene
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.core import UnavailableError
from rsdeploy_runtime.model import Bundle
from tests.simulated import read_band, simulate

TRAINING_ONLY = ("torch", "onnx", "onnxscript", "scipy", "safetensors", "tensorly", "PIL")


def test_the_device_commands_need_no_training_package(default_model, cli, tmp_path):
    def run(*arguments):
        finished = cli(*arguments, without=TRAINING_ONLY)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout

    bundle, scene, labels = default_model.bundle, default_model.scene, default_model.labels
    assert "predict" in run("--help")
    assert "--precision" in run("train", "--help")
    assert "native back end" in run("predict", bundle, scene, "-o", "map.tif", "--report", "r.json")
    run("predict", bundle, scene, "-o", "other.tif", "--backend", "onnxruntime")
    assert (read_band(tmp_path / "map.tif") == read_band(tmp_path / "other.tif")).mean() >= 0.999

    scores = json.loads(run("evaluate", "map.tif", "--labels", labels, "--json"))
    assert scores["overall_accuracy"] > 0.9
    assert f"{scores['overall_accuracy']:.2%}" in run("evaluate", "map.tif", "--labels", labels)
    assert "5,888" in run("inspect", bundle)
    assert "96 rows x 112 columns" in run("inspect", "map.tif")
    assert json.loads(run("inspect", scene["hsi"], "--json"))["bands"] == 24

    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["backend"], report["pixels"]) == ("native", 96 * 112)
    assert report["pixels_per_second"] == pytest.approx(report["pixels"] / report["seconds"])
    assert report["peak_memory_bytes"] > 10_000_000
    assert {"read", "segments", "cnn", "write"} <= set(report["stage_seconds"])
    for key in ("macs_per_pixel", "bops_per_pixel", "weight_bytes"):
        assert report[key] == sum(
            report["costs"][kind][key] for kind in ("binary", "integer", "float", "fixed")
        )


def test_the_default_model_needs_no_onnx_runtime_and_nothing_falls_back(default_model, cli):
    predict = ("predict", default_model.bundle, default_model.scene, "-o")
    assert cli(*predict, "a.tif", without=["onnxruntime"]).returncode == 0
    refused = cli(*predict, "b.tif", "--backend", "onnxruntime", without=["onnxruntime"])
    assert refused.returncode == 1
    assert refused.stderr.endswith("pip install --force-reinstall --no-deps onnxruntime\n")


def test_a_plain_predict_loads_nothing_for_labels_reports_or_clusters(default_model, cli):
    unneeded = [f"rsdeploy.{name}" for name in ("checking", "labels", "maps", "mapping.cluster")]
    predict = ("predict", default_model.bundle, default_model.scene, "-o", "map.tif")
    finished = cli(*predict, "--report", "r.json", without=[*unneeded, "jinja2", "rich"])
    assert finished.returncode == 0, finished.stderr


def test_training_without_its_extra_gives_the_install_command(default_model, cli):
    arguments = ("train", default_model.scene, "--labels", default_model.labels, "-o", "run")
    refused = cli(*arguments, without=["torch"])
    assert refused.returncode == 1
    (line,) = refused.stderr.splitlines()
    assert line.startswith("Error: torch is not installed")
    assert line.endswith('"rsdeploy[train]" --extra-index-url https://download.pytorch.org/whl/cpu')


def test_a_failure_in_mid_stream_is_one_line(default_model, cli, tmp_path):
    scene = simulate((300, 300)).write(tmp_path, tiled=True, compress="deflate")
    content = scene["hsi"].read_bytes()
    scene["hsi"].write_bytes(content[:-500_000] + bytes(500_000))
    (line,) = cli("predict", default_model.bundle, scene, "-o", "map.tif").stderr.splitlines()
    assert line.startswith(f"Error: Cannot read {scene['hsi']}")


@pytest.mark.parametrize("share", [0.1, 0.4, 0.6, 0.8, 0.95, 0.999])
def test_a_full_disk_leaves_no_map(default_model, cli, tmp_path, share):
    rsdeploy.predict(default_model.bundle, **default_model.scene, output=tmp_path / "whole.tif")
    size = int(share * (tmp_path / "whole.tif").stat().st_size)
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"
    refused = cli(
        "predict", default_model.bundle, default_model.scene, "-o", "new/map.tif", prelude=limit
    )
    assert refused.returncode == 1
    assert refused.stderr.splitlines()[-1].startswith("Error: Cannot write")
    assert not (tmp_path / "new").exists()


def test_bench_measures_each_back_end(default_model, cli):
    finished = cli("bench", default_model.bundle, default_model.scene, "--verify", "--json")
    results = json.loads(finished.stdout)
    assert (results["agreement"]["onnxruntime"] >= 0.999, finished.returncode) == (True, 0)
    assert set(results["backends"]) == {"native", "onnxruntime"}
    for run in results["backends"].values():
        assert 0 < run["latency_seconds"]["p50"] <= run["latency_seconds"]["p99"]
        assert run["pixels"] == 96 * 112
        assert run["stage_seconds"]["cnn"] > 0
    assert results["bops_per_pixel"] > 0
    assert set(results["unavailable"]) == {"cuda", "tensorrt"}


def test_bench_fails_if_a_back_end_gives_another_map(default_model, monkeypatch, capsys):
    def measure(bundle, backend, scene, threads, keep):
        if backend in ("cuda", "tensorrt"):
            raise UnavailableError("No GPU.")
        classifier = Classifier.load(bundle)
        labels = classifier.predict(sensor=simulate_scene(Bundle.open(bundle).manifest)).labels
        assert {*labels.flat} == {classifier.nodata, *classifier.classes}
        labels[:2] += backend == "onnxruntime"
        np.save(keep, labels)
        speed = dict.fromkeys(("threads", "pixels", "pixels_per_second", "peak_memory_bytes"), 1)
        return speed | {"latency_seconds": {}, "stage_seconds": {backend: 1}}

    monkeypatch.setattr("rsdeploy.commands.bench.measure_apart", measure)
    with pytest.raises(SystemExit, match="on onnxruntime, the map of"):
        build_app()(["bench", str(default_model.bundle), "--verify"], standalone_mode=False)
    assert re.search(r"Agreement with native\W+99\.6", capsys.readouterr().out)
