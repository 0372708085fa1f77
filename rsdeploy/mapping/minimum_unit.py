"""`--min-area`: a finished map's small patches are merged on its way into its own file."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from rsdeploy.labels import UNLABELLED
from rsdeploy.maps import MERGING_BYTES, MapPreview, MinimumArea, merge_small
from rsdeploy_runtime.core import (
    Array,
    LandClass,
    PixelCounts,
    Scene,
    Tile,
    Window,
    class_numbers,
    resident_bytes,
)
from rsdeploy_runtime.io import write_map
from rsdeploy_runtime.pipeline import DEFAULT_BUDGET

_BLOCK = (256, 256)


class MinimumUnit:
    """Merges a scene's patches below so many `pixels`, and keeps room for that in its plan."""

    def __init__(
        self, area: str, scene: Scene, budget: int | None, progress: Callable[[int, int], None]
    ) -> None:
        self._scene, self._budget, self._progress = scene, budget, progress
        self.pixels = MinimumArea(area).pixels(scene.grid, scene.name)
        # What mapping frees need not go back to the system, so the two are added.
        scene.reserve(MERGING_BYTES)

    def rewrite(
        self,
        draft: Path,
        classes: list[LandClass],
        tags: Mapping[str, str],
        cog: bool,
        counts: PixelCounts,
        preview: MapPreview | None,
    ) -> None:
        """Replace a map in a temporary folder. The other arguments are as it was written with."""
        unmerged = draft.rename(
            draft.with_name("unmerged.tif" if draft.stem != "unmerged" else "0.tif")
        )
        numbers, budget = class_numbers(classes), self._budget or resident_bytes() + DEFAULT_BUDGET
        with write_map(draft, None, self._scene.grid, _BLOCK, classes, tags, cog) as write:

            def put(window: Window, merged: Array) -> None:
                labels = np.where(merged == UNLABELLED, numbers[-1], merged).astype(numbers.dtype)
                is_first = window.top == window.left == 0
                write(Tile(window, labels, np.empty(0), counts if is_first else PixelCounts()))
                if preview:
                    preview.add_classes(window, merged)

            merge_small(unmerged, self.pixels, put, budget, self._scene.name, self._progress)
