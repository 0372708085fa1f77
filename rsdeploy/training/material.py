"""Reads what training starts from: the scenes' statistics, their labels, and a sample of ground."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsdeploy.labels import LabelledScene, describe_classes
from rsdeploy.models import BandStatistics, Recipe, RunSettings
from rsdeploy.scene_statistics import (
    SQUARE,
    SceneWindow,
    choose_bands,
    labelled_areas,
    merged,
    scene_sample,
    with_enough_data,
)
from rsdeploy.training.feature_windows import FEATURE_BYTES, Geometry
from rsdeploy.training.teacher.features import CONTEXT
from rsdeploy_runtime.core import BACKSCATTER, Array, Sensor, Window

_MOST_LABELLED_PIXELS = 1_200_000  # With the context around them.
_CHECK_SAMPLES, _CHECK_SHAPE = 3, (64, 64)


@dataclass(frozen=True)
class Material:
    """The scenes as the model sees them.

    Attributes:
        sites: The scenes with just the model's bands.
        sensors: Each one with just its useful bands.
        statistics: Those of these bands.
        sample: The squares that they are from.
        areas: Boxes around the labels.
        counts: The labels of each class number.
    """

    sites: list[LabelledScene]
    sensors: dict[str, Sensor]
    statistics: dict[str, BandStatistics]
    sample: list[SceneWindow]
    areas: list[SceneWindow]
    counts: Counter[int]

    @classmethod
    def read(
        cls,
        sites: Sequence[LabelledScene],
        blank: RunSettings,
        recipe: Recipe,
        resample: bool,
        random: np.random.Generator,
    ) -> "Material":
        """Sample the scenes. If `blank` has classes, its sensors are trained ones, and stay."""
        boxes, counts = _labelled_boxes(sites, blank, recipe, random)
        sample = scene_sample([site.scene.grid.window for site in sites], boxes, random)
        sensors, statistics, model = dict(blank.sensors), {}, f"a model of {sites[0].scene.name}"

        def matched() -> list[LabelledScene]:
            return [s._replace(scene=s.scene.matched(sensors, model, resample)) for s in sites]

        as_given = matched()
        if not boxes:  # Without labels, nothing shows where the scenes have data.
            sample = with_enough_data(as_given, sample, random)
        for name, sensor in blank.sensors.items():
            windows = [area.read(as_given, name) for area in sample]
            chosen = choose_bands(sites[0].scene.sources[name], sensor, windows)
            sensors[name], windows = (sensor, windows) if blank.classes else chosen
            statistics[name] = BandStatistics.of(windows, is_radar=sensor.kind == BACKSCATTER)
        return cls(matched(), sensors, statistics, sample, merged(boxes, CONTEXT), counts)

    @property
    def dropped_bands(self) -> dict[str, list[int]]:
        return {
            name: sorted({*range(1, sensor.bands + 1)} - {band + 1 for band in sensor.used_bands})
            for name, sensor in self.sensors.items()
        }

    def check_samples(self, places: Array) -> list[dict[str, Array]]:
        """Read a few windows with all of the file's bands; those that are not used hold no data."""
        corners = np.unique(places // (1, *_CHECK_SHAPE) * (1, *_CHECK_SHAPE), axis=0).tolist()
        squares = [
            SceneWindow(
                site, Window.at(top, left, _CHECK_SHAPE) & self.sites[site].scene.grid.window
            )
            for site, top, left in corners
        ]
        samples: list[dict[str, Array]] = []
        for square in sorted(squares, key=lambda s: (-s.window.area, s))[:_CHECK_SAMPLES]:
            samples.append({})
            for name, sensor in self.sensors.items():
                samples[-1][name] = np.full(
                    (sensor.bands, *square.window.shape), np.nan, np.float32
                )
                samples[-1][name][sensor.used_bands] = square.read(self.sites, name)
        return samples


def _labelled_boxes(
    sites: Sequence[LabelledScene], blank: RunSettings, recipe: Recipe, random: np.random.Generator
) -> tuple[list[SceneWindow], Counter[int]]:
    geometry = Geometry(replace(blank, classes=describe_classes([1], {})).build(), recipe)
    return labelled_areas(
        [site.labels for site in sites],
        max(SQUARE, geometry.align),
        max(CONTEXT, geometry.border),
        min(_MOST_LABELLED_PIXELS, FEATURE_BYTES // geometry.pixel_bytes),
        random,
    )
