"""Tells the scenes of one map from the command's other files that lie in their folder."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from rsdeploy.mapping.finished_files import is_our_map
from rsdeploy_runtime.core import InputError, SensorInputs, all_paths
from rsdeploy_runtime.io import DatasetPath


def files_of_scenes(
    names: Sequence[str],
    paths_of: Callable[[str], SensorInputs],
    folders: Iterable[str],
    outputs: Iterable[Path],
    other_files: Iterable[str],
) -> dict[str, list[Path]]:
    """Return each scene's files, by its name.

    Labels and masks among the `other_files` are no scenes. Nor is what an earlier run has written
    to the `outputs`, in one of the scenes' `folders`.
    """
    places, others = {*map(_full_name, folders)}, {*map(_full_name, other_files)}
    beside = [path for path in outputs if path.parent.resolve() in places and path.is_file()]
    earlier = {path.stem for path in beside if is_our_map(path)}
    files: dict[str, list[Path]] = {name: [] for name in names}
    for name in files:
        # A scene that lacks one sensor's file must still keep the others from being replaced.
        files[name] = [path for path in beside if path.stem == name]
        with suppress(InputError):  # Opening the scene says what it lacks.
            files[name] = [*map(_full_name, all_paths(paths_of(name)))]
    kept = {
        name: paths
        for name, paths in files.items()
        if name not in earlier and others.isdisjoint(paths[:1])
    }
    return kept or files


def _full_name(path: str) -> Path:
    return Path(DatasetPath.parse(path).file).resolve()
