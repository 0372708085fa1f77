"""`rsdeploy compare`."""

import json
import shutil
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from rsdeploy.commands.bench import measure_apart
from rsdeploy.commands.export import export
from rsdeploy.commands.train import check_choices, train
from rsdeploy.labels import UNLABELLED, Confusion, Ground, ScoringLabels, Survey, open_survey
from rsdeploy.models import MODELS, configure
from rsdeploy.reports import write_csv, write_markdown, write_plot
from rsdeploy.results import CompareResult, ComparisonRow, Scores
from rsdeploy.scene_statistics import BandRanges, make_units_alike
from rsdeploy_runtime.core import (
    BySensor,
    InputError,
    OutputError,
    PathLike,
    Paths,
    Progress,
    Tile,
    as_sensor_argument,
    checks_arguments,
    class_numbers,
    file_identities,
    new_files,
    no_progress,
    one_line,
    sensor_inputs,
    stated_scalings,
)
from rsdeploy_runtime.model import Bundle
from rsdeploy_runtime.pipeline import BundlePipeline, classifying_worker

_SETTINGS, _TRIALS = "comparison.json", "runs"
_WRITERS = {"results.md": write_markdown, "results.csv": write_csv, "results.png": write_plot}


@checks_arguments
def compare(
    *,
    labels: Paths,
    output: PathLike,
    hsi: Paths | None = None,
    lidar: Paths | None = None,
    sar: Paths | None = None,
    sensor: Mapping[str, Paths] | None = None,
    area: Paths | None = None,
    exclude: Paths | None = None,
    scale: BySensor | None = None,
    offset: BySensor | None = None,
    label_field: str | None = None,
    classes: PathLike | None = None,
    test_labels: Paths | None = None,
    split: str | None = None,
    bands: str | None = None,
    models: str | Iterable[str] | None = None,
    precisions: str | Iterable[str] = "32w32a,1w1a",
    seeds: int = 3,
    preset: str = "edge",
    config: PathLike | None = None,
    epochs: int | None = None,
    device: str = "cpu",
    resample: bool = False,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> CompareResult:
    """Train, export, score and time each model at each precision, with seeds from 0 up.

    By default, `models` are all that there are and, without `test_labels`, `split` is `blocks`.
    The other arguments are `train`'s. Finished work in the folder `output` is kept; `overwrite`
    discards it if its settings differ.
    """
    models = _listed("models", MODELS if models is None else models)
    trials = list(product(models, _listed("precisions", precisions)))
    if seeds < 1:
        raise InputError(f"--seeds is {seeds}. It must be at least 1.")
    for model, precision in trials:
        check_choices(model, preset, precision, device, epochs)
    scene = sensor_inputs(hsi, lidar, sar, sensor)
    recipes = {m: [asdict(part) for part in configure(m, preset, config, scene)] for m in models}
    split = split or (None if test_labels else "blocks")
    ground, scalings = Ground.of(area, exclude), stated_scalings(scale, offset, scene)

    # Both go to `train`. The folder records `options` as they are, and `inputs` by their effect.
    options: dict[str, Any] = {"preset": preset, "epochs": epochs, "resample": resample}
    options |= {"bands": bands, **vars(ground), "scale": scale, "offset": offset, "split": split}
    inputs: dict[str, Any] = {"labels": labels, "label_field": label_field, "classes": classes}
    inputs |= {"test_labels": test_labels}
    folder = Path(output)
    with open_survey(
        scene, **inputs, split=split, resample=resample, ground=ground, scalings=scalings
    ) as survey:
        wanted = None if bands is None else BandRanges(bands)
        make_units_alike(survey, wanted, resample)
        kinds = [[name, kind] for name, (_, kind) in scene.items()]
        sources = {"files": file_identities(survey.files), "field": label_field, "sensors": kinds}
        _claim(folder, sources | options | recipes, overwrite)

        options |= {"sensor": as_sensor_argument(scene), "config": config, "device": device}
        rows = []
        for model, precision in trials:
            chosen = inputs | options | {"model": model, "precision": precision}
            results = [
                _trial(folder / _TRIALS, survey, chosen | {"seed": seed}, progress)
                for seed in range(seeds)
            ]
            rows.append(_row(model, precision, results))
        with new_files([folder / name for name in _WRITERS], survey.files, True) as drafts:
            for write, draft in zip(_WRITERS.values(), drafts, strict=True):
                write(draft, rows)
    return {"split": split, "rows": rows, "failed": survey.failed}


def _listed(option: str, names: str | Iterable[str]) -> list[str]:
    words = (
        names.replace(",", " ").split() if isinstance(names, str) else [str(name) for name in names]
    )
    if not words:
        raise InputError(f"--{option} is empty. Name one or more, with commas between them.")
    return list(dict.fromkeys(words))


def _claim(folder: Path, settings: Mapping[str, Any], overwrite: bool) -> None:
    """Make sure that all work in the folder comes from the same files and settings."""
    wanted = json.loads(json.dumps(settings))
    if (folder / _SETTINGS).is_file():
        stored = _load(folder / _SETTINGS)
        if changed := [key for key in wanted if stored.get(key, wanted[key]) != wanted[key]]:
            if not overwrite:
                raise OutputError(
                    f"{folder} holds a comparison that differs in `{changed[0]}`. Name another "
                    "folder, or pass --overwrite to discard its runs."
                )
            for trial in (folder / _TRIALS).glob("*-*w*a-seed*"):
                shutil.rmtree(trial)
        else:
            wanted = stored | wanted
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise OutputError(f"{folder} exists, and is no comparison. Name a new folder.")
    _save(folder / _SETTINGS, wanted)


def _trial(
    trials: Path, survey: Survey, options: dict[str, Any], progress: Progress
) -> dict[str, Any]:
    """Return one model's figures. Each step's output appears whole, so it carries on after any."""
    name = "{model}-{precision}-seed{seed}".format(**options)
    run, bundle, result = (trials / name / part for part in ("run", "bundle", "result.json"))
    if result.exists():
        return _load(result)
    if not run.exists():
        train(**options, output=run, progress=lambda task, *n: progress(f"{name}: {task}", *n))
    progress(f"{name}: Exporting and measuring", 0, 1)
    costs = export(run, output=bundle, overwrite=True)
    metrics = _load(run / "metrics.json")
    survey.leave_out(metrics["failed"])
    scores = _score(bundle, survey, options["resample"])
    speed = measure_apart(bundle, "auto", {}, None, latency=False)
    figures = {
        "overall_accuracy": scores["overall_accuracy"],
        "average_accuracy": scores["average_accuracy"],
        "kappa": scores["kappa"],
        "bops_per_pixel": costs["bops_per_pixel"],
        "weight_bytes": costs["weight_bytes"],
        "pixels_per_second": speed["pixels_per_second"],
        "training_seconds": metrics["seconds"],
    }
    _save(result, figures)
    return figures


def _score(bundle: Path, survey: Survey, resample: bool) -> Scores:
    pipeline = BundlePipeline(Bundle.open(bundle), "auto", classifying_worker)
    confusion = Confusion()
    nodata = class_numbers(pipeline.manifest.classes)[-1]
    for scene, test in zip(survey.scenes, survey.scored_test(), strict=True):

        def count(tile: Tile, test: ScoringLabels = test) -> None:
            mapped = np.where(tile.labels == nodata, UNLABELLED, tile.labels.astype(np.int32))
            test.count(confusion, tile.window, test.truth.read(tile.window), mapped)

        scene = pipeline.match(scene, resample)
        pipeline.run(scene, pipeline.plan(scene, None), count)
        scene.close()
        test.truth.close()
    scores = confusion.scores({})
    if survey.test_check:
        survey.test_check.require_scorable(scores, [c.id for c in pipeline.manifest.classes])
    return scores


def _row(model: str, precision: str, results: Sequence[Mapping[str, Any]]) -> ComparisonRow:
    def values(key: str) -> list[float]:
        return [result[key] or 0.0 for result in results]

    def spread(key: str) -> float | None:
        return statistics.stdev(values(key)) if len(results) > 1 else None

    return {
        "model": model,
        "precision": precision,
        "seeds": len(results),
        "overall_accuracy": statistics.mean(values("overall_accuracy")),
        "overall_accuracy_spread": spread("overall_accuracy"),
        "average_accuracy": statistics.mean(values("average_accuracy")),
        "average_accuracy_spread": spread("average_accuracy"),
        "kappa": statistics.mean(values("kappa")),
        "kappa_spread": spread("kappa"),
        "bops_per_pixel": results[0]["bops_per_pixel"],
        "weight_bytes": results[0]["weight_bytes"],
        "pixels_per_second": statistics.median(values("pixels_per_second")),
        "training_seconds": statistics.median(values("training_seconds")),
        "overall_accuracies": values("overall_accuracy"),
    }


def _load(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged ({one_line(error)}). Remove its folder.") from error


def _save(path: Path, data: Mapping[str, Any]) -> None:
    with new_files([path], [], overwrite=True) as (draft,):
        draft.write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")
