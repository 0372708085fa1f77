"""Outputs are made in a hidden folder beside their place, and moved there when all are whole.

The command line does that too, but cannot tidy up when it is killed, nor replace a file that QGIS
holds open.
"""

from __future__ import annotations

import shutil
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Callable

from rsdeploy_qgis.system.errors import PluginError

_SIDECARS = (".aux.xml", ".ovr", ".msk")  # GDAL would apply an old raster's to the new one.
_TRIES, _PAUSE_SECONDS = 20, 0.1


class Drafts:
    """The unfinished outputs of one run."""

    def __init__(self) -> None:
        self._workspaces: list[Path] = []
        self._places: dict[Path, Path] = {}  # Each folder of drafts, and where its entries go.
        self.targets: list[Path] = []

    def file(self, target: Path) -> Path:
        """Return where to write a file that is meant for `target`."""
        if target.is_dir():
            raise PluginError(f"{target} is a folder. Name a file to write.")
        if any(target.resolve() == other.resolve() for other in self.targets):
            raise PluginError(f"{target} is named for two outputs. Give each its own file.")
        self.targets.append(target)
        return self._folder_for(target.parent) / target.name

    def folder(self, target: Path, names: Iterable[str]) -> Path:
        """Return where to write entries of these names for `target`. Its other entries stay."""
        if target.is_file():
            raise PluginError(f"{target} is a file. Name a folder to write.")
        self.targets += [target / name for name in names]
        return self._folder_for(target)

    def _folder_for(self, place: Path) -> Path:
        existing = next(filter(Path.exists, (place, *place.parents)), place)
        workspace = existing / f".rsdeploy-{uuid.uuid4().hex[:8]}"
        self._workspaces.append(workspace)
        folder = workspace / "new" / (place.name or "result")  # A report has this as its title.
        try:
            folder.mkdir(parents=True)
        except OSError as error:
            raise PluginError(
                f"Cannot write in {place}: {error.strerror}. Choose another folder."
            ) from error
        self._places[folder] = place
        return folder

    def final_names(self) -> dict[str, str]:
        """Return each folder of drafts, with the name that a message should give it."""
        return {str(folder): str(place) for folder, place in self._places.items()}

    def deliver(self) -> None:
        """Move all drafts into place, or leave everything as it was."""
        done: list[tuple[Path, Path]] = []
        try:
            for folder, place in self._places.items():
                place.mkdir(parents=True, exist_ok=True)
                aside = folder.parents[1] / "old"
                aside.mkdir()
                names = sorted(entry.name for entry in folder.iterdir())
                old = {place / (name + end) for name in names for end in ("", *_SIDECARS)}
                moves = [(path, aside / path.name) for path in sorted(old) if path.exists()]
                for move in moves + [(folder / name, place / name) for name in names]:
                    _patiently(Path.rename, *move)
                    done.append(move)
        except OSError as error:
            for source, moved in reversed(done):
                moved.rename(source)
            raise PluginError(
                f"Cannot replace {error.filename}: {error.strerror}. Close it in other programs, "
                "or choose another name."
            ) from error

    def discard(self) -> None:
        """Remove the hidden folders."""
        for workspace in self._workspaces:
            remove_folder(workspace)


def require_not_inputs(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is an input, holds one, or lies in one."""
    existing = [source.resolve() for source in inputs if source.exists()]
    for target in filter(Path.exists, targets):
        place = target.resolve()
        for source in existing:
            if place.samefile(source) or place in source.parents or source in place.parents:
                raise PluginError(f"Writing {target} would replace an input. Choose another name.")


def remove_folder(folder: Path) -> None:
    """Remove a folder with all that it holds, if it exists and can be removed."""
    with suppress(OSError):
        _patiently(shutil.rmtree, folder)


def _patiently(change: Callable[..., object], *paths: Path) -> None:
    """Try for a while: on Windows, files stay locked a moment after their reader has gone."""
    for _ in range(_TRIES):
        with suppress(PermissionError):
            change(*paths)
            return
        time.sleep(_PAUSE_SECONDS)
    change(*paths)
