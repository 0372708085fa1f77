"""`rsdeploy propagate`."""

import time
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import rasterio

from rsdeploy.labels.classes import ClassTable, describe_classes
from rsdeploy.progress import Progress, silent
from rsdeploy.propagation.beliefs import identity
from rsdeploy.propagation.tiles import BLOCK, Propagator, Settings
from rsdeploy.survey import open_survey
from rsdeploy_runtime.errors import InputError, RsdeployError
from rsdeploy_runtime.outputs import PathLike, new_files
from rsdeploy_runtime.process import peak_resident_bytes, resident_bytes
from rsdeploy_runtime.readers.folders import SceneList, check_output_folders
from rsdeploy_runtime.scenes.maps import check_confidence, class_numbers, write_map
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.streaming.budget import DEFAULT_BUDGET, MB, check_counts, parse_size


def propagate(
    *,
    labels: PathLike,
    output: PathLike,
    hsi: PathLike | None = None,
    lidar: PathLike | None = None,
    sar: PathLike | None = None,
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
    progress: Progress = silent,
) -> dict[str, Any]:
    """Spread a few labels over a scene, or each scene of a folder, and write the map.

    Args:
        labels: As for `train`, with `label_field` and `classes`.
        output: The GeoTIFF for the map; for a folder of scenes, a folder.
        hsi: The hyperspectral cube. Sensors may overlap only in part.
        lidar: LiDAR rasters or a point cloud.
        sar: SAR rasters.
        label_field: See `labels`.
        classes: See `labels`.
        confidence: A GeoTIFF for the best class's share of each pixel's beliefs.
        min_confidence: Pixels below this share get no class.
        compatibility: `estimated` from the labels, or `identity`.
        epsilon: The strength of an edge, as a share of that at which beliefs would diverge.
        sigma_spectral: The width of the spectral kernel, in squared distances of adjacent pixels.
        sigma_spatial: That of the spatial kernel, in square pixels.
        radius: The longest edge, in pixels.
        reach: Pixels more rows or columns than this from every label get no class.
        tile: The side of a tile; by default, what fits.
        threads: By default one for each core, as far as memory allows.
        max_memory: As for `predict`.
        overwrite: Whether to replace existing outputs.
        progress: Called with a task's name, its units done, and its units in all.

    Returns:
        `pixels`, `classified_pixels`, `seconds`, `pixels_per_second`, `peak_memory_bytes`, `failed`
        and `compatibility`: entries with a `scene`, its node `types`, `classes` and their `matrix`.
    """
    start, settings = (
        time.perf_counter(),
        Settings(epsilon, sigma_spectral, sigma_spatial, radius, reach),
    )
    check_counts(threads=threads, tile=tile)
    check_confidence(min_confidence)
    if compatibility not in ("estimated", "identity"):
        raise InputError(
            f"There is no compatibility `{compatibility}`. Choose from estimated, identity."
        )
    budget = resident_bytes() + DEFAULT_BUDGET if max_memory is None else parse_size(max_memory)
    paths = {"hsi": hsi, "lidar": lidar, "sar": sar}
    is_folder = SceneList(paths).is_folder
    if is_folder:
        check_output_folders([output, confidence], [*paths.values(), labels])
    summary: dict[str, Any] = {"pixels": 0, "classified_pixels": 0, "compatibility": []}
    with open_survey(paths, labels, label_field, classes, resample=True) as survey:
        for name, scene, known in zip(survey.names, survey.scenes, survey.training, strict=True):
            targets = [Path(p, f"{name}.tif" * is_folder) for p in (confidence, output) if p]
            cache = 8 * MB + 3 * max(source.decoded_bytes for source in scene.sources.values())
            try:
                with (
                    rasterio.Env(GDAL_CACHEMAX=cache),
                    new_files(targets, survey.files, overwrite) as drafts,
                ):
                    propagator = Propagator(scene, known, settings)
                    plan = propagator.plan(budget, threads, tile)
                    is_estimated = compatibility == "estimated"
                    _write(
                        propagator,
                        scene,
                        survey.table,
                        is_estimated,
                        plan,
                        min_confidence,
                        drafts,
                        summary,
                        progress,
                    )
            except RsdeployError as error:
                if not is_folder:
                    raise
                survey.failed[name] = str(error)
            scene.close()
    seconds = time.perf_counter() - start
    return summary | {
        "seconds": seconds,
        "pixels_per_second": summary["pixels"] / seconds,
        "peak_memory_bytes": peak_resident_bytes(),
        "failed": survey.failed,
    }


def _write(
    propagator: Propagator,
    scene: Scene,
    table: ClassTable,
    is_estimated: bool,
    plan: tuple[int, int],
    least: float,
    drafts: list[Path],
    summary: dict[str, Any],
    progress: Progress,
) -> None:
    classes = describe_classes(propagator.ids.tolist(), table)
    matrices, seen = (
        propagator.estimate(partial(progress, "Estimating"))
        if is_estimated
        else (defaultdict(lambda: identity(len(classes))), [])
    )
    numbers, done, classified = class_numbers(classes), 0, 0
    with write_map(
        drafts[-1], drafts[0] if drafts[1:] else None, scene.grid, (BLOCK, BLOCK), classes
    ) as write:
        for tile in propagator.tiles(matrices, numbers, *plan):
            write(tile.sure(least, numbers[-1]))
            done, classified = (
                done + tile.window.area,
                classified + int((tile.labels != numbers[-1]).sum()),
            )
            progress("Propagating", done, scene.grid.window.area)
    summary["pixels"] += done
    summary["classified_pixels"] += classified
    for pair in seen:
        types = [
            "+".join(s for bit, s in enumerate(scene.sources) if kind >> bit & 1) for kind in pair
        ]
        entry = {"scene": scene.name, "types": types, "classes": propagator.ids.tolist()}
        summary["compatibility"].append(entry | {"matrix": matrices[pair].round(4).tolist()})
