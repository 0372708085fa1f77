"""Writes one map of many scenes, or what an interrupted run has left of it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsdeploy.mapping.job import hashed
from rsdeploy.mapping.journal import DoneCells, notes_in
from rsdeploy.mapping.map_writer import ComputeRest, MapWriter
from rsdeploy.mapping.merging.contributions import Contributions
from rsdeploy.mapping.merging.merger import Merger, unwatched
from rsdeploy.mapping.merging.placement import CELL
from rsdeploy.mapping.merging.scene_set import SceneSet
from rsdeploy.mapping.outputs import Outputs
from rsdeploy.mapping.runners import Runner, Sink
from rsdeploy.results import SceneContribution
from rsdeploy_runtime.core import UNFAMILIAR_BELOW, Array, InputError, Scene, Tile, Window, warn
from rsdeploy_runtime.io import stored_tags
from rsdeploy_runtime.pipeline import WorkTotals

if TYPE_CHECKING:
    from rsdeploy.maps import MapPreview, MosaicPreview

_CONTRIBUTIONS_TAG = "RSDEPLOY_CONTRIBUTIONS"
# Raise this whenever the same scenes would be merged into another map.
_RULES_VERSION = 1


class MergedMapWriter(MapWriter):
    """Writes the map of a set of scenes. Any `mosaic` gets their picture."""

    def __init__(
        self,
        runner: Runner,
        scenes: SceneSet,
        outputs: Outputs,
        progress: Callable[[int, int], None],
        preview: "MapPreview | None",
        mosaic: "MosaicPreview | None",
    ) -> None:
        self._scenes, self._mosaic, self._contributions = scenes, mosaic, Contributions()
        super().__init__(runner, scenes.members[0].job, scenes, CELL, outputs, progress, preview)

    def _identify(self, options: Mapping[str, Any]) -> dict[str, str]:
        identities = [member.identity for member in self._scenes.members]
        scenes = {"scene": [identity["scene"] for identity in identities]}
        return identities[0] | hashed({**scenes, "way of merging": _RULES_VERSION, **options})

    def _prepare(self, with_confidence: bool, folder: Path) -> ComputeRest:
        watch = self._watch if self._mosaic else unwatched
        merger = Merger(self._runner, self._scenes, with_confidence, watch)
        merger.require_memory()

        def compute(sink: Sink, done: DoneCells) -> WorkTotals:
            self._picture_scenes(lambda cells: bool(done.mask[tuple(cells.T)].any()))
            work = merger.run(sink, done, folder, self._progress)
            self._tags[_CONTRIBUTIONS_TAG] = self._contributions.as_text()
            self._mapped.read_pixels = merger.read_pixels
            return work

        return compute

    def _note(self, tile: Tile, record: bytes) -> Tile:
        self._contributions.add_text(notes_in(record))
        return tile

    def _read_finished_map(self) -> None:
        super()._read_finished_map()
        self._contributions.add_text(stored_tags(self._mapped.path).get(_CONTRIBUTIONS_TAG, "[]"))
        self._picture_scenes(lambda cells: True)

    @contextmanager
    def _watch(self, scene: Scene, area: Window) -> Iterator[Scene]:
        assert self._mosaic
        with self._mosaic.watching(scene, self._manifest.sensors, area) as watched:
            yield watched

    def _picture_scenes(self, is_passed_over: Callable[[Array], bool]) -> None:
        """Picture the scenes of which an earlier run has mapped a part, which no pass reads."""
        for member in self._scenes.members:
            if self._mosaic and is_passed_over(member.cells):
                with self._scenes.open(member) as scene:
                    self._mosaic.add(scene, self._manifest.sensors)

    def _require_trustworthy(self) -> None:
        counts, members = self._mapped.pixel_counts, self._scenes.members
        if not counts.with_data and not counts.cloud:
            raise InputError(
                f"No pixel of {members[0].file} or the other scenes has data in enough bands and "
                "sensors, so there is no map. Check the nodata values, and any --area or --exclude."
            )
        if self._job.min_confidence >= UNFAMILIAR_BELOW:
            return  # No unfamiliar pixel has a class.
        for index, member in enumerate(members):
            # Where other scenes outvote it, a scene that training would not know misleads nobody.
            given = self._contributions[index]
            outvoted = given.counts.classified - given.decided_pixels
            given.counts._replace(unsure=outvoted).require_trustworthy(member.file)

    def _finish(self) -> None:
        super()._finish()
        members, contributions = self._scenes.members, dict[str, SceneContribution]()
        weight = sum(self._contributions[index].weight for index in range(len(members)))
        for index, member in enumerate(members):
            given = self._contributions[index]
            if not given.with_data and not self._job.ground:
                warn(f"{member.file} has no pixel with data, and adds nothing to the map.")
            unfamiliar = given.counts.unfamiliar_share if self._manifest.has_familiarity else None
            contributions[member.job.name] = {
                "file": member.file,
                "pixels": given.with_data,
                "share": given.weight / (weight or 1),
                "unfamiliar_share": unfamiliar,
                "resampled": member.placement.corner is None,
            }
        self._mapped.contributions = contributions
