"""Outputs that appear whole or not at all, and never replace an input."""

import fcntl
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rsdeploy_runtime.core.errors import InputError, OutputError, one_line
from rsdeploy_runtime.core.hashing import checksum

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]
_WORKSPACE = ".rsdeploy-partial-"


def is_draft(path: Path) -> bool:
    """Tell whether a path lies in an output that is still being made."""
    return any(part.startswith(_WORKSPACE) for part in path.parts)


def path_list(paths: Paths | None) -> list[str]:
    """Return one path, several or none, as text."""
    return [
        os.fspath(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths or ())
    ]


@contextmanager
def new_files(
    targets: Sequence[Path], inputs: Iterable[PathLike], overwrite: bool
) -> Iterator[list[Path]]:
    """Yield a temporary path for each target, and move them all into place on success."""
    inputs = list(inputs)
    require_distinct(targets)
    for target in targets:
        for path in (target, *_sidecars(target)):
            # A deleted map leaves its legend behind.
            is_orphan = path.name == f"{target.name}.aux.xml" and not target.exists()
            check_target(path, inputs, overwrite or is_orphan)
        if target.is_dir():
            raise OutputError(f"{target} is a folder. Name a file to write.")
    with ExitStack() as stack:
        drafts = [stack.enter_context(_workspace(target)) / target.name for target in targets]
        yield drafts
        for draft in drafts:
            for path in filter(Path.exists, (draft, *_sidecars(draft))):
                _sync(path)
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)
            for written, sidecar in zip(_sidecars(draft), _sidecars(target), strict=True):
                if written.exists():
                    written.replace(sidecar)
                else:
                    sidecar.unlink(missing_ok=True)
            _sync(target.parent)


@contextmanager
def new_folder(
    target: Path, inputs: Iterable[PathLike], overwrite: bool, contents: Sequence[str]
) -> Iterator[Path]:
    """Yield a temporary folder, and move it into place on success.

    An existing folder is replaced only if it holds no files but those that `contents` match.
    """
    check_target(target, inputs, overwrite)
    if target.exists() and not target.is_dir():
        raise OutputError(f"{target} is a file. Name a folder to write.")
    if target.is_dir():
        ours = {path for pattern in contents for path in target.glob(pattern)}
        foreign = sorted(path for path in set(target.rglob("*")) - ours if not path.is_dir())
        if foreign:
            raise OutputError(
                f"{target} holds {foreign[0].relative_to(target)}, which would be lost. "
                "Move that away, or name another folder."
            )
    target = target.resolve()
    if target == Path.cwd():
        raise OutputError(f"{target} is the current folder. Name a new folder inside it.")
    with _workspace(target) as workspace:
        draft, old = workspace / "new", workspace / "old"
        draft.mkdir()
        yield draft
        for path in draft.rglob("*"):
            if path.is_file():
                _sync(path)
        try:
            if target.exists():
                target.rename(old)
            draft.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


def require_distinct(targets: Sequence[Path]) -> None:
    """Refuse one name for two outputs."""
    for index, target in enumerate(targets):
        if any(os.path.realpath(target) == os.path.realpath(other) for other in targets[:index]):
            raise OutputError(f"{target} is named for two outputs. Give each its own file.")


def file_identities(files: Iterable[PathLike]) -> list[list[str | int]]:
    """List each file's full name, size and time of change, which tell that it is the same."""
    statuses = [
        (path, path.stat()) for path in (Path(f).resolve() for f in files) if path.is_file()
    ]
    return [[str(path), status.st_size, status.st_mtime_ns] for path, status in statuses]


@contextmanager
def unchanged(files: Iterable[PathLike], undo: Callable[[], None] | None = None) -> Iterator[None]:
    """Fail if a file was replaced or rewritten meanwhile: readers open files again by name."""

    def version(path: Path) -> tuple[int, ...]:
        status = path.stat() if path.is_file() else None
        return (status.st_ino, status.st_size, status.st_mtime_ns) if status else ()

    before = {path: version(path) for path in map(Path, files)}
    try:
        yield
    finally:  # A change may also be the true cause of another error.
        if changed := [path for path, known in before.items() if version(path) != known]:
            if undo:
                undo()
            raise InputError(
                f"{changed[0]} changed while it was being read, so nothing was written. Run the "
                "command again once the file is complete."
            )


def _sidecars(target: Path) -> list[Path]:
    """Return the files whose statistics, overviews and mask GDAL would apply to a new raster."""
    return [Path(f"{target}{suffix}") for suffix in (".aux.xml", ".ovr", ".msk")]


def check_target(target: Path, inputs: Iterable[PathLike], overwrite: bool) -> None:
    """Refuse to replace an input, or anything else without `overwrite`."""
    try:
        if not target.exists() or (target.is_dir() and not any(target.iterdir())):
            return
    except OSError as error:
        raise OutputError(
            f"Cannot write {target}: {one_line(error)}. Choose another name."
        ) from error
    resolved = target.resolve()
    for source in (Path(path).resolve() for path in inputs):
        is_same = source.exists() and target.samefile(source)
        if is_same or resolved in source.parents or source in resolved.parents:
            raise OutputError(f"Writing {target} would replace an input. Choose another name.")
    if not overwrite:
        raise OutputError(f"{target} already exists. Pass --overwrite to replace it.")


@contextmanager
def _workspace(target: Path) -> Iterator[Path]:
    """Return a hidden folder beside the target: on the same disk, a rename is atomic."""
    missing = [folder for folder in target.parents if not folder.exists()]
    # The next run finds this name again, and so clears what a killed one left.
    name = checksum(os.fsencode(target.name))[:12]
    try:
        with _claimed(target.parent / f"{_WORKSPACE}{name}", target) as workspace:
            yield workspace
    except OSError as error:
        raise OutputError(
            f"Cannot write {target}: {one_line(error)}. Free some space, or choose another folder."
        ) from error
    finally:
        for folder in missing:
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()


@contextmanager
def _claimed(folder: Path, target: Path) -> Iterator[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise OutputError(
                f"Another run is writing {target}. Wait for it, or stop it."
            ) from error
        except OSError:
            pass  # Some network file systems have no locks.
        try:
            shutil.rmtree(folder / "work", ignore_errors=True)
            (folder / "work").mkdir()
            yield folder / "work"
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        # Not every file system syncs a folder.
        with suppress(*([OSError] if path.is_dir() else [])):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
