"""Accuracy where a sensor is missing, with simulated holes in real scenes.

python -m bench.missing_sensors [FOLDER [slovenia|flood|whole ...]]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from bench.data import TASKS, bands_of, calibration_error, data_folder, labels_of, scene_files
from bench.new_ground import SEEDS, score
from bench.runs import mapped, missed, print_header, print_row, trained
from rsdeploy_runtime.core import Array

DATES = {"july": "2015-07-11", "august": "2015-08-30", "september": "2015-09-09"}


def with_hole(path: Path, hole: Array, target: Path) -> Path:
    """Copy a scene, with no data on the marked pixels."""
    with rasterio.open(path) as source:
        profile = source.profile | {"dtype": "float32", "nodata": np.nan, "predictor": 1}
        with rasterio.open(target, "w", **profile) as copy:
            copy.write(np.where(hole, np.float32(np.nan), source.read()))
            copy.descriptions, copy.scales = source.descriptions, source.scales
            for band in (0, *source.indexes):
                copy.update_tags(band, **source.tags(band))
    return target


def _accuracy(labels: Array, truth: Array) -> float:
    return 100 * float((labels == truth)[truth > 0].mean())


def slovenia(work: Path) -> dict[str, bool]:
    """Three dates as sensors, each with a hole over another fifth, in training and prediction."""
    train, truth = (
        labels_of("slovenia/blocks", "train"),
        bands_of(labels_of("slovenia/blocks", "test"))[0],
    )
    whole = {name: data_folder() / f"slovenia/{date}.tif" for name, date in DATES.items()}
    fifths = np.indices(truth.shape)[1] * 5 // truth.shape[1]
    holed = {
        name: with_hole(path, fifths == 2 * index, work / f"{name}.tif")
        for index, (name, path) in enumerate(whole.items())
    }
    print_header(["Slovenia, three dates", "Has a class", "Accuracy"])
    results = []
    for title, scene in (("Without holes", whole), ("With holes", holed)):
        sensors = {f"{name}:spectra": path for name, path in scene.items()}
        trained(work / title, sensor=sensors, labels=train)
        labels = mapped(work / title, sensor=sensors).labels
        results.append((100 * float((labels > 0).mean()), _accuracy(labels, truth)))
        print_row(title, *results[-1])
    (_, before), (covered, after) = results
    return {"Slovenia's cover": covered >= 99, "Slovenia's accuracy": after >= before - 2}


def flood(work: Path) -> dict[str, bool]:
    """The optical image lacks its right half: only in prediction, and in training too."""
    scene, train = scene_files("flood", work), labels_of("flood/plots", "train")
    truth = bands_of(labels_of("flood/plots", "test"))[0]
    hole = np.indices(truth.shape)[1] >= truth.shape[1] // 2
    holed, truth = scene | {"hsi": with_hole(scene["hsi"], hole, work / "half.tif")}, truth * hole
    cases = {
        "Radar alone": ({"sar": scene["sar"]},) * 2,
        "Trained whole": (scene, holed),
        "Trained with the hole": (holed, holed),
    }
    print_header(["Flood, on the half without optical data", "Accuracy", "Calibration error"])
    accuracies = []
    for title, (seen, given) in cases.items():
        trained(work / title, **seen, labels=train)
        labels, confidence, *_ = mapped(work / title, **given)
        error = calibration_error(confidence[truth > 0], (labels == truth)[truth > 0])
        accuracies.append(_accuracy(labels, truth))
        print_row(title, accuracies[-1], f"{error:.3f}")
    return {"the flood's radar half": min(accuracies[1:]) >= accuracies[0] - 2}


def whole(work: Path) -> dict[str, bool]:
    """What learning to do without a sensor costs where none is missing."""
    print_header(["Task", "Needs all sensors", "May lack one"])
    targets = {}
    for task in (task for task in TASKS if len(scene_files(task, work)) > 1):
        files = scene_files(task, work), labels_of(task, "train"), labels_of(task, "test")
        before, after = (
            np.mean(
                [
                    score(
                        work / task / f"{name}{seed}", *files, model="iabc", seed=seed, **options
                    )["overall"]
                    for seed in range(SEEDS["iabc"])
                ]
            )
            for name, options in (("strict", {"config": {"missing_sensors": False}}), ("iabc", {}))
        )
        print_row(task, f"{before:.2f}", f"{after:.2f}")
        targets[task] = after >= before - 0.5
    return targets


def main(work: Path, names: list[str]) -> int:
    """Print Markdown tables, and return 1 if a target is missed."""
    work.mkdir(parents=True, exist_ok=True)
    parts = (part for part in (slovenia, flood, whole) if not names or part.__name__ in names)
    misses = [name for part in parts for name in missed(part(work))]
    print(f"\nMissed: {'; '.join(misses)}" if misses else "\nNo target is missed.")
    return int(bool(misses))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(Path(sys.argv[1] if sys.argv[1:] else temporary), sys.argv[2:]))
