"""`rsdeploy sample`."""

from collections import Counter
from contextlib import ExitStack, closing

import numpy as np

from rsdeploy.checking import choose_uncertain, design_fields, draw_stratified, measure_strata
from rsdeploy.labels import ANSWER_FIELD, CONFIDENCE_FIELD, MAPPED_FIELD, UNLABELLED, Ground
from rsdeploy.maps import (
    CSV,
    GEOPACKAGE,
    MapFile,
    new_shape_file,
    open_map,
    require_clear_zero,
    require_suffix,
    write_points,
)
from rsdeploy.results import SampleResult
from rsdeploy_runtime.core import (
    InputError,
    Inputs,
    PathLike,
    Scene,
    Source,
    check_counts,
    checks_arguments,
)
from rsdeploy_runtime.io import SceneFiles, ShapeHints, grid_mismatch, open_source


@checks_arguments
def sample(
    map: PathLike,
    *,
    points: int,
    output: PathLike,
    uncertain: PathLike | None = None,
    area: Inputs | None = None,
    exclude: Inputs | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> SampleResult:
    """Draw points on a map to check, or to label next. Each has an empty field `class` to fill in.

    Args:
        map: A raster of class numbers.
        points: Exactly so many are drawn: at random within each class, in proportion to its area,
            but with a floor for rare classes. They say so in their file, for `evaluate`.
        output: A `.gpkg` or `.csv` file.
        uncertain: The map's confidence raster. With it, the points are the places most worth
            labelling: unsure or unfamiliar, and spread out. They are for `train`, not `evaluate`.
        area: Shapes or a raster, or several. Points lie only on ground in one of them.
        exclude: Shapes or rasters of ground to leave out.
        seed: The same seed gives the same points.
        overwrite: Whether to replace an existing file.
    """
    check_counts(points=points)
    if seed < 0:
        raise InputError(f"--seed is {seed}. It must be at least 0.")
    require_suffix(output, GEOPACKAGE, CSV)
    ground = Ground.of(area, exclude)
    with ExitStack() as stack:
        opened = stack.enter_context(open_map(map, ground))
        confidence = None
        if uncertain:
            confidence = stack.enter_context(closing(_open_confidence(uncertain, opened, ground)))
        inputs = [*opened.files, *(confidence.files if confidence else ())]
        draft = stack.enter_context(new_shape_file(output, "Point", inputs, overwrite))
        fields = {"id": np.arange(1, points + 1)}
        if confidence:
            places, sure = choose_uncertain(opened, confidence, points)
            fields[CONFIDENCE_FIELD] = sure.astype(float).round(3)
        else:
            strata = measure_strata(opened)
            require_clear_zero(opened.raster, np.flatnonzero(strata.pixels).tolist())
            places = draw_stratified(opened, strata.pixels, points, seed)
            fields |= design_fields(opened, strata, places)
        numbers = places[2].tolist()
        names = [None if number == UNLABELLED else opened.name_of(number) for number in numbers]
        fields |= {
            "row": places[0],
            "column": places[1],
            MAPPED_FIELD: np.array(names, object),
            ANSWER_FIELD: np.full(points, None, object),
        }
        write_points(draft, places[:2], fields, opened.labels.grid)
    return {
        "points": points,
        "design": None if uncertain else "stratified",
        "classes": [
            {"id": number, "name": opened.name_of(number), "points": count}
            for number, count in sorted(Counter(numbers).items())
            if number != UNLABELLED
        ],
    }


def _open_confidence(path: PathLike, map: MapFile, ground: Ground) -> Source:
    with closing(open_source(path, ShapeHints("labels"))) as source:
        cause = grid_mismatch(source.grid, map.labels.grid, map.labels.name)
    if source.sensor.bands != 1:
        cause = f"has {source.sensor.bands} bands"
    if cause:
        raise InputError(f"{path} {cause}. Name the confidence that was written with the map.")
    name = SceneFiles(map.labels.name).names[0]
    return ground.of_scene(Scene({"confidence": source}), name).sources["confidence"]
