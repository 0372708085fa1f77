"""Folders of scenes, paired by file name."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from rsdeploy_runtime.errors import InputError, one_line
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.readers.addresses import Address
from rsdeploy_runtime.readers.envi import DATA_SUFFIXES

# What lies beside scenes without being one.
_COMPANIONS = {
    *(".xml", ".ovr", ".msk", ".prj", ".tfw", ".tifw", ".wld", ".pgw", ".j2w", ".jgw", ".aux"),
    *(".sta", ".enp", ".rrd", ".lax", ".rpb", ".qml", ".qgz", ".dbf", ".shx", ".cpg", ".qix"),
    *(".sbn", ".sbx", ".qmd", ".qpj", ".gpkg-wal", ".gpkg-shm", ".clr", ".stx", ".npz"),
    *(".txt", ".md", ".csv", ".json", ".html", ".pdf", ".log", ".ini", ".db", ".unfinished"),
    *(".doc", ".docx", ".odt", ".rtf", ".xls", ".xlsx", ".ods", ".ppt", ".pptx", ".kmz", ".qgs"),
}
SHAPES = (".kml", ".gml", ".shp", ".geojson", ".fgb")  # Among scenes, these are footprints.
QUICK_LOOKS = (".png", ".jpg", ".jpeg")


class Folder:
    """The scenes in a folder, by their file names without the suffix."""

    def __init__(self, address: Address, of_labels: bool = False) -> None:
        self._address = address
        try:
            paths = sorted(Path(address.file).iterdir())
        except OSError as error:
            raise InputError(
                f"Cannot list {address}: {one_line(error)}. Check its permissions."
            ) from error
        files: defaultdict[str, list[Path]] = defaultdict(list)
        paths = [p for p in paths if p.name[0] != "." and not Address(str(p)).is_folder]
        passed_over = _COMPANIONS if of_labels else _COMPANIONS | {*SHAPES}
        kept = [path for path in paths if path.suffix.lower() not in passed_over]
        if of_labels and not kept:
            kept = [path for path in paths if path.suffix.lower() == ".json"]
        for path in kept:
            files[_scene_name(path)].append(path)
        self._files = {name: _without_companions(found) for name, found in files.items()}
        if not self._files:
            raise InputError(f"{address} holds no scene. Name the folder that has the files.")

    @property
    def names(self) -> list[str]:
        return sorted(self._files)

    def path(self, name: str) -> str:
        found = self._files.get(name, [])
        if not found:
            raise InputError(
                f"{self._address} has no file named {name}. Add it, or rename its file."
            )
        if len(found) > 1:
            names = " and ".join(path.name for path in found)
            raise InputError(f"{self._address} holds both {names}. Keep one file for each scene.")
        return str(replace(self._address, file=str(found[0])))


class SceneList:
    """Each sensor's folder, or one file that serves all scenes.

    Attributes:
        is_folder: Whether the first sensor is a folder.
        names: Its scenes; a single file has one.
    """

    def __init__(self, paths: Mapping[str, PathLike | None]) -> None:
        self._given = {key: Address.parse(path) for key, path in paths.items() if path is not None}
        if not self._given:
            raise InputError("No scene was given. Pass at least one of --hsi, --lidar and --sar.")
        self._folders = {key: Folder(a) for key, a in self._given.items() if a.is_folder}
        key, first = next(iter(self._given.items()))
        self.is_folder = key in self._folders
        self.names = self._folders[key].names if self.is_folder else [_scene_name(Path(first.file))]

    def paths(self, name: str) -> dict[str, str]:
        return {
            key: self._folders[key].path(name) if key in self._folders else str(address)
            for key, address in self._given.items()
        }


def _scene_name(path: Path) -> str:
    """`a.tif`, `a.dat`, `a.hdr` and `a.dat.hdr` all belong to `a`, but `a.1` with a header not."""
    if path.suffix.lower() == ".hdr":
        path = path.with_suffix("")
    is_bare = path.suffix.lower() not in DATA_SUFFIXES and Path(f"{path}.hdr").exists()
    return unicodedata.normalize("NFC", path.name if is_bare else path.stem)


def _without_companions(found: list[Path]) -> list[Path]:
    """A header or a picture counts only where it is alone."""
    return [p for p in found if p.suffix.lower() not in (".hdr", *QUICK_LOOKS)] or found[:1]
