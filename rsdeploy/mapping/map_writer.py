"""Writes a map, or what an interrupted run has left of it."""

import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rsdeploy.mapping.finished_files import finished_files, identity_tags
from rsdeploy.mapping.job import MapJob
from rsdeploy.mapping.journal import DoneCells, Journal, compressed_classes, decode
from rsdeploy.mapping.outputs import Outputs
from rsdeploy.mapping.runners import Runner, Sink
from rsdeploy.results import SceneContribution
from rsdeploy_runtime.core import (
    Array,
    Grid,
    InputError,
    OutputError,
    PathLike,
    PixelCounts,
    Shape,
    Tile,
    Window,
    class_numbers,
    new_files,
    relative_path,
    resident_bytes,
    unchanged,
)
from rsdeploy_runtime.io import familiarity_count_bytes, stored_counts, write_map
from rsdeploy_runtime.pipeline import DEFAULT_BUDGET, WorkTotals

if TYPE_CHECKING:
    from rsdeploy.maps import MapPreview

_SIEVED_BLOCK = (256, 256)
_BEST_COMPRESSION = 250  # Pixels in a byte, for a map of one class.
# What a COG of probabilities takes: GDAL's cache, and tiles that hold all bands, a few times over.
_COG_BYTES, _COG_BAND_BYTES = 16_000_000, 4_000_000

ComputeRest = Callable[[Sink, DoneCells], WorkTotals]
"""Gives a sink the tiles that are not done."""


class Imagery(Protocol):
    """What a map is made from: a `Scene`, or a set of them."""

    name: str
    grid: Grid

    @property
    def files(self) -> list[str]: ...

    def reserve(self, size: int) -> None: ...


@dataclass
class MappedScene:
    """A map, and what it took to make.

    Attributes:
        read_pixels: The pixels of scenes that this run has classified.
        contributions: What each scene has given, if several were merged.
    """

    path: Path
    pixels: int
    preview: "MapPreview | None"
    resumed_pixels: int = 0
    read_pixels: int = 0
    work: WorkTotals = field(default_factory=WorkTotals)
    pixel_counts: PixelCounts = field(default_factory=PixelCounts)
    contributions: dict[str, SceneContribution] | None = None


class MapWriter(ABC):
    """Takes a map's tiles, of whole cells, into the journal, the files and any preview."""

    def __init__(
        self,
        runner: Runner,
        job: MapJob,
        scene: Imagery,
        cell: Shape,
        outputs: Outputs,
        progress: Callable[[int, int], None],
        preview: "MapPreview | None",
    ) -> None:
        self._runner, self._job, self._scene, self._outputs = runner, job, scene, outputs
        self._manifest, self._progress = runner.bundle.manifest, progress
        self._cell, self._tags = cell, dict[str, str]()
        self._files = outputs.files(job.name)
        self._mapped = MappedScene(self._files["map"], scene.grid.window.area, preview)
        self._least_pixels = None
        if job.min_area is not None:
            from rsdeploy.maps import MERGING_BYTES, MinimumArea

            self._least_pixels = MinimumArea(job.min_area).pixels(scene.grid, scene.name)
            # What mapping frees need not go back to the system, so the two are added.
            scene.reserve(MERGING_BYTES)
        if outputs.probabilities:
            scene.reserve(familiarity_count_bytes(scene.grid.shape))
        if outputs.probabilities and outputs.cog:
            scene.reserve(_COG_BYTES + len(self._manifest.classes) * _COG_BAND_BYTES)
        folder = self._mapped.path.parent
        relative = {kind: relative_path(path, folder) for kind, path in self._files.items()}
        options = {
            "--backend": runner.description["backend"],
            "--confidence": relative.get("confidence"),
            "--cog": outputs.cog,
            "--min-area": self._least_pixels,
            "--probabilities": relative.get("probabilities"),
        }
        self._identity = self._identify(options)
        self._journal = Journal(
            self._mapped.path, self._identity, outputs.resume, outputs.overwrite
        )

    def write(self, inputs: Sequence[PathLike]) -> MappedScene:
        """Write the files, unless a resumed run finds them finished. None may replace an input."""
        mapped, journal, targets = self._mapped, self._journal, list(self._files.values())
        resumable = targets if self._outputs.resume else []
        finished = finished_files(resumable, self._identity, journal.may_overwrite)
        if finished == targets:
            self._read_finished_map()
        else:
            are_all_ours = bool(finished) and finished == list(filter(Path.exists, targets))
            may_replace = journal.may_overwrite or are_all_ours
            with new_files(targets, [*inputs, *self._scene.files], may_replace) as drafts:
                _require_room(drafts[-1], mapped.path, mapped.pixels)
                with unchanged(self._scene.files, undo=journal.remove):
                    self._write_tiles(dict(zip(self._files, drafts, strict=True)))
                self._require_usable()
        journal.remove()
        self._finish()
        return mapped

    @abstractmethod
    def _identify(self, options: Mapping[str, Any]) -> dict[str, str]:
        """Return the identity of the job, with these options."""

    @abstractmethod
    def _prepare(self, with_confidence: bool, folder: Path) -> ComputeRest:
        """Plan the work, and refuse it now if it cannot be done. Scratch files go in `folder`."""

    @abstractmethod
    def _note(self, tile: Tile, record: bytes) -> Tile:
        """Take note of a new or a resumed tile, and return it as it is to be written."""

    @abstractmethod
    def _require_trustworthy(self) -> None:
        """Refuse a finished map that is empty or cannot be trusted."""

    def _finish(self) -> None:
        self._mapped.pixel_counts.warn(self._scene.name, self._job.min_confidence)

    def _read_finished_map(self) -> None:
        mapped = self._mapped
        mapped.resumed_pixels = mapped.pixels
        mapped.pixel_counts = stored_counts(mapped.path)
        if mapped.preview:
            mapped.preview.add_files(mapped.path, self._files.get("confidence"))

    def _write_tiles(self, drafts: Mapping[str, Path]) -> None:
        manifest, mapped, preview = self._manifest, self._mapped, self._mapped.preview
        confidence, probabilities = drafts.get("confidence"), drafts.get("probabilities")
        with_confidence = bool(preview or confidence or probabilities)
        compute_rest = self._prepare(with_confidence, drafts["map"].parent)
        done = DoneCells(self._scene.grid.shape, self._cell)
        cog, tags = self._outputs.cog, self._tags
        dtype = class_numbers(manifest.classes).dtype
        tags |= identity_tags(self._identity)
        tags |= manifest.provenance.tags if manifest.provenance else {}
        layout = self._scene.grid, self._cell, manifest.classes, tags, cog
        writing_seconds = 0.0

        def put(tile: Tile, record: bytes) -> None:
            tile = self._note(tile, record)
            write(tile, compressed_classes(record))
            mapped.pixel_counts = PixelCounts.total([mapped.pixel_counts, tile.pixel_counts])
            if preview:
                preview.add_confidence(tile.window, tile.confidence)
                if self._least_pixels is None:
                    preview.add_classes(tile.window, tile.labels)
            done.add(tile.window)

        def sink(tile: Tile, record: bytes) -> None:
            nonlocal writing_seconds
            start = time.thread_time()
            add_record(record)
            put(tile, record)
            writing_seconds += time.thread_time() - start

        with self._journal.open() as (earlier_records, add_record):
            with write_map(drafts["map"], confidence, *layout, probabilities) as write:
                for record in earlier_records:
                    put(decode(record, dtype), record)
                mapped.resumed_pixels = done.pixels
                mapped.work = compute_rest(sink, done)
                start = time.thread_time()
            mapped.work.seconds["write"] += writing_seconds + time.thread_time() - start
            if self._least_pixels is not None:
                start = time.thread_time()
                self._merge_small_patches(drafts["map"], self._least_pixels, tags)
                mapped.work.seconds["merge"] += time.thread_time() - start

    def _merge_small_patches(self, draft: Path, least: int, tags: Mapping[str, str]) -> None:
        """Replace the finished draft with a map that has no patch below so many pixels."""
        from rsdeploy.labels import UNLABELLED
        from rsdeploy.maps import merge_small

        scene, mapped, classes = self._scene, self._mapped, self._manifest.classes
        spare_name = "unmerged.tif" if draft.stem != "unmerged" else "0.tif"
        unmerged, numbers = draft.rename(draft.with_name(spare_name)), class_numbers(classes)
        budget = self._runner.resources.budget or resident_bytes() + DEFAULT_BUDGET

        def put(window: Window, merged: Array) -> None:
            labels = np.where(merged == UNLABELLED, numbers[-1], merged).astype(numbers.dtype)
            counts = mapped.pixel_counts if window.top == window.left == 0 else PixelCounts()
            write(Tile(window, labels, np.empty(0), counts))
            if mapped.preview:
                mapped.preview.add_classes(window, merged)

        layout = scene.grid, _SIEVED_BLOCK, classes, tags, self._outputs.cog
        with write_map(draft, None, *layout) as write:
            merge_small(unmerged, least, put, budget, scene.name, self._progress)

    def _require_usable(self) -> None:
        """Refuse a map that is empty or cannot be trusted, and leave nothing of it to resume."""
        try:
            self._require_trustworthy()
        except InputError:
            self._journal.remove()
            raise


def _require_room(draft: Path, target: Path, pixels: int) -> None:
    """Refuse a disk that could not hold the map however well it compresses."""
    free = shutil.disk_usage(draft.parent).free
    least = 100_000 + 2 * pixels // _BEST_COMPRESSION
    if free < least:
        raise OutputError(
            f"Cannot write {target}: its disk has {free / 1e6:.1f} MB free, and it needs more than "
            f"{least / 1e6:.1f}. Free some space, or choose another folder."
        )
