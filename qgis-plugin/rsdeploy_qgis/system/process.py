"""Runs a program apart from QGIS's libraries, passes on what it says, and can end it at once."""

from __future__ import annotations

import os
import queue
import re
import shlex
import subprocess
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Callable, Protocol

from rsdeploy_qgis.system.errors import PluginError
from rsdeploy_qgis.system.process_tree import killed_on_error

_OF_QGIS = re.compile(
    r"(PYTHON|GDAL_|CPL_|OGR_|PROJ_|GEOTIFF_|PDAL_|HDF5_PLUGIN|QT_|QGIS_|DYLD_).*"
    r"|LD_LIBRARY_PATH|LD_PRELOAD|VIRTUAL_ENV|__PYVENV_LAUNCHER__"
)
_QGIS_ROOTS = ("OSGEO4W_ROOT", "CONDA_PREFIX")
_PROGRESS = re.compile(r"(?!Warning: |Error: )(.+): (\d+)%")
_POLL_SECONDS = 0.1
_LAST_LINES = 15


class Listener(Protocol):
    """Hears what a program says, and may want it to stop."""

    def progress(self, task: str, percent: int) -> None: ...

    def warning(self, text: str) -> None: ...

    def output(self, line: str) -> None: ...

    def is_cancelled(self) -> bool: ...


def split_arguments(text: str) -> list[str]:
    """Split at spaces outside quotes. Backslashes stay, as paths on Windows have them."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""
    try:
        return list(words)
    except ValueError:
        raise PluginError("A quote in the extra arguments is not closed. Close it.") from None


def child_variables(parent: Mapping[str, str], scratch: Path) -> dict[str, str]:
    """Return the environment variables, without those that lead to QGIS's Python and libraries."""
    kept = {name: value for name, value in parent.items() if not _OF_QGIS.fullmatch(name)}
    # Windows looks for libraries on PATH, where QGIS may have written `PROGRA~1` for a long name.
    roots = [os.path.realpath(parent[name]) for name in _QGIS_ROOTS if parent.get(name)]
    kept["PATH"] = os.pathsep.join(
        folder
        for folder in parent.get("PATH", os.defpath).split(os.pathsep)
        if not any(Path(os.path.realpath(folder)).is_relative_to(root) for root in roots)
    )
    # A killed program cannot remove its temporary files, so they go where the plugin will.
    kept.update(dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(scratch)))
    kept.update(PYTHONIOENCODING="utf-8", PYTHONUNBUFFERED="1", RSDEPLOY_PROGRESS="often")
    return kept


def run_program(command: Sequence[str], scratch: Path, listener: Listener) -> list[str]:
    """Run a program without a shell, and return its standard output's lines.

    Raises:
        PluginError: With the program's own error if it fails, and also if it is cancelled.
    """
    output: list[str] = []
    errors: list[str] = []
    lines: queue.Queue[tuple[Callable[[str], None], str] | None] = queue.Queue()

    def hear_output(line: str) -> None:
        output.append(line)
        listener.output(line)

    def hear_error(line: str) -> None:
        if match := _PROGRESS.fullmatch(line):
            listener.progress(match[1], int(match[2]))
        elif line.startswith("Warning: "):
            listener.warning(line.removeprefix("Warning: "))
        elif line:
            errors.append(line)

    def read(pipe: IO[str], hear: Callable[[str], None]) -> None:
        with pipe:
            for line in pipe:
                lines.put((hear, line.rstrip()))
        lines.put(None)

    process = _start(command, scratch)
    with killed_on_error(process):
        for pipe in ((process.stdout, hear_output), (process.stderr, hear_error)):
            threading.Thread(target=read, args=pipe, daemon=True).start()
        open_pipes = 2
        while open_pipes or process.poll() is None:
            if listener.is_cancelled():
                raise PluginError("Cancelled. Nothing was written.")
            with suppress(queue.Empty):
                if heard := lines.get(timeout=_POLL_SECONDS):
                    heard[0](heard[1])
                else:
                    open_pipes -= 1
    if process.returncode:
        raise PluginError(_failure(Path(command[0]).stem, process.returncode, errors))
    for line in errors:
        listener.output(line)
    return output


def _start(command: Sequence[str], scratch: Path) -> subprocess.Popen[str]:
    try:
        return subprocess.Popen(
            command,
            env=child_variables(os.environ, scratch),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,  # On POSIX, its children can then be killed with it.
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise PluginError(
            f"Cannot start {command[0]}: {error.strerror}. Install it again."
        ) from error


def _failure(program: str, status: int, lines: list[str]) -> str:
    """Return the program's own error; or, if it crashed, its last words."""
    for index, line in enumerate(lines):
        if line.startswith("Error: "):
            return "\n".join(lines[index:]).removeprefix("Error: ")
    return "\n".join([f"{program} stopped with status {status}.", *lines[-_LAST_LINES:]])
