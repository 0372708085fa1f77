"""The folder in which an output is made, and the moves that put it in its place."""

import errno
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import locket

from rsdeploy_runtime.core.errors import OutputError, one_line
from rsdeploy_runtime.core.hashing import checksum
from rsdeploy_runtime.core.paths import folded

_PREFIX = ".rsdeploy-partial-"
_SHARING_VIOLATION = 32  # Windows' number for a file that is in use.
_LONG_PATH = 248  # By default, Windows makes no folder with a path so long.
_PAUSES = (0.02, 0.05, 0.1, 0.3, 0.5)  # Seconds. A virus scanner holds each new file for a moment.


def is_draft(path: Path) -> bool:
    """Tell whether a path lies in an output that is still being made."""
    return any(part.startswith(_PREFIX) for part in path.parts)


@contextmanager
def workspace(target: Path) -> Iterator[Path]:
    """Yield a hidden folder beside the target: on the same disk, a rename is atomic."""
    # The next run finds this name again, and so clears what a killed one left.
    digest = checksum(os.fsencode(folded(target.name)))
    # Workspaces nest, as a bundle's within a map's, and a path has little room on Windows.
    name = f".{digest[:6]}" if is_draft(target) else f"{_PREFIX}{digest[:12]}"
    missing = [folder for folder in target.parents if not os.path.exists(folder)]  # noqa: PTH110
    try:
        with _claimed(target.parent / name, target) as folder:
            _try_name(folder / target.name)
            yield folder
    except OSError as error:
        raise OutputError(f"Cannot write {target}: {one_line(error)}. {_remedy(error)}") from error
    finally:
        for folder in missing:
            with suppress(OSError):  # It stays if it holds anything.
                folder.rmdir()


def require_unused(path: Path) -> None:
    """Refuse a file or folder that another program has open, as Windows would not replace it."""
    for pause in _PAUSES:
        if not _is_in_use(path):
            return
        time.sleep(pause)
    raise OutputError(
        f"{path} is open in another program. Close it there, such as by removing its layer in "
        "QGIS, or choose another name."
    )


def move(source: Path, target: Path) -> None:
    """Rename a file or folder in one step, in place of any file of that name."""
    for pause in _PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


def sync(path: Path) -> None:
    """Wait until a file is on the disk or, where the file system can tell, a folder's names are."""
    is_folder = path.is_dir()
    with suppress(OSError if is_folder else PermissionError):
        # Windows syncs only what is open for writing.
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _is_in_use(path: Path) -> bool:
    try:
        path.rename(path)  # This changes nothing, but needs what replacing it needs.
    except OSError as error:
        return getattr(error, "winerror", None) == _SHARING_VIOLATION
    return False


@contextmanager
def _claimed(folder: Path, target: Path) -> Iterator[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    lock, work = folder / "lock", folder / "work"
    with ExitStack() as stack:
        try:
            held = locket.lock_file(str(lock.absolute()), timeout=0)
            held.acquire()
        except locket.LockError as error:
            raise OutputError(
                f"Another run is writing {target}. Wait for it, or stop it."
            ) from error
        except OSError:
            held = None  # Some network file systems have no locks.
        stack.callback(_remove_lock, lock)  # Last, as Windows deletes no open file.
        if held:
            stack.callback(held.release)
        stack.callback(shutil.rmtree, work, ignore_errors=True)
        shutil.rmtree(work, ignore_errors=True)
        work.mkdir()
        yield work


def _remove_lock(lock: Path) -> None:
    with suppress(OSError):
        lock.unlink(missing_ok=True)
        lock.parent.rmdir()


def _try_name(path: Path) -> None:
    """Fail before the work on a name that this disk does not take.

    Only a rename tells: Windows would create `12:30.tif` as a hidden stream of a file `12`.
    """
    trial = path.parent / "0"
    trial.touch()
    move(trial, path)
    path.unlink()


def _remedy(error: OSError) -> str:
    is_long = len(str(error.filename2 or error.filename)) >= _LONG_PATH
    if error.errno == errno.ENAMETOOLONG or (error.errno == errno.ENOENT and is_long):
        return "Choose a shorter path."
    if error.errno == errno.EINVAL:
        return 'Choose a name without any of < > : " | ? *'
    if isinstance(error, PermissionError):
        return "Close it in other programs, check its permissions, or choose another folder."
    return "Free some space, or choose another folder."
