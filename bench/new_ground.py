"""Sixteen tasks whose test labels lie apart from the training labels, against five baselines."""

from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np

from bench.baselines import BASELINES, baseline_accuracies
from bench.data import FEW_LABEL_TASKS, TASKS, bands_of, calibration_error, labels_of, scene_files
from bench.runs import MOST_BYTES, MOST_SECONDS, mapped, missed, print_header, print_row, trained

# The tasks, the least mean lead, and the largest calibration error.
GROUPS = {"nine": (TASKS, 3, 0.07), "seven": (FEW_LABEL_TASKS, 1.5, 0.08)}
SEEDS = {"iabc": 3, "mgen": 1, "thsgr": 1}


def score(folder: Path, scene: dict[str, Path], train: Path, test: Path, **options: object) -> dict:
    """One training's figures. Accuracies are in %."""
    metrics = trained(folder, **scene, labels=train, **options)
    labels, confidence, *_ = mapped(folder, **scene)
    truth, stated = bands_of(test)[0], metrics["validation"]
    is_right = (labels == truth)[truth > 0]
    classes = truth[truth > 0]
    return {
        "overall": 100 * is_right.mean(),
        "average": 100 * np.mean([is_right[classes == n].mean() for n in np.unique(classes)]),
        "stated": 100 * stated["overall_accuracy"],
        "low": 100 * stated["interval"][0],
        "high": 100 * stated["interval"][1],
        "calibration": calibration_error(confidence[truth > 0], is_right),
        "pixels": len(is_right),
        "seconds": metrics["seconds"],
        "bytes": metrics["peak_memory_bytes"],
    }


def summarise(runs: list[dict]) -> dict:
    """The mean over seeds; of time and memory, the most."""
    return {
        key: float((max if key in ("seconds", "bytes") else np.mean)([run[key] for run in runs]))
        for key in runs[0]
    }


def measure(work: Path, is_wanted: Callable[[str], bool]) -> list[str]:
    """Print the table, and return the targets that are missed."""
    rows, leads = {}, {model: {} for model in SEEDS}
    for task in (*TASKS, *FEW_LABEL_TASKS):
        models = [model for model in SEEDS if is_wanted(f"new-ground/{task}/{model}")]
        if not models:
            continue
        if not any(leads.values()):
            titles = "Stated", "Interval", "Calibration error", "Training s", "MB"
            print_header(["Task", *BASELINES, *map(str.upper, SEEDS), "IABC's seeds", *titles])
        scene = scene_files(task, work)
        labels = [labels_of(task, part) for part in ("train", "test")]
        peers = baseline_accuracies(scene, *(bands_of(path)[0] for path in labels))
        cells, details = dict.fromkeys(SEEDS, ""), []
        for model in models:
            runs = [
                score(work / task / f"{model}{seed}", scene, *labels, model=model, seed=seed)
                for seed in range(SEEDS[model])
            ]
            own = summarise(runs)
            cells[model] = own["overall"]
            leads[model][task] = own["overall"] - max(peers.values())
            if model == "iabc":
                rows[task] = own
                details = [
                    ", ".join(f"{run['overall']:.1f}" for run in runs),
                    own["stated"],
                    "{low:.0f} to {high:.0f}".format(**own),
                    *(
                        f"{own['calibration']:.3f}",
                        round(own["seconds"]),
                        round(own["bytes"] / 1e6),
                    ),
                ]
        print_row(task, *peers.values(), *cells.values(), *details)
    return _judge(rows, leads)


def _judge(rows: dict[str, dict], leads: dict[str, dict[str, float]]) -> list[str]:
    targets = {}
    for (model, by_task), (name, (tasks, least, most_error)) in product(
        leads.items(), GROUPS.items()
    ):
        if not by_task.keys() >= {*tasks}:
            continue
        lead = np.mean([by_task[task] for task in tasks])
        print(f"\n{model} against the best peer, on the {name}: {lead:+.2f}")
        targets[f"{model}'s lead on the {name}"] = lead >= (least if model == "iabc" else 0)
        if model == "iabc":
            gap = np.mean([abs(rows[task]["stated"] - rows[task]["overall"]) for task in tasks])
            error = np.mean([rows[task]["calibration"] for task in tasks])
            print(f"The stated accuracy is off by {gap:.1f}; the calibration error is {error:.3f}.")
            targets[f"the stated accuracy on the {name}"] = gap <= 7
            targets[f"the calibration on the {name}"] = error <= most_error
    if not rows:
        return missed(targets)
    outside = sum(not row["low"] <= row["overall"] <= row["high"] for row in rows.values())
    width = np.mean([row["high"] - row["low"] for row in rows.values()])
    print(f"\n{outside} of {len(rows)} intervals miss the test's. Their mean width is {width:.1f}.")
    large = [leads["iabc"][task] for task, row in rows.items() if row["pixels"] > 1000]
    targets |= {
        "the intervals": outside <= 1,
        "the worst task": min(large, default=0) >= -1.5,
        "training time": all(row["seconds"] <= MOST_SECONDS for row in rows.values()),
        "training memory": all(row["bytes"] <= MOST_BYTES for row in rows.values()),
    }
    return missed(targets)
