"""What only Windows can show, through the installed `rsdeploy.exe`. `make test-windows` runs it."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

import rsdeploy
import rsdeploy_runtime
from bench.robustness import amazon_labels
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import kernel_variants, new_files, peak_resident_bytes, resident_bytes
from tests.simulated import read_band

PROGRAM = Path(sys.executable).with_name("rsdeploy.exe")
# `tests/windows/run` makes both lead to one empty folder.
DRIVE, SHARE = Path("D:/"), Path("//server/share/")


def run(*words, cwd):
    return subprocess.run([PROGRAM, *map(str, words)], cwd=cwd, capture_output=True, text=True)


def predict_words(survey):
    scene = [word for name, path in survey.paths.items() for word in (f"--{name}", path)]
    return ["predict", survey.bundle, *scene, "-o", "map.tif"]


def test_it_is_the_wheel_that_runs():
    for package in (rsdeploy, rsdeploy_runtime):
        assert Path(package.__file__).is_relative_to(sys.prefix)


def test_the_wheel_finds_the_kernels_that_numpy_finds():
    has = np._core._multiarray_umath.__cpu_features__
    expected = {"portable": True, "avx2": has["AVX2"], "avx512": has["AVX512_SKX"]}
    assert kernel_variants() == expected


def test_map_runs_in_a_folder_with_spaces_and_accents(real_data, tmp_path):
    folder = shutil.copytree(real_data / "amazon", tmp_path / "Mapa de São João")
    words = "map", "--hsi", folder / "scene.tif", "--labels", folder / "polygons.geojson"
    made = folder / "Floresta é água"
    done = run(*words, "-o", made, cwd=folder)
    assert done.returncode == 0, done.stderr
    assert f"The map is {made / 'map.tif'}" in done.stdout
    truth = amazon_labels()
    assert (read_band(made / "map.tif") == truth)[truth > 0].mean() > 0.95
    assert made.name in (made / "report.html").read_text(encoding="utf-8")
    assert not list(folder.rglob(".*"))

    with (made / "map.tif").open("rb"):  # As QGIS holds a layer.
        again = run(*words, "-o", made, "--overwrite", cwd=folder)
    assert again.returncode == 1
    last_line = again.stderr.splitlines()[-1]  # Under Wine, ONNX Runtime first misses a display.
    assert last_line.startswith(f"Error: {made / 'map.tif'} is open in another program.")


def test_a_killed_program_leaves_no_process_and_no_map_and_resumes(survey, tmp_path):
    words, journal = [*predict_words(survey), "--resume"], tmp_path / "map.tif.unfinished"
    slowly = "--backend", "onnxruntime", "--threads", "1", "--tile", "128"
    with subprocess.Popen([PROGRAM, *words, *slowly], cwd=tmp_path) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 20_000):
            time.sleep(0.01)
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    assert children  # The program only starts Python, which must end with it.
    assert not psutil.wait_procs(children, timeout=10)[1]
    assert not (tmp_path / "map.tif").exists()

    done = run(*words, *slowly[:2], "--report", "r.json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "r.json").read_text())
    assert 0 < report["resumed_pixels"] < report["pixels"]
    assert {path.name for path in tmp_path.iterdir()} == {"map.tif", "map.tif.aux.xml", "r.json"}
    whole = tmp_path / "whole.tif"
    rsdeploy.predict(survey.bundle, **survey.paths, backend="onnxruntime", output=whole)
    assert_array_equal(read_band(tmp_path / "map.tif"), read_band(whole))


def test_a_map_that_is_opened_meanwhile_keeps_the_work_for_a_resume(survey, tmp_path):
    (made := tmp_path / "map.tif").write_text("old")
    options, held = {**survey.paths, "output": made}, []

    def open_once(*_):
        held.extend([] if held else [made.open("rb")])

    with pytest.raises(RsdeployError, match="open in another program"):
        rsdeploy.predict(survey.bundle, **options, overwrite=True, progress=open_once)
    with held[0] as old:
        assert old.read() == b"old"
    report = rsdeploy.predict(survey.bundle, **options, resume=True)
    assert report["resumed_pixels"] == report["pixels"]
    assert_array_equal(read_band(made), survey.map)


@pytest.mark.parametrize("slash", ["\\", "/"])
def test_files_may_lie_on_other_drives_and_on_a_server(default_model, tmp_path, slash):
    def spelt(path):
        return str(path).replace("\\", slash)

    shutil.copytree(default_model.bundle.parent, DRIVE / tmp_path.name)
    drive, share = DRIVE / tmp_path.name, SHARE / tmp_path.name
    scene = "--hsi", spelt(share / "hsi.tif"), "--sensor", f"lidar={spelt(drive / 'lidar.tif')}"
    outputs = "-o", spelt(share / "map.tif"), "--confidence", "sure.tif"
    done = run("predict", spelt(share / "bundle"), *scene, *outputs, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rsdeploy.predict(default_model.bundle, **default_model.scene, output=tmp_path / "map.tif")
    assert_array_equal(read_band(drive / "map.tif"), read_band(tmp_path / "map.tif"))
    shapes = spelt(share / "map.gpkg")
    rsdeploy.polygons(spelt(share / "map.tif"), output=shapes)
    scores = rsdeploy.evaluate(
        drive / "map.tif", labels=f"{shapes}:polygons", label_field="class_id"
    )
    assert scores["overall_accuracy"] == 1


def test_a_name_that_windows_forbids_is_refused_before_the_work(tmp_path):
    with pytest.raises(RsdeployError, match="Choose a name without"):
        new_files([tmp_path / "what?.tif"], [], False).__enter__()
    assert not any(tmp_path.iterdir())


def test_a_sensor_cannot_have_a_devices_name(default_model, tmp_path):
    sensor = {"aux": default_model.scene["hsi"]}
    with pytest.raises(RsdeployError, match="Windows keeps the name `aux`"):
        rsdeploy.train(sensor=sensor, labels=default_model.labels, output=tmp_path / "run")


def test_the_working_set_and_its_peak_follow_what_is_touched():
    before = resident_bytes()
    touched = b"x" * 200_000_000
    assert 190e6 < resident_bytes() - before < 220e6
    del touched
    assert resident_bytes() < before + 20e6 < before + 190e6 < peak_resident_bytes()
