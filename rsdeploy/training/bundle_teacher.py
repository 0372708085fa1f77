"""Any bundle as the teacher: a user's own network, however slow it is."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from functools import partial

import numpy as np

from rsdeploy.labels import LabelledScene
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.lesson import Lesson
from rsdeploy.training.sensors.sets import Names, SensorSets
from rsdeploy_runtime.core import (
    Array,
    InputError,
    Progress,
    Scene,
    Tile,
    Window,
    class_numbers,
    in_trained_units,
)
from rsdeploy_runtime.model import Bundle
from rsdeploy_runtime.pipeline import BundlePipeline, classifying_worker


def teacher_sets(bundle: Bundle, given: Names) -> SensorSets:
    """Return the sets of the given sensors from which the bundle gives a pixel a class."""
    sets = (bundle.manifest.sensors, *bundle.manifest.sensor_sets)
    return SensorSets(given, [(*names,) for names in sets if {*names} <= {*given}])


def bundle_lesson(
    bundle: Bundle,
    sites: Sequence[LabelledScene],
    ground: Sequence[SceneWindow],
    resample: bool,
    progress: Progress,
) -> Lesson:
    """Return the bundle's probabilities on the ground. `sites` have all of their files' bands."""
    pipeline, manifest = BundlePipeline(bundle, "auto", classifying_worker), bundle.manifest
    numbers = class_numbers(manifest.classes)
    order = np.argsort(numbers[:-1])  # A bundle's classes may have any order.
    answers = {area: np.zeros((*area.window.shape, len(order)), np.float16) for area in ground}
    by_site, done = defaultdict[int, list[SceneWindow]](list), 0
    for area in ground:
        by_site[area.site].append(area)

    def keep(areas: list[SceneWindow], tile: Tile) -> None:
        nonlocal done
        assert tile.probabilities is not None
        for area in (area for area in areas if (area.window & tile.window).area):
            shared = area.window & tile.window
            part = shared.within(tile.probabilities, tile.window)[order]
            shared.within(answers[area].transpose(2, 0, 1), area.window)[...] = part
            done += shared.area
        progress("Mapping with the teacher", done, sum(area.window.area for area in ground))

    for site, areas in by_site.items():
        with closing(_as_teacher_sees(bundle, sites[site].scene, resample)) as scene:
            cells = {cell for area in areas for cell in area.window.lattice(pipeline.cell)}
            plan = pipeline.plan(scene, None, probabilities=True)
            to_do = partial(_cells_to_do, cells, pipeline.cell)
            pipeline.run_packed(scene, plan, lambda tile: tile, partial(keep, areas), to_do)
    _require_two_classes(bundle, sites[0].scene, [*answers.values()])
    return Lesson(answers, record={"bundle": bundle.digest, "model": manifest.model})


def _as_teacher_sees(bundle: Bundle, scene: Scene, resample: bool) -> Scene:
    """Return the scene with just the sensors and bands of the bundle, in its units."""
    given = {name: data for name, data in scene.names.items() if name in bundle.manifest.sensors}
    sensors = bundle.sensors_for(given)
    kept = Scene({name: scene.sources[name] for name in sensors}, stated=scene.stated)
    return in_trained_units(kept, sensors, bundle.title, resample)


def _cells_to_do(cells: set[Window], shape: tuple[int, int], tile: Window) -> list[Window]:
    return [cell & tile for cell in tile.lattice(shape) if cell in cells]


def _require_two_classes(bundle: Bundle, scene: Scene, answers: list[Array]) -> None:
    said = {n for part in answers for n in np.unique(part[part.any(axis=2)].argmax(axis=1))}
    if len(said) < 2:
        raise InputError(
            f"The teacher {bundle.path} finds {'only one class' if len(said) else 'no class'} in "
            f"{scene.name}, so there is nothing to learn. Give scenes that show its classes."
        )
