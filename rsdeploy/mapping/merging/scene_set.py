"""The scenes of one map: each opened and checked before any work, and placed on their union."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass

from rsdeploy.mapping.job import MapJob
from rsdeploy.mapping.merging.placement import Placement
from rsdeploy.mapping.merging.union_grid import model_origins, union_of
from rsdeploy_runtime.core import Array, Grid, InputError, Scene, Shape, resident_bytes
from rsdeploy_runtime.model import Bundle

_MOST_KEPT_BYTES, _KEPT_SHARE = 32_000_000, 16


@dataclass(frozen=True)
class _CheckedScene:
    """What is known of a scene that has been opened. `demand` ranks it by the memory it needs."""

    job: MapJob
    file: str
    grid: Grid
    identity: dict[str, str]
    demand: tuple[int, ...]


@dataclass(frozen=True)
class Member(_CheckedScene):
    """A scene of a merged map.

    Attributes:
        origin: Where the model's lattice starts in it.
        cells: With `windows`, its placement's `footprint`.
    """

    placement: Placement
    origin: Shape
    cells: Array
    windows: Array


class SceneSet:
    """The scenes that could be opened, in the order of their names, and the map's `grid`.

    Attributes:
        name: What to call the map in a message.
        files: All that the members are read from.
        failed: The error of each scene that was left out.
        reserved: The bytes that each scene's memory plan must leave for other work.
    """

    def __init__(
        self,
        name: str,
        jobs: Mapping[str, Callable[[], MapJob]],
        bundle: Bundle,
        budget: int | None,
        progress: Callable[[int, int], None],
    ) -> None:
        self.name, self.reserved, self._bundle = name, 0, bundle
        self.files: list[str] = []
        self.failed: dict[str, str] = {}
        self._kept: dict[str, Scene] = {}
        # Checking a scene again takes time, but some formats hold much, even with their files shut.
        room = min(_MOST_KEPT_BYTES, budget // _KEPT_SHARE) if budget else _MOST_KEPT_BYTES
        checked, most_resident = [], resident_bytes() + room
        for done, scene_name in enumerate(sorted(jobs), start=1):
            try:
                checked.append(self._check(jobs[scene_name](), most_resident))
            except InputError as error:
                self.failed[scene_name] = str(error)
            progress(done, len(jobs))
        if not checked:
            raise InputError(next(iter(self.failed.values())))
        self._place(checked)

    def reserve(self, size: int) -> None:
        self.reserved += size

    @contextmanager
    def open(self, member: Member) -> Iterator[Scene]:
        """Yield a member as the model sees it. Its files are open only meanwhile."""
        kept = self._kept.get(member.job.name)
        with closing(kept) if kept else member.job.open(self._bundle) as scene:
            yield scene

    def forget(self, member: Member) -> None:
        """Free whatever a member that is finished still holds."""
        self._kept.pop(member.job.name, None)

    def _check(self, job: MapJob, most_resident: int) -> _CheckedScene:
        with job.open(self._bundle) as scene:
            identity = job.identity(self._bundle, scene, {})
        self.files += scene.files
        sources = scene.sources.values()
        held = sum(source.held_bytes for source in sources)
        if resident_bytes() < most_resident:
            self._kept[job.name] = scene
        blocks = held + sum(source.decoded_bytes for source in sources)
        demand = blocks, sum(source.pixel_bytes for source in sources), scene.grid.shape[1]
        return _CheckedScene(job, scene.name, scene.grid, identity, demand)

    def _place(self, checked: list[_CheckedScene]) -> None:
        grids = {scene.file: scene.grid for scene in checked}
        union = union_of(grids)
        step = math.lcm(*(math.lcm(s.step, s.spacing) for s in self._bundle.manifest.stages))
        origins = model_origins(union, grids, step)
        self.grid, self.members = union.grid, list[Member]()
        for scene in checked:
            placement = Placement(scene.grid, union.grid, union.corners.get(scene.file))
            known = scene.job, scene.file, scene.grid, scene.identity, scene.demand
            self.members.append(
                Member(*known, placement, origins[scene.file], *placement.footprint())
            )
