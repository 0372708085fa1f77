"""`rsdeploy predict`."""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rsdeploy.mapping import (
    Imagery,
    MapJob,
    MappedScene,
    Outputs,
    Resources,
    Runner,
    SceneMapWriter,
    names_a_file,
    open_runner,
)
from rsdeploy.reports import Report, is_report_of, new_report, showing_maps
from rsdeploy.results import PredictResult
from rsdeploy_runtime.core import (
    BySensor,
    InputError,
    Inputs,
    PathLike,
    Paths,
    PixelCounts,
    Progress,
    RsdeployError,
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
    peak_resident_bytes,
    require_distinct,
    sensor_inputs,
    stated_scalings,
)
from rsdeploy_runtime.io import SceneFiles, SceneList
from rsdeploy_runtime.model import Bundle, storable_stages, summarise_costs
from rsdeploy_runtime.pipeline import WorkTotals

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
        prediction = _Prediction(runner, job, scenes, outputs, label_set, page)
        if scenes.is_folder and not map_each:
            prediction.merge_scenes(other_files, progress)
        else:
            prediction.map_scenes(scenes.names, progress)
        summary = prediction.summary(job_hash, time.perf_counter() - start)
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
    trained = bundle.manifest.sensors
    scenes = SceneList(paths, trained, other_files)
    first_files = {name: path_list(files)[0] for name, (files, _) in paths.items()}
    bundle.sensors_for(first_files)
    if len(path_list(next(iter(paths.values())).data)) > 1:
        from rsdeploy.mapping import repeated_scenes_of

        return repeated_scenes_of(paths, trained, other_files, resample) or scenes
    return scenes


def _label_set(labels: Paths, field: str | None, bundle: Bundle, name: PathLike) -> "LabelSet":
    from rsdeploy.labels import LabelSet

    return LabelSet.to_score(labels, field, bundle.manifest.classes, name)


@dataclass
class _Prediction:
    """The steps of one `predict`, and the scenes that it has `mapped` or that have `failed`."""

    runner: Runner
    job: MapJob
    scenes: "SceneList | RepeatedScenes"
    outputs: Outputs
    labels: "LabelSet | None"
    page: Report
    mapped: dict[str, MappedScene] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    is_merged: bool = False

    def __post_init__(self) -> None:
        self._masks = SceneFiles(self.job.mask) if self.job.mask else None
        self._model_and_labels: list[PathLike] = [
            self.runner.bundle.path,
            *(self.labels.files if self.labels else []),
        ]

    @property
    def maps(self) -> dict[str, Path]:
        return {name: scene.path for name, scene in self.mapped.items()}

    @property
    def scored_ground(self) -> "Ground":
        from rsdeploy.labels import ALL_GROUND

        ground = self.job.ground or ALL_GROUND
        return ground.of_all_scenes() if self.is_merged else ground

    def map_scenes(self, names: list[str], progress: Progress) -> None:
        """Write each scene's map. In a folder of maps, a bad scene does not stop the others."""
        for index, name in enumerate(names):
            which = f" {name} ({index + 1}/{len(names)})" if self.outputs.is_folder else ""
            try:
                classifying = partial(progress, f"Classifying{which}")
                self.mapped[name] = self._map(self._job_of(name), index, len(names), classifying)
            except RsdeployError as error:
                if not self.outputs.is_folder or type(error) is RsdeployError:
                    raise
                self.failed[name] = str(error)

    def merge_scenes(self, other_files: list[str], progress: Progress) -> None:
        """Write one map of all scenes that can be opened. The `other_files` are no scenes."""
        from rsdeploy.mapping import MergedMapWriter, SceneSet, files_of_scenes

        runner, name, preview, mosaic = self.runner, os.fspath(self.outputs.map), None, None
        folders, outputs = all_paths(self.job.paths), self.outputs.files("").values()
        files = files_of_scenes(self.scenes.names, self.scenes.paths, folders, outputs, other_files)
        if len(files) == 1:
            return self.map_scenes([*files], progress)
        self.is_merged = True
        if self.labels and self.labels.is_per_scene:
            raise InputError(
                f"{self.labels.name} has labels for each scene, but {name} is one map of them all. "
                "Give labels for the whole ground, or name a folder with -o."
            )
        jobs = {scene: partial(self._job_of, scene) for scene in files}
        checking = partial(progress, "Checking scenes")
        scenes = SceneSet(name, jobs, runner.bundle, runner.resources.budget, checking)
        self.failed |= scenes.failed
        left_out = [path for scene in scenes.failed for path in files[scene]]
        self.page.protect(left_out)
        self._prepare_report(Path(name).stem, scenes)
        if self.page.is_html:
            from rsdeploy.maps import merged_preview

            manifest = runner.bundle.manifest
            preview, mosaic = merged_preview(name, scenes.grid, manifest, scenes.reserve)
        classifying = partial(progress, "Classifying")
        writer = MergedMapWriter(runner, scenes, self.outputs, classifying, preview, mosaic)
        self.mapped[Path(name).stem] = writer.write([*self._model_and_labels, *left_out])
        if preview and mosaic:
            preview.scene = mosaic.picture()

    def _job_of(self, name: str) -> MapJob:
        mask = self._masks.path(name) if self._masks else None
        return replace(self.job, paths=self.scenes.paths(name), mask=mask, name=name)

    def _map(
        self, job: MapJob, index: int, count: int, progress: Callable[[int, int], None]
    ) -> MappedScene:
        manifest, preview = self.runner.bundle.manifest, None
        with job.open(self.runner.bundle) as scene, ExitStack() as stack:
            self._prepare_report(job.name, scene)
            if self.page.is_html:
                from rsdeploy.maps import previewing

                scene, preview = stack.enter_context(previewing(scene, manifest, index, count))
            cell, outputs = manifest.cell, self.outputs
            writer = SceneMapWriter(self.runner, job, scene, cell, outputs, progress, preview)
            return writer.write(self._model_and_labels)

    def _prepare_report(self, name: str, imagery: Imagery) -> None:
        self.page.protect(imagery.files)
        if self.labels:
            from rsdeploy.checking import prepare_scoring

            budget, is_folder = self.runner.resources.budget, self.outputs.is_folder
            prepare_scoring(self.labels, name, imagery, budget, is_folder, self.scored_ground)

    def summary(self, job_hash: str, seconds: float) -> PredictResult:
        manifest, mapped, work = self.runner.bundle.manifest, self.mapped.values(), WorkTotals()
        for scene in mapped:
            work.add(scene.work)
        pixels = sum(scene.pixels for scene in mapped)
        resumed = sum(scene.resumed_pixels for scene in mapped)
        counts = PixelCounts.total(scene.pixel_counts for scene in mapped)
        contributions = next((scene.contributions for scene in mapped), None)
        cells = {origin: work.cells[origin] for origin in ("precomputed", "computed")}
        origins = [origin for origin, count in cells.items() if count] or ["computed"]
        origin = "mixed" if len(origins) > 1 else origins[0]
        return {
            "job": job_hash,
            **self.runner.description,
            "model": manifest.model,
            "provenance": asdict(manifest.provenance) if manifest.provenance else None,
            "scenes": len(contributions or mapped),
            "contributions": contributions,
            "pixels": pixels,
            "resumed_pixels": resumed,
            "classified_pixels": counts.classified,
            "no_data_pixels": pixels - counts.with_data - counts.cloud,
            "cloud_pixels": counts.cloud,
            "unseen_pixels": counts.unseen,
            "unsure_pixels": counts.unsure,
            "unfamiliar_share": counts.unfamiliar_share if manifest.has_familiarity else None,
            "calibrated": manifest.calibrated,
            "seconds": seconds,
            "pixels_per_second": sum(scene.read_pixels for scene in mapped) / seconds,
            "peak_memory_bytes": peak_resident_bytes(),
            **summarise_costs(manifest.costs),
            "stage_seconds": dict(work.seconds),
            "operators": origin if storable_stages(manifest.stages) else "none",
            "operator_cells": cells,
            "has_stored_operators": manifest.operators is not None,
            "max_memory_bytes": self.runner.resources.budget,
            "failed": self.failed,
            "scores": None,
        }

    def add_scores(self, summary: PredictResult) -> None:
        """Score the maps on the labels, if there are any."""
        if not self.labels or not self.mapped:
            return
        from rsdeploy.checking import score_maps

        budget, ground = self.runner.resources.budget, self.scored_ground
        try:
            summary["scores"], unscored = score_maps(
                self.maps, self.labels, self.outputs.is_folder, ground, budget
            )
            summary["peak_memory_bytes"] = peak_resident_bytes()
            summary["failed"] |= {f"The score of {name}": error for name, error in unscored.items()}
        except InputError as error:  # The maps are worth keeping all the same.
            summary["failed"][self.labels.name] = str(error)

    def write_report(self, summary: PredictResult) -> None:
        """Write the report, but keep this job's earlier one if nothing was left to do."""
        has_news = summary["failed"] or summary["pixels_per_second"]
        if not has_news and self.page.keep_if_of(summary["job"]):
            return
        previews = [scene.preview for scene in self.mapped.values() if scene.preview]
        if previews:
            from rsdeploy.maps import count_shared_ground_once

            count_shared_ground_once([preview.areas for preview in previews], self.maps)
        self.page.write("predict", Path(self.outputs.map).name, summary, previews)
