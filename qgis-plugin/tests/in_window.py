"""Plays a user inside QGIS's window, and notes in `seen.json` what the window showed."""

import json
import os
import sys
import time
import traceback
from pathlib import Path

import processing
import pyplugin_installer
from helpers import AMAZON, RSDEPLOY, TRAINING, ZIP, legend, processes_writing
from processing.core.ProcessingConfig import ProcessingConfig
from processing.core.ProcessingResults import resultsList
from qgis.core import QgsNewsFeedParser, QgsProject
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtWidgets import QApplication, QDockWidget, QProgressBar, QPushButton, QTextEdit
from qgis.utils import iface

RESULTS = Path.cwd() / "results"
seen = {}


def pause(seconds):
    loop = QEventLoop()
    QTimer.singleShot(round(seconds * 1000), loop.quit)
    loop.exec()


def wait_for(condition):
    deadline = time.monotonic() + 900
    while not condition():
        assert time.monotonic() < deadline
        pause(0.1)


def accept_the_offer():
    def look_and_close():
        windows = QApplication.topLevelWidgets()
        (dialog,) = (w for w in windows if w.isVisible() and hasattr(w, "algorithm"))
        seen["offered"] = dialog.algorithm().id()
        dialog.close()

    iface.messageBar().clearWidgets()
    start_map(wait=True).close()
    (button,) = iface.messageBar().currentItem().findChildren(QPushButton)
    QTimer.singleShot(2000, look_and_close)
    button.click()
    wait_for(lambda: "offered" in seen)


def start_map(wait=False, **changes):
    given = {"SCENE": "scene", "LABELS": "polygons", "FIELD": "class", "EXTRA": TRAINING}
    given |= {"OUTPUT": str(RESULTS / "amazon"), **changes}
    dialog = processing.createAlgorithmDialog("rsdeploy:map", given)
    dialog.show()
    dialog.runButton().click()
    if wait:
        wait_for(dialog.runButton().isEnabled)
    return dialog


def left_behind():
    return {"processes": len(processes_writing(RESULTS)), "has files": any(RESULTS.iterdir())}


def cancel_while_training():
    dialog = start_map(EXTRA="")
    wait_for(lambda: "Training" in dialog.findChild(QTextEdit, "txtLog").toPlainText())
    seen["before cancelling"] = left_behind()
    dialog.cancelButton().click()
    wait_for(dialog.runButton().isEnabled)
    seen["after cancelling"] = left_behind()
    dialog.close()


def make_a_mistake():
    dialog = start_map(wait=True, FIELD=None, EXTRA="--label-field <b>kind</b>")
    seen["log of an error"] = dialog.findChild(QTextEdit, "txtLog").toPlainText()
    dialog.close()


def make_the_map():
    dialog, shown = start_map(), set()
    dialog.findChild(QProgressBar, "progressBar").valueChanged.connect(shown.add)
    wait_for(dialog.runButton().isEnabled)
    project = QgsProject.instance()
    seen["progress"] = sorted(shown)
    seen["log"] = dialog.findChild(QTextEdit, "txtLog").toPlainText()
    seen["layers"] = sorted(layer.name() for layer in project.mapLayers().values())
    seen["legend"] = legend(project.mapLayersByName("Map of scene")[0])
    seen["reports"] = [result.filename for result in resultsList.getResults()]
    dialog.close()


def take_a_picture():
    window = iface.mainWindow()
    for dock in window.findChildren(QDockWidget):
        dock.setVisible(dock.objectName() == "Layers")
    iface.messageBar().clearWidgets()
    window.setGeometry(0, 0, 1280, 640)
    dialog = processing.createAlgorithmDialog(
        "rsdeploy:map", {"SCENE": "scene", "LABELS": "polygons", "FIELD": "class"}
    )
    dialog.show()
    dialog.setGeometry(650, 106, 624, 495)
    pause(1)
    canvas, extent = iface.mapCanvas(), QgsProject.instance().mapLayersByName("scene")[0].extent()
    extent.setXMaximum(extent.xMinimum() + extent.width() * 2.85)
    canvas.setExtent(extent)
    canvas.refresh()
    pause(3)
    QApplication.primaryScreen().grabWindow(0, 0, 0, 1280, 640).save("window.png")


def finish(*error):
    if error:
        seen["failure"] = "".join(traceback.format_exception(*error))
    Path("seen.json").write_text(json.dumps(seen, indent=1))
    os._exit(0)  # Closing would ask whether to save the project.


def play():
    sys.excepthook = finish  # QGIS's own would wait for a click.
    assert not iface.mainWindow().findChildren(QgsNewsFeedParser)
    RESULTS.mkdir()
    os.environ["PATH"] = os.defpath  # So that no rsdeploy is found at first.
    pyplugin_installer.instance().installFromZipFile(str(ZIP))
    iface.addRasterLayer(str(AMAZON / "scene.tif"), "scene")
    iface.addVectorLayer(str(AMAZON / "polygons.geojson"), "", "ogr").setName("polygons")
    accept_the_offer()
    ProcessingConfig.setSettingValue("RSDEPLOY_PROGRAM", str(RSDEPLOY))
    cancel_while_training()
    make_a_mistake()
    make_the_map()
    take_a_picture()
    finish()


QTimer.singleShot(0, play)
