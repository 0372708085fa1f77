"""Writes the map of one scene."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rsdeploy.mapping.cloud_counts import CloudCounter
from rsdeploy.mapping.journal import DoneCells
from rsdeploy.mapping.map_writer import ComputeRest, MapWriter
from rsdeploy.mapping.runners import RecordPacking, Sink
from rsdeploy_runtime.core import (
    Scene,
    Tile,
    class_numbers,
    empty_map_error,
)
from rsdeploy_runtime.pipeline import WorkTotals


class SceneMapWriter(MapWriter):
    """Writes the map of one scene, on its own grid."""

    _scene: Scene

    def _identify(self, options: Mapping[str, Any]) -> dict[str, str]:
        return self._job.identity(self._runner.bundle, self._scene, options)

    def _prepare(self, with_confidence: bool, folder: Path) -> ComputeRest:
        mapped, packing = self._mapped, RecordPacking.of(self._job, with_confidence)
        self._clouds = CloudCounter(self._scene, int(class_numbers(self._manifest.classes)[-1]))
        compute_tiles = self._runner.prepare(self._job, self._scene, packing)

        def compute(sink: Sink, done: DoneCells) -> WorkTotals:
            def take(packed: tuple[Tile, bytes]) -> None:
                sink(*packed)
                self._progress(done.pixels, mapped.pixels)

            mapped.read_pixels = mapped.pixels - done.pixels
            return compute_tiles(take, done.to_do, self._scene.grid.window)

        return compute

    def _note(self, tile: Tile, record: bytes) -> Tile:
        return self._clouds.counted(tile)

    def _require_trustworthy(self) -> None:
        counts = self._mapped.pixel_counts
        if not counts.with_data and not counts.cloud:
            if self._job.ground:
                self._job.ground.require_some(self._scene, self._job.name)
            raise empty_map_error(self._scene, self._manifest.sensors)
        counts.require_trustworthy(self._scene.name)
