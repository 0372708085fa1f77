"""A QGIS with the packed plugin, and the command line's result to compare with."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from zipfile import ZipFile

import pytest
from helpers import AMAZON, RSDEPLOY, TRAINING, ZIP, Log, command_line, new_profile


@pytest.fixture(scope="session", autouse=True)
def profile(tmp_path_factory):
    """Have every QGIS and `qgis_process` take a new profile, with the plugin and nothing else."""
    assert AMAZON.is_dir(), "Set RSDEPLOY_TEST_DATA to the folder that holds `amazon`."
    home = tmp_path_factory.mktemp("qgis")
    plugins = new_profile(home, enabled=True) / "python" / "plugins"
    ZipFile(ZIP).extractall(plugins)
    (home / "bin").mkdir()
    (home / "bin" / "rsdeploy").symlink_to(RSDEPLOY)
    os.environ.update(
        QGIS_CUSTOM_CONFIG_PATH=str(home),
        XDG_DATA_HOME=str(home / "data"),
        PROJ_NETWORK="OFF",
        QT_QPA_PLATFORM="offscreen",
        OMP_NUM_THREADS="1",  # The same model takes the same number of threads.
        PATH=f"{home / 'bin'}{os.pathsep}{os.environ['PATH']}",
    )
    sys.path.insert(0, str(plugins))
    return home


@pytest.fixture(scope="session")
def reference(profile):
    """Return the folder that the command line makes of `amazon`."""
    scene, labels = AMAZON / "scene.tif", AMAZON / "polygons.geojson"
    folder = profile / "reference"
    command_line("map", "--hsi", scene, "--labels", labels, "-o", folder, *shlex.split(TRAINING))
    return folder


@pytest.fixture(scope="session")
def qgis(profile):
    from qgis.core import QgsApplication

    application = QgsApplication([], True)
    application.initQgis()
    from processing.core.Processing import Processing

    from rsdeploy_qgis import classFactory

    Processing.initialize()
    plugin = classFactory(None)
    plugin.initProcessing()
    yield application
    plugin.unload()


@pytest.fixture
def project(qgis):
    from qgis.core import QgsProject

    yield QgsProject.instance()
    QgsProject.instance().clear()


@pytest.fixture
def run(project, tmp_path_factory, monkeypatch):
    """Run an algorithm in the background and load its results, as its dialog does."""
    from processing.gui.Postprocessing import handleAlgorithmResults
    from qgis.core import QgsApplication, QgsProcessingAlgRunnerTask, QgsProcessingContext
    from qgis.PyQt.QtCore import QEventLoop

    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    def run_algorithm(name, **parameters):
        algorithm = QgsApplication.processingRegistry().algorithmById(f"rsdeploy:{name}")
        context, log, loop = QgsProcessingContext(), Log(), QEventLoop()
        context.setProject(project)
        task = QgsProcessingAlgRunnerTask(algorithm, parameters, context, log)
        task.executed.connect(lambda _, results: (log.results.update(results), loop.quit()))
        QgsApplication.taskManager().addTask(task)
        loop.exec()
        handleAlgorithmResults(algorithm, context, log, parameters)
        assert not list(scratch.iterdir())
        return log

    return run_algorithm


@pytest.fixture
def score(run, reference):
    """Return what Evaluate makes of these labels, on the reference's map."""

    def evaluate(labels, **more):
        parameters = {"MAP": str(reference / "map.tif"), "LABELS": labels, **more}
        log = run("evaluate", EXTRA="--json", **parameters)
        assert log.errors == []
        return json.loads("".join(log.lines))

    return evaluate


@pytest.fixture
def qgis_process(tmp_path):
    """Start an algorithm in `qgis_process`, with `tmp_path / "temporary"` for temporary files."""
    (tmp_path / "temporary").mkdir()

    def start(name, variables=(), **parameters):
        words = [f"{key}={value}" for key, value in parameters.items()]
        return subprocess.Popen(
            [Path(sys.prefix, "bin", "qgis_process"), "run", f"rsdeploy:{name}", "--", *words],
            env={**os.environ, "TMPDIR": str(tmp_path / "temporary"), **dict(variables)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return start
