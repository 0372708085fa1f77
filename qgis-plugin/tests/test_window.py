"""The plugin in QGIS's window, on a virtual display. `in_window.py` plays the user."""

import json
import os
import subprocess
from pathlib import Path

from helpers import ROOT, new_profile, raster, stored_legend


def test_from_the_zip_to_a_styled_map(reference, tmp_path):
    new_profile(tmp_path, enabled=False)
    here = Path(__file__).parent
    variables = {"QT_QPA_PLATFORM": "xcb", "QGIS_CUSTOM_CONFIG_PATH": str(tmp_path)}
    variables["PYTHONPATH"] = f"{here}{os.pathsep}{os.environ['PYTHONPATH']}"
    display = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1280x800x24 -dpi 96"]
    qgis = ["qgis", "--nologo", "--noversioncheck", "--code", here / "in_window.py"]
    subprocess.run([*display, *qgis], env=os.environ | variables, cwd=tmp_path, check=True)
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert "failure" not in seen, seen["failure"]
    assert seen["offered"] == "rsdeploy:setup"
    assert seen["before cancelling"] == {"processes": 1, "has files": True}
    assert seen["after cancelling"] == {"processes": 0, "has files": False}
    assert "has no field `<b>kind</b>`" in seen["log of an error"]
    assert "Traceback" not in seen["log of an error"]
    assert "not correctly generated" not in seen["log of an error"]
    assert raster(tmp_path / "results" / "amazon" / "map.tif") == raster(reference / "map.tif")
    assert seen["layers"] == ["Map of scene", "polygons", "scene"]
    assert seen["legend"] == stored_legend(reference / "map.tif")
    assert seen["reports"] == [str(tmp_path / "results" / "amazon" / "report.html")]
    assert len(seen["progress"]) > 5
    (tmp_path / "window.png").replace(ROOT / "build" / "qgis-window.png")
