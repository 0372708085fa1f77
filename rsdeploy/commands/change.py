"""`rsdeploy change`."""

import time
from pathlib import Path

from rsdeploy.commands.arguments import memory_budget
from rsdeploy.labels import Ground
from rsdeploy.maps import UNCHANGED, ChangeMapper, ChangePlan, Dates, MinimumArea, open_dates
from rsdeploy.reports import new_report
from rsdeploy.results import ChangeResult, CoverChange, Transition
from rsdeploy_runtime.core import (
    PathLike,
    Paths,
    Progress,
    check_counts,
    checks_arguments,
    new_files,
    no_progress,
    noting_warnings,
    peak_resident_bytes,
    require_distinct,
    unchanged,
)
from rsdeploy_runtime.io import check_raster_names


@noting_warnings()
@checks_arguments
def change(
    before: PathLike,
    after: PathLike,
    *,
    output: PathLike,
    area: Paths | None = None,
    exclude: Paths | None = None,
    classify_all: bool = False,
    min_area: str | None = None,
    cog: bool = False,
    report: PathLike | None = None,
    tile: int | None = None,
    threads: int | None = None,
    max_memory: str | float | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> ChangeResult:
    """Map what became what between two dates, and return the areas.

    Class 1 is "unchanged", and the others are named like "forest to grassland". Ground that either
    date did not see has no class, nor has an area that is unlike the training labels, as under
    haze. The dates are refused if that is nearly all of the ground, or if it is much of it and
    most of the rest differs too, as in another season.

    Args:
        before: The earlier date's `probabilities`, as `predict` writes them.
        after: The later date's, with the same class names. Its grid may differ.
        output: The GeoTIFF for the map. It has the grid of `before`, or of `after` if that is
            coarser.
        area: Shapes or a raster, or several. Only ground in one of them is compared.
        exclude: Shapes or rasters of ground to leave out, such as a cloud mask.
        classify_all: Whether to compare unfamiliar areas too.
        min_area: A minimum mapping unit, like `0.5ha`, `500m2`, `2ac` or `20px`. Smaller patches
            join their largest neighbour.
        cog: Whether to write a Cloud Optimized GeoTIFF.
        report: A `.json` file for the result, or an `.html` page that also draws the dates.
        tile: The side of a unit of work, in pixels; rounded up to a multiple of 128.
        threads: How many to read on; by default one for each core, as far as memory allows.
        max_memory: The most that the whole process may hold, as for `predict`.
        overwrite: Whether to replace existing outputs.
        progress: Called with a task's name, its units done, and its units in all.
    """
    start = time.perf_counter()
    check_counts(threads=threads, tile=tile)
    smallest = None if min_area is None else MinimumArea(min_area)
    check_raster_names(output)
    require_distinct([Path(path) for path in (output, report) if path])
    budget, ground = memory_budget(max_memory), Ground.of(area, exclude)
    with (
        open_dates(before, after, ground, keep_unfamiliar=classify_all) as dates,
        new_report(report, dates.files, overwrite) as page,
        new_files([Path(output)], dates.files, overwrite) as (draft,),
        unchanged(dates.files),
    ):
        least_pixels = smallest.pixels(dates.grid, dates.name) if smallest else None
        plan = ChangePlan.fitting(dates, budget, tile, threads, bool(smallest), page.is_html)
        mapper = ChangeMapper(dates, plan, progress, page.is_html)
        mapper.write(draft, least_pixels, cog)
        result = _summary(dates, mapper, time.perf_counter() - start)
        page.write("change", Path(output).name, result, mapper.previews)
    return result


def _summary(dates: Dates, mapper: ChangeMapper, seconds: float) -> ChangeResult:
    (pixels, areas), hectares = mapper.areas.totals, mapper.areas.pixel_areas.hectares
    pairs = {number: pair for number, pair in mapper.transitions.pairs.items() if pixels[number]}
    transitions: list[Transition] = [
        {
            "id": number,
            "name": mapper.transitions.names[number],
            "before": pairs[number][0],
            "after": pairs[number][1],
            "pixels": int(pixels[number]),
            "hectares": hectares(areas[number]),
        }
        for number in sorted(pairs, key=lambda number: -areas[number])
    ]
    covers: list[CoverChange] = []
    for cover in dates.covers:
        lost, gained = ([n for n in pairs if pairs[n][side] == cover.name] for side in (0, 1))
        if lost or gained:
            covers.append(
                {
                    "name": cover.name,
                    "lost_pixels": int(pixels[lost].sum()),
                    "gained_pixels": int(pixels[gained].sum()),
                    "lost_hectares": hectares(areas[lost].sum()),
                    "gained_hectares": hectares(areas[gained].sum()),
                }
            )
    changed = slice(UNCHANGED + 1, None)
    return {
        "pixels": dates.grid.window.area,
        "compared_pixels": int(pixels.sum()),
        "unfamiliar_pixels": mapper.unfamiliar_pixels,
        "changed_pixels": int(pixels[changed].sum()),
        "compared_hectares": hectares(areas.sum()),
        "changed_hectares": hectares(areas[changed].sum()),
        "changed_share": mapper.changed_share,
        "transitions": transitions,
        "covers": covers,
        "seconds": seconds,
        "pixels_per_second": dates.grid.window.area / seconds,
        "peak_memory_bytes": peak_resident_bytes(),
    }
