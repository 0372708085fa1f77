"""`rsdeploy predict`."""

import os
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path

from rsdeploy.checking import prepare_scoring, score_maps
from rsdeploy.labels import Ground, LabelSet
from rsdeploy.mapping import (
    LocalRunner,
    MapJob,
    MappedScene,
    Outputs,
    Resources,
    Runner,
    connect,
    map_scene,
)
from rsdeploy.maps import count_shared_ground_once, later_preview_bytes, preview_side
from rsdeploy.reports import is_report_of, new_report
from rsdeploy.results import PredictResult
from rsdeploy_runtime.core import (
    BySensor,
    InputError,
    PathLike,
    Paths,
    PixelCounts,
    Progress,
    RsdeployError,
    Scene,
    all_paths,
    check_confidence,
    check_counts,
    checks_arguments,
    file_identities,
    in_order,
    no_progress,
    noting_warnings,
    parse_size,
    path_list,
    peak_resident_bytes,
    require_distinct,
    require_sensors,
    sensor_inputs,
    stated_scalings,
)
from rsdeploy_runtime.io import SceneFiles, SceneList, check_output_folders, check_raster_names
from rsdeploy_runtime.model import Bundle, checksum, storable_stages, summarise_costs
from rsdeploy_runtime.pipeline import WorkTotals


@noting_warnings()
@checks_arguments
def predict(
    bundle: PathLike,
    *,
    output: PathLike,
    hsi: Paths | None = None,
    lidar: Paths | None = None,
    sar: Paths | None = None,
    sensor: Mapping[str, Paths] | None = None,
    area: Paths | None = None,
    exclude: Paths | None = None,
    scale: BySensor | None = None,
    offset: BySensor | None = None,
    confidence: PathLike | None = None,
    probabilities: PathLike | None = None,
    min_confidence: float = 0.0,
    classify_all: bool = False,
    min_area: str | None = None,
    cog: bool = False,
    report: PathLike | None = None,
    labels: Paths | None = None,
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
    """Stream a scene, or a folder of them, through a bundle into maps, and return the report.

    In a folder, a bad scene raises nothing: the report's `failed` has its error.

    Args:
        bundle: The exported model.
        output: The GeoTIFF for the map; for a folder of scenes, a folder.
        hsi: The spectral cube; a list gives its bands file by file. The scene must have just the
            bundle's sensors.
        lidar: LiDAR rasters or a point cloud.
        sar: SAR rasters.
        sensor: Further rasters, each by its `NAME`, or by `NAME:KIND`.
        area: Shapes or a raster, or several. Only ground in one of them is used.
        exclude: Likewise, for ground to leave out, such as a cloud mask.
        scale: What multiplies the stored values, in place of what the files declare: a number for
            the first sensor, or numbers by sensor.
        offset: What is then added, likewise.
        confidence: A GeoTIFF, or a folder, for the probability of each pixel's class.
        probabilities: Likewise, with a band for each class. They add up to 1, or are NaN.
        min_confidence: Pixels below this probability get no class.
        classify_all: Whether flagged cloud, and pixels that are unlike all that training saw, get
            a class too.
        min_area: A minimum mapping unit, like `0.5ha`, `500m2`, `2ac` or `20px`. Smaller patches
            join their largest neighbour. Confidence stays that of the model's own class.
        cog: Whether to write Cloud Optimized GeoTIFFs.
        report: A `.json` or `.html` file for the report.
        labels: Labels to score the maps on, as the report's `scores`.
        label_field: Their field that holds the class, for polygons and points.
        resample: Whether to interpolate another sensor's bands, or coarser pixels.
        adaptation: A file from `adapt`, to apply to the cube as it is read.
        mask: Where to apply it.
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
    check_confidence(min_confidence)
    if min_area is not None:
        from rsdeploy.maps import MinimumArea

        MinimumArea(min_area)
    if mask and not adaptation:
        raise InputError(f"--mask {mask} says where to adapt. Add --adaptation, or leave it out.")
    opened = Bundle.open(bundle)
    paths = in_order(sensor_inputs(hsi, lidar, sar, sensor), opened.manifest.sensors)
    masks, ground = SceneFiles(mask) if mask else None, Ground.of(area, exclude)
    scenes = SceneList(paths, opened.manifest.sensors, [*path_list(labels), *ground.files])
    given = {name: path_list(own)[0] for name, (own, _) in paths.items()}
    require_sensors(given, opened.manifest.sensors, opened.title)
    scalings = stated_scalings(scale, offset, paths)
    require_distinct([Path(path) for path in (output, confidence, probabilities, report) if path])
    if scenes.is_folder:
        check_output_folders(
            [output, confidence, probabilities], [*all_paths(paths), *ground.files, mask]
        )
    else:
        check_raster_names(output, confidence, probabilities)

    mark = checksum(os.fsencode(Path(output).absolute()) + opened.digest.encode())[:16]
    with ExitStack() as stack:
        label_set = None
        if labels:
            label_set = LabelSet.to_score(labels, label_field, opened.manifest.classes, bundle)
        inputs = [bundle, *(label_set.files if label_set else [])]
        scored = repr([file_identities(inputs[1:]), label_field]).encode()
        report_mark = mark + checksum(scored)[:8]
        page = stack.enter_context(
            new_report(report, inputs, overwrite or (resume and is_report_of(report, mark)))
        )

        def guard(index: int, name: str, scene: Scene) -> None:
            page.protect(scene.files)
            if page.is_html:
                scene.reserve(later_preview_bytes(index, len(scenes.names)))
            if label_set:
                prepare_scoring(label_set, name, scene, resources.budget, scenes.is_folder, ground)

        runner: Runner
        if scheduler:
            runner = stack.enter_context(connect(scheduler, opened, backend, resources))
        else:
            runner = LocalRunner(opened, backend, resources)
        mapped = dict[str, MappedScene]()
        maps = dict[str, Path]()
        failed = dict[str, str]()
        for index, name in enumerate(scenes.names):
            file = f"{name}.tif" if scenes.is_folder else ""
            targets = Path(output, file), Path(confidence, file) if confidence else None
            side = preview_side(index, len(scenes.names)) if page.is_html else 0
            bands = Path(probabilities, file) if probabilities else None
            outputs = Outputs(*targets, cog, overwrite, resume, side, min_area, bands)
            task = (
                f"Classifying {name} ({index + 1}/{len(scenes.names)})"
                if scenes.is_folder
                else "Classifying"
            )
            try:
                job = MapJob(
                    scenes.paths(name),
                    resample,
                    str(adaptation) if adaptation else None,
                    min_confidence,
                    masks.path(name) if masks else None,
                    ground,
                    name,
                    bool(probabilities),
                    scalings,
                    bool(classify_all),
                )
                mapped[name] = map_scene(
                    runner,
                    job,
                    outputs,
                    inputs,
                    partial(guard, index, name),
                    partial(progress, task),
                    resources.budget,
                )
                maps[name] = outputs.map
            except RsdeployError as error:
                if not scenes.is_folder or type(error) is RsdeployError:
                    raise
                failed[name] = str(error)
        seconds = time.perf_counter() - start
        summary = _summary(report_mark, runner, [*mapped.values()], failed, seconds, resources)
        if label_set and maps:
            try:
                summary["scores"], unscored = score_maps(
                    maps, label_set, scenes.is_folder, ground, resources.budget
                )
                summary["peak_memory_bytes"] = peak_resident_bytes()
                failed |= {f"The score of {name}": error for name, error in unscored.items()}
            except InputError as error:  # The maps are worth keeping all the same.
                failed[label_set.name] = str(error)
        previews = [each.preview for each in mapped.values() if each.preview]
        if previews:
            count_shared_ground_once(previews, maps)
        is_new = failed or summary["pixels_per_second"] or not is_report_of(report, report_mark)
        if is_new or not page.keep():
            page.write("predict", Path(output).name, summary, previews)
    return summary


def _summary(
    job: str,
    runner: Runner,
    mapped: list[MappedScene],
    failed: dict[str, str],
    seconds: float,
    resources: Resources,
) -> PredictResult:
    manifest, work = runner.bundle.manifest, WorkTotals()
    for each in mapped:
        work.add(each.work)
    pixels = sum(m.pixels for m in mapped)
    resumed = sum(m.resumed_pixels for m in mapped)
    cells = {source: work.cells[source] for source in ("precomputed", "computed")}
    word = "mixed" if all(cells.values()) else "precomputed" if cells["precomputed"] else "computed"
    pixel_counts = PixelCounts.total(each.pixel_counts for each in mapped)
    return {
        "job": job,
        **runner.description,
        "model": manifest.model,
        "provenance": asdict(manifest.provenance) if manifest.provenance else None,
        "scenes": len(mapped),
        "pixels": pixels,
        "resumed_pixels": resumed,
        "classified_pixels": pixel_counts.classified,
        "no_data_pixels": pixels - pixel_counts.with_data - pixel_counts.cloud,
        "cloud_pixels": pixel_counts.cloud,
        "unseen_pixels": pixel_counts.unseen,
        "unsure_pixels": pixel_counts.unsure,
        "unfamiliar_share": pixel_counts.unfamiliar_share if manifest.has_familiarity else None,
        "calibrated": manifest.calibrated,
        "seconds": seconds,
        "pixels_per_second": (pixels - resumed) / seconds,
        "peak_memory_bytes": peak_resident_bytes(),
        **summarise_costs(manifest.costs),
        "stage_seconds": dict(work.seconds),
        "operators": word if storable_stages(manifest.stages) else "none",
        "operator_cells": cells,
        "has_stored_operators": manifest.operators is not None,
        "max_memory_bytes": resources.budget,
        "failed": failed,
        "scores": None,
    }
