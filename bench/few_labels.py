"""Accuracy of `propagate`, and whether its map helps training when a class has 5 labels.

Run `python -m bench.few_labels`.
"""

import tempfile
from pathlib import Path

import numpy as np

import rsdeploy
from bench.data import labels_of, scene_files
from rsdeploy_runtime.io import open_raster, write_plain_raster

SCENES, DRAWS, LABELS_OF_A_CLASS, LEAST_CONFIDENCE = ("muufl", "indian_pines"), 3, 5, 0.9


def propagated(
    scene: dict[str, Path], labels: Path, test: Path, folder: Path, **options: object
) -> float:
    """Overall accuracy in %. The map stays in the folder."""
    rsdeploy.propagate(
        **scene, labels=labels, output=folder / "spread.tif", overwrite=True, **options
    )
    return 100 * rsdeploy.evaluate(folder / "spread.tif", labels=test)["overall_accuracy"]


def trained(scene: dict[str, Path], labels: Path, test: Path, folder: Path) -> float:
    """Overall accuracy of the default model, in %."""
    metrics = rsdeploy.train(
        **scene, labels=labels, test_labels=test, output=folder / "run", overwrite=True
    )
    return 100 * metrics["test"]["overall_accuracy"]


def compare_splits(folder: Path) -> None:
    """Print the accuracy on each split, and with LiDAR over half of MUUFL."""
    print("| Split | Estimated | Identity |\n|---|---|---|")
    cases = {
        f"{name}/{kind}": scene_files(name, folder)
        for name in SCENES
        for kind in ("random10", "blocks")
    }
    with open_raster(cases["muufl/blocks"]["lidar"]) as dataset:
        write_plain_raster(
            folder / "half.tif", np.where(np.arange(100) < 50, dataset.read(), np.nan)
        )
    cases |= {
        f"{s} with half of the LiDAR": cases[s] | {"lidar": folder / "half.tif"}
        for s in list(cases)[:2]
    }
    for name, scene in cases.items():
        labels = [labels_of(name.split()[0], part) for part in ("train", "test")]
        found = (
            propagated(scene, *labels, folder, compatibility=c) for c in ("estimated", "identity")
        )
        print(f"| {name} |", *(f"{value:.1f} |" for value in found), flush=True)


def compare_training(folder: Path) -> None:
    """Print, for each draw of a few labels, the accuracy of three ways to use them."""
    print(
        "\n| Scene, draw | `propagate` | `train` | `train` on the sure pixels |\n|---|---|---|---|"
    )
    for name in SCENES:
        scene = scene_files(name, folder)
        test = labels_of(f"{name}/random10", "test")
        few = folder / "few.tif"
        with open_raster(labels_of(f"{name}/random10", "train")) as dataset:
            known = dataset.read()
        for draw in range(DRAWS):
            random, kept = np.random.default_rng(draw), np.zeros_like(known)
            for number in np.unique(known[known > 0]):
                places = random.permutation(np.flatnonzero(known == number))
                kept.flat[places[:LABELS_OF_A_CLASS]] = number
            write_plain_raster(few, kept)
            found = [propagated(scene, few, test, folder), trained(scene, few, test, folder)]
            propagated(scene, few, test, folder, min_confidence=LEAST_CONFIDENCE)
            found.append(trained(scene, folder / "spread.tif", test, folder))
            print(f"| {name}, {draw} |", *(f"{value:.1f} |" for value in found), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        compare_splits(Path(temporary))
        compare_training(Path(temporary))
