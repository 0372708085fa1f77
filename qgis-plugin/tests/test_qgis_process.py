"""The plugin in `qgis_process`."""

import os
import signal
import time

from helpers import AMAZON, CLASSES, TRAINING, legend, processes_writing, raster, stored_legend
from qgis.core import QgsRasterLayer

INPUTS = {"SCENE": AMAZON / "scene.tif", "LABELS": AMAZON / "polygons.geojson"}


def test_map_equals_the_command_lines(qgis, qgis_process, reference, tmp_path):
    folder = tmp_path / "Mapa de São João"
    process = qgis_process("map", **INPUTS, FIELD="class", OUTPUT=folder, EXTRA=TRAINING)
    said = process.communicate()[0]
    assert process.returncode == 0, said
    assert raster(folder / "map.tif") == raster(reference / "map.tif")
    assert {path.name for path in folder.iterdir()} == {path.name for path in reference.iterdir()}
    shown = legend(QgsRasterLayer(str(folder / "map.tif")))
    assert list(shown) == CLASSES
    assert shown == stored_legend(reference / "map.tif")
    assert "Training" in said
    assert ".rsdeploy-" not in said + (folder / "report.html").read_text()


def test_ctrl_c_leaves_no_process_and_no_file(qgis_process, tmp_path):
    folder = tmp_path / "results"
    folder.mkdir()
    process = qgis_process("map", **INPUTS, OUTPUT=folder / "new")
    while not list(folder.rglob(".rsdeploy-partial-*")):
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.1)
    assert processes_writing(folder)
    process.send_signal(signal.SIGINT)
    said = process.communicate(timeout=20)[0]
    assert process.returncode
    assert "Cancelled" in said
    assert not processes_writing(folder)
    assert not list(folder.iterdir())
    assert not list((tmp_path / "temporary").glob("rsdeploy-*"))


def test_without_rsdeploy_the_error_names_the_way(qgis_process, tmp_path):
    process = qgis_process("map", {"PATH": os.defpath}, **INPUTS, OUTPUT=tmp_path / "result")
    said = process.communicate()[0]
    assert process.returncode
    assert "qgis_process run rsdeploy:setup" in said
    assert "Traceback" not in said


def test_a_failed_set_up_keeps_the_earlier_environment(qgis_process, tmp_path):
    earlier = tmp_path / "data" / "rsdeploy" / "environment"
    earlier.mkdir(parents=True)
    (earlier / "kept").touch()
    (wheel := tmp_path / "rsdeploy-0-py3-none-any.whl").touch()
    variables = {"XDG_DATA_HOME": str(tmp_path / "data"), "PIP_CONFIG_FILE": os.devnull}
    variables |= {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(tmp_path)}
    process = qgis_process("setup", variables, WHEEL=wheel, TORCH_INDEX=tmp_path.as_uri())
    said = process.communicate()[0]
    assert process.returncode
    assert "No matching distribution found for torch" in said
    assert sorted(earlier.parent.rglob("*")) == [earlier, earlier / "kept"]
