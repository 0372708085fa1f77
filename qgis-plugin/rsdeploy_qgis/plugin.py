"""The plugin, its Processing provider, and the offer to set rsdeploy up."""

from __future__ import annotations

from typing import Any

import processing
from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import Qgis, QgsApplication, QgsProcessingProvider
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QTimer, pyqtSignal
from qgis.PyQt.QtWidgets import QPushButton

from rsdeploy_qgis.algorithms import ALGORITHMS
from rsdeploy_qgis.settings import PROGRAM_SETTING, find_rsdeploy


class Provider(QgsProcessingProvider):
    """The group `rsdeploy` of the Processing Toolbox."""

    program_missed = pyqtSignal()
    """An algorithm found no rsdeploy. It may come from any thread."""

    def id(self) -> str:
        return "rsdeploy"

    def name(self) -> str:
        return "rsdeploy"

    def load(self) -> bool:
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        meaning = "The rsdeploy program, if you installed it yourself"
        setting = Setting(self.name(), PROGRAM_SETTING, meaning, "", valuetype=Setting.FILE)
        ProcessingConfig.addSetting(setting)
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(PROGRAM_SETTING)

    def loadAlgorithms(self) -> None:
        for algorithm in ALGORITHMS:
            self.addAlgorithm(algorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif"]


class Plugin:
    """What QGIS loads and unloads."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._provider: Any = None
        self._offer: Any = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()
        self._provider.program_missed.connect(self._offer_set_up)
        if find_rsdeploy() is None:
            self._offer_set_up()

    def unload(self) -> None:
        self._withdraw_offer()
        if not sip.isdeleted(self._provider):
            QgsApplication.processingRegistry().removeProvider(self._provider)

    def _offer_set_up(self) -> None:
        self._withdraw_offer()
        bar = self._iface.messageBar()
        self._offer = bar.createMessage("rsdeploy", "The plugin needs the rsdeploy program.")
        button = QPushButton("Set up rsdeploy…")
        # The dialog opens after the click is over, as it deletes the button.
        button.clicked.connect(lambda: QTimer.singleShot(0, self._show_set_up))
        self._offer.layout().addWidget(button)
        bar.pushWidget(self._offer, Qgis.MessageLevel.Info, 0)

    def _withdraw_offer(self) -> None:
        if self._offer is not None and not sip.isdeleted(self._offer):
            self._iface.messageBar().popWidget(self._offer)
        self._offer = None

    def _show_set_up(self) -> None:
        self._withdraw_offer()
        processing.execAlgorithmDialog("rsdeploy:setup")
