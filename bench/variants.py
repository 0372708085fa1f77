"""Every model, precision and preset on random splits, as papers report them; and IDTReeS."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import rsdeploy
from bench.baselines import baseline_accuracies
from bench.data import bands_of, data_folder, idtrees_folders, labels_of, scene_files
from bench.new_ground import score, summarise
from bench.runs import print_header, print_row, trained

MUUFL, PINES, IDTREES = "muufl/random10", "indian_pines/random10", "idtrees/plots"
FLEVOLAND = "flevoland/plots"
VARIANTS: dict[str, dict[str, Any]] = {
    "edge": {},
    "paper": {"preset": "paper"},
    "paper-all-bands": {"preset": "paper", "config": {"average_bands": False}},
    "no-skip": {"config": {"skip": 0, "fine": []}},
}


class Row(NamedTuple):
    """One line of the table, and the least overall accuracy that it should reach."""

    split: str
    model: str
    precision: str
    target: float
    variant: str = "edge"
    seeds: int = 1


ROWS = [
    Row(MUUFL, "iabc", "1w1a", 96.4, seeds=3),
    Row(PINES, "iabc", "1w1a", 97.9, seeds=3),
    Row(IDTREES, "iabc", "1w1a", 55.5, seeds=3),
    Row(MUUFL, "iabc", "32w32a", 96.5),
    Row(MUUFL, "iabc", "1w32a", 96.7),
    Row(MUUFL, "iabc", "32w1a", 96.4),
    Row(PINES, "iabc", "32w32a", 98.4),
    Row(PINES, "iabc", "1w32a", 98.2),
    Row(MUUFL, "mgen", "32w32a", 96.6),
    Row(MUUFL, "mgen", "1w32a", 96.5),
    Row(MUUFL, "mgen", "1w1a", 96.4, seeds=3),
    Row(PINES, "mgen", "32w32a", 97.7),
    Row(MUUFL, "mgen", "32w32a", 95.3, "no-skip"),
    Row(MUUFL, "thsgr", "32w32a", 95.8),
    Row(MUUFL, "thsgr", "1w32a", 95.8),
    Row(MUUFL, "thsgr", "1w1a", 95.5, seeds=3),
    Row(MUUFL, "iabc", "32w32a", 95.6, "paper"),
    Row(MUUFL, "mgen", "32w32a", 93.8, "paper"),
    Row(MUUFL, "thsgr", "32w32a", 92.4, "paper"),
    Row(FLEVOLAND, "thsgr", "32w32a", 30.0, "paper"),
    Row(FLEVOLAND, "thsgr", "32w32a", 52.0, "paper-all-bands"),
]


def measure(work: Path, is_wanted: Callable[[str], bool]) -> list[str]:
    """Print the table, and return the rows that miss their target."""
    named = {f"variants/{r.split}/{r.model}/{r.precision}/{r.variant}": r for r in ROWS}
    rows, missed = {name: row for name, row in named.items() if is_wanted(name)}, []
    if rows:
        print_header(["Row", "Overall", "Average", "Each seed", "Target", "Stated", "Training s"])
    for split in sorted({row.split for row in rows.values()} - {IDTREES}):
        labels = (bands_of(labels_of(split, part))[0] for part in ("train", "test"))
        peers = baseline_accuracies(scene_files(split.split("/")[0], work), *labels)
        for name, accuracy in peers.items():
            print_row(f"{split}: {name}", accuracy)
    for name, row in rows.items():
        runs = [_score(row, work / f"{name}{seed}", work, seed) for seed in range(row.seeds)]
        own, each = summarise(runs), ", ".join(f"{run['overall']:.2f}" for run in runs)
        figures = own["average"], each, row.target, own["stated"], round(own["seconds"])
        print_row(name, f"{own['overall']:.2f}", *figures)
        missed += [name] * (own["overall"] < row.target)
    return missed


def _score(row: Row, folder: Path, work: Path, seed: int) -> dict:
    options = {
        "model": row.model,
        "precision": row.precision,
        "seed": seed,
        **VARIANTS[row.variant],
    }
    if row.split != IDTREES:
        labels = (labels_of(row.split, part) for part in ("train", "test"))
        return score(folder, scene_files(row.split.split("/")[0], work), *labels, **options)
    options["labels"] = crowns = data_folder() / "idtrees/crowns/species.gpkg"
    with tempfile.TemporaryDirectory() as scratch:
        train, test = (idtrees_folders(Path(scratch), part) for part in ("train", "test"))
        metrics = trained(folder, **train, label_field="taxon", **options)
        scores = rsdeploy.predict(
            folder / "bundle", **test, labels=crowns, label_field="taxon", output=f"{scratch}/maps"
        )["scores"]
    return {
        "overall": 100 * scores["overall_accuracy"],
        "average": 100 * scores["average_accuracy"],
        "stated": 100 * metrics["validation"]["overall_accuracy"],
        "seconds": metrics["seconds"],
    }
