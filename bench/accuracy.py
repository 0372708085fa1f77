"""Accuracy of exported bundles on the real scenes, beside scikit-learn's SVM and random forest.

Run `python -m bench.accuracy`; give patterns such as `muufl/blocks/iabc` to run only those rows.
`RSDEPLOY_BENCH_FOLDER` keeps finished runs, so that it carries on.
"""

import json
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import accuracy_score, recall_score

import rsdeploy
from bench.data import (
    calibration_error,
    data_folder,
    idtrees_folders,
    labels_of,
    new_svm,
    pixels_of,
    scene_files,
)

BASELINES = {"svm": new_svm, "forest": lambda: RandomForestClassifier(100, random_state=0)}
IABC_TARGETS = {
    "muufl/random10": (96, 95.5, 95),
    "muufl/blocks": (89, 88, 87),
    "indian_pines/random10": (98, 98, 97),
    "indian_pines/blocks": (None, None, None),
}
PRECISIONS = ("32w32a", "1w32a", "1w1a")
VARIANTS: dict[str, dict[str, Any]] = {
    "edge": {},
    "paper": {"preset": "paper"},
    "no-skip": {"config": {"skip": 0}},
}


class Row(NamedTuple):
    """One line of the table."""

    split: str
    model: str
    precision: str = ""
    target: float | None = None
    variant: str = "edge"

    @property
    def name(self) -> str:
        return "/".join([self.split, self.model, self.precision, self.variant])

    @property
    def seeds(self) -> int:
        return 3 if self.precision == "1w1a" and self.target else 1


ROWS = [
    *(Row(split, baseline) for split in IABC_TARGETS for baseline in BASELINES),
    *(
        Row(split, "iabc", *pair)
        for split, targets in IABC_TARGETS.items()
        for pair in zip(PRECISIONS, targets, strict=True)
    ),
    Row("muufl/random10", "iabc", "32w1a"),
    Row("idtrees/plots", "iabc", "1w1a", 55),
    *(
        Row("muufl/random10", model, precision, target - loss)
        for model, target in (("mgen", 95.4), ("thsgr", 94.5))
        for precision, loss in zip(PRECISIONS, (0, 1, 3), strict=True)
    ),
    Row("indian_pines/random10", "mgen", "32w32a", 97),
    Row("muufl/random10", "mgen", "32w32a", variant="no-skip"),
    *(Row("muufl/blocks", model, "1w1a") for model in ("mgen", "thsgr")),
    Row("muufl/random10", "iabc", "32w32a", variant="paper"),
    Row("muufl/random10", "mgen", "32w32a", variant="paper"),
    Row("muufl/random10", "thsgr", "32w32a", variant="paper"),
]


def score_baseline(row: Row, folder: Path) -> dict[str, Any]:
    """A per-pixel classifier's figures."""
    pixels = pixels_of(*scene_files(row.split.split("/")[0], folder).values())
    train, test = (pixels_of(labels_of(row.split, part))[:, 0] for part in ("train", "test"))
    model = BASELINES[row.model]().fit(pixels[train > 0], train[train > 0])
    truth, said = test[test > 0], model.predict(pixels[test > 0])
    average = recall_score(truth, said, labels=np.unique(truth), average="macro")
    return {"overall_accuracies": [accuracy_score(truth, said)], "average_accuracy": average}


def score_model(row: Row, folder: Path) -> dict[str, Any]:
    """What `compare` finds, and the first seed's expected calibration error."""
    scene = scene_files(row.split.split("/")[0], folder)
    options = dict(VARIANTS[row.variant])
    if "config" in options:
        (folder / "config.json").write_text(json.dumps(options["config"]))
        options["config"] = folder / "config.json"
    train, test = (labels_of(row.split, part) for part in ("train", "test"))
    options |= {"models": row.model, "precisions": row.precision, "seeds": row.seeds}
    (result,) = rsdeploy.compare(
        **scene, **options, labels=train, test_labels=test, output=folder / "compare"
    )["rows"]
    files = {"output": folder / "map.tif", "confidence": folder / "confidence.tif"}
    rsdeploy.predict(
        next(folder.glob("compare/runs/*-seed0/bundle")), **scene, **files, overwrite=True
    )
    truth, said, confidence = pixels_of(test, *files.values()).T
    return result | {
        "calibration": calibration_error(confidence[truth > 0], (said == truth)[truth > 0])
    }


def score_idtrees(row: Row, folder: Path) -> dict[str, Any]:
    """Folders of plots, with polygons for labels."""
    labels = {"labels": data_folder() / "idtrees/crowns/species.gpkg", "label_field": "taxon"}
    scores, seconds = [], []
    with tempfile.TemporaryDirectory() as scratch:
        train, test = (idtrees_folders(Path(scratch), part) for part in ("train", "test"))
        for seed in range(row.seeds):
            run, bundle, maps = (
                Path(scratch, f"{name}{seed}") for name in ("run", "bundle", "maps")
            )
            seconds.append(rsdeploy.train(**train, **labels, seed=seed, output=run)["seconds"])
            rsdeploy.export(run, output=bundle)
            scores.append(rsdeploy.predict(bundle, **test, **labels, output=maps)["scores"])
    return {
        "overall_accuracies": [each["overall_accuracy"] for each in scores],
        "average_accuracy": np.mean([each["average_accuracy"] for each in scores]),
        "training_seconds": np.median(seconds),
    }


def score(row: Row, folder: Path) -> dict[str, Any]:
    """Any row's figures."""
    if row.model in BASELINES:
        return score_baseline(row, folder)
    return score_idtrees(row, folder) if "idtrees" in row.split else score_model(row, folder)


def main(patterns: list[str], work: Path) -> int:
    """Print a Markdown table. The exit status is 1 if a row misses its target."""
    print("| Row | Overall | Average | Each seed | Target | Calibration error | Training s |")
    print("|---" * 7 + "|")
    missed = False
    for row in ROWS:
        if patterns and not any(re.search(pattern, row.name) for pattern in patterns):
            continue
        folder = work / "accuracy" / row.name
        folder.mkdir(parents=True, exist_ok=True)
        result = score(row, folder)
        overall = 100 * np.array(result["overall_accuracies"])
        missed |= overall.mean() < (row.target or 0)
        cells = [row.name, f"{overall.mean():.2f}", f"{100 * result['average_accuracy']:.2f}"]
        cells += [
            ", ".join(f"{each:.2f}" for each in overall) if row.seeds > 1 else "",
            f"{row.target:g}" if row.target else "",
        ]
        cells += [
            f"{result[key]:.3g}" if key in result else ""
            for key in ("calibration", "training_seconds")
        ]
        print("|", " | ".join(cells), "|", flush=True)
    return int(missed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(sys.argv[1:], Path(os.environ.get("RSDEPLOY_BENCH_FOLDER", temporary))))
