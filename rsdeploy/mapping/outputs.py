"""Where a command's rasters go, for one scene or for each of a folder."""

from dataclasses import dataclass
from pathlib import Path

from rsdeploy_runtime.core import OutputError, PathLike
from rsdeploy_runtime.io import DatasetPath, check_raster_names


def names_a_file(path: PathLike) -> bool:
    """Tell whether an output for many scenes is one raster, and not a folder of them."""
    return Path(path).is_file() or Path(path).suffix.lower() in (".tif", ".tiff")


@dataclass(frozen=True)
class Outputs:
    """The names of the rasters or, if `is_folder`, of their folders; and how to write them."""

    is_folder: bool
    map: PathLike
    confidence: PathLike | None = None
    probabilities: PathLike | None = None
    cog: bool = False
    overwrite: bool = False
    resume: bool = False

    def check_names(self, inputs: list[PathLike | None]) -> None:
        """Refuse a name that cannot take a GeoTIFF, or a folder of them."""
        outputs = self.map, self.confidence, self.probabilities
        if not self.is_folder:
            return check_raster_names(*outputs)
        folders = {Path(DatasetPath.parse(path).file).resolve() for path in inputs if path}
        for folder in (Path(path) for path in outputs if path):
            if names_a_file(folder):
                raise OutputError(
                    f"{folder} names a file, but each scene gets a map of its own. Name a folder."
                )
            if folder.resolve() in folders:
                raise OutputError(f"{folder} holds the scenes. Name another folder for the maps.")

    def files(self, scene: str) -> dict[str, Path]:
        """Return a scene's files by kind. The map is last, so it never appears without the rest."""
        name = f"{scene}.tif" if self.is_folder else ""
        others = {"probabilities": self.probabilities, "confidence": self.confidence}
        files = {kind: Path(path, name) for kind, path in others.items() if path}
        return files | {"map": Path(self.map, name)}
