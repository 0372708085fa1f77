"""What points from `rsdeploy sample` are worth, with the test labels standing in for a visit.

Run `python -m bench.fieldwork [SEEDS]`. It trains three models for each scene and seed, and
`RSDEPLOY_BENCH_FOLDER` keeps them, so that it carries on. The exit status is 1 if `--uncertain`
does not beat random points on a scene.
"""

import csv
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import rsdeploy
from bench.data import bands_of, labels_of, scene_files
from bench.runs import print_header, print_row
from rsdeploy.checking import Estimator, allocate
from rsdeploy_runtime.core import Array
from rsdeploy_runtime.io import write_plain_raster

TASKS = ("indian_pines/plots", "flevoland/plots")
NEW_LABELS, CHECK_POINTS, SAMPLES = 50, 500, 500


def mapped(folder: Path, scene: dict[str, Path], labels: Array, seed: int) -> Array:
    """The map from these labels. It leaves its files in the folder, or finds them from before."""
    if not (folder / "map.tif").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_plain_raster(folder / "labels.tif", labels[None])
        run, bundle = folder / "run", folder / "bundle"
        rsdeploy.train(**scene, labels=folder / "labels.tif", seed=seed, output=run, overwrite=True)
        rsdeploy.export(run, output=bundle, overwrite=True)
        files = {"output": folder / "map.tif", "confidence": folder / "confidence.tif"}
        rsdeploy.predict(bundle, **scene, **files, overwrite=True)
    return bands_of(folder / "map.tif")[0]


def accuracies(work: Path, task: str, seed: int) -> list[float]:
    """In %: at first, with random points and with uncertain ones, on the other test pixels."""
    scene, folder = scene_files(task.split("/")[0], work), work / task / str(seed)
    known, truth = (bands_of(labels_of(task, part))[0] for part in ("train", "test"))
    maps = [mapped(folder / "first", scene, known, seed)]
    rsdeploy.sample(
        folder / "first/map.tif",
        uncertain=folder / "first/confidence.tif",
        points=NEW_LABELS,
        area=labels_of(task, "test"),  # Elsewhere there is no answer.
        output=folder / "points.csv",
        overwrite=True,
    )
    with (folder / "points.csv").open(encoding="utf-8-sig") as file:
        places = np.array([[int(row["row"]), int(row["column"])] for row in csv.DictReader(file)])
    chosen = {
        "random": np.random.default_rng(seed).choice(np.flatnonzero(truth), NEW_LABELS, False),
        "uncertain": np.ravel_multi_index(tuple(places.T), truth.shape),
    }
    is_scored = truth > 0
    for name, pixels in chosen.items():
        labels = known.copy()
        labels.flat[pixels], is_scored.flat[pixels] = truth.flat[pixels], False
        maps.append(mapped(folder / name, scene, labels, seed))
    return [100 * float((each == truth)[is_scored].mean()) for each in maps]


def coverage(said: Array, truth: Array, points: int, samples: int) -> Array:
    """For each class, how often a stratified sample's interval holds its true share."""
    random, ids = np.random.default_rng(0), np.unique(truth)
    strata = [truth[said == number] for number in np.unique(said)]
    sizes = np.array([len(each) for each in strata])
    counts, shares = allocate(sizes, points), [(truth == number).mean() for number in ids]
    owners, held = np.repeat(np.arange(len(strata)), counts), np.zeros(len(ids))
    for _ in range(samples):
        drawn = zip(strata, counts, strict=True)
        found = np.concatenate([random.choice(each, count, False) for each, count in drawn])
        estimator = Estimator(owners, np.ones((3, points)), sizes.astype(float))
        estimates, margins = np.array([estimator.share_of_map(found == number) for number in ids]).T
        held += np.abs(estimates - shares) <= margins + 1e-12
    return held / samples


def main(work: Path, seeds: int) -> int:
    """Print Markdown tables."""
    warnings.simplefilter("ignore", rsdeploy.RsdeployWarning)
    work.mkdir(parents=True, exist_ok=True)
    print_header(["Task", "Seed", "At first", f"{NEW_LABELS} random", f"{NEW_LABELS} uncertain"])
    rows = {task: list[list[float]]() for task in TASKS}
    for seed in range(seeds):
        for task in TASKS:
            rows[task].append(accuracies(work, task, seed))
            print_row(task, seed, *rows[task][-1])
    means = {task: np.mean(own, axis=0).tolist() for task, own in rows.items()}
    for task, mean in means.items():
        print_row(task, "mean", *mean)
    print_header(["Task", "Points", "Intervals that hold, %", "Classes above 5%", "Worst class"])
    for task in TASKS:
        truth = bands_of(labels_of(task, "test"))[0]
        said, truth = bands_of(work / task / "0/first/map.tif")[0][truth > 0], truth[truth > 0]
        is_common = np.unique(truth, return_counts=True)[1] > 0.05 * len(truth)
        for points in (CHECK_POINTS, 4 * CHECK_POINTS):
            held = 100 * coverage(said, truth, points, SAMPLES)
            print_row(task, points, held.mean(), held[is_common].mean(), held.min())
    return int(any(uncertain <= random for _, random, uncertain in means.values()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("RSDEPLOY_BENCH_FOLDER", temporary))
        sys.exit(main(folder / "fieldwork", int(sys.argv[1]) if sys.argv[1:] else 3))
