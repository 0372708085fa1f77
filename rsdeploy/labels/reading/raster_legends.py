"""Reads the classes that maps and label rasters name themselves."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rsdeploy.labels.class_colors import describe_classes
from rsdeploy.labels.reading.attribute_tables import names_in_table, table_beside
from rsdeploy_runtime.core import CLASS_TAG, LARGEST_CLASS, InMemory, InputError, LandClass
from rsdeploy_runtime.io import (
    ENVI_SUFFIXES,
    DatasetPath,
    open_raster,
    stored_classes,
    stored_colors,
    stored_legend,
)

_WITH_LEGENDS = (".tif", ".tiff", ".vrt", "", *ENVI_SUFFIXES)


def classes_of(path: str | Path, may_name_zero: bool = False) -> list[LandClass]:
    """Return the classes that a file names: in our tags, ENVI's header, or a legend for a GIS.

    A legend's entry for the nodata value is no class. Without such a value, neither is that for
    0, unless `may_name_zero`.
    """
    if isinstance(path, InMemory):
        in_file = classes_of(path.file, may_name_zero) if path.file else []
        return in_file or _in_attributes(path.data)
    if DatasetPath.parse(path).suffix not in _WITH_LEGENDS:
        return []
    with open_raster(path) as dataset:
        if listed := dataset.tags(ns="ENVI").get("class_names"):
            names = dict(enumerate(name.strip() for name in listed.strip(" {}").split(",")))
            unlabelled, colors = 0, {}  # ENVI's first class is always "Unclassified".
        elif tagged := stored_classes(dataset):
            return tagged
        else:
            categories, table = stored_legend(dataset)
            legend = categories | names_in_table(table or table_beside(str(path)))
            names = {number: name.strip() for number, name in legend.items() if name.strip()}
            unlabelled = dataset.nodata if may_name_zero else dataset.nodata or 0
            colors = stored_colors(dataset)
    ids = [number for number in sorted(names) if unlabelled != number <= LARGEST_CLASS]
    return describe_classes(ids, {number: (names[number], colors.get(number)) for number in ids})


def _in_attributes(array: Any) -> list[LandClass]:
    """Return the classes of a `DataArray` that is one of our maps, or was made from one."""
    tags = getattr(array, "attrs", {}).items()
    matches = ((re.fullmatch(rf"{CLASS_TAG}(\d+)", str(key)), name) for key, name in tags)
    names = {int(match[1]): (str(name), None) for match, name in matches if match}
    return describe_classes(sorted(names), names)


def unnamed_classes(path: str | Path, ids: Sequence[int]) -> list[LandClass]:
    """Return the classes of a map that names none, in the map's colours if it has any."""
    colors = {}
    if not isinstance(path, InMemory) and DatasetPath.parse(path).suffix in _WITH_LEGENDS:
        with open_raster(path) as dataset:
            colors = stored_colors(dataset)
    return describe_classes(ids, {number: ("", colors.get(number)) for number in ids})


def classes_of_all(paths: Iterable[str | Path]) -> list[LandClass]:
    """Join the classes of all files that agree with those before them. Each may name only some."""
    merged: dict[int, LandClass] = {}
    for path in paths:
        with suppress(InputError):  # A damaged file is reported when its pixels are read.
            named, taken = classes_of(path), {entry.name for entry in merged.values()}
            if all(
                merged[c.id].name == c.name if c.id in merged else c.name not in taken
                for c in named
            ):
                merged = {entry.id: entry for entry in named} | merged
    return [merged[number] for number in sorted(merged)]
