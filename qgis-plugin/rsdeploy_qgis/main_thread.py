"""Algorithms run in the background, but only the main thread may change a project's layers."""

from __future__ import annotations

from concurrent.futures import Future
from typing import Any, Callable

from qgis.PyQt.QtCore import QCoreApplication, QObject, Qt, QThread, pyqtSignal


class _Messenger(QObject):
    sent = pyqtSignal()


def is_main_thread() -> bool:
    """Tell whether this is the thread of QGIS's window."""
    return bool(QThread.currentThread() == QCoreApplication.instance().thread())


def on_main_thread(work: Callable[[], None]) -> None:
    """Do the work on the main thread, wait for it, and raise what it raises."""
    if is_main_thread():
        return work()
    outcome: Future[Any] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    messenger = _Messenger()
    messenger.moveToThread(QCoreApplication.instance().thread())
    messenger.sent.connect(attempt, Qt.ConnectionType.QueuedConnection)
    messenger.sent.emit()
    outcome.result()
    return None
