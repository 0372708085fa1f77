"""Nine tasks whose test labels lie apart from the training labels, against five baselines."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from bench.baselines import BASELINES, baseline_accuracies
from bench.data import bands_of, calibration_error, labels_of, scene_files
from bench.runs import MOST_BYTES, MOST_SECONDS, mapped, missed, print_header, print_row, trained

TASKS = (
    *("muufl/blocks", "muufl/plots", "muufl/points", "indian_pines/blocks", "indian_pines/plots"),
    *("flevoland/plots", "slovenia/blocks", "berlin/blocks", "flood/plots"),
)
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
    rows, leads = {}, {model: [] for model in SEEDS}
    for task in TASKS:
        models = [model for model in SEEDS if is_wanted(f"new-ground/{task}/{model}")]
        if not models:
            continue
        if not any(leads.values()):
            titles = "Stated", "Interval", "Calibration error", "Training s", "MB"
            print_header(["Task", *BASELINES, *map(str.upper, SEEDS), "IABC's seeds", *titles])
        scene = scene_files(task.split("/")[0], work)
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
            leads[model].append(own["overall"] - max(peers.values()))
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
    return _judge(list(rows.values()), leads)


def _judge(rows: list[dict], leads: dict[str, list[float]]) -> list[str]:
    targets = {}
    for model, own in leads.items():
        if own:
            print(f"\n{model} against the best peer: {np.mean(own):+.2f}, at worst {min(own):+.2f}")
        if len(own) == len(TASKS):
            targets[f"{model}'s mean lead"] = np.mean(own) >= (2.5 if model == "iabc" else 0)
    if not rows:
        return missed(targets)
    gap = np.mean([abs(row["stated"] - row["overall"]) for row in rows])
    held = sum(row["low"] <= row["overall"] <= row["high"] for row in rows)
    calibration = np.mean([row["calibration"] for row in rows])
    print(f"Stated accuracy: off by {gap:.1f}; {held} of {len(rows)} intervals hold the test's.")
    print(f"Mean calibration error: {calibration:.3f}")
    targets |= {
        "the worst task": min(leads["iabc"]) >= -1,
        "training time": all(row["seconds"] <= MOST_SECONDS for row in rows),
        "training memory": all(row["bytes"] <= MOST_BYTES for row in rows),
    }
    if len(rows) == len(TASKS):
        targets |= {"stated": gap <= 7, "intervals": held >= 7, "calibration": calibration <= 0.07}
    return missed(targets)
