"""Paths as users give them, and what differs between file systems in comparing them."""

import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]


def path_list(paths: Paths | None) -> list[str]:
    """Return one path, several or none, as text."""
    return [
        os.fspath(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths or ())
    ]


def relative_path(path: PathLike, folder: PathLike) -> str:
    """Return the way from a folder to a path, with the slashes that every system reads."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()  # noqa: TID251
    except ValueError:  # No way leads from one of Windows' drives to another.
        return Path(path).absolute().as_posix()


def folded(name: str) -> str:
    """Return what is equal for names that Windows, macOS or a memory card would take for one."""
    return unicodedata.normalize("NFC", name).lower()


def file_key(path: Path) -> tuple[int, int] | Path:
    """Return what all names of one file or folder share. The path must be resolved."""
    try:
        status = path.stat()
    except OSError:
        return path
    # Some of Windows' network and cloud drives give every file the number 0.
    return (status.st_dev, status.st_ino) if status.st_ino else path
