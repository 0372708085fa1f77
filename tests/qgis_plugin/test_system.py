"""The parts of the plugin that need no QGIS. `make test-qgis` tries the rest."""

import ast
import os
import runpy
import socket
import sys
from contextlib import suppress
from pathlib import Path
from zipfile import ZipFile

import pytest

from rsdeploy_qgis.system.drafts import Drafts, require_not_inputs
from rsdeploy_qgis.system.environment import choose_python
from rsdeploy_qgis.system.errors import PluginError
from rsdeploy_qgis.system.process import child_variables, run_program, split_arguments

PLUGIN = Path(__file__).parents[2] / "qgis-plugin"


class Heard:
    def __init__(self, cancel_at=None):
        self.steps, self.warnings, self.lines, self._cancel_at = [], [], [], cancel_at

    def progress(self, task, percent):
        self.steps.append((task, percent))

    def warning(self, text):
        self.warnings.append(text)

    def output(self, line):
        self.lines.append(line)

    def is_cancelled(self):
        return self._cancel_at in self.lines


def python(code, *arguments):
    return [sys.executable, "-c", code, *arguments]


def files(folder):
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_text() for path in paths}


def test_the_command_lines_progress_is_heard(tmp_path):
    code = """
import time
from rsdeploy.cli.progress import show_progress
with show_progress() as progress:
    time.sleep(0.4)
    for done in (1, 2, 3):
        time.sleep(0.15)
        progress("Classifying: São João", done, 4)
"""
    run_program(python(code), tmp_path, heard := Heard())
    assert heard.steps == [("Classifying: São João", percent) for percent in (25, 50, 75)]


def test_results_warnings_and_errors_are_told_apart(tmp_path):
    code = r"""
import sys
print("Accuracy: 93%")
sys.exit("Warning: Cloud: 40%\nUsage: rsdeploy\nError: a.tif is short.\nCopy it again.")
"""
    with pytest.raises(PluginError, match=r"^a.tif is short.\nCopy it again.$"):
        run_program(python(code), tmp_path, heard := Heard())
    assert (heard.steps, heard.warnings, heard.lines) == ([], ["Cloud: 40%"], ["Accuracy: 93%"])


def test_a_crash_shows_its_last_words(tmp_path):
    with pytest.raises(PluginError, match=r"(?s)status 1.*ZeroDivisionError"):
        run_program(python("1 / 0"), tmp_path, Heard())


def test_cancelling_ends_children_too(tmp_path):
    child = (
        "import socket, sys, time; held = socket.create_connection(('127.0.0.1', sys.argv[1]));"
        "print('ready'); time.sleep(60)"
    )
    parent = "import subprocess, sys; subprocess.run([sys.executable, '-c', *sys.argv[1:]])"
    with socket.create_server(("127.0.0.1", 0)) as server:
        command = python(parent, child, str(server.getsockname()[1]))
        with pytest.raises(PluginError, match="Cancelled"):
            run_program(command, tmp_path, Heard(cancel_at="ready"))
        # The connection ends only when the child has gone. Windows resets it.
        with server.accept()[0] as connection, suppress(ConnectionResetError):
            connection.settimeout(10)
            assert connection.recv(1) == b""


def test_nothing_of_qgis_reaches_the_program(tmp_path):
    qgis, tools = tmp_path / "QGIS", str(tmp_path / "QGIS tools")
    leaks = ["PYTHONHOME", "PYTHONPATH", "GDAL_DATA", "PROJ_LIB", "LD_LIBRARY_PATH"]
    parent = dict.fromkeys(leaks, str(qgis)) | {"OSGEO4W_ROOT": str(qgis), "HTTPS_PROXY": "kept"}
    child = child_variables(parent | {"PATH": f"{qgis / 'bin'}{os.pathsep}{tools}"}, tmp_path)
    assert not child.keys() & leaks
    assert (child["PATH"], child["HTTPS_PROXY"]) == (tools, "kept")


def test_extra_arguments_keep_backslashes_and_know_no_shell():
    text = r"""--classes "C:\My maps\#1.csv" --config=D:\a.toml '$HOME; *'"""
    expected = ["--classes", r"C:\My maps\#1.csv", r"--config=D:\a.toml", "$HOME; *"]
    assert split_arguments(text) == expected
    with pytest.raises(PluginError, match="quote"):
        split_arguments('--classes "open')


@pytest.fixture
def drafted(tmp_path):
    (tmp_path / "bundle").mkdir()
    for name in ("map.tif", "map.tif.ovr", "bundle/stale", "project.qgz"):
        (tmp_path / name).write_text("old")
    before, drafts = files(tmp_path), Drafts()
    folder = drafts.folder(tmp_path, ["map.tif", "bundle"])
    (folder / "bundle").mkdir()
    for path in (folder / "map.tif", folder / "bundle/fresh", drafts.file(tmp_path / "a/r.html")):
        path.write_text("new")
    return before, drafts


def test_drafts_replace_results_and_keep_other_files(tmp_path, drafted):
    _, drafts = drafted
    drafts.deliver()
    drafts.discard()
    new = dict.fromkeys(("map.tif", "bundle/fresh", "a/r.html"), "new")
    assert files(tmp_path) == new | {"project.qgz": "old"}


def test_drafts_are_delivered_all_or_none(tmp_path, drafted):
    before, drafts = drafted
    (tmp_path / "a").write_text("in the way")
    with pytest.raises(PluginError, match="Cannot replace"):
        drafts.deliver()
    drafts.discard()
    assert files(tmp_path) == before | {"a": "in the way"}


def test_no_output_replaces_an_input(tmp_path, drafted):
    bundle, inside = tmp_path / "bundle", tmp_path / "bundle" / "stale"
    require_not_inputs([tmp_path / "map.tif"], [bundle, tmp_path / "project.qgz"])
    for target, source in ((bundle, inside), (inside, bundle), (inside, inside)):
        with pytest.raises(PluginError, match="replace an input"):
            require_not_inputs([target], [source])


def test_the_first_python_that_works_is_chosen(tmp_path):
    missing = str(tmp_path / "python")
    assert choose_python([missing, sys.executable], tmp_path, Heard()) == sys.executable
    with pytest.raises(PluginError, match=r"python\.org"):
        choose_python([missing], tmp_path, Heard())


def test_the_zip_has_this_versions_wheels_and_imports_nothing_of_ours(tmp_path):
    pack = runpy.run_path(str(PLUGIN / "pack.py"))["pack"]
    pack(tmp_path)
    with ZipFile(tmp_path / "rsdeploy-qgis.zip") as packed:
        version = packed.read("rsdeploy_qgis/metadata.txt").decode().split("\nversion=")[1].strip()
    wheel = f"rsdeploy-{version}-cp310-abi3-win_amd64.whl"
    for name in (wheel, "rsdeploy-0.0.1-cp310-abi3-win_amd64.whl"):
        (tmp_path / name).touch()
    pack(tmp_path)
    with ZipFile(tmp_path / "rsdeploy-qgis.zip") as packed:
        names = packed.namelist()
        sources = [packed.read(name) for name in names if name.endswith(".py")]
    assert [name for name in names if name.endswith(".whl")] == [f"rsdeploy_qgis/wheels/{wheel}"]
    nodes = [node for text in sources for node in ast.walk(ast.parse(text, feature_version=(3, 9)))]
    imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
    packages = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names
    assert packages == {"qgis", "processing", "osgeo", "rsdeploy_qgis"}
