"""What `train` reports of a finished run: its test scores, its costs and a picture."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from rsdeploy.labels import UNLABELLED, Confusion, LabelledScene, Survey
from rsdeploy.maps import MapPreview, ScenePreview
from rsdeploy.models import Run
from rsdeploy.results import BeforeAndAfter, Scores
from rsdeploy_export.bundling import write_bundle
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import (
    Array,
    Buffer,
    Grid,
    InputError,
    Samples,
    Scene,
    Source,
    SourceWrapper,
    Window,
)
from rsdeploy_runtime.model import summarise_costs

_SIDE = 512


def score_run(run: Run, survey: Survey, resample: bool) -> Scores | None:
    """Return what `evaluate` would give on the test labels, or None if they cannot score."""
    names = {entry.id: entry.name for entry in run.settings.classes}
    confusion = _confusion(run, survey, resample)
    scores = confusion.scores(names) if confusion else None
    if scores and (check := survey.test_check):
        try:
            check.require_scorable(scores, names)
        except InputError as error:  # The model is worth keeping all the same.
            survey.failed[check.labels] = str(error)
            return None
    return scores


def compare_on_test(earlier: Run, now: Scores, survey: Survey, resample: bool) -> BeforeAndAfter:
    """Return an earlier run's accuracy on the test labels, beside that of the new one."""
    before = _confusion(earlier, survey, resample).scores({})["overall_accuracy"]
    return {"pixels": now["pixels"], "before": before, "after": now["overall_accuracy"]}


def _confusion(run: Run, survey: Survey, resample: bool) -> Confusion:
    runner, confusion = TorchRunner(run.model.staged()), Confusion()
    numbers = np.array([*(entry.id for entry in run.settings.classes), UNLABELLED])
    tests = survey.scored_test([entry.sensors for entry in run.settings.sensor_sets])
    for scene, test in zip(survey.scenes, tests, strict=False):
        scene = scene.matched(run.settings.sensors, "the model", resample)
        for window, labels in test.truth.scan():
            for part in window.split(runner.cell):
                truth = part.within(labels, window)
                if truth.max() != UNLABELLED:
                    test.count(confusion, part, truth, numbers[runner.classify(scene, part)])
        scene.close()
    return confusion


def cost_run(run: Run) -> dict[str, Any]:
    """Return the model's description and its costs, which only an export can count."""
    settings, staged = run.settings, run.model.staged()
    with tempfile.TemporaryDirectory() as folder:
        bundle = write_bundle(Path(folder), staged, {}, settings.sensors, settings.classes)
    return {"model": settings.description, **summarise_costs(bundle.manifest.costs)}


def preview_run(run: Run, sites: Sequence[LabelledScene], resample: bool) -> MapPreview:
    """Map the first labelled scene or, of a large one, a square around some labels."""
    settings, (scene, middle) = run.settings, _pictured_place(sites)
    scene = scene.matched(settings.sensors, "the model", resample)
    last_corner = np.maximum(np.array(scene.grid.shape) - _SIDE, 0)
    top, left = np.clip(middle - _SIDE // 2, 0, last_corner).tolist()
    window = Window.at(top, left, (_SIDE, _SIDE)) & scene.grid.window
    name, first = next(iter(scene.sources.items()))
    part = _Part(first, window)
    scores, familiarity = TorchRunner(run.model.staged()).outputs(scene, window)
    confidence = special.softmax(scores / settings.temperature, axis=0).max(axis=0) * familiarity
    ids = np.array([entry.id for entry in settings.classes])
    labels = np.where(confidence > 0, ids[scores.argmax(axis=0)], -1)
    title = scene.name if window == scene.grid.window else f"A part of {Path(scene.name).name}"
    preview = MapPreview(title, part.grid, settings.classes, _SIDE)
    preview.add_classes(part.grid.window, labels)
    preview.add_confidence(part.grid.window, confidence)
    preview.scene = ScenePreview(part, settings.sensors[name], _SIDE).picture()
    return preview


def _pictured_place(sites: Sequence[LabelledScene]) -> tuple[Scene, Array]:
    """Return a scene, and the row and column amid its first labels, or with none its middle."""
    for site in sites:
        for piece, numbers in site.labels.scan():
            return site.scene, np.median(np.nonzero(numbers >= 0), axis=1).astype(int) + piece[:2]
    return sites[0].scene, np.array(sites[0].scene.grid.shape) // 2


class _Part(SourceWrapper):
    def __init__(self, source: Source, window: Window) -> None:
        super().__init__(source)
        self._window = window
        self.grid = Grid(window.shape, source.grid.crs, source.grid.transform)

    def read(self, window: Window, buffer: Buffer) -> Samples:
        top, left = window.top + self._window.top, window.left + self._window.left
        return self.source.read(Window.at(top, left, window.shape), buffer)
