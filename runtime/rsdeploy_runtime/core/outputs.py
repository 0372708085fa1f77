"""Outputs that appear whole or not at all, and never replace an input."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

from rsdeploy_runtime.core.errors import InputError, OutputError, one_line
from rsdeploy_runtime.core.paths import PathLike, file_key, folded
from rsdeploy_runtime.core.workspaces import move, require_unused, sync, workspace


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
    replaced = [path for target in targets for path in (target, *_sidecars(target))]
    _require_all_unused(replaced)
    with ExitStack() as stack:
        drafts = [stack.enter_context(workspace(target)) / target.name for target in targets]
        yield drafts
        for draft in drafts:
            for path in filter(Path.exists, (draft, *_sidecars(draft))):
                sync(path)
        _require_all_unused(replaced)  # Again, so that no old file is left beside a new one.
        for draft, target in zip(drafts, targets, strict=True):
            move(draft, target)
            for written, sidecar in zip(_sidecars(draft), _sidecars(target), strict=True):
                if written.exists():
                    move(written, sidecar)
                else:
                    sidecar.unlink(missing_ok=True)
            sync(target.parent)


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
    _require_all_unused([*target.rglob("*"), target])
    with workspace(target) as folder:
        draft, old = folder / "new", folder / "old"
        draft.mkdir()
        yield draft
        for path in draft.rglob("*"):
            if path.is_file():
                sync(path)
        try:
            if target.exists():
                _move_aside(target, old, draft)
            move(draft, target)
        finally:
            if old.exists() and not target.exists():
                move(old, target)


def _move_aside(target: Path, old: Path, draft: Path) -> None:
    """Make room for the draft or, if the old folder has been opened meanwhile, save it beside."""
    try:
        _require_all_unused(target.rglob("*"))
        move(target, old)
    except (OutputError, PermissionError) as error:
        names = (Path(f"{target}-{number}") for number in count(2))
        move(draft, spare := next(name for name in names if not name.exists()))
        raise OutputError(
            f"Cannot replace {target}, which may be open in another program. The new one is "
            f"{spare}: use that, or rename it."
        ) from error


def _require_all_unused(paths: Iterable[Path]) -> None:
    for path in paths:
        require_unused(path)


def require_distinct(targets: Sequence[Path]) -> None:
    """Refuse one name for two outputs."""
    names = [folded(os.path.realpath(target)) for target in targets]
    for index, target in enumerate(targets):
        if names[index] in names[:index]:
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
    key, around = file_key(resolved), {*map(file_key, resolved.parents)}
    sources = {Path(path).resolve() for path in inputs}
    holding = sources.union(*(source.parents for source in sources))
    if key in map(file_key, holding) or not around.isdisjoint(map(file_key, sources)):
        raise OutputError(f"Writing {target} would replace an input. Choose another name.")
    if not overwrite:
        raise OutputError(f"{target} already exists. Pass --overwrite to replace it.")
