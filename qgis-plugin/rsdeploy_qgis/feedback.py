"""Shows what a program says in an algorithm's log and progress bar."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from qgis.core import QgsApplication
from qgis.PyQt.QtCore import QCoreApplication, QEventLoop

from rsdeploy_qgis.main_thread import is_main_thread


class Feedback:
    """A `Listener` for QGIS's feedback. `names` has what the user calls each temporary path."""

    def __init__(self, feedback: Any, names: Mapping[str, str] | None = None) -> None:
        self._feedback, self._names, self._task = feedback, names or {}, ""

    def progress(self, task: str, percent: int) -> None:
        if task != self._task:
            self._task = task
            self._feedback.setProgressText(task)
        self._feedback.setProgress(percent)

    def warning(self, text: str) -> None:
        self._feedback.pushWarning(self.with_names(text))

    def output(self, line: str) -> None:
        if QgsApplication.platform() == "desktop":  # Its log would run a table's columns together.
            line = re.sub(r"^ +| {2,}", lambda gap: "\N{NO-BREAK SPACE}" * len(gap[0]), line)
        self._feedback.pushConsoleInfo(self.with_names(line))

    def is_cancelled(self) -> bool:
        if is_main_thread():  # Ctrl-C reaches `qgis_process` as an event.
            QCoreApplication.processEvents(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
        return bool(self._feedback.isCanceled())

    def with_names(self, text: str) -> str:
        """Return the text with layers' and outputs' names in place of temporary paths."""
        for path, name in self._names.items():
            text = text.replace(path, name)
        return text
