"""`rsdeploy demo`."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from rsdeploy.commands.bench import measure_apart
from rsdeploy.commands.evaluate import evaluate
from rsdeploy.commands.export import export
from rsdeploy.commands.train import train
from rsdeploy.demo_scene import CLASS_NAMES, CREDIT, draw, write_indian_pines
from rsdeploy.maps import paint, stretch
from rsdeploy.models import RUN_CONTENTS
from rsdeploy.results import DemoResult
from rsdeploy_runtime.core import (
    Array,
    PathLike,
    Progress,
    RsdeployError,
    checks_arguments,
    new_folder,
    no_progress,
)
from rsdeploy_runtime.io import open_raster, write_plain_raster
from rsdeploy_runtime.model import BUNDLE_CONTENTS, Bundle

_NAMES = (
    *("hsi.tif", "train.tif", "test.tif", "classes.csv"),
    *("run", "bundle", "map.tif", "report.json", "map.png"),
)
_CONTENTS = (
    *_NAMES,
    "map.tif.aux.xml",
    *(f"run/{name}" for name in RUN_CONTENTS),
    *(f"bundle/{name}" for name in BUNDLE_CONTENTS),
)
_TRAINING_SHARE = 0.1
_COLOUR_INFRARED = [49, 26, 16]


@checks_arguments
def demo(
    *, output: PathLike = "rsdeploy-demo", overwrite: bool = False, progress: Progress = no_progress
) -> DemoResult:
    """Run the whole chain on Indian Pines, and keep every file in the folder `output`."""
    with new_folder(Path(output), [], overwrite, _CONTENTS) as folder:
        hsi, known, unseen, table, run, bundle, classified, report, picture = (
            folder / name for name in _NAMES
        )
        cube, labels = write_indian_pines(hsi)
        is_known = _choose_training_pixels(labels)
        write_plain_raster(known, (labels * is_known)[None])
        write_plain_raster(unseen, (labels * ~is_known)[None])
        with table.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("id", "name"), *enumerate(CLASS_NAMES, start=1)])

        train(hsi=hsi, labels=known, classes=table, output=run, progress=progress)
        progress("Exporting", 0, 1)
        export(run, output=bundle)
        progress("Classifying", 0, 1)
        # In a process of its own, as on a device: this one's memory holds PyTorch.
        arguments = ["predict", bundle, "--hsi", hsi, "-o", classified, "--report", report]
        command = [sys.executable, "-m", "rsdeploy", *map(str, arguments)]
        finished = subprocess.run(command, capture_output=True, errors="replace", check=False)
        if finished.returncode:
            raise RsdeployError(finished.stderr.strip().removeprefix("Error: "))

        classes = Bundle.open(bundle).manifest.classes
        with open_raster(classified) as dataset:
            panels = {
                "Scene, colour infrared": stretch(cube[_COLOUR_INFRARED]),
                "Reference labels": paint(labels, classes),
                "1-bit map, from 10% of the labels": paint(dataset.read(1), classes),
            }
        draw(panels, classes, CREDIT).save(picture)
        return {
            "scores": evaluate(classified, labels=unseen),
            "report": json.loads(report.read_text(encoding="utf-8")),
            "throughput": measure_apart(bundle, "native", {}, None),
            "picture": str(Path(output) / picture.name),
        }


def _choose_training_pixels(labels: Array) -> Array:
    random = np.random.default_rng(0)
    chosen = np.zeros(labels.shape, bool)
    for number in np.unique(labels[labels > 0]):
        places = np.flatnonzero(labels == number)
        count = round(_TRAINING_SHARE * len(places))
        chosen.flat[random.choice(places, count, replace=False)] = True
    return chosen
