"""The whole `predict` command, from start-up to closed file, beside its peers."""

import json
import shutil
import time

import pytest
import torch
from torch import nn

import rsdeploy
from bench.conftest import SIDE, peer
from bench.runs import run_timed
from bench.scenes import muufl, write_mirrored
from rsdeploy_export import BinaryBlock, export_module

MEGAPIXELS = SIDE**2 / 1e6


@pytest.fixture
def stacked(work):
    """The 66 bands in one file, as the peers take them."""
    parts = [muufl("hsi"), muufl("lidar")]
    return lambda side=SIDE: write_mirrored(work / f"stacked-{side}.tif", parts, (side, side))


def test_the_stages(race, figure, predict, bundle, scene, labels, tmp_path):
    rsdeploy.predict(bundle(), **scene((100, 100)), output=tmp_path / "small.tif")
    accuracy = rsdeploy.evaluate(tmp_path / "small.tif", labels=labels("test"))["overall_accuracy"]
    figure("Accuracy of the timed bundle", 100 * accuracy, "%", at_least=95)
    (ours,), (peak,) = race(predict(bundle(), scene()))
    figure("`predict`", MEGAPIXELS / ours, "Mpixel/s")
    figure("`predict`, memory", peak / 1e6, "MB", at_most=160)
    stages = json.loads((tmp_path / "report.json").read_text())["stage_seconds"]
    for name, seconds in sorted(stages.items(), key=lambda stage: -stage[1]):
        figure(f"Stage `{name}`", 1e3 * seconds / MEGAPIXELS, "ns a pixel")


def test_400_bands_against_reading(race, figure, predict, bundle, scene):
    paths = scene((2000, SIDE), 400)
    commands = predict(bundle(bands=400), paths), peer("read_bytes", *paths.values())
    (ours, reading), _ = race(*commands, rounds=3)
    figure("400 bands", 2000 * SIDE / ours / 1e6, "Mpixel/s")
    # The model and the start-up take more than twice as long as the read itself.
    figure("400 bands, against a plain read()", reading / ours, "x", at_least=0.24, goal=0.5)


@pytest.mark.parametrize("model", ["iabc", "mgen"])
def test_precomputed_operators(race, figure, predict, bundle, scene, tmp_path, model):
    plain, stored = bundle(model=model), tmp_path / "bundle"
    summary = rsdeploy.export(
        plain.with_name(plain.name.replace("bundle", "run")), **scene(), output=stored
    )
    (with_them, without), _ = race(predict(stored, scene()), predict(plain, scene()))
    figure(f"Precomputed operators, {model}: time", with_them / without, "x", at_most=1.15)
    figure(
        f"Precomputed operators, {model}: size",
        summary["operator_bytes"] / SIDE**2,
        "bytes a pixel",
    )


@pytest.mark.skipif(not shutil.which("otbcli_ImageClassifier"), reason="otb-bin is not installed")
def test_against_orfeo_toolbox(race, figure, predict, bundle, scene, stacked, tmp_path):
    known = muufl("random10_train")[0]
    bands = [*muufl("hsi"), *muufl("lidar")]
    fields = [f"b{index}" for index in range(len(bands))]
    points = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [0, 0]},
            "properties": {
                "class": int(known[place]),
                **{field: float(band[place]) for field, band in zip(fields, bands, strict=True)},
            },
        }
        for place in zip(*known.nonzero(), strict=True)
    ]
    samples, model = tmp_path / "samples.geojson", tmp_path / "model.txt"
    samples.write_text(json.dumps({"type": "FeatureCollection", "features": points}))
    run_timed(
        *("otbcli_TrainVectorClassifier", "-io.vd", samples, "-io.out", model, "-cfield", "class"),
        *("-feat", *fields, "-classifier", "rf", "-classifier.rf.nbtrees", 100),
    )
    output = tmp_path / "otb.tif"
    theirs = run_timed("otbcli_ImageClassifier", "-in", stacked(), "-model", model, "-out", output)
    compare("Orfeo ToolBox's random forest", theirs, race(predict(bundle(), scene())), figure)


def test_against_a_patch_wise_cnn(race, figure, predict, bundle, scene):
    """Its network alone is timed, on 40,000 patches: no start-up, reading or writing."""
    network = nn.Sequential(
        *(nn.Conv2d(66, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)),
        *(nn.Conv2d(32, 64, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)),
        *(nn.Conv2d(64, 128, 1), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(128, 11, 1)),
    ).eval()
    patches = torch.randn(66, 206, 206).unfold(1, 7, 1).unfold(2, 7, 1).permute(1, 2, 0, 3, 4)
    with torch.inference_mode():
        network(patches[0].contiguous())
        start = time.perf_counter()
        for row in patches:
            network(row.contiguous()).argmax(dim=1)
    theirs = {"seconds": (time.perf_counter() - start) * SIDE**2 / 200**2}
    compare("A patch-wise 7 x 7 CNN", theirs, race(predict(bundle(), scene())), figure, 120)


def compare(name, theirs, ours, figure, at_least=None):
    figure(name, MEGAPIXELS / theirs["seconds"], "Mpixel/s")
    if "peak_memory_bytes" in theirs:
        figure(f"{name}, memory", theirs["peak_memory_bytes"] / 1e6, "MB")
    figure(f"{name}, our lead", theirs["seconds"] / ours[0][0], "x", at_least=at_least)


def test_precisions(race, figure, predict, bundle, scene):
    commands = [predict(bundle(precision), scene()) for precision in ("1w1a", "1w32a", "32w32a")]
    (binary, half, floats), _ = race(*commands, rounds=3)
    figure("1w1a against 32w32a", floats / binary, "x", at_least=1.8)
    figure("1w32a against 32w32a", floats / half, "x", at_least=0.95)


def test_a_network_of_binary_blocks(race, figure, predict, scene, tmp_path):
    torch.manual_seed(0)
    blocks = BinaryBlock(66, 32, first=True), BinaryBlock(32, 32, 3), BinaryBlock(32, 64, 3)
    network = nn.Sequential(nn.BatchNorm2d(66), *blocks, nn.Conv2d(64, 11, 3, padding=1))
    sensors = {name: muufl(name) for name in ("hsi", "lidar")}
    export_module(network, **sensors, classes="abcdefghijk", output=tmp_path / "bundle")
    command = predict(tmp_path / "bundle", scene())
    (ours, stock), (peak, _) = race(command, (*command, "--backend", "onnxruntime"), rounds=2)
    figure("`BinaryBlock`s", MEGAPIXELS / ours, "Mpixel/s")
    figure("`BinaryBlock`s, against ONNX Runtime", stock / ours, "x", at_least=8)
    figure("`BinaryBlock`s, memory", peak / 1e6, "MB", at_most=160)


def test_threads(race, figure, predict, bundle, scene):
    commands = [predict(bundle(), scene(), "--threads", count) for count in (2, 1)]
    (two, one), _ = race(*commands, rounds=5)
    # Starting Python and GDAL takes nearly a third of the faster run, on one thread.
    figure("Two threads against one", one / two, "x", at_least=1.4, goal=1.7)


@pytest.mark.parametrize(
    ("name", "layout", "bound"),
    [
        ("Striped", {"tiled": False}, 1.3),
        ("Band-interleaved", {"tiled": False, "interleave": "band"}, 1.6),  # A read for each band.
        ("DEFLATE", {"compress": "deflate"}, 1.2),
        # GDAL reads these as fast as plain tiles, but only plain tiles can go past GDAL.
        ("Striped DEFLATE", {"tiled": False, "compress": "deflate"}, 1.9),
    ],
)
def test_layouts(race, figure, predict, bundle, scene, name, layout, bound):
    scenes = (scene(**layout), scene())
    commands = [predict(bundle(), paths) for paths in scenes]
    commands += [peer("read", *paths.values()) for paths in scenes]
    (other, tiled, reading_other, reading_tiled), _ = race(*commands)
    extra_reading = max(0, reading_other - reading_tiled)
    figure(f"{name}: `predict`", other, "s")
    figure(f"{name}: extra reading", reading_other - reading_tiled, "s")
    ratio = other / (tiled + extra_reading)
    figure(f"{name}: against tiled plus that", ratio, "x", at_most=bound, goal=1)


def test_the_report_agrees_with_the_system(race, figure, predict, bundle, scene, tmp_path):
    (seconds,), (peak,) = race(predict(bundle(), scene()), rounds=1)
    report = json.loads((tmp_path / "report.json").read_text())
    for key, outside in (("seconds", seconds), ("peak_memory_bytes", peak)):
        figure(
            f"Error of the report's `{key}`", 100 * abs(report[key] / outside - 1), "%", at_most=10
        )
