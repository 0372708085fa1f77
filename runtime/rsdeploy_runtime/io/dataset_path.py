"""A path, and what may follow it: `cube.mat:data`, `cube.npy:bands-last`."""

import os
from dataclasses import dataclass
from pathlib import Path

from rsdeploy_runtime.core import InMemory, PathLike

BANDS_FIRST, BANDS_LAST = "bands-first", "bands-last"


@dataclass(frozen=True)
class DatasetPath:
    """A file or folder, maybe the name of an array or layer in it, and maybe an axis order."""

    file: str
    part: str | None = None
    axes: str | None = None

    @classmethod
    def parse(cls, path: PathLike) -> "DatasetPath":
        """Split a path. One that exists nowhere is left whole, as GDAL may know it."""
        if isinstance(path, InMemory):
            return cls(path)
        text = os.fspath(path)
        drive, rest_of_path = os.path.splitdrive(text)
        pieces = rest_of_path.split(":")
        for count in range(len(pieces), max(0, len(pieces) - 3), -1):
            file, rest = drive + ":".join(pieces[:count]), pieces[count:]
            if os.path.exists(file):  # noqa: PTH110 (pathlib raises on a name that is too long)
                axes = rest.pop() if rest and rest[-1] in (BANDS_FIRST, BANDS_LAST) else None
                return cls(file, ":".join(rest) or None, axes)
        return cls(text)

    def __str__(self) -> str:
        if isinstance(self.file, InMemory):
            return self.file
        return ":".join(filter(None, (self.file, self.part, self.axes)))

    @property
    def suffix(self) -> str:
        return Path(self.file).suffix.lower()

    @property
    def exists(self) -> bool:
        return os.path.exists(self.file)  # noqa: PTH110

    @property
    def is_folder(self) -> bool:
        return os.path.isdir(self.file) and self.suffix != ".zarr"  # noqa: PTH112


def absolute_path(path: PathLike) -> str:
    """Return the same address, for a process in another folder."""
    parsed = DatasetPath.parse(path)
    if not parsed.exists:
        return str(parsed)
    return str(DatasetPath(str(Path(parsed.file).absolute()), parsed.part, parsed.axes))
