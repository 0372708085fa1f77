"""`rsdeploy train`."""

import time
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import torch

from rsdeploy.labels.classes import read_class_table
from rsdeploy.labels.raster import LabelRaster, open_labels
from rsdeploy.models import MODELS
from rsdeploy.progress import Progress, silent
from rsdeploy.training.loop import repeatable
from rsdeploy.training.run import CONTENTS, Settings
from rsdeploy.training.trainer import Trainer, score
from rsdeploy_export.layers.binary import PRECISIONS
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import PathLike, new_folder
from rsdeploy_runtime.scenes.scene import open_scene, require_same_grid

_GDAL_CACHE = 256_000_000


def train(
    *,
    labels: PathLike,
    output: PathLike,
    hsi: PathLike | None = None,
    lidar: PathLike | None = None,
    sar: PathLike | None = None,
    classes: PathLike | None = None,
    test_labels: PathLike | None = None,
    model: str = "iabc",
    precision: str = "1w1a",
    preset: str = "edge",
    epochs: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    overwrite: bool = False,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Train a classifier, write the run to the folder `output`, and return its metrics.

    Args:
        labels: A raster of class numbers on the scene's grid.
        output: The folder for the run.
        hsi: The hyperspectral cube. At least one sensor is needed.
        lidar: LiDAR rasters, such as height and intensity.
        sar: SAR rasters.
        classes: A CSV file of `id`, `name` and optionally `color`.
        test_labels: Labels that the finished model is scored on, and that affect nothing.
        model: `iabc`.
        precision: The bits of weights and activations: `32w32a`, `1w32a`, `32w1a` or `1w1a`.
        preset: `edge`, sized for speed, or `paper`.
        epochs: Passes over the labels. By default the preset decides.
        seed: The same seed gives the same weights on the same machine.
        device: `cpu` or `cuda`.
        overwrite: Whether to replace an existing run.
        progress: Called with a task's name, its units done, and its units in all.
    """
    start = time.perf_counter()
    _require_choice("model", model, MODELS)
    _require_choice("preset", preset, MODELS[model].presets)
    _require_choice("precision", precision, PRECISIONS)
    _require_choice("device", device, ("cpu", "cuda"))
    if device == "cuda" and not torch.cuda.is_available():
        raise InputError(
            f"PyTorch {torch.__version__} finds no CUDA GPU. "
            "Install a CUDA build and a driver, or use --device cpu."
        )
    if epochs is not None and epochs < 1:
        raise InputError(f"--epochs is {epochs}. It must be at least 1.")
    if not 0 <= seed < 2**63:
        raise InputError(f"--seed is {seed}. It must be at least 0 and below 2^63.")
    architecture, recipe = MODELS[model].presets[preset]
    table = read_class_table(classes) if classes else {}

    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE))
        scene = stack.enter_context(open_scene({"hsi": hsi, "lidar": lidar, "sar": sar}))

        def open_on_grid(path: PathLike) -> LabelRaster:
            raster = stack.enter_context(open_labels(path))
            require_same_grid(raster.name, raster.grid, scene.name, scene.grid)
            next(raster.scan())  # Refuses an empty raster now, and not after training.
            return raster

        known, unseen = open_on_grid(labels), open_on_grid(test_labels) if test_labels else None
        inputs = [*scene.files, *(path for path in (labels, classes, test_labels) if path)]
        folder = stack.enter_context(new_folder(Path(output), inputs, overwrite, CONTENTS))
        stack.enter_context(repeatable(seed, torch.device(device)))

        sensors = {name: source.sensor for name, source in scene.sources.items()}
        record = {"seed": seed, "epochs": epochs, "device": device, "recipe": asdict(recipe)}
        blank = Settings(model, preset, precision, architecture, sensors, [], record)
        random = np.random.default_rng(seed)
        trainer = Trainer(scene, known, recipe, torch.device(device), random, progress)
        run, metrics = trainer.train(blank, table, epochs)
        metrics["test"] = score(run, scene, unseen.scan()) if unseen else None
        metrics["seconds"] = time.perf_counter() - start
        run.save(folder, metrics)
    return metrics


def _require_choice(option: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"There is no {option} `{value}`. Choose from {', '.join(choices)}.")
