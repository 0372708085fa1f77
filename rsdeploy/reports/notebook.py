"""A command's result as a dictionary that shows its maps in a notebook."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

from rsdeploy_runtime.core import file_identities, map_html, preview_step, text_html
from rsdeploy_runtime.io import open_raster, stored_classes

_SHOWN_MAPS = 4

Result = TypeVar("Result", bound=Mapping[str, Any])


def showing_maps(result: Result, maps: Iterable[Path]) -> Result:
    """Return the result, which a notebook then shows as these maps. Nothing is read until then."""
    shown, paths = _ResultWithMaps(result), list(maps)
    shown.maps = [
        (str(path), path.absolute(), file_identities([path])) for path in paths[:_SHOWN_MAPS]
    ]
    shown.more = len(paths) - len(shown.maps)
    return cast(Result, shown)


class _ResultWithMaps(dict[str, Any]):
    """A result, with the name, the full path and the identity of its first `maps`."""

    maps: list[tuple[str, Path, Any]]
    more: int

    def _repr_html_(self) -> str:
        parts = [
            _preview(name, path)
            if identity and identity == file_identities([path])
            else text_html(f"{name} has been replaced or removed since this result was made.")
            for name, path, identity in self.maps
        ]
        notes = [f"Not shown: {self.more:,} more of the maps."] if self.more else []
        notes += [f"{name} was left out. {error}" for name, error in self["failed"].items()]
        if report := self.get("files", {}).get("report"):
            notes.append(f"The accuracy and each class's area are in {report}.")
        notes.append("This is a dictionary: dict(result) shows its figures.")
        return "".join([*parts, *map(text_html, notes)])


def _preview(name: str, path: Path) -> str:
    """Draw a map from its overviews, in a time that does not grow with it."""
    with open_raster(path) as dataset:
        (rows, columns), step = dataset.shape, preview_step(dataset.shape)
        labels = dataset.read(1, out_shape=(-(-rows // step), -(-columns // step)))
        caption = f"{name}, {columns:,} x {rows:,} pixels"
        return map_html(labels, (rows, columns), stored_classes(dataset), caption)
