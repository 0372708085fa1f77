"""A real scheduler and real workers, on the loopback interface."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client
from numpy.testing import assert_array_equal

import rsdeploy
from rsdeploy_runtime import RsdeployError
from tests.simulated import read_band


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and its two workers."""
    file, dask = tmp_path / "scheduler.json", Path(sys.executable).with_name("dask")
    shared = [
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        file,
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [
        subprocess.Popen([dask, *c, *shared], stderr=subprocess.DEVNULL, cwd="/") for c in commands
    ]
    try:
        with Client(scheduler_file=file, set_as_default=False) as client:
            client.wait_for_workers(2, 120)
        yield json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_the_map_is_the_local_one_even_if_a_worker_dies(survey, cluster, tmp_path, monkeypatch):
    (address, workers), first = cluster, tmp_path / "a.tif"
    monkeypatch.chdir(survey.paths["hsi"].parent)
    options = {"hsi": "hsi.tif", "lidar": "lidar.tif", "scheduler": address}
    report = rsdeploy.predict(survey.bundle, **options, output=first, confidence=tmp_path / "c.tif")
    assert (report["workers"], report["backend"]) == (2, "native")
    assert_array_equal(read_band(first), survey.map)
    assert_array_equal(read_band(tmp_path / "c.tif"), survey.sure)

    def kill_one(task, done, total):
        if done > total / 3:
            workers[0].kill()

    rsdeploy.predict(survey.bundle, **options, output=tmp_path / "b.tif", progress=kill_one)
    assert workers[0].wait() == -9
    assert_array_equal(read_band(tmp_path / "b.tif"), survey.map)


def test_a_local_cluster(survey, cli, tmp_path):
    finished = cli(
        "predict",
        survey.bundle,
        survey.paths,
        "-o",
        "map.tif",
        "--scheduler",
        "local",
        "--threads",
        2,
    )
    assert finished.returncode == 0, finished.stderr
    assert_array_equal(read_band(tmp_path / "map.tif"), survey.map)


def test_no_scheduler_is_a_clear_error(survey, tmp_path, monkeypatch):
    monkeypatch.setattr("rsdeploy.mapping.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(RsdeployError, match="Cannot reach a Dask scheduler"):
            rsdeploy.predict(
                survey.bundle,
                **survey.paths,
                output=tmp_path / "m.tif",
                scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}",
            )
    assert not list(tmp_path.iterdir())
