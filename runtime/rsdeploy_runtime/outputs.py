"""Outputs that appear whole or not at all, and never replace an input."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rsdeploy_runtime.errors import OutputError, one_line

PathLike = str | os.PathLike[str]


@contextmanager
def new_files(
    targets: Sequence[Path], inputs: Iterable[PathLike], overwrite: bool
) -> Iterator[list[Path]]:
    """Yield a temporary path for each target, and move them all into place on success."""
    inputs = list(inputs)
    for index, target in enumerate(targets):
        for path in (target, *_sidecars(target)):
            _check_target(path, inputs, overwrite)
        if target.is_dir():
            raise OutputError(f"{target} is a folder. Name a file to write.")
        if any(target.resolve() == other.resolve() for other in targets[:index]):
            raise OutputError(f"{target} is named for two outputs. Give each its own file.")
    with ExitStack() as stack:
        drafts = [stack.enter_context(_workspace(target)) / target.name for target in targets]
        yield drafts
        for draft in drafts:
            _sync(draft)
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)
            for sidecar in _sidecars(target):
                sidecar.unlink(missing_ok=True)


@contextmanager
def new_folder(
    target: Path, inputs: Iterable[PathLike], overwrite: bool, contents: Sequence[str]
) -> Iterator[Path]:
    """Yield a temporary folder, and move it into place on success.

    An existing folder is replaced only if it holds no files but those that `contents` match.
    """
    _check_target(target, inputs, overwrite)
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


def file_identities(files: Iterable[PathLike]) -> list[list[str | int]]:
    """Each file's full name, size and time of change: what tells that it is still the same."""
    found = [(path, path.stat()) for path in (Path(f).resolve() for f in files) if path.is_file()]
    return [[str(path), status.st_size, status.st_mtime_ns] for path, status in found]


def _sidecars(target: Path) -> list[Path]:
    """The files whose statistics, overviews and mask GDAL would apply to a new raster."""
    return [Path(f"{target}{suffix}") for suffix in (".aux.xml", ".ovr", ".msk")]


def _check_target(target: Path, inputs: Iterable[PathLike], overwrite: bool) -> None:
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
    """A hidden folder beside the target: on the same disk, a rename is atomic."""
    missing = [folder for folder in target.parents if not folder.exists()]
    workspace = None
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        workspace = Path(tempfile.mkdtemp(prefix=".rsdeploy-partial-", dir=target.parent))
        yield workspace
    except OSError as error:
        raise OutputError(
            f"Cannot write {target}: {one_line(error)}. Free some space, or choose another folder."
        ) from error
    finally:
        if workspace is not None:
            shutil.rmtree(workspace, ignore_errors=True)
        for folder in missing:
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()


def _sync(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
