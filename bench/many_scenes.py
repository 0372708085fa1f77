"""One map of many scenes: the Slovenian dates, and real scenes that are cut into lines."""

from collections.abc import Callable
from itertools import count, takewhile
from pathlib import Path

import numpy as np
from rasterio.transform import Affine

from bench.data import bands_of, calibration_error, data_folder, labels_of, scene_files
from bench.robustness import CLOUDY_DATE, LATER_DATES, SEEDS, TRAINING_DATE
from bench.runs import mapped, missed, print_header, print_row, trained
from rsdeploy_runtime.io import open_quietly

# A task, and the width of its lines. Odd widths put the lines off the model's lattice.
CUT_TASKS = {"slovenia/blocks": 61, "muufl/blocks": 61, "flood/plots": 151, "flevoland/plots": 151}
OVERLAPS = 10, 20, 30, 40
ORDINARY_OVERLAP = 20
ANYWHERE = {"crs": "EPSG:32616", "transform": Affine(1, 0, 294_000, 0, -1, 3_360_000)}


def dates(work: Path) -> dict[str, bool]:
    """Overall accuracy on the test labels, of a model of one date on sets of dates."""
    truth = bands_of(labels_of("slovenia/blocks", "test"))[0]
    sets = {
        "11 July alone": [TRAINING_DATE],
        "The hazy date alone": [CLOUDY_DATE],
        "All four dates": [CLOUDY_DATE, TRAINING_DATE, *LATER_DATES],
        "30 August alone": [LATER_DATES[0]],
        "The hazy date and 30 August": [CLOUDY_DATE, LATER_DATES[0]],
    }
    print_header(["A model of 11 July, on", *(f"Seed {s}" for s in SEEDS), "Calibration error"])
    found = {}
    for name, days in sets.items():
        paths, found[name], errors = [data_folder() / f"slovenia/{day}.tif" for day in days], [], []
        for seed in SEEDS:
            folder = work / f"slovenia/blocks/iabc{seed}"
            train = labels_of("slovenia/blocks", "train")
            trained(folder, **scene_files("slovenia", work), labels=train, seed=seed)
            made = mapped(folder, hsi=paths)
            is_right = (made.labels == truth)[truth > 0]
            found[name].append(100 * is_right.mean())
            errors.append(100 * calibration_error(made.confidence[truth > 0], is_right))
        print_row(name, *found[name], float(np.mean(errors)))
    losses = np.subtract(found["11 July alone"], found["All four dates"])
    return {"four dates within 1 point of July": losses.max() <= 1}


def cut(scene: Path, folder: Path, width: int, overlap: int) -> Path:
    """A folder of lines down a scene. One without georeferencing gets some."""
    folder.mkdir(parents=True, exist_ok=True)
    with open_quietly(scene) as whole:
        place = {"crs": whole.crs, "transform": whole.transform} if whole.crs else ANYWHERE
        for left in takewhile(lambda n: n + overlap < whole.width, count(0, width - overlap)):
            bands = whole.read()[..., left : left + width]
            moved = {"transform": place["transform"] * Affine.translation(left, 0)}
            profile = whole.profile | place | moved | {"width": bands.shape[2]}
            with open_quietly(folder / f"{left}.tif", "w", **profile) as line:
                line.write(bands)
                line.descriptions, line.scales, line.offsets = (
                    whole.descriptions,
                    whole.scales,
                    whole.offsets,
                )
    return folder


def lines(work: Path) -> dict[str, bool]:
    """The share of pixels at which a scene's lines give its own map."""
    titles = (f"{overlap} pixels" for overlap in OVERLAPS)
    print_header(["Scene", "Width of a line", *titles, "Largest change of a class's share"])
    targets = {}
    for task, width in CUT_TASKS.items():
        name, folder = task.split("/")[0], work / task / "iabc0"
        scene = scene_files(name, work)
        trained(folder, **scene, labels=labels_of(task, "train"), seed=0)
        whole, agreement, change = mapped(folder, **scene).labels, {}, 0.0
        for overlap in OVERLAPS:
            place = work / "lines" / name / str(overlap)
            folders = {s: cut(path, place / s, width, overlap) for s, path in scene.items()}
            merged = mapped(folder, **folders).labels
            agreement[overlap] = 100 * (merged == whole).mean()
            ours, theirs = (np.bincount(m.ravel(), minlength=256) for m in (merged, whole))
            change = max(change, 100 * np.abs(ours - theirs).max() / whole.size)
        print_row(f"`{name}`", width, *(f"{share:.2f}" for share in (*agreement.values(), change)))
        targets[f"lines of {name}"] = agreement[ORDINARY_OVERLAP] >= 99.5
    return targets


def measure(work: Path, is_wanted: Callable[[str], bool]) -> list[str]:
    """Print the wanted tables, and return the targets that are missed."""
    parts = [part for part in (dates, lines) if is_wanted(f"many-scenes/{part.__name__}")]
    return [name for part in parts for name in missed(part(work))]
