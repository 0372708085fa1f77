"""Reads a file of shapes inside a zip, in whatever folder."""

import re
import shutil
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from rsdeploy.labels.reading.layers import LayerContent, chosen_layer
from rsdeploy.labels.reading.shape_tables import TABLE_SUFFIXES, NoCoordinatesError
from rsdeploy_runtime.core import InputError
from rsdeploy_runtime.io import DatasetPath, reading_file

ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError)

_Reader = Callable[[DatasetPath, str], LayerContent]


def read_zipped(address: DatasetPath, suffixes: tuple[str, ...], read: _Reader) -> LayerContent:
    """Unpack and `read` the file that the address names, or the only one with these suffixes."""
    with (
        reading_file(address, *ZIP_ERRORS),
        zipfile.ZipFile(address.file) as archive,
        TemporaryDirectory() as folder,
    ):
        members = members_of(archive, suffixes)
        # Beside other files, a .json file is a description.
        members = [member for member in members if _suffix(member) != ".json"] or members
        members = [name for name in members if _may_hold_shapes(archive, name, folder, read)]
        member, layer = _chosen_member(address, members)
        return read(DatasetPath(_unpacked(archive, member, folder), layer), str(address))


def members_of(archive: zipfile.ZipFile, suffixes: tuple[str, ...]) -> list[str]:
    """List the files and .gdb folders with these suffixes, less the hidden ones that macOS adds."""
    paths = [_path(name) for name in archive.namelist()]
    paths = [path.parent if path.parent.suffix.lower() == ".gdb" else path for path in paths]
    shown = (path for path in paths if not path.name.startswith((".", "~$")))
    members = (str(path) for path in shown if "__MACOSX" not in path.parts)
    return [member for member in dict.fromkeys(members) if _suffix(member) in suffixes]


def _path(member: str) -> PurePosixPath:
    return PurePosixPath(member.replace("\\", "/"))  # PowerShell writes backslashes.


def _suffix(member: str) -> str:
    return _path(member).suffix.lower()


def _may_hold_shapes(archive: zipfile.ZipFile, member: str, folder: str, read: _Reader) -> bool:
    """Tell a table of points from one without coordinates, such as a legend or a readme."""
    if _suffix(member) in TABLE_SUFFIXES:
        try:
            read(DatasetPath(_unpacked(archive, member, folder)), member)
        except InputError as error:
            return not isinstance(error, NoCoordinatesError)
    return True


def _chosen_member(address: DatasetPath, members: list[str]) -> tuple[str, str | None]:
    """Return a member, which is named without its folder and suffix, and any layer within it."""
    stems = Counter(_path(member).stem for member in members)
    named = {_path(name).stem if stems[_path(name).stem] == 1 else name: name for name in members}
    wanted, _, layer = (address.part or "").partition(":")
    if wanted in members:
        return wanted, layer or None
    if len(members) == 1 and wanted not in named:
        return members[0], address.part
    return named[chosen_layer([*named], wanted, address.file, "files of shapes")], layer or None


def _unpacked(archive: zipfile.ZipFile, member: str, folder: str) -> str:
    """Unpack a member with the files of its name, as a shapefile needs them. Returns its path."""
    chosen = _path(member)
    for name in archive.namelist():
        path = _path(name)
        is_beside = path.parent == chosen.parent and path.stem == chosen.stem
        if (is_beside or path.parent == chosen) and not name.endswith(("/", "\\")):
            target = Path(folder, *map(_harmless, path.relative_to(chosen.parent).parts))
            target.parent.mkdir(exist_ok=True)
            with archive.open(name) as packed, target.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
    return str(Path(folder, _harmless(chosen.name)))


def _harmless(name: str) -> str:
    """Replace what Windows allows in no file's name, or would take for a drive."""
    return re.sub(r'[<>:"|?*]', "_", name)
