"""What the tests share with the script that runs in QGIS's window."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

from osgeo import gdal
from qgis.core import QgsProcessingFeedback

gdal.DontUseExceptions()  # As in QGIS.

ROOT = Path(__file__).absolute().parents[2]
ZIP, RSDEPLOY = ROOT / "dist" / "rsdeploy-qgis.zip", ROOT / ".venv" / "bin" / "rsdeploy"
AMAZON = Path(os.environ.get("RSDEPLOY_TEST_DATA", ROOT.parent / "shared" / "data"), "amazon")
TRAINING = os.environ.get("RSDEPLOY_TEST_TRAINING", "")  # Such as `--epochs 1`, to save time.
CLASSES = ["cleared", "fallen_dry", "forest", "water"]

# Without the news and the checks for updates, QGIS asks nothing of the internet.
_SETTINGS = r"""
[core]
httpsfeedqgisorg\disabled=true
NewsFeed\httpsfeedqgisorg\disabled=true
[fonts]
downloadMissingFonts=false
[qgis]
checkVersion=false
[plugins]
automatically-check-for-updates=false
[PythonPlugins]
processing=true
"""


class Log(QgsProcessingFeedback):
    def __init__(self):
        super().__init__()
        self.errors, self.warnings, self.lines, self.results = [], [], [], {}

    def reportError(self, text, is_fatal=False):
        self.errors.append(text)

    def pushWarning(self, text):
        self.warnings.append(text)

    def pushConsoleInfo(self, text):
        self.lines.append(text)


def new_profile(home, enabled):
    profile = home / "profiles" / "default"
    (profile / "QGIS").mkdir(parents=True)
    (profile / "QGIS" / "QGIS3.ini").write_text(_SETTINGS + "rsdeploy_qgis=true\n" * enabled)
    return profile


def command_line(*words):
    """Run rsdeploy as from a terminal that knows nothing of QGIS."""
    # All others stay: a variable such as OPENBLAS_CORETYPE changes how training rounds.
    of_qgis = ("PYTHONPATH", "GDAL_", "PROJ_")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(of_qgis)}
    return subprocess.check_output([RSDEPLOY, *map(str, words)], env=variables, text=True)


def raster(path):
    """Return all that makes two maps equal."""
    dataset = gdal.Open(str(path))
    system = dataset.GetSpatialRef().GetAuthorityCode(None)
    return dataset.ReadRaster(), dataset.GetGeoTransform(), system, stored_legend(path)


def legend(layer):
    return {entry.label: entry.color.name() for entry in layer.renderer().classes()}


def stored_legend(path):
    (band,) = gdal.Info(str(path), format="json")["bands"]
    entries = zip(band["categories"], band["colorTable"]["entries"], strict=False)
    return {name: "#{:02x}{:02x}{:02x}".format(*colour) for name, colour in entries if name}


def processes_writing(folder):
    """List the ids of rsdeploy's processes whose output lies in the folder."""
    found = []
    for arguments in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            if f"--output={folder}".encode() in arguments.read_bytes():
                found.append(int(arguments.parent.name))
    return found
