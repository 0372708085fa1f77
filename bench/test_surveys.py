"""Resuming, a cluster, and a gigapixel."""

import json
from contextlib import suppress

import pytest
from distributed import LocalCluster

import rsdeploy
from bench.conftest import SIDE
from bench.runs import run_timed
from bench.scenes import write_mosaic


@pytest.fixture
def mosaic(scene, tmp_path):
    """The scene so many times down and across, as VRTs."""
    return lambda *counts: {
        s: write_mosaic(tmp_path / f"{s}.vrt", path, *counts) for s, path in scene().items()
    }


def test_resuming(race, figure, predict, bundle, mosaic, tmp_path):
    def stop(task, done, total):
        if done >= 0.8 * total:
            raise KeyboardInterrupt

    paths = mosaic(2, 2)
    (whole,), _ = race(predict(bundle(), paths), rounds=1)
    with suppress(KeyboardInterrupt):
        rsdeploy.predict(bundle(), **paths, output=tmp_path / "rest.tif", progress=stop)
    rest = run_timed(*predict(bundle(), paths, "--resume", output="rest.tif"))["seconds"]
    figure("Resuming at 80%, against a full run", rest / whole, "x", at_most=0.5)


def test_two_workers(race, figure, predict, bundle, scene, tmp_path):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    paths = scene((2 * SIDE, 2 * SIDE))
    with LocalCluster(n_workers=2, **options) as two, LocalCluster(n_workers=1, **options) as one:
        commands = [
            predict(bundle(), paths, "--scheduler", each.scheduler_address) for each in (two, one)
        ]
        seconds, peaks = race(*commands, rounds=3)
    report = json.loads((tmp_path / "report.json").read_text())
    # On two cores, the client's writing has a core to itself only beside one worker.
    figure("Two Dask workers against one", seconds[1] / seconds[0], "x", at_least=1.3, goal=1.5)
    figure("Two Dask workers", report["pixels"] / seconds[0] / 1e6, "Mpixel/s")
    figure("Dask: the client's memory", peaks[0] / 1e6, "MB", at_most=512)
    writing = report["stage_seconds"].pop("write")
    figure("Dask: the client's writing", 1e9 * writing / report["pixels"], "ns a pixel")
    figure(
        "Dask: a worker",
        1e9 * sum(report["stage_seconds"].values()) / report["pixels"],
        "ns a pixel",
    )
    figure(
        "Dask: the map", (tmp_path / "map.tif").stat().st_size / report["pixels"], "bytes a pixel"
    )


@pytest.mark.parametrize("layout", [{}, {"compress": "deflate"}], ids=["plain", "DEFLATE"])
def test_a_mosaic_against_one_file(race, figure, predict, bundle, scene, tmp_path, layout):
    pieces = scene((SIDE // 3, SIDE // 3), **layout)
    paths = {s: write_mosaic(tmp_path / f"{s}.vrt", path, 3, 3) for s, path in pieces.items()}
    (many, one), _ = race(predict(bundle(), paths), predict(bundle(), scene(**layout)))
    name = f"Nine files against one, {layout.get('compress', 'plain')}: time"
    figure(name, many / one, "x", at_most=1.8)


def test_a_gigapixel(race, figure, predict, bundle, mosaic, tmp_path):
    (seconds,), (peak,) = race(predict(bundle(), mosaic(8, 8), "--cog"), rounds=1)
    figure("A gigapixel, as a COG", seconds, "s")
    figure("A gigapixel", 64 * SIDE**2 / seconds / 1e6, "Mpixel/s")
    figure("A gigapixel, memory", peak / 1e6, "MB", at_most=512)
    figure("A gigapixel, the map", (tmp_path / "map.tif").stat().st_size / 1e6, "MB")
