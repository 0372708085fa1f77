"""`rsdeploy propagate`."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rsdeploy.commands.arguments import memory_budget, require_choice
from rsdeploy.labels import ClassTable, Ground, Labels, describe_classes, failing_alone, open_survey
from rsdeploy.mapping import Outputs
from rsdeploy.propagation import BLOCK, Pair, PropagationSettings, Propagator, identity
from rsdeploy.results import Compatibility, PropagateResult
from rsdeploy_runtime.core import (
    Array,
    BySensor,
    InputError,
    Inputs,
    PathLike,
    Progress,
    RsdeployError,
    Scene,
    Tile,
    all_paths,
    check_confidence,
    check_counts,
    checks_arguments,
    class_numbers,
    new_files,
    no_progress,
    path_list,
    peak_resident_bytes,
    sensor_inputs,
    stated_scalings,
    unchanged,
)
from rsdeploy_runtime.io import SceneList, gdal_cache, write_map
from rsdeploy_runtime.pipeline import MB

_MOST_SENSORS = 6  # Each pair of combinations of them has a compatibility of its own.


@checks_arguments
def propagate(
    *,
    labels: Inputs,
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
    confidence: PathLike | None = None,
    min_confidence: float = 0.0,
    compatibility: str = "estimated",
    epsilon: float = 0.9,
    sigma_spectral: float = 1.0,
    sigma_spatial: float = 36.0,
    radius: float = 6.0,
    reach: int = 40,
    tile: int | None = None,
    threads: int | None = None,
    max_memory: str | float | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> PropagateResult:
    """Spread a few labels over a scene, or each scene of a folder, and write the map.

    Args:
        labels: A raster of class numbers, polygons or points, as for `train`.
        output: The GeoTIFF for the map; for a folder of scenes, a folder.
        hsi: The hyperspectral cube. Sensors may overlap only in part.
        lidar: LiDAR rasters or a point cloud.
        sar: SAR rasters.
        sensor: Further rasters, each by its `NAME`, or by `NAME:KIND`.
        area: Shapes or a raster, or several. Only ground in one of them is used.
        exclude: Shapes or rasters of ground to leave out, such as a cloud mask.
        scale: What multiplies the stored values, in place of what the files declare: a number for
            the first sensor, or numbers by sensor.
        offset: What is added after the scale, given in the same way.
        label_field: The field that holds the class, for polygons and points.
        classes: A class table or an earlier bundle, as for `train`.
        confidence: A GeoTIFF for the best class's share of each pixel's beliefs.
        min_confidence: Pixels below this share get no class.
        compatibility: `estimated` from the labels, or `identity`.
        epsilon: The strength of an edge, as a share of that at which beliefs would diverge.
        sigma_spectral: The width of the spectral kernel, in squared distances of adjacent pixels.
        sigma_spatial: The width of the spatial kernel, in square pixels.
        radius: The longest edge, in pixels.
        reach: Pixels more rows or columns than this from every label get no class.
        tile: The side of a tile; by default, what fits.
        threads: How many to work on; by default one for each core, as far as memory allows.
        max_memory: The most that the whole process may hold, as for `predict`.
        overwrite: Whether to replace existing outputs.
        progress: Called with a task's name, its units done, and its units in all.
    """
    start = time.perf_counter()
    settings = PropagationSettings(epsilon, sigma_spectral, sigma_spatial, radius, reach)
    check_counts(threads=threads, tile=tile)
    check_confidence(min_confidence)
    require_choice("compatibility", compatibility, ("estimated", "identity"))
    budget = memory_budget(max_memory)
    paths = sensor_inputs(hsi, lidar, sar, sensor)
    if len(paths) > _MOST_SENSORS:
        raise InputError(f"`propagate` takes at most {_MOST_SENSORS} sensors. Stack some into one.")
    outputs = Outputs(SceneList(paths, labels=labels).is_folder, output, confidence)
    outputs.check_names([*all_paths(paths), *path_list(labels)])
    ground, scalings = Ground.of(area, exclude), stated_scalings(scale, offset, paths)

    pixels = classified = 0
    compatibilities: list[Compatibility] = []
    with open_survey(
        paths, labels, label_field, classes, for_one_model=False, ground=ground, scalings=scalings
    ) as survey:
        # A block of labels is held as it is on disk, and again decoded. Only a budget that was
        # asked for must have room for that.
        held = 2 * survey.label_bytes
        budget += held if max_memory is None else 0
        is_estimated = compatibility == "estimated"
        job = _Job(settings, is_estimated, min_confidence, budget, held, threads, tile)
        for name, scene, known, *_ in survey.members:
            targets = outputs.files(name)
            with failing_alone(survey.failed, name, outputs.is_folder, RsdeployError):
                with (
                    new_files(list(targets.values()), survey.files, overwrite) as drafts,
                    unchanged(scene.files),
                ):
                    files = dict(zip(targets, drafts, strict=True))
                    count, estimated = job.map_scene(scene, known, survey.table, files, progress)
                pixels, classified = pixels + scene.grid.window.area, classified + count
                compatibilities += estimated
            scene.close()
    seconds = time.perf_counter() - start
    return {
        "pixels": pixels,
        "classified_pixels": classified,
        "compatibility": compatibilities,
        "seconds": seconds,
        "pixels_per_second": pixels / seconds,
        "peak_memory_bytes": peak_resident_bytes(),
        "failed": survey.failed,
    }


@dataclass(frozen=True)
class _Job:
    """The options that hold for every scene."""

    settings: PropagationSettings
    is_estimated: bool
    min_confidence: float
    budget: int
    label_bytes: int
    threads: int | None
    tile: int | None

    def map_scene(
        self,
        scene: Scene,
        known: Labels,
        table: ClassTable,
        files: dict[str, Path],
        progress: Progress,
    ) -> tuple[int, list[Compatibility]]:
        """Write the map and any confidence. Return its classified pixels and compatibilities."""
        cache = 8 * MB + 3 * max(source.decoded_bytes for source in scene.sources.values())
        scene.reserve(self.label_bytes)
        with gdal_cache(cache + self.label_bytes // 2):
            propagator = Propagator(scene, known, self.settings)
            plan = propagator.plan(self.budget, self.threads, self.tile)
            ids = propagator.ids.tolist()
            matrices: dict[Pair, Array] = defaultdict(partial(identity, len(ids)))
            seen: list[Pair] = []
            if self.is_estimated:
                matrices, seen = propagator.estimate(partial(progress, "Estimating"))
            classes = describe_classes(ids, table)
            numbers, done, classified = class_numbers(classes), 0, 0
            layout = scene.grid, (BLOCK, BLOCK), classes

            def keep(tile: Tile) -> None:
                nonlocal done, classified
                write(tile.sure(self.min_confidence, numbers[-1]))
                done += tile.window.area
                classified += int((tile.labels != numbers[-1]).sum())
                progress("Propagating", done, scene.grid.window.area)

            with (
                gdal_cache(plan.gdal_cache + self.label_bytes // 2),
                write_map(files["map"], files.get("confidence"), *layout) as write,
            ):
                propagator.run(matrices, numbers, plan, keep)
        if not classified:
            raise InputError(
                f"No pixel of {scene.name} got a class. Check that {known.name} lies on its data, "
                "and lower any --min-confidence."
            )
        entries: list[Compatibility] = [
            {
                "scene": scene.name,
                "types": [_type_name(scene, kind) for kind in pair],
                "classes": ids,
                "matrix": matrices[pair].round(4).tolist(),
            }
            for pair in seen
        ]
        return classified, entries


def _type_name(scene: Scene, kind: int) -> str:
    """Return the sensors of a node's type, which has a bit for each one with data there."""
    return "+".join(sensor for bit, sensor in enumerate(scene.sources) if kind >> bit & 1)
