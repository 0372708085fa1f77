import io
import random
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
from numpy.testing import assert_array_equal

import rsdeploy
from rsdeploy.mapping.journal import Journal, _records
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import new_files
from tests.simulated import read_band

# The command waits after each tile, so that it can be caught at work however fast it computes.
PACED = """
import signal, time
from rsdeploy.cli import main
from rsdeploy.mapping.journal import DoneCells

def add(self, window, add=DoneCells.add):
    add(self, window)
    due = time.monotonic() + window.area * {seconds_a_pixel}
    while time.monotonic() < due:
        time.sleep(0.001)

DoneCells.add = add
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
main()
"""


def start(survey, folder, *options, seconds_a_pixel=0):
    scene = [word for name, path in survey.paths.items() for word in (f"--{name}", path)]
    code = PACED.format(seconds_a_pixel=seconds_a_pixel)
    command = [
        sys.executable,
        "-c",
        code,
        "predict",
        survey.bundle,
        *scene,
        "-o",
        "map.tif",
        *options,
    ]
    return subprocess.Popen(
        command,
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_until(process, condition):
    while process.poll() is None and not condition():
        time.sleep(0.002)


def count_tiles(journal):
    try:
        with journal.open("rb") as file:
            return len(list(_records(file))[1:])
    except FileNotFoundError:
        return 0


def _size(path):
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def interrupt_at(share, task="Classifying"):
    def progress(name, done, total):
        if name.startswith(task) and done >= share * total:
            raise KeyboardInterrupt

    return progress


def test_ten_kills_never_leave_a_broken_map(survey, tmp_path):
    journal, draws, cut_short = tmp_path / "map.tif.unfinished", random.Random(0), 0
    options = "--resume", "--confidence", "sure.tif"
    for _ in range(10):
        size = _size(journal) + draws.randrange(2_500_000)
        with start(survey, tmp_path, *options, seconds_a_pixel=2e-7) as process:
            wait_until(process, lambda size=size: _size(journal) > size)
            time.sleep(draws.random() * 0.02)
            process.kill()
        cut_short += journal.exists()
        if (tmp_path / "map.tif").exists():
            assert_array_equal(read_band(tmp_path / "map.tif"), survey.map)
    assert cut_short >= 3
    with start(survey, tmp_path, *options, "--tile", "384") as process:
        assert process.wait() == 0, process.stderr.read()
    assert_array_equal(read_band(tmp_path / "map.tif"), survey.map)
    assert_array_equal(read_band(tmp_path / "sure.tif"), survey.sure)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "map.tif",
        "map.tif.aux.xml",
        "sure.tif",
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows can send one process no such signal")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_says_how_to_resume(survey, tmp_path, number):
    with start(survey, tmp_path, "--threads", "1", seconds_a_pixel=1e-4) as process:
        wait_until(process, lambda: count_tiles(tmp_path / "map.tif.unfinished"))
        process.send_signal(number)
        assert "--resume" in process.stderr.read()
    assert process.returncode == 128 + number
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif.unfinished"]


@pytest.mark.parametrize("tiles", [0, 1])
def test_an_interrupt_just_after_a_write_keeps_any_tile(tmp_path, monkeypatch, tiles):
    class Interrupted(io.BufferedWriter):
        def writelines(self, parts):
            super().writelines(parts)
            self.flush()
            if count_tiles(journal.path) == tiles:
                raise KeyboardInterrupt

    def open_file(path, mode, plain=Path.open):
        return Interrupted(io.FileIO(path, mode)) if mode == "wb" else plain(path, mode)

    journal = Journal(tmp_path / "map.tif", {"job": "this"}, resume=False, overwrite=False)
    monkeypatch.setattr(Path, "open", open_file)
    with pytest.raises(KeyboardInterrupt), journal.open() as (_, add):
        add(b"a tile")
    monkeypatch.undo()
    assert (journal.path.exists(), count_tiles(journal.path)) == (bool(tiles), tiles)


def test_only_the_rest_is_computed_and_other_work_is_refused(survey, train_case, tmp_path):
    options = {**survey.paths, "output": tmp_path / "map.tif"}
    journal = tmp_path / "map.tif.unfinished"
    with pytest.raises(KeyboardInterrupt):
        rsdeploy.predict(survey.bundle, **options, progress=interrupt_at(0.8))
    torn = journal.read_bytes()[:-20] + bytes(5000)  # As a power cut leaves it.
    journal.write_bytes(torn)
    for bundle, changes, words in [
        (survey.bundle, {"resume": False}, "Pass --resume"),
        (train_case("mgen-1w1a").bundle, {}, "another bundle"),
        (survey.bundle, {"lidar": shutil.copy(survey.paths["lidar"], tmp_path)}, "another scene"),
        (survey.bundle, {"min_confidence": 0.5}, "another --min-confidence"),
        (survey.bundle, {"backend": "onnxruntime"}, "another --backend"),
    ]:
        with pytest.raises(RsdeployError, match=words):
            rsdeploy.predict(bundle, **options | {"resume": True} | changes)
    assert journal.read_bytes() == torn
    report = rsdeploy.predict(survey.bundle, **options, resume=True)
    assert 0.78 < report["resumed_pixels"] / report["pixels"] < 0.82
    assert report["operator_cells"]["computed"] < 0.25 * 17 * 13
    assert_array_equal(read_band(options["output"]), survey.map)
    assert (
        rsdeploy.predict(survey.bundle, **options, resume=True)["resumed_pixels"] == survey.map.size
    )
    with pytest.raises(RsdeployError, match="another --cog"):
        rsdeploy.predict(survey.bundle, **options, resume=True, cog=True)


@pytest.mark.parametrize("tiles", [(None, None), (384, 640)])
def test_a_resumed_map_counts_each_pixel_of_both_parts_once(survey, tmp_path, tiles):
    options = {**survey.paths, "min_confidence": 0.4}
    whole = rsdeploy.predict(survey.bundle, **options, output=tmp_path / "whole.tif")
    options["output"] = tmp_path / "map.tif"
    with pytest.raises(KeyboardInterrupt):
        rsdeploy.predict(survey.bundle, **options, tile=tiles[0], progress=interrupt_at(0.5))
    for _ in ("the rest", "nothing left"):
        report = rsdeploy.predict(survey.bundle, **options, tile=tiles[1], resume=True)
        assert report["classified_pixels"] == whole["classified_pixels"]
        assert report["unsure_pixels"] == whole["unsure_pixels"] == (survey.sure < 0.4).sum()
        assert report["unfamiliar_share"] == whole["unfamiliar_share"] > 0


def test_a_folder_resumes(default_model, tmp_path):
    for sensor, path in default_model.scene.items():
        (tmp_path / sensor).mkdir()
        for name in "abc":
            shutil.copy(path, tmp_path / sensor / f"{name}.tif")
    options = {"hsi": tmp_path / "hsi", "lidar": tmp_path / "lidar", "output": tmp_path / "maps"}
    with pytest.raises(KeyboardInterrupt):
        rsdeploy.predict(default_model.bundle, **options, progress=interrupt_at(1, "Classifying b"))
    report = rsdeploy.predict(default_model.bundle, **options, resume=True)
    assert (report["scenes"], report["resumed_pixels"], report["failed"]) == (3, 2 * 96 * 112, {})
    assert_array_equal(read_band(tmp_path / "maps/a.tif"), read_band(tmp_path / "maps/b.tif"))


def test_a_full_disk_and_a_second_writer_are_found_before_the_work(survey, tmp_path, monkeypatch):
    options = {**survey.paths, "output": tmp_path / "map.tif", "progress": interrupt_at(0)}
    with new_files([options["output"]], [], False) as (draft,):
        with pytest.raises(RsdeployError, match="Another run is writing"):
            rsdeploy.predict(survey.bundle, **options)
        draft.write_text("mine")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=4096))
    with pytest.raises(RsdeployError, match="Free some space"):
        rsdeploy.predict(survey.bundle, **options, overwrite=True)
    assert options["output"].read_text() == "mine"


def test_resuming_replaces_only_its_own_files(default_model, tmp_path):
    files = {
        "output": tmp_path / "m.tif",
        "confidence": tmp_path / "c.tif",
        "report": tmp_path / "r.html",
    }
    predict = partial(
        rsdeploy.predict, default_model.bundle, **default_model.scene, **files, resume=True
    )
    with pytest.raises(KeyboardInterrupt):
        predict(progress=interrupt_at(1))
    files["output"].write_text("mine")
    with pytest.raises(RsdeployError, match="already exists"):
        predict()
    files["output"].unlink()
    predict()
    page = files["report"].read_bytes()
    predict()
    assert files["report"].read_bytes() == page
    with pytest.raises(RsdeployError, match=r"r\.html already exists"):
        predict(output=tmp_path / "other.tif", confidence=None)
    for name in ("output", "confidence", "report"):
        files[name].unlink()
        predict()
        assert files[name].exists()
    assert files["report"].read_text().count("<img") == 3
