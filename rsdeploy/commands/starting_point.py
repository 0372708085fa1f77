"""What `train` starts from: a preset, an earlier run, or a bundle as the teacher."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from rsdeploy.labels import ClassTable, Survey
from rsdeploy.models import MODELS, Recipe, Run, RunSettings, configure
from rsdeploy.scene_statistics import BandRanges, make_units_alike, survey_sensors
from rsdeploy_runtime.core import (
    InputError,
    LandClass,
    PathLike,
    SensorInput,
    SensorInputs,
    in_order,
    path_list,
    require_sensors,
    spell_option,
)
from rsdeploy_runtime.io import trained_pixel_size
from rsdeploy_runtime.model import Bundle

_DEFAULTS = {"model": "iabc", "preset": "edge", "precision": "1w1a"}


@dataclass(frozen=True)
class StartingPoint:
    """The model to train and its recipe, with any `earlier` run or `teacher`.

    Attributes:
        blank: The run's settings, as far as they are known before the scenes are read.
        classes: Those of the run or the teacher, which keep their numbers and colours.
        pixel_size: The size in metres that the run or the teacher is for.
    """

    blank: RunSettings
    recipe: Recipe
    bands: BandRanges | None = None
    earlier: Run | None = None
    teacher: Bundle | None = None
    classes: ClassTable = field(default_factory=dict)
    pixel_size: float | None = None

    @classmethod
    def of(
        cls,
        choices: Mapping[str, str],
        config: PathLike | None,
        bands: str | None,
        paths: SensorInputs,
        earlier: PathLike | None,
        teacher: PathLike | None,
    ) -> "StartingPoint":
        """Open what the options name. `choices` are the `model`, `preset` and `precision`."""
        if earlier and teacher:
            raise InputError(
                f"{spell_option('from_')} and {spell_option('teacher')} both name a model to learn "
                "from. Leave one of them out."
            )
        if earlier:
            return cls._of_run(Path(earlier), choices, config, bands, paths)
        model, preset = choices["model"], choices["preset"]
        sizes, recipe = configure(model, preset, config, paths)
        blank = RunSettings(model, preset, choices["precision"], asdict(sizes), {}, [], {})
        start = cls(blank, recipe, None if bands is None else BandRanges(bands))
        if not teacher:
            return start
        bundle = Bundle.open(teacher)
        sensors = bundle.manifest.sensors
        bundle.sensors_for({n: files for n, files in _first_files(paths).items() if n in sensors})
        table, size = _table(bundle.manifest.classes), trained_pixel_size(sensors)
        return replace(
            start, recipe=recipe.for_imitation(), teacher=bundle, classes=table, pixel_size=size
        )

    @classmethod
    def _of_run(
        cls,
        folder: Path,
        choices: Mapping[str, str],
        config: PathLike | None,
        bands: str | None,
        paths: SensorInputs,
    ) -> "StartingPoint":
        folder = folder / "run" if (folder / "run").is_dir() else folder  # A result of `map`.
        run = Run.load(folder)
        settings, fix = run.settings, f"Leave it out, or train without {spell_option('from_')}."
        require_sensors(_first_files(paths), settings.sensors, f"the run {folder}")
        other = [
            n for n, value in choices.items() if value not in (_DEFAULTS[n], getattr(settings, n))
        ]
        if other or bands is not None:
            option = spell_option(other[0] if other else "bands")
            raise InputError(f"{option} cannot change the model of {folder}. {fix}")
        preset = MODELS[settings.model].presets[settings.preset]
        sizes, recipe = configure(settings.model, settings.preset, config, paths)
        for name, value in asdict(sizes).items():
            if value not in (getattr(preset[0], name), getattr(run.model.sizes, name)):
                raise InputError(f"{config}: `{name}` cannot change the model of {folder}. {fix}")
        recipe = recipe.for_corrections(has_sensor_sets=bool(settings.sensor_sets))
        table, size = _table(settings.classes), trained_pixel_size(settings.sensors)
        return cls(settings, recipe, earlier=run, classes=table, pixel_size=size)

    def as_trained(self, paths: SensorInputs) -> dict[str, SensorInput]:
        """Return the sensors in the order, and of the kinds, that the run or the teacher has."""
        trained = self.teacher.manifest.sensors if self.teacher else self.blank.sensors
        ordered = dict(in_order(paths, trained))
        for name in ordered.keys() & trained.keys():
            ordered[name] = ordered[name]._replace(kind=ordered[name].kind or trained[name].kind)
        return ordered

    def align_units(self, survey: Survey, resample: bool) -> None:
        """Give the scenes one unit: that of any earlier run."""
        make_units_alike(survey, self.bands, resample, self.blank.sensors)

    def settings(self, survey: Survey, record: dict[str, Any]) -> RunSettings:
        """Return the settings for training on these scenes."""
        sensors = self.blank.sensors or survey_sensors(survey, self.bands)
        return replace(self.blank, sensors=sensors, training=record)


def _first_files(paths: SensorInputs) -> dict[str, str]:
    return {name: file for name, (files, _) in paths.items() for file in path_list(files)[:1]}


def _table(classes: list[LandClass]) -> ClassTable:
    return {entry.id: (entry.name, entry.color) for entry in classes}
