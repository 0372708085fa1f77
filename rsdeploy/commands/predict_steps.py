"""The steps of `predict`: a map of each scene or one of them all, scores, and the report."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rsdeploy.mapping import (
    Imagery,
    MapJob,
    MappedScene,
    Outputs,
    Runner,
    SceneMapWriter,
)
from rsdeploy.reports import Report
from rsdeploy.results import PredictResult
from rsdeploy_runtime.core import (
    InputError,
    PathLike,
    Progress,
    RsdeployError,
    all_paths,
    peak_resident_bytes,
    spell_sensor,
    warn,
)
from rsdeploy_runtime.io import SceneFiles, SceneList

# A plain run loads none of `labels`, `maps` and `checking`: the steps that need them import them.
if TYPE_CHECKING:
    from rsdeploy.labels import Ground, LabelSet
    from rsdeploy.mapping import RepeatedScenes


@dataclass
class Prediction:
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
        paths = self.scenes.paths(name)
        if lacking := [spell_sensor(sensor) for sensor in self.job.paths if sensor not in paths]:
            warn(f"{name} has no file in {' or '.join(lacking)}, and is mapped from the rest.")
        return replace(self.job, paths=paths, mask=mask, name=name)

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
