"""`rsdeploy polygons`."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from rsdeploy.commands.arguments import memory_budget
from rsdeploy.labels import Ground
from rsdeploy.maps import (
    GEOPACKAGE,
    HECTARE,
    MapFile,
    Outline,
    add_to_geopackage,
    new_shape_file,
    open_map,
    require_suffix,
    trace_outlines,
)
from rsdeploy.results import PolygonsResult
from rsdeploy_runtime.core import (
    Input,
    Inputs,
    PathLike,
    Progress,
    checks_arguments,
    no_progress,
    peak_resident_bytes,
)

_BATCH_BYTES, _ROW_BYTES = 8_000_000, 300


@checks_arguments
def polygons(
    map: Input,
    *,
    output: PathLike,
    area: Inputs | None = None,
    exclude: Inputs | None = None,
    max_memory: str | float | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> PolygonsResult:
    """Write each patch of a map as a polygon, with `class`, `class_id`, `pixels` and `hectares`.

    Args:
        map: A raster of class numbers.
        output: A `.gpkg` file.
        area: Shapes or a raster, or several. Only ground in one of them is traced.
        exclude: Shapes or rasters of ground to leave out.
        max_memory: The most that the whole process may hold, in bytes or like `512MB`. By
            default, 512 MB more than it holds already.
        overwrite: Whether to replace the layer `polygons` of an existing file. Others stay.
        progress: Called with a task's name, its units done, and its units in all.
    """
    start = time.perf_counter()
    require_suffix(output, GEOPACKAGE)
    budget = memory_budget(max_memory)
    counts, areas = Counter[int](), defaultdict[int, float](float)
    with (
        open_map(map, Ground.of(area, exclude)) as opened,
        new_shape_file(output, "Polygon", opened.files, overwrite) as draft,
    ):
        for batch in _batches(trace_outlines(opened, budget, partial(progress, "Tracing"))):
            _write(draft, batch, opened, append=bool(counts))
            for outline in batch:
                counts[outline.number] += 1
                areas[outline.number] += outline.area
        if not counts:
            raise opened.empty_error()
    return {
        "polygons": counts.total(),
        "classes": [
            {
                "id": number,
                "name": opened.name_of(number),
                "polygons": counts[number],
                "hectares": opened.areas.hectares(areas[number]),
            }
            for number in sorted(counts)
        ],
        "seconds": time.perf_counter() - start,
        "peak_memory_bytes": peak_resident_bytes(),
    }


def _batches(outlines: Iterable[Outline]) -> Iterator[list[Outline]]:
    batch, size = list[Outline](), 0
    for outline in outlines:
        batch.append(outline)
        size += len(outline.shape) + _ROW_BYTES
        if size > _BATCH_BYTES:
            yield batch
            batch.clear()
            size = 0
    if batch:
        yield batch


def _write(path: Path, batch: list[Outline], map: MapFile, append: bool) -> None:
    shapes, numbers, pixels, areas = zip(*batch, strict=True)
    fields = {
        "class": np.array([map.name_of(number) for number in numbers], object),
        "class_id": np.array(numbers, np.int32),
        "pixels": np.array(pixels),
        "hectares": np.array(areas) / (HECTARE if map.areas.is_known else np.nan),
    }
    add_to_geopackage(path, "Polygon", np.array(shapes, object), fields, map.labels.grid, append)
