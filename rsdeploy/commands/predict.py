"""`rsdeploy predict`."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from rsdeploy.commands.predict_steps import Prediction
from rsdeploy.commands.predict_summary import summarise
from rsdeploy.mapping import (
    MapJob,
    Outputs,
    Resources,
    names_a_file,
    open_runner,
)
from rsdeploy.reports import is_report_of, new_report, showing_maps
from rsdeploy.results import PredictResult
from rsdeploy_runtime.core import (
    BySensor,
    InputError,
    Inputs,
    PathLike,
    Paths,
    Progress,
    SensorInputs,
    all_paths,
    check_confidence,
    check_counts,
    checks_arguments,
    checksum,
    file_identities,
    in_memory_among,
    in_order,
    no_progress,
    noting_warnings,
    parse_size,
    path_list,
    require_distinct,
    sensor_inputs,
    spell_sensor,
    stated_scalings,
    warn,
)
from rsdeploy_runtime.io import SceneList
from rsdeploy_runtime.model import Bundle

# A plain run loads none of `labels`, `maps` and `checking`: the steps that need them import them.
if TYPE_CHECKING:
    from rsdeploy.labels import Ground, LabelSet
    from rsdeploy.mapping import RepeatedScenes


@noting_warnings()
@checks_arguments
def predict(
    bundle: PathLike,
    *,
    output: PathLike,
    hsi: Inputs | None = None,
    lidar: Inputs | None = None,
    sar: Inputs | None = None,
    sensor: Mapping[str, Inputs] | None = None,
    area: Inputs | None = None,
    exclude: Inputs | None = None,
    scale: BySensor | None = None,
    offset: BySensor | None = None,
    confidence: PathLike | None = None,
    probabilities: PathLike | None = None,
    min_confidence: float = 0.0,
    classify_all: bool = False,
    min_area: str | None = None,
    cog: bool = False,
    report: PathLike | None = None,
    labels: Inputs | None = None,
    label_field: str | None = None,
    resample: bool = False,
    adaptation: PathLike | None = None,
    mask: PathLike | None = None,
    backend: str = "auto",
    tile: int | None = None,
    threads: int | None = None,
    max_memory: str | float | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = no_progress,
    started: float | None = None,
) -> PredictResult:
    """Stream a scene, or many, through a bundle into a map, and return the report.

    Many scenes are given as a folder, or as a list of whole scenes. Among them, a bad scene raises
    nothing: the report's `failed` has its error.

    Args:
        bundle: The exported model.
        output: The GeoTIFF for the map. Many scenes are merged into it, unless it names a folder,
            which gets a map for each.
        hsi: The spectral cube; a list gives its bands file by file. A sensor may be left out if
            training validated the model without it.
        lidar: LiDAR rasters or a point cloud.
        sar: SAR rasters.
        sensor: Further rasters, each by its `NAME`, or by `NAME:KIND`.
        area: Shapes or a raster, or several. Only ground in one of them is used.
        exclude: Shapes or rasters of ground to leave out, such as a cloud mask.
        scale: What multiplies the stored values, in place of what the files declare: a number for
            the first sensor, or numbers by sensor.
        offset: What is added after the scale, given in the same way.
        confidence: A GeoTIFF, or a folder, for the probability of each pixel's class.
        probabilities: A GeoTIFF, or a folder, with a band for each class. They add up to 1, or are
            NaN.
        min_confidence: Pixels below this probability get no class.
        classify_all: Whether flagged cloud, and pixels that are unlike all that training saw, get
            a class too.
        min_area: A minimum mapping unit, like `0.5ha`, `500m2`, `2ac` or `20px`. Smaller patches
            join their largest neighbour. Confidence stays that of the model's own class.
        cog: Whether to write Cloud Optimized GeoTIFFs.
        report: A `.json` or `.html` file for the report.
        labels: Labels to score the maps on, as the report's `scores`.
        label_field: The field that holds the class, for polygons and points.
        resample: Whether to interpolate another sensor's bands, or coarser pixels.
        adaptation: A file from `adapt`, to apply to the cube as it is read.
        mask: Where to apply the adaptation.
        backend: `auto`, `native`, `onnxruntime`, `cuda` or `tensorrt`.
        tile: The side of a unit of work, in pixels; rounded up to whole cells.
        threads: How many to work on; by default one for each core, as far as memory allows.
        max_memory: The most that the whole process may hold, in bytes or like `512MB`. By
            default, 512 MB more than it holds already.
        scheduler: The address of a Dask scheduler to compute on, or `local`.
        resume: Whether to carry on from an interrupted run, if there was one.
        overwrite: Whether to replace existing outputs.
        progress: Called with a task's name, its units done, and its units in all.
        started: When to count the report's seconds from, by `time.perf_counter`; by default, now.
    """
    start = time.perf_counter() if started is None else started
    resources = Resources(None if max_memory is None else parse_size(max_memory), threads, tile)
    check_counts(threads=threads, tile=tile)
    _check_options(min_confidence, min_area, adaptation, mask)

    opened = Bundle.open(bundle)
    paths = in_order(sensor_inputs(hsi, lidar, sar, sensor), opened.manifest.sensors)
    ground = _ground(area, exclude)
    ground_files = ground.files if ground else []
    other_files = [*path_list(labels), *ground_files]
    scenes = _list_scenes(opened, paths, other_files, resample)
    _require_files("resume", resume, [paths, area, exclude, labels])
    _require_files("scheduler", scheduler, [paths, area, exclude])
    job = MapJob(
        paths,
        ground=ground,
        scalings=stated_scalings(scale, offset, paths),
        resample=resample,
        adaptation=os.fspath(adaptation) if adaptation else None,
        mask=os.fspath(mask) if mask else None,
        min_confidence=min_confidence,
        classify_all=bool(classify_all),
        min_area=min_area,
        probabilities=bool(probabilities),
    )

    map_each = scenes.is_folder and not names_a_file(output)
    outputs = Outputs(map_each, output, confidence, probabilities, cog, overwrite, resume)
    require_distinct([Path(path) for path in (output, confidence, probabilities, report) if path])
    outputs.check_names([*all_paths(paths), *ground_files, mask])

    label_set = _label_set(labels, label_field, opened, bundle) if labels else None
    label_files = label_set.files if label_set else []
    map_hash = checksum(os.fsencode(Path(output).absolute()) + opened.digest.encode())[:16]
    job_hash = map_hash + checksum(repr([file_identities(label_files), label_field]).encode())[:8]
    may_replace_report = overwrite or (resume and is_report_of(report, map_hash))
    with (
        new_report(report, [bundle, *label_files], may_replace_report) as page,
        open_runner(scheduler, opened, backend, resources) as runner,
    ):
        prediction = Prediction(runner, job, scenes, outputs, label_set, page)
        if scenes.is_folder and not map_each:
            prediction.merge_scenes(other_files, progress)
        else:
            prediction.map_scenes(scenes.names, progress)
        mapped, seconds = prediction.mapped.values(), time.perf_counter() - start
        summary = summarise(runner, mapped, prediction.failed, job_hash, seconds)
        prediction.add_scores(summary)
        prediction.write_report(summary)
    return showing_maps(summary, prediction.maps.values())


def _check_options(
    min_confidence: float, min_area: str | None, adaptation: PathLike | None, mask: PathLike | None
) -> None:
    check_confidence(min_confidence)
    if min_area is not None:
        from rsdeploy.maps import MinimumArea

        MinimumArea(min_area)
    if mask and not adaptation:
        raise InputError(f"--mask {mask} says where to adapt. Add --adaptation, or leave it out.")


def _require_files(option: str, value: object, inputs: list[object]) -> None:
    """Refuse data in memory for an option with which a later or another process must read it."""
    if value and (given := in_memory_among(inputs)):
        raise InputError(
            f"`{option}` needs files, but {given[0]} is in memory. Pass its path, or leave "
            f"`{option}` out."
        )


def _ground(area: Paths | None, exclude: Paths | None) -> "Ground | None":
    if not path_list(area) and not path_list(exclude):
        return None
    from rsdeploy.labels import Ground

    return Ground.of(area, exclude)


def _list_scenes(
    bundle: Bundle, paths: SensorInputs, other_files: list[str], resample: bool
) -> "SceneList | RepeatedScenes":
    """Return the scenes, and refuse sensors that the bundle cannot do with."""
    manifest = bundle.manifest
    scenes = SceneList(paths, manifest.sensors, other_files, manifest.can_do_with)
    first_files = {name: path_list(files)[0] for name, (files, _) in paths.items()}
    bundle.sensors_for(first_files)
    if len(path_list(next(iter(paths.values())).data)) > 1:
        from rsdeploy.mapping import repeated_scenes_of

        if repeated := repeated_scenes_of(paths, manifest, other_files, resample):
            return repeated
    for name in paths if scenes.is_folder else ():
        if manifest.can_do_with([name]) and (unpaired := scenes.unpaired(name)):
            warn(
                f"{first_files[name]} has files that pair with no scene, such as {unpaired[0]}, "
                f"which are not mapped. Rename them, or map them with {spell_sensor(name)} alone."
            )
    return scenes


def _label_set(labels: Paths, field: str | None, bundle: Bundle, name: PathLike) -> "LabelSet":
    from rsdeploy.labels import LabelSet

    return LabelSet.to_score(labels, field, bundle.manifest.classes, name)
