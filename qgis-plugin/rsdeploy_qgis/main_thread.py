"""Algorithms run in the background, but only the main thread may change a project's layers."""

from __future__ import annotations

from concurrent.futures import Future
from typing import Callable

from qgis.PyQt.QtCore import QCoreApplication, QEvent, QObject, QThread


class _Errand(QObject):
    """Does its work when it gets an event, on the thread that it belongs to."""

    def __init__(self, work: Callable[[], None]) -> None:
        super().__init__()
        self._work = work
        self.outcome: Future[None] = Future()

    def customEvent(self, event: QEvent) -> None:
        try:
            self._work()
        except Exception as error:
            self.outcome.set_exception(error)
        else:
            self.outcome.set_result(None)


def is_main_thread() -> bool:
    """Tell whether this is the thread of QGIS's window."""
    return bool(QThread.currentThread() == QCoreApplication.instance().thread())


def on_main_thread(work: Callable[[], None]) -> None:
    """Do the work on the main thread, wait for it, and raise what it raises."""
    if is_main_thread():
        work()
        return
    errand = _Errand(work)
    errand.moveToThread(QCoreApplication.instance().thread())
    QCoreApplication.postEvent(errand, QEvent(QEvent.Type.User))
    errand.outcome.result()
