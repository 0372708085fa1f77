"""`compile` adds a plan to what earlier releases stored, and streams of those keep working."""

import shutil
import sys

import pytest
from numpy.testing import assert_array_equal

import rsdeploy
from bench.data import data_folder
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.core import Buffer, Window
from rsdeploy_runtime.io import open_source
from rsdeploy_runtime.model import Bundle
from tests.library.envi_files import write_scene
from tests.runtime.test_stream import pushed
from tests.simulated import read_band
from tests.test_released import STORED, is_stored

RUNS_IN_C = ("iabc-1w1a", "mgen-1w1a-operators", "thsgr-1w1a", "own-module")


@pytest.mark.parametrize(
    ("release", "name", "entry"),
    [p for p in STORED if p.values[1] in (*RUNS_IN_C, "iabc-32w1a-logarithm", "imported-patches")],
)
def test_a_stored_bundle_runs_or_names_its_stage(release, name, entry, envi, tmp_path, monkeypatch):
    for package in ("tensorrt", "tensorrt_rtx"):
        monkeypatch.setitem(sys.modules, package, None)
    bundle = shutil.copytree(release / entry["bundle"], tmp_path / "bundle")
    for path in (bundle, *bundle.rglob("*")):
        path.chmod(0o755)
    sensors = {}
    for sensor, path in entry["scene"].items():
        samples = open_source([str(data_folder() / path)]).read(Window(0, 0, 30, 40), Buffer())
        sensors[sensor] = samples.values().reshape(-1, 30, 40)
    words = bundle, write_scene(tmp_path, sensors), "-o", "map.img"
    first = envi(*words, check=False)
    has_plan = is_stored(release, name, entry, "plan.bin")
    assert (b"`rsdeploy compile` adds it" in first.stderr) == (not has_plan)
    # The first release's logarithm of radar has no kernel.
    runs_in_c = name in RUNS_IN_C or (has_plan and "logarithm" in name)
    assert (first.returncode == 0) == (has_plan and runs_in_c and name != "own-module")
    stored_map = read_band(tmp_path / "map.img") if first.returncode == 0 else None

    result = rsdeploy.compile(bundle, gpu_only=not runs_in_c)
    assert (result["count"], result["foreign_stage"] is None) == (0, runs_in_c)
    assert "not installed" in result["engine_note"]
    is_unchanged = Bundle.open(bundle).digest == Bundle.open(release / entry["bundle"]).digest
    assert is_unchanged == is_stored(release, name, entry, "model.onnx")
    classifier = Classifier.load(bundle)
    expected = classifier.predict(**sensors).labels
    assert_array_equal(pushed(classifier.stream(), sensors, 7)[0], expected)
    done = envi(*words, "--overwrite", check=runs_in_c)
    if runs_in_c:
        assert_array_equal(read_band(tmp_path / "map.img"), expected)
        assert stored_map is None or (stored_map == expected).all()
    else:
        assert f"the stage `{result['foreign_stage']}`" in done.stderr.decode()
        assert "`rsdeploy train SCENE --teacher BUNDLE -o RUN`" in done.stderr.decode()


@pytest.mark.parametrize(
    ("release", "name", "entry"), [p for p in STORED if p.values[1] == "imported-patches"]
)
def test_compile_fails_where_the_library_cannot_run_the_plan(release, name, entry, cli, tmp_path):
    bundle = shutil.copytree(release / entry["bundle"], tmp_path / "bundle")
    before = {path: path.stat().st_mtime_ns for path in bundle.rglob("*")}
    done = cli("compile", "bundle", without=["torch"])
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)
    assert "`rsdeploy train SCENE --teacher bundle -o RUN`" in done.stderr
    assert "--gpu-only" in done.stderr
    assert {path: path.stat().st_mtime_ns for path in bundle.rglob("*")} == before
