"""`rsdeploy adapt`."""

import time
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np

from rsdeploy.adaptation import (
    METHODS,
    DomainSamples,
    detect_shadow,
    fit_adaptation,
    is_shadow,
    sample_flights,
    sample_shadow,
    write_no_shadow,
)
from rsdeploy.commands.arguments import require_choice
from rsdeploy.results import AdaptResult
from rsdeploy_runtime.core import (
    BySensor,
    InputError,
    PathLike,
    Paths,
    Progress,
    Source,
    checks_arguments,
    load_kernels,
    new_files,
    no_progress,
    sensor_inputs,
    stated_scalings,
    unchanged,
    warn,
)
from rsdeploy_runtime.io import (
    Adaptation,
    AdaptedSource,
    RasterSource,
    SceneList,
    check_raster_names,
    gdal_cache,
    open_mask,
    open_scene,
    read_cover,
    write_cube,
)

_GDAL_CACHE = 128_000_000
_LEAST_PIXELS = 50


@checks_arguments
def adapt(
    *,
    hsi: Paths,
    output: PathLike | None = None,
    lidar: Paths | None = None,
    scale: BySensor | None = None,
    offset: BySensor | None = None,
    mask: PathLike | None = None,
    reference: Paths | None = None,
    method: str | None = None,
    save: PathLike | None = None,
    save_mask: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> AdaptResult:
    """Make a cube's shadow look like its lit part, or the whole cube like another flight.

    Args:
        hsi: The cube.
        output: The GeoTIFF for the adapted cube.
        lidar: Heights, which help the method `guided`.
        scale: As for `predict`. It describes `hsi` or `lidar`, and not `reference`.
        offset: As for `predict`, and for the same files as `scale`.
        mask: 1 in shadow, 0 in the light, and between on a soft edge. By default it is detected.
        reference: Another flight with the same bands, in place of a mask.
        method: `guided`, `gain`, `histogram` or `netcc`. By default `guided` for a shadow, and
            `gain` with a reference.
        save: A file for the adaptation itself, which `predict` can apply.
        save_mask: The GeoTIFF for a detected mask; by default NAME_mask.tif beside the output.
        overwrite: Whether to replace existing outputs.
        progress: Called with a task's name, its units done, and its units in all.
    """
    method = ("gain" if reference else "guided") if method is None else method
    require_choice("method", method, METHODS)
    targets = _targets(output, save, save_mask, mask, reference)
    used_mask = mask or targets.get("mask")
    random = np.random.default_rng(0)
    with gdal_cache(_GDAL_CACHE), ExitStack() as stack:
        paths = SceneList(sensor_inputs(hsi, lidar)).one_scene()
        scalings = stated_scalings(scale, offset, paths)
        scene = stack.enter_context(open_scene(paths, scalings=scalings, keep_clouds=True))
        cube = scene.sources["hsi"]
        cover = stack.enter_context(closing(open_mask(mask, cube))) if mask else None
        other = None
        if reference:
            flight = SceneList(sensor_inputs(reference)).one_scene()
            other = stack.enter_context(open_scene(flight, {"hsi": cube.sensor})).sources["hsi"]
        inputs = [
            *scene.files,
            *(file for raster in (cover, other) if raster for file in raster.files),
        ]
        files = stack.enter_context(new_files([*map(Path, targets.values())], inputs, overwrite))
        stack.enter_context(unchanged(inputs))
        drafts = dict(zip(targets, files, strict=True))

        if "mask" in drafts:
            detect_shadow(cube, drafts["mask"], partial(progress, "Looking for shadow"))
            cover = stack.enter_context(closing(RasterSource(drafts["mask"])))
        start = time.perf_counter()
        if other:
            sample = sample_flights(cube, other, random)
        else:
            assert cover is not None
            sample = sample_shadow(cube, scene.sources.get("lidar"), cover, random)
            if "mask" in drafts and not is_shadow(cube, sample):
                cover.close()
                write_no_shadow(cube, drafts["mask"])
                cover = stack.enter_context(closing(RasterSource(drafts["mask"])))

        pixels = cube.grid.window.area if cover is None else _covered_pixels(cover)
        adaptation = Adaptation(np.zeros(cube.sensor.bands, bool), np.ones(cube.sensor.bands))
        if mask and not pixels:
            warn(f"{mask} marks no pixel. Shadow must be above 0, and not its nodata value.")
        if pixels:
            _require_both_domains(sample, mask or (other or cube).name)
            adaptation = fit_adaptation(method, sample, cube.sensor.bands, random)
        seconds = time.perf_counter() - start

        if save:
            adaptation.fitted_to(cube, used_mask, Path(save)).save(drafts["save"])
        if output:
            adapted = AdaptedSource(cube, adaptation, cover, load_kernels())
            write_cube(drafts["cube"], adapted, partial(progress, "Writing"))
    return {
        "method": method,
        "pixels": cube.grid.window.area,
        "adapted_pixels": pixels,
        "fit_seconds": seconds,
        "mask": str(used_mask) if used_mask else None,
        "files": [str(Path(path)) for path in reversed(targets.values())],
    }


def _targets(
    output: PathLike | None,
    save: PathLike | None,
    save_mask: PathLike | None,
    mask: PathLike | None,
    reference: Paths | None,
) -> dict[str, PathLike]:
    """Return the files to write, by kind. A mask is among them if it is to be detected."""
    if sum(map(bool, (mask, reference, save_mask))) > 1:
        raise InputError(
            "--mask, --reference and --save-mask exclude each other. Pass one at most."
        )
    if not (main := output or save):
        raise InputError("There is nothing to write. Pass -o for the cube, --save, or both.")
    if not mask and not reference:
        save_mask = save_mask or Path(main).parent / f"{Path(main).stem}_mask.tif"
    check_raster_names(output, save_mask)
    targets = {"mask": save_mask, "save": save, "cube": output}
    return {kind: path for kind, path in targets.items() if path}


def _covered_pixels(mask: Source) -> int:
    return sum(
        int(np.count_nonzero(read_cover(mask, part)))
        for part in mask.grid.window.split((512, 2048))
    )


def _require_both_domains(sample: DomainSamples, name: PathLike) -> None:
    for cloud, kind in ((sample.source, "to adapt"), (sample.target, "to adapt to")):
        if len(cloud.spectra) < _LEAST_PIXELS:
            raise InputError(
                f"{name} leaves only {len(cloud.spectra)} pixels with data {kind}. A mask must be "
                f"1 in shadow and 0 in the light, with at least {_LEAST_PIXELS} pixels of each."
            )
