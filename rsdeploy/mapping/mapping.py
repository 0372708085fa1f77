"""One scene's way to its map."""

import json
import os
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rsdeploy.mapping.cloud_counts import CloudCounter
from rsdeploy.mapping.job import MapJob
from rsdeploy.mapping.journal import DoneCells, Journal, decode, refusal
from rsdeploy.mapping.runners import Runner
from rsdeploy.maps import MapPreview, ScenePreview
from rsdeploy_runtime.core import (
    InputError,
    OutputError,
    PathLike,
    PixelCounts,
    Scene,
    Sensor,
    Tile,
    class_numbers,
    empty_map_error,
    new_files,
    unchanged,
)
from rsdeploy_runtime.io import (
    open_quietly,
    stored_counts,
    stored_tags,
    write_map,
    write_probabilities,
)
from rsdeploy_runtime.pipeline import WorkTotals

if TYPE_CHECKING:
    from rsdeploy.mapping.minimum_unit import MinimumUnit

_IDENTITY_TAG = "RSDEPLOY_JOB"
_BEST_COMPRESSION = 250  # Pixels in a byte, for a map of one class.
# What finishing a file of probabilities takes. A COG's tiles hold all bands, a few times over.
_OVERVIEW_BYTES, _COG_BAND_BYTES = 16_000_000, 4_000_000


@dataclass(frozen=True)
class Outputs:
    """A scene's files, and what to do if they are there.

    Attributes:
        preview: The longer side of the pictures for a report; 0 for none.
        min_area: Like `0.5ha`; smaller patches are merged.
    """

    map: Path
    confidence: Path | None
    cog: bool
    overwrite: bool
    resume: bool
    preview: int
    min_area: str | None = None
    probabilities: Path | None = None

    def at(self, places: Mapping[Path, Path]) -> "Outputs":
        """The same, with each file in another place."""
        return replace(
            self,
            map=places[self.map],
            confidence=self.confidence and places[self.confidence],
            probabilities=self.probabilities and places[self.probabilities],
        )


@dataclass
class MappedScene:
    """What became of a scene."""

    pixels: int
    resumed_pixels: int
    work: WorkTotals = field(default_factory=WorkTotals)
    pixel_counts: PixelCounts = field(default_factory=PixelCounts)
    preview: MapPreview | None = None


def map_scene(
    runner: Runner,
    job: MapJob,
    outputs: Outputs,
    inputs: Sequence[PathLike],
    guard: Callable[[Scene], None],
    progress: Callable[[int, int], None],
    budget: int | None = None,
) -> MappedScene:
    """Write the map, or what is left of it. `guard` may refuse the scene before any work."""
    bundle, manifest = runner.bundle, runner.bundle.manifest
    with job.open(bundle) as scene:
        unit = None
        settings: dict[str, object] = {}
        if outputs.min_area is not None:
            from rsdeploy.mapping.minimum_unit import MinimumUnit  # It loads SciPy.

            unit = MinimumUnit(outputs.min_area, scene, budget, progress)
            settings["min-area"] = unit.pixels
        if outputs.probabilities:
            settings["probabilities"] = os.path.relpath(outputs.probabilities, outputs.map.parent)
            finishing = _OVERVIEW_BYTES + outputs.cog * len(manifest.classes) * _COG_BAND_BYTES
            scene.reserve(finishing)
        guard(scene)
        confidence = outputs.confidence and os.path.relpath(outputs.confidence, outputs.map.parent)
        identity = job.identity(
            bundle,
            scene,
            backend=runner.description["backend"],
            confidence=confidence,
            cog=outputs.cog,
            **settings,
        )
        journal = Journal(outputs.map, identity, outputs.resume, outputs.overwrite)
        mapped = MappedScene(scene.grid.window.area, 0)
        if outputs.preview:
            mapped.preview = MapPreview(scene.name, scene.grid, manifest.classes, outputs.preview)
            name, first = next(iter(scene.sources.items()))
            seen = ScenePreview(first, manifest.sensors[name], outputs.preview)
            scene = scene.with_sources({name: seen})
        # The map comes last, so that it is never there without the rest.
        targets = [*filter(None, [outputs.probabilities, outputs.confidence]), outputs.map]
        own = _own_files(targets, identity, journal.may_overwrite) if outputs.resume else []
        if own == targets:
            mapped.resumed_pixels = mapped.pixels
            with open_quietly(outputs.map) as dataset:
                mapped.pixel_counts = stored_counts(dataset)
            if mapped.preview:
                mapped.preview.add_files(outputs.map, outputs.confidence)
        else:
            may_replace = journal.may_overwrite or (
                bool(own) and own == [*filter(Path.exists, targets)]
            )
            with new_files(targets, [*inputs, *scene.files], may_replace) as drafts:
                _require_room(drafts[-1], outputs.map, mapped.pixels)
                with unchanged(scene.files, undo=partial(journal.path.unlink, missing_ok=True)):
                    work = _Writing(runner, job, scene, identity, journal, mapped, unit)
                    work.write(outputs.at(dict(zip(targets, drafts, strict=True))), progress)
                try:
                    _require_usable(mapped.pixel_counts, scene, job, manifest.sensors)
                except InputError:
                    journal.path.unlink(missing_ok=True)
                    raise
        journal.path.unlink(missing_ok=True)
        if mapped.preview and mapped.preview.is_shown:
            mapped.preview.scene = seen.picture()
    mapped.pixel_counts.warn(scene.name, job.min_confidence)
    return mapped


@dataclass(frozen=True)
class _Writing:
    """A scene's tiles on their way into the journal and the files."""

    runner: Runner
    job: MapJob
    scene: Scene
    identity: dict[str, str]
    journal: Journal
    mapped: MappedScene
    unit: "MinimumUnit | None"

    def write(self, drafts: Outputs, progress: Callable[[int, int], None]) -> None:
        manifest, mapped, unit = self.runner.bundle.manifest, self.mapped, self.unit
        with_confidence = bool(drafts.confidence or drafts.probabilities or drafts.preview)
        clouds = CloudCounter(self.scene)
        run = self.runner.prepare(self.job, self.scene, with_confidence)
        done, writing = DoneCells(self.scene.grid.shape, manifest.cell), 0.0
        dtype = class_numbers(manifest.classes).dtype
        tags = {_IDENTITY_TAG: json.dumps(self.identity)}
        tags |= manifest.provenance.tags if manifest.provenance else {}
        layout = self.scene.grid, manifest.cell, manifest.classes, tags, drafts.cog

        def put(tile: Tile) -> None:
            tile = clouds.counted(tile)
            for write in writers:
                write(tile)
            mapped.pixel_counts = PixelCounts.total([mapped.pixel_counts, tile.pixel_counts])
            if mapped.preview:
                mapped.preview.add_confidence(tile.window, tile.confidence)
                if not unit:
                    mapped.preview.add_classes(tile.window, tile.labels)
            done.add(tile.window)
            progress(done.pixels, mapped.pixels)

        def sink(tile: Tile, record: bytes) -> None:
            nonlocal writing
            start = time.thread_time()
            keep(record)
            put(tile)
            writing += time.thread_time() - start

        with self.journal.open() as (earlier, keep):
            with ExitStack() as files:
                writers = [files.enter_context(write_map(drafts.map, drafts.confidence, *layout))]
                if path := drafts.probabilities:
                    writers.append(files.enter_context(write_probabilities(path, *layout)))
                for record in earlier:
                    put(decode(record, dtype))
                mapped.resumed_pixels = done.pixels
                mapped.work = run(sink, done)
                start = time.thread_time()
            mapped.work.seconds["write"] += writing + time.thread_time() - start
            if unit:
                start, counts = time.thread_time(), mapped.pixel_counts
                unit.rewrite(drafts.map, manifest.classes, tags, drafts.cog, counts, mapped.preview)
                mapped.work.seconds["merge"] += time.thread_time() - start


def _require_usable(
    counts: PixelCounts, scene: Scene, job: MapJob, trained: Mapping[str, Sensor]
) -> None:
    if not counts.with_data and not counts.cloud:
        job.ground.require_some(scene, job.name)
        raise empty_map_error(scene, trained)
    counts.require_trustworthy(scene.name)


def _own_files(targets: list[Path], identity: dict[str, str], overwrite: bool) -> list[Path]:
    """Those that this very job has finished. Another job's are refused."""
    stored = {target: _stored_identity(target) for target in targets}
    for target, found in stored.items():
        if found and found != identity and not overwrite:
            raise refusal(target, found, identity)
    return [target for target, found in stored.items() if found == identity]


def _stored_identity(path: Path) -> dict[str, str]:
    try:
        return dict(json.loads(stored_tags(path).get(_IDENTITY_TAG, "{}")))
    except (ValueError, TypeError):
        return {}


def _require_room(draft: Path, target: Path, pixels: int) -> None:
    """How well a map compresses is not known before, so only a hopeless case is refused."""
    free = shutil.disk_usage(draft.parent).free
    least = 100_000 + 2 * pixels // _BEST_COMPRESSION
    if free < least:
        raise OutputError(
            f"Cannot write {target}: its disk has {free / 1e6:.1f} MB free, and it needs more than "
            f"{least / 1e6:.1f}. Free some space, or choose another folder."
        )
