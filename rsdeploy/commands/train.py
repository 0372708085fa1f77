"""`rsdeploy train`."""

import time
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from rsdeploy.commands.arguments import require_choice
from rsdeploy.commands.starting_point import StartingPoint
from rsdeploy.labels import Ground, labels_checksum, open_survey, warn_of_touching
from rsdeploy.models import MODELS, RUN_CONTENTS
from rsdeploy.reports import new_report
from rsdeploy.results import TrainResult
from rsdeploy.training import Trainer, compare_on_test, cost_run, preview_run, repeatable, score_run
from rsdeploy_export.layers import PRECISIONS
from rsdeploy_runtime.core import (
    BySensor,
    InputError,
    Inputs,
    OutputError,
    PathLike,
    Progress,
    UnreadableError,
    checks_arguments,
    new_folder,
    no_progress,
    noting_warnings,
    sensor_inputs,
    spell_option,
    stated_scalings,
    unchanged,
)


@noting_warnings()
@checks_arguments
def train(
    *,
    labels: Inputs | None = None,
    output: PathLike,
    hsi: Inputs | None = None,
    lidar: Inputs | None = None,
    sar: Inputs | None = None,
    sensor: Mapping[str, Inputs] | None = None,
    area: Inputs | None = None,
    exclude: Inputs | None = None,
    scale: BySensor | None = None,
    offset: BySensor | None = None,
    label_field: str | None = None,
    classes: PathLike | None = None,
    test_labels: Inputs | None = None,
    split: str | None = None,
    from_: PathLike | None = None,
    teacher: PathLike | None = None,
    bands: str | None = None,
    model: str = "iabc",
    precision: str = "1w1a",
    preset: str = "edge",
    config: PathLike | None = None,
    epochs: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    resample: bool = False,
    report: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> TrainResult:
    """Train a classifier, write the run to the folder `output`, and return its metrics.

    Args:
        labels: A raster of class numbers, polygons or points, or a folder with one for each scene.
            A list of them is joined. They are needed unless there is a `teacher`.
        output: The folder for the run.
        hsi: The spectral cube, a product, or a folder of scenes or of bands. A list gives the bands
            file by file. At least one sensor is needed.
        lidar: LiDAR rasters, such as height and intensity.
        sar: SAR rasters.
        sensor: Further rasters, each by its `NAME`, or by `NAME:KIND`.
        area: Shapes or a raster, or several. Only ground in one of them is used.
        exclude: Shapes or rasters of ground to leave out, such as a cloud mask.
        scale: What multiplies the stored values, in place of what the files declare: a number for
            the first sensor, or numbers by sensor.
        offset: What is added after the scale, given in the same way.
        label_field: The field that holds the class, for polygons and points.
        classes: A CSV file of `id`, `name` and optionally `color`. Or an earlier bundle, whose
            classes then keep their numbers and colours.
        test_labels: Labels that the finished model is scored on, and that affect nothing.
        split: Takes test labels from `labels`: `random:SHARE`, `per-class:N` or `blocks`.
        from_: An earlier run, or a result of `map`, to start from. Its model and its classes'
            numbers and colours stay, and the result's `changes` says what the labels changed.
        teacher: A bundle, such as your own network's, whose map of the scenes the model learns.
        bands: The cube's bands to use, by number (`1-100,120-200`) or like `400-900nm`.
        model: `iabc`, `mgen` or `thsgr`.
        precision: The bits of weights and activations: `32w32a`, `1w32a`, `32w1a` or `1w1a`.
        preset: `edge`, sized for speed, or `paper`.
        config: A TOML or JSON file of settings that replace the preset's.
        epochs: Passes over the labels. By default the preset decides.
        seed: The same seed gives the same weights on the same machine.
        device: `cpu` or `cuda`.
        resample: Whether to interpolate scenes with other bands or coarser pixels than the rest.
        report: A `.json` or `.html` file for the metrics.
        overwrite: Whether to replace an existing run.
        progress: Called with a task's name, its units done, and its units in all.
    """
    start = time.perf_counter()
    check_choices(model, preset, precision, device, epochs)
    if not 0 <= seed < 2**63:
        raise InputError(f"--seed is {seed}. It must be at least 0 and below 2^63.")
    if report and Path(output).resolve() in Path(report).resolve().parents:
        raise OutputError(f"{report} would lie inside the run. Put it beside {output}.")
    paths = sensor_inputs(hsi, lidar, sar, sensor)
    needs_labels = not teacher or split or (label_field and not test_labels)
    if labels is None and needs_labels:
        raise InputError(f"No labels were given. Pass {spell_option('labels')}.")
    choices = {"model": model, "preset": preset, "precision": precision}
    origin = StartingPoint.of(choices, config, bands, paths, from_, teacher)
    paths = origin.as_trained(paths)

    ground, scalings = Ground.of(area, exclude), stated_scalings(scale, offset, paths)
    other_inputs = filter(None, [config, from_, teacher])
    with (
        open_survey(
            paths,
            labels,
            label_field,
            classes,
            test_labels,
            split,
            resample,
            ground=ground,
            scalings=scalings,
            known_classes=origin.classes,
            known_pixel_size=origin.pixel_size,
        ) as survey,
        new_report(report, survey.files, overwrite) as page,
        new_folder(Path(output), [*survey.files, *other_inputs], overwrite, RUN_CONTENTS) as folder,
        unchanged(survey.files),
        repeatable(seed, torch.device(device)),
    ):
        origin.align_units(survey, resample)
        warn_of_touching(survey.training, survey.test)
        record = {"seed": seed, "device": device, "split": split, "recipe": asdict(origin.recipe)}
        while True:
            record["labels_checksum"] = labels_checksum(survey.training)
            trainer = Trainer(
                survey.members,
                origin.recipe,
                torch.device(device),
                np.random.default_rng(seed),
                progress,
                resample,
                origin.teacher,
                origin.earlier,
            )
            try:
                run, training = trainer.train(origin.settings(survey, record), survey.table, epochs)
                test = score_run(run, survey, resample)
                break
            except UnreadableError as error:  # Damaged pixels show only when they are read.
                survey.leave_out_owner(error)
        if origin.earlier and training["changes"] and test:
            training["changes"]["test"] = compare_on_test(origin.earlier, test, survey, resample)
        metrics: TrainResult = {
            **training,
            "test": test,
            "scenes": len(survey.scenes),
            "failed": survey.failed,
            "seconds": time.perf_counter() - start,
        }
        run.save(folder, metrics)
        if report:
            previews = [preview_run(run, trainer.sites, resample)] if page.is_html else []
            page.write("train", Path(output).name, {**metrics, **cost_run(run)}, previews)
    return metrics


def check_choices(model: str, preset: str, precision: str, device: str, epochs: int | None) -> None:
    """Refuse an option's value before any work is done."""
    require_choice("model", model, MODELS)
    require_choice("preset", preset, MODELS[model].presets)
    require_choice("precision", precision, PRECISIONS)
    require_choice("device", device, ("cpu", "cuda"))
    if device == "cuda" and not torch.cuda.is_available():
        raise InputError(
            f"PyTorch {torch.__version__} finds no CUDA GPU. "
            "Install a CUDA build and a driver, or use --device cpu."
        )
    if epochs is not None and epochs < 1:
        raise InputError(f"--epochs is {epochs}. It must be at least 1.")
