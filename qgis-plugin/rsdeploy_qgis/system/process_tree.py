"""Kills a process together with all that it has started."""

from __future__ import annotations

import ctypes
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from subprocess import Popen
from typing import Any

if sys.platform == "win32":

    @contextmanager
    def killed_on_error(process: Popen[Any]) -> Iterator[None]:
        """Kill a process that has just started, and its children, if the block raises."""
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        handle = ctypes.c_void_p(int(process._handle))  # type: ignore[attr-defined]
        kernel.AssignProcessToJobObject(job, handle)  # Its children will join the job too.
        try:
            yield
        except BaseException:
            kernel.TerminateJobObject(job, 1)
            process.kill()
            process.wait()
            raise
        finally:
            kernel.CloseHandle(job)

else:

    @contextmanager
    def killed_on_error(process: Popen[Any]) -> Iterator[None]:
        """Kill a process that leads a session, and its children, if the block raises."""
        try:
            yield
        except BaseException:
            with suppress(ProcessLookupError, PermissionError):  # It has just ended by itself.
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            raise
