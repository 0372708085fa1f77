"""Tells a sensor that is repeated for whole scenes from one that is repeated for its bands."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from rsdeploy_runtime.core import (
    InputError,
    Sensor,
    SensorInput,
    SensorInputs,
    path_list,
    spell_sensor,
)
from rsdeploy_runtime.io import (
    DatasetPath,
    SceneFiles,
    SceneList,
    ShapeHints,
    absolute_path,
    open_scene,
    open_source,
)
from rsdeploy_runtime.model import Manifest


class RepeatedScenes:
    """The scenes of several files or folders, by unique `names`. It serves as a `SceneList`."""

    is_folder = True

    def __init__(self, lists: Sequence[SceneList], places: Sequence[Path]) -> None:
        found = [
            (name, place, scenes)
            for place, scenes in zip(places, lists, strict=True)
            for name in scenes.names
        ]
        uses = Counter(name for name, _, _ in found)
        self._scenes: dict[str, tuple[SceneList, str]] = {}
        for name, place, scenes in found:
            folder = place if place.is_dir() and place.name != name else place.parent
            unique = f"{folder.name}_{name}" if uses[name] > 1 else name
            while unique in self._scenes:
                unique += "_"
            self._scenes[unique] = scenes, name
        self.names = sorted(self._scenes)

    def paths(self, scene: str) -> dict[str, SensorInput]:
        scenes, name = self._scenes[scene]
        return scenes.paths(name)


def repeated_scenes_of(
    paths: SensorInputs, manifest: Manifest, other_files: list[str], resample: bool
) -> RepeatedScenes | None:
    """Return the scenes, if the first sensor's paths are whole ones; None if they are its bands.

    Another sensor that is repeated for whole scenes pairs with the first in the order given.
    """
    trained = manifest.sensors

    def are_scenes(name: str) -> bool:
        return _are_scenes(name, paths[name], trained[name], other_files, resample)

    first, *others = paths
    if not are_scenes(first):
        return None
    paired = {name: path_list(paths[name].data) for name in (first, *filter(are_scenes, others))}
    for name, files in paired.items():
        if len(files) != len(paired[first]):
            raise InputError(
                f"{spell_sensor(name)} names {len(files)} files for {len(paired[first])} scenes. "
                "Give one for each scene in the same order, or one for all."
            )
        for path in files:
            if not DatasetPath.parse(path).exists:
                open_source(path).close()  # A mistyped name is refused, and not left out.
    # By their full names, so that neither the order nor a scene that is named twice matters.
    turns = {
        tuple(map(absolute_path, files)): files for files in zip(*paired.values(), strict=True)
    }
    lists, places = [], []
    for _, turn in sorted(turns.items()):
        given = zip(paired, turn, strict=True)
        inputs = {**paths, **{name: SensorInput(path, paths[name].kind) for name, path in given}}
        lists.append(SceneList(inputs, trained, other_files, manifest.can_do_with))
        places.append(Path(DatasetPath.parse(turn[0]).file).resolve())
    return RepeatedScenes(lists, places)


def _are_scenes(
    name: str, given: SensorInput, trained: Sensor, other_files: list[str], resample: bool
) -> bool:
    """Tell whether two of the paths each have all bands of a model that was trained on fewer."""
    paths, whole = path_list(given.data), list[int]()
    if len(paths) < 2 or _is_one_band_of_several(paths[0], trained):
        return False
    for path in paths:
        with suppress(InputError):
            scenes = SceneList({name: SensorInput(path, given.kind)}, {name: trained}, other_files)
            with open_scene(scenes.paths(scenes.names[0]), {name: trained}) as scene:
                scene.matched({name: trained}, "the model", resample)
                whole.append(scene.sources[name].sensor.bands)
        if len(whole) == 2:
            # A model that uses one date of a stack takes both that stack and a single date.
            return sum(whole) > trained.bands
    return False


def _is_one_band_of_several(path: str, trained: Sensor) -> bool:
    """Settle the usual case, a file for each band, without reading any pixel."""
    if len(trained.used_bands) < 2 or SceneFiles(path).is_folder:
        return False
    with suppress(InputError), closing(open_source(path, ShapeHints(is_stacked=True))) as source:
        return source.sensor.bands == 1
    return False
