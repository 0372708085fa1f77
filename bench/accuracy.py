"""Accuracy of exported bundles on the real scenes, beside scikit-learn's SVM and random forest.

Run `python -m bench.accuracy`; name rows such as `muufl/blocks/1w1a` to run only those.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import accuracy_score, recall_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import rsdeploy
from bench.data import data_folder, scene_files
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.scenes.rasters import open_raster

TARGETS = {
    "muufl/random10": {"32w32a": 96.0, "1w32a": 95.5, "1w1a": 95.0},
    "muufl/blocks": {"32w32a": 89.0, "1w32a": 88.0, "1w1a": 87.0},
    "indian_pines/random10": {"32w32a": 98.0, "1w32a": 98.0, "1w1a": 97.0},
    "indian_pines/blocks": {},
}
BASELINES = {
    "svm": lambda: make_pipeline(StandardScaler(), SVC(C=100)),
    "forest": lambda: RandomForestClassifier(100, random_state=0),
}


class Row(NamedTuple):
    """One line of the table. A method is a baseline, a precision or `paper-PRECISION`."""

    split: str
    method: str
    seeds: int = 1


ROWS = [
    *(
        Row(split, method, 3 if method == "1w1a" and targets else 1)
        for split, targets in TARGETS.items()
        for method in (*BASELINES, "32w32a", "1w32a", "1w1a")
    ),
    *(Row("muufl/random10", method) for method in ("32w1a", "paper-32w32a", "paper-1w1a")),
]


def labels_of(split: str, part: str) -> Path:
    """The training or test labels of a split."""
    return data_folder() / f"{split}_{part}.tif"


def pixels_of(*paths: Path) -> Array:
    """(pixels, bands) of the files side by side."""
    bands = []
    for path in paths:
        with open_raster(path) as dataset:
            bands.append(dataset.read().reshape(dataset.count, -1))
    return np.concatenate(bands).T


def score_baseline(row: Row, scene: dict[str, Any]) -> tuple[float, float, float]:
    """Overall and average accuracy of a per-pixel classifier, and no time."""
    pixels = pixels_of(*scene.values())
    train, test = (pixels_of(labels_of(row.split, part))[:, 0] for part in ("train", "test"))
    model = BASELINES[row.method]().fit(pixels[train > 0], train[train > 0])
    truth, said = test[test > 0], model.predict(pixels[test > 0])
    average = recall_score(truth, said, labels=np.unique(truth), average="macro")
    return accuracy_score(truth, said), average, 0.0


def score_bundle(row: Row, scene: dict[str, Any], seed: int, folder: Path) -> tuple[float, ...]:
    """Overall and average accuracy of the exported bundle's map, and the seconds of training."""
    preset, _, precision = row.method.rpartition("-")
    run, bundle, classified = folder / "run", folder / "bundle", folder / "map.tif"
    options = {"preset": preset or "edge", "precision": precision, "seed": seed, **scene}
    metrics = rsdeploy.train(labels=labels_of(row.split, "train"), output=run, **options)
    rsdeploy.export(run, output=bundle)
    rsdeploy.predict(bundle, output=classified, **scene)
    scores = rsdeploy.evaluate(classified, labels=labels_of(row.split, "test"))
    return scores["overall_accuracy"], scores["average_accuracy"], metrics["seconds"]


def main(patterns: list[str]) -> int:
    """Print a Markdown table. The exit status is 1 if a row misses its target."""
    print("| Split | Method | Overall | Average | Each seed | Target | Training s |")
    print("|---|---|---|---|---|---|---|")
    missed = False
    for row in ROWS:
        if patterns and not any(pattern in f"{row.split}/{row.method}" for pattern in patterns):
            continue
        results = []
        for seed in range(row.seeds):
            with tempfile.TemporaryDirectory() as scratch:
                scene = scene_files(row.split.split("/")[0], Path(scratch))
                results.append(
                    score_baseline(row, scene)
                    if row.method in BASELINES
                    else score_bundle(row, scene, seed, Path(scratch))
                )
        overall, average, seconds = np.mean(results, axis=0) * (100, 100, 1)
        target = TARGETS[row.split].get(row.method)
        missed |= target is not None and overall < target
        each = ", ".join(f"{100 * result[0]:.2f}" for result in results) if row.seeds > 1 else ""
        cells = (row.split, row.method, f"{overall:.2f}", f"{average:.2f}", each, target or "")
        print(
            "|",
            *(f"{cell} |" for cell in cells),
            f"{seconds:.0f} |" if seconds else "|",
            flush=True,
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
