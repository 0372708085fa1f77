"""From scenes and their labels to a trained model."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from rsdeploy.labels.base import UNLABELLED
from rsdeploy.labels.classes import ClassTable, describe_classes
from rsdeploy.models.base import Model, Recipe
from rsdeploy.models.components import Labelled
from rsdeploy.progress import Progress
from rsdeploy.training.areas import SQUARE, Area, Site, labelled_areas, scene_sample
from rsdeploy.training.bands import choose_bands, warn_of_mixed_units
from rsdeploy.training.batches import NO_DATA, NO_LABEL, Batches, Cropper
from rsdeploy.training.examples import FEATURE_BYTES, Example, FeatureReader, Geometry, read_values
from rsdeploy.training.loop import fit
from rsdeploy.training.run import Run, Settings
from rsdeploy.training.validation import HeldOut, Scorer
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import Sensor
from rsdeploy_runtime.errors import InputError, warn

_TEACHER = "32w32a"
_FIRST_ROUND = 0.35
_TEACHER_SHARE = 0.5
_FITTED_AREAS, _FITTED_PIXELS = 512, 20_000
_CHECK_SAMPLES, _CHECK_SHAPE = 3, (64, 64)


class _Prepared(NamedTuple):
    """The sites with just the chosen bands, and a model whose frozen parts are fitted."""

    sensors: dict[str, Sensor]
    sites: list[Site]
    frozen: Model[Any]
    examples: list[Example]
    ids: Array
    counts: Counter[int]
    cropper: Cropper
    held_out: HeldOut


@dataclass(frozen=True)
class Trainer:
    """Trains in two rounds: without the validation labels and, once scored on them, with them.

    In each round a float teacher learns the labels, and the model then learns from both.
    """

    sites: Sequence[Site]
    recipe: Recipe
    device: torch.device
    random: np.random.Generator
    progress: Progress
    resample: bool = False

    def train(
        self, blank: Settings, table: ClassTable, epochs: int | None
    ) -> tuple[Run, dict[str, Any]]:
        """The run and its metrics. `blank` has no classes, and the first scene's sensors."""
        sensors, sites, frozen, examples, ids, counts, cropper, held = self._prepare(blank)
        if 0 not in table and counts[0] > (0 if table else counts.total() / 2):
            warn(
                f"{counts[0]:,} labels of {self.sites[0].labels.name} are class 0. If that means "
                "unlabelled, make it the raster's nodata value, or leave those shapes' field empty."
            )
        settings = replace(blank, sensors=sensors, classes=describe_classes(ids.tolist(), table))
        teacher, model = settings.build(_TEACHER), settings.build()
        teacher.load_state_dict(dict(frozen.named_buffers()), strict=False)

        def batches(hidden: Sequence[Array | bool]) -> Batches:
            targets = [_targets(e, ids, mask) for e, mask in zip(examples, hidden, strict=True)]
            return Batches(examples, targets, len(ids), cropper)

        held_out = [held.mask(example.site, example.window) for example in examples]
        first = batches(held_out)
        second = batches([False] * len(examples))
        is_adaptive = epochs is None
        epochs = epochs or self.recipe.default_epochs(second.steps_in_epoch)
        steps = epochs * second.steps_in_epoch

        self._round("1/2", teacher, model, first, steps * _FIRST_ROUND, start_from_teacher=True)
        held_labels = (
            (
                sites[e.site].scene,
                e.area,
                e.area.within(np.where(m, e.labels, UNLABELLED), e.window),
            )
            for e, m in zip(examples, held_out, strict=True)
        )
        validation = Scorer(Run(settings, model, []), held_labels)
        scores = validation.scores()
        cropper.recipe, share = self.recipe.hardened(
            scores["overall_accuracy"] if scores and is_adaptive else 1
        )
        loss = self._round("2/2", teacher, model, second, steps * (1 - _FIRST_ROUND) * share)
        metrics = {
            "labelled_pixels": counts.total(),
            "classes_without_data": sorted(counts.keys() - set(ids.tolist())),
            "dropped_bands": {
                name: sorted({*range(1, sensor.bands + 1)} - {b + 1 for b in sensor.used_bands})
                for name, sensor in sensors.items()
            },
            "training_pixels": int(second.counts.sum()),
            "epochs": epochs,
            "loss": loss,
            "validation": scores,
        }
        settings = replace(settings, temperature=validation.temperature())
        return Run(settings, model, _check_samples(sensors, sites, examples)), metrics

    def _prepare(self, blank: Settings) -> _Prepared:
        blank = replace(blank, classes=describe_classes([1], {}))
        geometry = Geometry(blank.build(_TEACHER), self.recipe)
        areas, counts = labelled_areas(
            [site.labels for site in self.sites],
            max(SQUARE, geometry.align),
            geometry.border,
            FEATURE_BYTES // geometry.pixel_bytes,
            self.random,
        )
        if not areas:
            others = " or the other scenes" if len(self.sites) > 1 else ""
            raise InputError(
                f"{self.sites[0].labels.name} has no label on {self.sites[0].scene.name}{others}. "
                "Check where the labels lie."
            )
        sample = scene_sample([site.scene.grid.window for site in self.sites], areas, self.random)
        sensors, windows = {}, {}
        unsorted = self._matched(blank.sensors)
        for name, sensor in blank.sensors.items():
            read = [_read(unsorted, name, area) for area in sample]
            if name == "hsi" and len(self.sites) > 1:
                cubes = defaultdict(list)
                for area, values in zip(sample, read, strict=True):
                    cubes[self.sites[area.site].scene.name].append(values[:, ::3, ::3])
                warn_of_mixed_units(cubes)
            file = self.sites[0].scene.sources[name].name
            sensors[name], windows[name] = choose_bands(file, sensor, read)
        model = replace(blank, sensors=sensors).build(_TEACHER)
        sites = self._matched(sensors)
        labels = {area: _read_labels(sites, area) for area in areas}
        held = HeldOut(labels, self.random)
        for name in sensors:
            pixels, classes = self._labelled_pixels(sites, name, labels, held)
            model.fit_projection(
                name, windows.pop(name), Labelled(pixels, classes, model.sizes.discriminants)
            )
        reader = FeatureReader(model, self.recipe, sites)
        examples = reader.examples(areas, self.random, self.progress)
        ids = self._class_numbers(examples)
        features = reader.sample(sample)
        model.fit_frozen(features, self.random)
        deviations = {name: values.std(axis=0) for name, values in features.items()}
        cropper = Cropper(
            model.network.features, deviations, geometry.align, self.recipe, self.random
        )
        return _Prepared(sensors, sites, model, examples, ids, counts, cropper, held)

    def _labelled_pixels(
        self, sites: Sequence[Site], sensor: str, labels: dict[Area, Array], held: HeldOut
    ) -> tuple[Array, Array]:
        """A sample of (bands, pixels) and their classes, without those that validate."""
        every = list(labels)
        areas = [
            every[index] for index in sorted(self.random.permutation(len(labels))[:_FITTED_AREAS])
        ]
        share = _FITTED_PIXELS / sum(int((labels[area] != UNLABELLED).sum()) for area in areas)
        pixels, classes = [], []
        for area in areas:
            values = _read(sites, sensor, area)
            is_kept = (
                (labels[area] != UNLABELLED) & ~held.mask(*area) & ~np.isnan(values).any(axis=0)
            )
            is_kept &= self.random.random(is_kept.shape) < share
            pixels.append(values[:, is_kept])
            classes.append(labels[area][is_kept])
        return np.hstack(pixels), np.concatenate(classes)

    def _matched(self, sensors: dict[str, Sensor]) -> list[Site]:
        model = f"a model of {self.sites[0].scene.name}"
        return [Site(s.scene.matched(sensors, model, self.resample), s.labels) for s in self.sites]

    def _class_numbers(self, examples: Sequence[Example]) -> Array:
        found = np.unique(np.concatenate([np.unique(example.labels) for example in examples]))
        ids: Array = found[found != UNLABELLED]
        if len(ids) < 2:
            has = f"only class {ids[0]}" if len(ids) else "no label"
            raise InputError(
                f"{self.sites[0].labels.name} has {has} where the scene has data. "
                "Label two or more classes."
            )
        return ids

    def _round(
        self,
        name: str,
        teacher: Model[Any],
        model: Model[Any],
        batches: Batches,
        steps: float,
        start_from_teacher: bool = False,
    ) -> float:
        own = math.ceil(steps)
        teachers = math.ceil(steps * _TEACHER_SHARE)

        def report(done: int) -> None:
            self.progress(f"Training, round {name}", done, teachers + own)

        fit(teacher, None, batches, teachers, self.device, report)
        if start_from_teacher:
            model.load_state_dict(teacher.state_dict())
        return fit(model, teacher, batches, own, self.device, lambda n: report(teachers + n))


def _read(sites: Sequence[Site], sensor: str, area: Area) -> Array:
    source = sites[area.site].scene.sources[sensor]
    values = read_values(source, area.window)
    source.close()
    return values


def _read_labels(sites: Sequence[Site], area: Area) -> Array:
    with closing(sites[area.site].labels) as labels:
        return labels.read(area.window)


def _check_samples(
    sensors: dict[str, Sensor], sites: Sequence[Site], examples: Sequence[Example]
) -> list[dict[str, Array]]:
    """A few windows with all of the file's bands; those that are not used hold no data."""
    squares = {
        Area(e.site, next(e.area.lattice(_CHECK_SHAPE)) & sites[e.site].scene.grid.window)
        for e in examples
        if e.valid.any()
    }
    samples: list[dict[str, Array]] = []
    for square in sorted(squares, key=lambda s: (-s.window.area, s))[:_CHECK_SAMPLES]:
        samples.append({})
        for name, sensor in sensors.items():
            samples[-1][name] = np.full((sensor.bands, *square.window.shape), np.nan, np.float32)
            samples[-1][name][sensor.used_bands] = _read(sites, name, square)
    return samples


def _targets(example: Example, ids: Array, hidden: Array | bool) -> Array:
    is_known = (example.labels != UNLABELLED) & ~np.asarray(hidden)
    unknown = np.where(example.valid, NO_LABEL, NO_DATA)
    return np.where(is_known, np.searchsorted(ids, example.labels), unknown).astype(np.int32)
