import json
import re
import shutil
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import Scene, Window, parse_size
from rsdeploy_runtime.model import Bundle, StageGraph
from rsdeploy_runtime.pipeline import MB, BundlePipeline, MemoryEstimate, classifying_worker
from rsdeploy_runtime.pipeline.held_blocks import count_blocks_held, most_blocks_held
from rsdeploy_runtime.pipeline.schedule import TileLayout
from tests.simulated import read_band, simulate


@pytest.mark.parametrize(
    ("text", "size"),
    [("512MB", 512 * MB), ("1.5 gb", 1500 * MB), ("256MiB", 2**28), ("2G", 2000 * MB), ("99", 99)],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "lots", "-5MB", "1,5GB"])
def test_what_is_no_size_is_refused(text):
    with pytest.raises(RsdeployError, match="512MB"):
        parse_size(text)


def demand(bundle, shape):
    manifest = Bundle.open(bundle).manifest
    arrays = {
        n: np.broadcast_to(np.int16(0), (s.bands, *shape)) for n, s in manifest.sensors.items()
    }
    graph = StageGraph(manifest.stages)
    return MemoryEstimate(
        Scene.from_arrays(arrays),
        manifest.cell,
        graph.margin,
        {"hsi": 13, "lidar": 3},
        80 * MB,
        15 * MB,
    )


def test_the_plan_does_not_grow_with_the_scene(default_model):
    peaks = []
    for shape in [(3000, 3000), (300_000, 3000), (100_000, 100_000)]:
        needs = demand(default_model.bundle, shape)
        peaks.append(needs.peak_bytes(needs.plan(512 * MB, threads=2)))
    assert peaks[1] - 3 * MB < peaks[0] <= peaks[1] < peaks[2] <= 512 * MB


def test_many_cores_are_used_only_as_far_as_memory_allows(default_model, monkeypatch):
    monkeypatch.setattr("rsdeploy_runtime.pipeline.memory_plan.usable_cores", lambda: 64)
    needs = demand(default_model.bundle, (5000, 5000))
    assert 2 < needs.plan(512 * MB).threads < needs.plan(8000 * MB).threads == 64


def test_costly_reads_get_wider_panels_and_tiles(default_model):
    needs = replace(demand(default_model.bundle, (9000, 9000)), tiles=[(1024, 512), (256, 1024)])
    needs.scene.sources["hsi"].block = 1, 9000
    cheap, costly = (replace(needs, decoding_cost=cost).plan(512 * MB, 2) for cost in (0, 0.03))
    assert cheap.layout.tile == (1024, 512)
    assert cheap.layout.panel < 9000 <= costly.layout.panel
    assert replace(needs, row_cost=1000).plan(512 * MB, 2).layout.tile == (256, 1024)


@pytest.mark.parametrize(("panel", "stored"), [*product((512, 1536, 5120), (1, 48, 512, 5000))])
def test_the_pixels_that_panels_decode(panel, stored):
    scene = Window(0, 0, 10, 5000)
    readable = [each.grown(42) & scene for each in scene.split((10, panel))]
    blocks = [block & scene for each in readable for block in each.lattice((10, stored))]
    layout = TileLayout(scene, 42, (128, 512), panel, {})
    assert layout.decoded_pixels(stored) == sum(block.area for block in blocks)


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_the_least_budget_that_is_named_works_and_gives_the_same_map(
    default_model, cli, tmp_path, backend
):
    scene = simulate((270, 1600), seed=1).write(tmp_path, tiled=True, compress="deflate", zlevel=1)
    predict = ("predict", default_model.bundle, scene, {"backend": backend})
    refused = cli(*predict, "-o", "tight.tif", "--max-memory", "10MB")
    assert refused.returncode == 1
    assert not (tmp_path / "tight.tif").exists()
    least = re.search(r"--max-memory (\d+MB)", refused.stderr)[1]
    tight = cli(*predict, "-o", "tight.tif", "--max-memory", least, "--report", "r.json")
    assert tight.returncode == 0, tight.stderr
    assert json.loads((tmp_path / "r.json").read_text())["peak_memory_bytes"] <= parse_size(least)
    assert cli(*predict, "-o", "roomy.tif").returncode == 0
    assert_array_equal(read_band(tmp_path / "tight.tif"), read_band(tmp_path / "roomy.tif"))


@pytest.mark.parametrize(
    ("scenes", "side", "report"), [(1, 720, "r.html"), (12, 320, "r.html"), (4, 320, "r.json")]
)
def test_the_least_budget_holds_every_scene_and_the_report(
    default_model, cli, tmp_path, scenes, side, report
):
    folders = {sensor: tmp_path / sensor for sensor in default_model.scene}
    for sensor, path in simulate((side, side), seed=1).write(tmp_path).items():
        folders[sensor].mkdir()
        for number in range(scenes):
            shutil.copy(path, folders[sensor] / f"{number}.tif")
    predict = ("predict", default_model.bundle, folders, "-o", "maps", "--overwrite")
    predict += ("--report", report, "--max-memory")
    least = re.search(r"--max-memory (\d+MB)", cli(*predict, "10MB").stderr)[1]
    at_exit = (
        "import atexit, rsdeploy_runtime.core as core\n"
        "atexit.register(lambda: print(core.peak_resident_bytes()))"
    )
    tight = cli(*predict, least, prelude=at_exit)
    assert tight.returncode == 0, tight.stderr
    assert int(tight.stdout.split()[-1]) <= parse_size(least)


def test_a_later_scene_is_not_charged_twice_for_its_workers(default_model, monkeypatch):
    pipeline = BundlePipeline(Bundle.open(default_model.bundle), "native", classifying_worker)
    scene = pipeline.match(Scene.from_arrays(simulate((256, 16)).sensors))
    monkeypatch.setattr(
        "rsdeploy_runtime.pipeline.bundle_pipeline.resident_bytes", lambda: 100 * MB
    )
    monkeypatch.setattr(pipeline, "_warm_bytes", 40 * MB)
    monkeypatch.setattr(pipeline, "_worker_bytes", 45 * MB)
    with pytest.raises(RsdeployError, match="too little"):
        pipeline.plan(scene, 150 * MB, threads=2)
    with pipeline.workers(2) as workers:
        workers[1].cells["computed"] += 1
    assert pipeline.plan(scene, 150 * MB, threads=2).threads == 2


@pytest.mark.parametrize("block", [(256, 256), (512, 512), (16, 256), (48, 1024)])
def test_the_blocks_held_of_a_mosaic_are_no_more_than_planned(block):
    for piece, panel, waiting in product((256, 257, 300, 520, 1025), (512, 2048, 5120), (3, 6)):
        seams = {"hsi": (range(piece, 4000, piece), range(piece, 5000, piece))}
        layout = TileLayout(Window(0, 0, 4000, 5000), 42, (128, 512), panel, {"hsi": block}, seams)
        assert count_blocks_held(layout, waiting)["hsi"] <= most_blocks_held(layout, waiting)["hsi"]
