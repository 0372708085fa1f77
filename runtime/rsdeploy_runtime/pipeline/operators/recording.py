"""Segments a scene and builds its graphs ahead of time, into a bundle."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial

from rsdeploy_runtime.backends import Allocate, Backend, Call, NativeProjector, bind_steps
from rsdeploy_runtime.core import Array, Scene, Window, file_checksum, resident_bytes
from rsdeploy_runtime.model import (
    OPERATOR_FILES,
    Bundle,
    PlanFile,
    Stage,
    StageGraph,
    StoredOperators,
    kernel_calls,
    storable_stages,
)
from rsdeploy_runtime.pipeline.bundle_pipeline import BundlePipeline
from rsdeploy_runtime.pipeline.cell_worker import CellWorker
from rsdeploy_runtime.pipeline.operators.store import OperatorStore
from rsdeploy_runtime.pipeline.schedule import Block

_Records = list[tuple[Window, int, bytes]]
"""Each cell of a tile, with the hash of its components and its record."""


class _Recorder(CellWorker[_Records]):
    """Runs only the stages that the operators need, with the engine's steps and so its rounding."""

    def __init__(self, store: OperatorStore, backend: Backend) -> None:
        self._store, bundle = store, backend.bundle
        stages, plan = bundle.manifest.stages, PlanFile(bundle)
        whole = StageGraph(stages)
        graph = StageGraph(stages, {s.name: whole.margins[s.name] for s in storable_stages(stages)})
        graph.margin = whole.margin  # A cell's hash must cover the same pixels as in predicting.

        def bind(stage: Stage, inputs: Sequence[Array], output: Array, _: Allocate) -> Call:
            return bind_steps(
                backend.kernels, stage, inputs, output, kernel_calls(stage, bundle.files)
            )

        projectors = {name: NativeProjector(plan, name, backend.kernels) for name in plan.sensors}
        super().__init__(backend, graph, projectors, bind)

    def compute(self, tile: Window, blocks: Mapping[Block, Array], scene: Window) -> _Records:
        records = []
        for cell in tile.lattice(self.cell):
            has_data = self._gather(cell, blocks, scene)
            digest = self._store.digest(self._kernels, cell, [*self._projected.values()])
            records.append(
                (cell, digest, self._store.encode(self._program.run()) if has_data else b"")
            )
        return records


def precompute(
    bundle: Bundle,
    scene: Scene,
    budget: int,
    limit_cache: Callable[[int], AbstractContextManager[object]],
    progress: Callable[[int, int], None],
) -> Bundle:
    """Add the scene's operators to a bundle on disk, in `budget` bytes more than are held now.

    `limit_cache` bounds what the scene's readers keep, as `io.gdal_cache` does.
    """
    budget, whole, done = budget + resident_bytes(), scene.grid.window, 0
    store = OperatorStore(bundle, whole)

    def keep(records: _Records) -> None:
        nonlocal done
        for cell, digest, record in records:
            store.add(cell, digest, record)
            done += (cell & whole).area
        progress(done, whole.area)

    pipeline = BundlePipeline(bundle, "native", partial(_Recorder, store))
    plan = pipeline.plan(scene, budget)
    with limit_cache(plan.gdal_cache):
        pipeline.run(scene, plan, keep)
    names = [stage.name for stage in storable_stages(bundle.manifest.stages)]
    return bundle.saved(
        operators=StoredOperators(rows=whole.bottom, columns=whole.right, stages=names),
        checksums=bundle.manifest.checksums
        | {name: file_checksum(bundle.path / name) for name in OPERATOR_FILES},
    )
