"""Where a command's rasters go, for one scene or for each of a folder."""

from dataclasses import dataclass
from pathlib import Path

from rsdeploy_runtime.core import PathLike
from rsdeploy_runtime.io import check_output_folders, check_raster_names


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
        if self.is_folder:
            check_output_folders([self.map, self.confidence, self.probabilities], inputs)
        else:
            check_raster_names(self.map, self.confidence, self.probabilities)

    def files(self, scene: str) -> dict[str, Path]:
        """Return a scene's files by kind. The map is last, so it never appears without the rest."""
        name = f"{scene}.tif" if self.is_folder else ""
        others = {"probabilities": self.probabilities, "confidence": self.confidence}
        files = {kind: Path(path, name) for kind, path in others.items() if path}
        return files | {"map": Path(self.map, name)}
