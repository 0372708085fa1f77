"""Opens scenes together with their labels, for the commands that learn from them."""

import statistics
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rsdeploy.labels.area_and_exclude import ALL_GROUND, Ground
from rsdeploy.labels.class_colors import ClassTable
from rsdeploy.labels.class_matching import ClassCheck
from rsdeploy.labels.counting_once import ScoringLabels, scoring_labels
from rsdeploy.labels.interface import UNLABELLED, Labels, count_classes
from rsdeploy.labels.joining_files import LabelSet
from rsdeploy.labels.overlapping_scenes import near, neighbours_of
from rsdeploy.labels.reading.class_tables import read_class_table
from rsdeploy.labels.splits import split_labels
from rsdeploy_runtime.core import (
    Array,
    Buffer,
    InputError,
    PathLike,
    Paths,
    Scalings,
    Scene,
    SensorInputs,
    UnreadableError,
    Window,
    path_list,
    warn,
)
from rsdeploy_runtime.io import SceneList, at_pixel_size, gdal_cache, open_scene, pixel_size

_GDAL_CACHE = 256_000_000
_CACHE_WITHIN_A_BUDGET = 8_000_000
_MOST_OPEN = 4


class LabelledScene(NamedTuple):
    """One scene of a survey, with its training `labels` and any `test` labels.

    Attributes:
        stays_open: Whether its files stay open between reads, and keep their decoded blocks.
    """

    name: str
    scene: Scene
    labels: Labels
    test: Labels | None = None
    stays_open: bool = False

    @contextmanager
    def reading(self) -> Iterator["LabelledScene"]:
        """Close the files afterwards, if there may be more scenes than a process can keep open."""
        try:
            yield self
        finally:
            if not self.stays_open:
                self.scene.close()
                self.labels.close()


@dataclass
class Survey:
    """Scenes with training labels, and all or none of them with test labels.

    Attributes:
        files: The files that are read.
        label_bytes: The most that must be held of one scene's label rasters, to read any part.
        failed: For each scene of a folder that was left out, why.
        is_per_scene: Whether each scene has a file of its test labels.
        pixel_size: The usual size in metres, which all scenes have or come near.
        test_check: Compares the classes of test labels from other files with the model's.
    """

    table: ClassTable
    files: list[str]
    label_bytes: int = 0
    members: list[LabelledScene] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    is_per_scene: bool = False
    pixel_size: float | None = None
    test_check: ClassCheck | None = None

    @property
    def scenes(self) -> list[Scene]:
        return [member.scene for member in self.members]

    @property
    def training(self) -> list[Labels]:
        return [member.labels for member in self.members]

    @property
    def test(self) -> list[Labels]:
        return [member.test for member in self.members if member.test is not None]

    def leave_out(self, failed: Mapping[str, str]) -> None:
        """Go on without these scenes."""
        self.members = [member for member in self.members if member.name not in failed]
        self.failed |= failed

    def leave_out_owner(self, error: UnreadableError) -> None:
        """Go on without the scene of a damaged file. Raises the error if no other is left."""
        owners = {
            name: str(error)
            for name, scene, *_ in self.members
            if error.file in (*scene.files, *(source.name for source in scene.sources.values()))
        }
        if len(owners) in (0, len(self.members)):
            raise error
        self.leave_out(owners)

    def scored_test(self, sensor_sets: Sequence[Sequence[str]] = ()) -> list[ScoringLabels]:
        """Return each scene's test labels, as they count for a model with these sets of sensors."""
        covers = [_Data(scene, sensor_sets or [[*scene.sources]]) for scene in self.scenes]
        return scoring_labels(self.test, covers, self.is_per_scene)


class _Data(Labels):
    """Marks the pixels where every sensor of some set has data in some band."""

    def __init__(self, scene: Scene, sensor_sets: Sequence[Sequence[str]]) -> None:
        self.name, self.grid, self._scene, self._sets = scene.name, scene.grid, scene, sensor_sets

    def read(self, window: Window) -> Array:
        has_data = {
            name: ~np.isnan(source.read(window, Buffer()).values()).all(axis=0)
            for name, source in self._scene.sources.items()
        }
        has_set = np.any(
            [np.all([has_data[n] for n in names], axis=0) for names in self._sets], axis=0
        )
        return np.where(has_set, 0, UNLABELLED).astype(np.int32).reshape(window.shape)

    def close(self) -> None:
        self._scene.close()


@contextmanager
def open_survey(
    paths: SensorInputs,
    labels: Paths | None,
    label_field: str | None = None,
    classes: PathLike | None = None,
    test_labels: Paths | None = None,
    split: str | None = None,
    resample: bool = False,
    for_one_model: bool = True,
    ground: Ground = ALL_GROUND,
    scalings: Scalings | None = None,
    known_classes: ClassTable | None = None,
    known_pixel_size: float | None = None,
) -> Iterator[Survey]:
    """Open and check everything, so that no fault waits until after training.

    The `known_classes` and the `known_pixel_size` are those of a model that training builds on.
    """
    if split and test_labels:
        raise InputError("--split and --test-labels both give test labels. Leave one of them out.")
    table = _class_table(classes, known_classes or {})
    listed = SceneList(paths, labels=[*path_list(labels), *path_list(test_labels), *ground.files])
    sets = [LabelSet(labels, label_field, {number: name for number, (name, _) in table.items()})]
    if test_labels:
        sets.append(LabelSet(test_labels, label_field, sets[0].names, is_scoring=True))
    table = {n: (name, sets[0].colors.get(n)) for n, name in sets[-1].names.items()} | dict(table)
    files = [file for label_set in sets for file in label_set.files] + path_list(classes or None)
    survey, left_out = Survey(table, files, max(map(sets[0].block_bytes, listed.names))), 0
    cache = _GDAL_CACHE if for_one_model else _CACHE_WITHIN_A_BUDGET + survey.label_bytes
    with gdal_cache(cache), ExitStack() as stack:
        opened = {}
        for name in listed.names:
            with failing_alone(survey.failed, name, listed.is_folder):
                opening = open_scene(listed.paths(name), None, sets[0].grid(name), scalings)
                opened[name] = stack.enter_context(opening)
                opened[name].close()  # There may be more scenes than a process may have open files.
        usual_size = _usual_pixel_size(opened.values()) if for_one_model else None
        survey.pixel_size = known_pixel_size or usual_size
        for name, scene in opened.items():
            with failing_alone(survey.failed, name, listed.is_folder):
                scene = at_pixel_size(scene, survey.pixel_size, "the model", resample)
                scene = stack.enter_context(closing(ground.of_scene(scene, name)))
                whole = [label_set.on_grid(name, scene.name, scene.grid) for label_set in sets]
                kept = [ground.of_labels(layer, name) for layer in whole]
                if ground.files:
                    left_out += count_classes(whole).total() - count_classes(kept).total()
                scene.close()
                survey.files += scene.files
                kept = [stack.enter_context(closing(layer)) for layer in kept]
                layers = kept[0], kept[1] if test_labels else None
                survey.members.append(
                    LabelledScene(name, scene, *layers, len(opened) <= _MOST_OPEN)
                )
        if not survey.scenes:
            raise InputError(next(iter(survey.failed.values())))
        if left_out:
            warn(f"{left_out:,} labelled pixels are not used, because of --area or --exclude.")
        if for_one_model:
            _keep_alike(survey, resample)
        where = survey.scenes[0].name
        if len(survey.scenes) > 1:
            where += " and the other scenes"
        for label_set, kept in zip(sets, (survey.training, survey.test), strict=False):
            label_set.warn_of_unpaired(listed.names)
            label_set.require_any(kept, where)
            label_set.warn_of_unused([member.name for member in survey.members], where)
        if known_classes:
            _require_named_classes(survey, sets[0], table, known_classes)
        survey.is_per_scene = sets[-1].is_per_scene
        if test_labels:
            survey.test_check = _checked_test_labels(survey, sets[1], known_classes or {})
        if split:
            parts = zip(survey.members, *split_labels(survey.training, split), strict=True)
            survey.members = [member._replace(labels=a, test=b) for member, a, b in parts]
        yield survey


@contextmanager
def failing_alone(
    failed: dict[str, str], name: str, is_folder: bool = True, kind: type[Exception] = InputError
) -> Iterator[None]:
    """Note a scene's error of this kind in `failed` and go on, if the scene is one of a folder."""
    try:
        yield
    except kind as error:
        if not is_folder:
            raise
        failed[name] = str(error)


def _class_table(classes: PathLike | None, known: ClassTable) -> ClassTable:
    """Return the known classes, and a file's. That may rename and recolour, but not renumber."""
    table, numbers = dict(known), {name: number for number, (name, _) in known.items()}
    for number, (name, color) in read_class_table(classes).items() if classes else ():
        if numbers.get(name, number) != number:
            raise InputError(
                f"{classes} gives `{name}` the number {number}, but the model that training builds "
                f"on has it as {numbers[name]}. Use that number, or leave --classes out."
            )
        table[number] = name, color or known.get(number, ("", None))[1]
    return table


def _require_named_classes(
    survey: Survey, labels: LabelSet, table: ClassTable, known: ClassTable
) -> None:
    """Refuse names alone for a model that has only numbers: each may be one of its classes."""
    has_names = any(table[number][0] != f"class {number}" for number in known)
    used = set() if has_names else count_classes(survey.training).keys()
    if used and used <= labels.names.keys() - known.keys():
        raise InputError(
            f"{labels.name} has class names such as `{labels.names[min(used)]}`, but the model "
            "that training builds on has only numbers. Name its numbers in --classes."
        )


def _usual_pixel_size(scenes: Iterable[Scene]) -> float | None:
    """Return the median size: of two the coarser, as finer pixels can be averaged."""
    sizes = [size for scene in scenes if (size := pixel_size(scene.grid))]
    return statistics.median_high(sizes) if sizes else None


def _checked_test_labels(survey: Survey, labels: LabelSet, known: ClassTable) -> ClassCheck:
    """Refuse test labels that could not score the model, as far as that shows before training."""
    if any(labels.has_check_points(member.name) for member in survey.members):
        raise InputError(
            f"{labels.name} holds check points, which each stand for another amount of ground. "
            "Leave out --test-labels, and give them to `rsdeploy evaluate` with the finished map."
        )
    check = labels.class_check("the model")
    check.require_known(
        count_classes(survey.test), count_classes(survey.training) + Counter(known.keys())
    )
    return check


def _keep_alike(survey: Survey, resample: bool) -> None:
    """Put first a scene with the commonest numbers of bands, and leave out those unlike it."""
    kinds = [tuple(s.sensor.bands for s in scene.sources.values()) for scene in survey.scenes]
    survey.members.insert(0, survey.members.pop(kinds.index(Counter(kinds).most_common(1)[0][0])))
    first, failed = survey.scenes[0], dict[str, str]()
    sensors = {key: source.sensor for key, source in first.sources.items()}
    for name, scene, *_ in survey.members[1:]:
        with failing_alone(failed, name):
            scene.matched(sensors, f"a model of {first.name}", resample)
    survey.leave_out(failed)


def warn_of_touching(training: Sequence[Labels], test: Sequence[Labels]) -> None:
    """Count test labels beside training labels. Such pixels are alike, so the test flatters."""
    touching = total = 0
    for site, (unseen, others) in enumerate(zip(test, neighbours_of(test), strict=True)):
        known = [training[n] for n in (site, *others)]
        for window, numbers in unseen.scan():
            touching += int(near(known, unseen.grid, window, numbers != UNLABELLED, 1).sum())
            total += int((numbers != UNLABELLED).sum())
        training[site].close()
    if touching:
        warn(
            f"{touching:,} of the {total:,} test labels touch training labels, so the test "
            "accuracy flatters. Test on other areas, for example with --split blocks."
        )
