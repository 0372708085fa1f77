"""What the checks of a scene cost where nothing is wrong with it.

Each task's scene, its quarters and its other dates, and every pair of IDTReeS plots, must be mapped
without a refusal or a conversion. Leaving out unseen ground must cost next to no accuracy.

    python -m bench.false_alarms [FOLDER [TASK ...]]
"""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from itertools import permutations, product
from pathlib import Path

import numpy as np

from bench.data import FEW_LABEL_TASKS, TASKS, bands_of, data_folder, labels_of, scene_files
from bench.runs import mapped, missed, print_header, print_row, trained
from rsdeploy.scene_statistics import choose_bands
from rsdeploy_runtime import Classifier, RsdeployError, RsdeployWarning
from rsdeploy_runtime.core import Array, Buffer, Source, in_trained_units, sensor_inputs
from rsdeploy_runtime.io import open_scene

_CHANGES = "was converted", "is filled with", "has a collar", "was averaged"


def _values(source: Source) -> Array:
    return source.read(source.grid.window, Buffer()).values().reshape(-1, *source.grid.shape)


def _quarters(paths: dict[str, Path]) -> Iterator[dict[str, Array]]:
    with open_scene(sensor_inputs(**paths)) as scene:
        arrays = {name: _values(source) for name, source in scene.sources.items()}
    halves = ([slice(None, side // 2), slice(side // 2, None)] for side in scene.grid.shape)
    for rows, columns in product(*halves):
        yield {name: array[:, rows, columns] for name, array in arrays.items()}


def _alarms(run: Callable[..., object], *arguments: object, **options: object) -> list[str]:
    """Returns the refusal, or what was said of a change to the scene."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RsdeployWarning)
        try:
            result = run(*arguments, **options)
        except RsdeployError as error:
            return [str(error)]
    said = [*(str(each.message) for each in caught), *getattr(result, "warnings", ())]
    return [message for message in said if any(words in message for words in _CHANGES)]


def _measure_task(task: str, work: Path) -> tuple[float, list[str]]:
    """Prints a row, and returns the points that unseen ground costs, and the false alarms."""
    scene, folder, split = scene_files(task, work), work / task, "/".join(task.split("/")[:2])
    trained(folder, **scene, labels=labels_of(split, "train"))
    truth = bands_of(labels_of(split, "test"))[0]
    maps = [mapped(folder, **scene, classify_all=choice) for choice in (True, False)]
    every, default = (100 * (each.labels == truth)[truth > 0].mean() for each in maps)
    dates = sorted(scene["hsi"].parent.glob("????-??-??.tif")) if "hsi" in scene else []
    classifier, alarms, tried = Classifier.load(folder / "bundle"), [], 0
    for paths in [{"hsi": date} for date in dates] or [scene]:
        alarms += _alarms(mapped, folder, **paths)
        alarms += [a for part in _quarters(paths) for a in _alarms(classifier.predict, **part)]
        tried += 5
    print_row(task, every, default, maps[1].report["unseen_pixels"], tried, len(alarms))
    return every - default, alarms


def _plot_alarms() -> list[str]:
    """Judges each plot by the values of each other one, as a model of that alone would."""
    plots, folder = {}, data_folder() / "idtrees"
    for path in sorted((folder / "hsi").iterdir()):
        with open_scene(sensor_inputs(path, folder / "chm" / path.name)) as scene:
            own = scene.sources.items()
            plots[path] = scene, {n: choose_bands(s, s.sensor, [_values(s)])[0] for n, s in own}
    pairs = [*permutations(plots.values(), 2)]
    alarms = [a for (s, _), (_, t) in pairs for a in _alarms(in_trained_units, s, t, "the model")]
    print(f"\n{len(pairs):,} pairs of IDTReeS plots: {len(alarms)} false alarms.")
    return alarms


def main(work: Path, wanted: list[str]) -> None:
    """Exits with the targets that are missed. `wanted` has the starts of the tasks' names."""
    work.mkdir(parents=True, exist_ok=True)
    print_header(["Task", "With --classify-all", "By default", "Unseen pixels", "Scenes", "Alarms"])
    tasks = [task for task in (*TASKS, *FEW_LABEL_TASKS) if task.startswith(tuple(wanted or [""]))]
    results = [_measure_task(task, work) for task in tasks]
    costs = [cost for cost, _ in results] or [0]
    alarms = [alarm for _, own in results for alarm in own]
    alarms += _plot_alarms() if not wanted or "idtrees" in wanted else []
    print(*alarms, sep="\n")
    print(f"Unseen ground costs {np.mean(costs):.2f} points, and {max(costs):.2f} at most.")
    targets = {"mean cost": np.mean(costs) <= 0.3, "worst cost": max(costs) <= 1}
    sys.exit(", ".join(missed(targets | {"no false alarm": not alarms})) or None)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch), sys.argv[2:])
