"""Segments a scene and builds its graphs ahead of time, into a bundle."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import rasterio

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.backends.base import Backend
from rsdeploy_runtime.bundle.folder import Bundle, file_checksum
from rsdeploy_runtime.bundle.operators import RECORDED_ON, OperatorStore, encode, storable
from rsdeploy_runtime.process import resident_bytes
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.windows import Window
from rsdeploy_runtime.stages.graph import StageGraph
from rsdeploy_runtime.streaming.pipeline import Pipeline
from rsdeploy_runtime.streaming.schedule import Block
from rsdeploy_runtime.streaming.worker import Worker

_Records = tuple[Window, list[tuple[Window, bytes, bytes]]]
"""A tile, and each of its cells with the hash of its data and its record."""


class _Recorder(Worker[_Records]):
    """Runs only the stages that the operators need."""

    def __init__(self, backend: Backend) -> None:
        stages = backend.bundle.manifest.stages
        whole = StageGraph(stages)
        graph = StageGraph(stages, {name: whole.margins[name] for name in storable(stages)})
        graph.margin = whole.margin  # A cell's hash must cover the same pixels as in predicting.
        super().__init__(backend, graph, fingerprints=True)

    def compute(self, tile: Window, blocks: Mapping[Block, Array], scene: Window) -> _Records:
        records = []
        for cell in self._cells_with_data(tile, blocks, scene):
            tensors = self._program.run()
            records.append((cell, self._digest(), encode([tensors[n] for n in self._graph.wanted])))
        return tile, records


def precompute(
    bundle: Bundle, scene: Scene, budget: int, progress: Callable[[int, int], None]
) -> Bundle:
    """Add the scene's operators to a bundle on disk, in `budget` bytes more than are held now."""
    manifest = bundle.manifest
    shape = scene.grid.shape
    budget = budget + resident_bytes()
    stores = [OperatorStore(bundle.path, name, shape, manifest.cell) for name in RECORDED_ON]
    done = 0

    def keep(store: OperatorStore, outcome: _Records) -> None:
        nonlocal done
        for record in outcome[1]:
            store.add(*record, stores[0])
        done += outcome[0].area
        progress(done, len(stores) * scene.grid.window.area)

    for backend, store in zip(RECORDED_ON, stores, strict=True):
        store.create()
        pipeline = Pipeline(bundle, backend, _Recorder)
        plan = pipeline.plan(scene, budget)
        with rasterio.Env(GDAL_CACHEMAX=plan.gdal_cache):
            pipeline.run(scene, plan, partial(keep, store))
        del pipeline
    files = sorted((bundle.path / "operators").iterdir())
    checksums = manifest.checksums | {f"operators/{p.name}": file_checksum(p) for p in files}
    operators = {"rows": shape[0], "columns": shape[1], "stages": storable(manifest.stages)}
    bundle = replace(bundle, manifest=replace(manifest, operators=operators, checksums=checksums))
    bundle.save()
    return bundle
