"""What a report shows of a run besides its metrics."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from rsdeploy.maps import MapPreview, ScenePreview
from rsdeploy.models import Run
from rsdeploy.scene_statistics import LabelledScene
from rsdeploy_export.bundling import write_bundle
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Buffer, Grid, Samples, Source, SourceWrapper, Tile, Window
from rsdeploy_runtime.model import summarise_costs

_SIDE = 512


def cost_run(run: Run) -> dict[str, Any]:
    """The model and its costs, which only an export can count."""
    own = run.settings
    with tempfile.TemporaryDirectory() as folder:
        bundle = write_bundle(Path(folder), run.model.staged(), {}, own.sensors, own.classes)
    return {"model": own.description, **summarise_costs(bundle.manifest.costs)}


def preview_run(run: Run, sites: Sequence[LabelledScene], resample: bool) -> MapPreview:
    """The map of the first labelled scene or, of a large one, of a square around some labels."""
    scene, (piece, numbers) = next((s.scene, found) for s in sites for found in s.labels.scan())
    scene = scene.matched(run.settings.sensors, "the model", resample)
    own = run.settings
    middle = np.median(np.nonzero(numbers >= 0), axis=1).astype(int) + piece[:2]
    top, left = np.clip(
        middle - _SIDE // 2, 0, np.maximum(np.array(scene.grid.shape) - _SIDE, 0)
    ).tolist()
    window = Window.at(top, left, (_SIDE, _SIDE)) & scene.grid.window
    name, first = next(iter(scene.sources.items()))
    part = _Part(first, window)
    scores, familiarity = TorchRunner(run.model.staged()).outputs(scene, window)
    confidence = special.softmax(scores / own.temperature, axis=0).max(axis=0) * familiarity
    labels = np.where(
        confidence > 0, np.array([c.id for c in own.classes])[scores.argmax(axis=0)], -1
    )
    title = scene.name if window == scene.grid.window else f"A part of {Path(scene.name).name}"
    preview = MapPreview(title, part.grid, own.classes, _SIDE)
    preview.add(Tile(part.grid.window, labels, confidence))
    preview.scene = ScenePreview(part, own.sensors[name], _SIDE).picture()
    return preview


class _Part(SourceWrapper):
    def __init__(self, source: Source, window: Window) -> None:
        super().__init__(source)
        self._window = window
        self.grid = Grid(window.shape, source.grid.crs, source.grid.transform)

    def read(self, window: Window, buffer: Buffer) -> Samples:
        top, left = window.top + self._window.top, window.left + self._window.left
        return self.source.read(Window.at(top, left, window.shape), buffer)
