"""Where a raster's pixels lie. `io.georeferencing` compares two grids."""

from dataclasses import dataclass
from typing import Any

from rsdeploy_runtime.core.windows import Shape, Window


@dataclass(frozen=True)
class Grid:
    """A raster's size and, if it has one, its place on the ground."""

    shape: Shape
    crs: Any = None
    transform: Any = None
    gcps: Any = None
    rpcs: Any = None

    @property
    def window(self) -> Window:
        return Window.at(0, 0, self.shape)

    @property
    def is_placed(self) -> bool:
        """Whether a transform, or enough ground control points, say where its pixels lie."""
        return bool(self.transform) or len(self.gcps or ()) >= 3

    def size_difference(self, other: "Grid", other_name: str) -> str | None:
        """Say how two sizes differ, as the end of a sentence; None if they do not."""
        if self.shape == other.shape:
            return None
        ours, theirs = ("{} rows and {} columns".format(*grid.shape) for grid in (self, other))
        return f"has {ours}, but {other_name} has {theirs}"
