"""One finished map, as the commands that go on from it read it."""

from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from rsdeploy.labels import ALL_GROUND, Ground, LabelRaster, Labels, classes_of, is_no_class
from rsdeploy.maps.change.transitions import Transitions
from rsdeploy.maps.ground_sizes import PixelAreas
from rsdeploy_runtime.core import InputError, PathLike, unchanged, warn
from rsdeploy_runtime.io import SceneFiles, ShapeHints, gdal_cache, open_source

PIECE = (512, 512)
_LEAST_CACHE, _MOST_STRIPS = 8_000_000, 64_000_000


@dataclass(frozen=True)
class MapFile:
    """A map's pixels and what they stand for.

    Attributes:
        raster: The whole map, of which `labels` has the ground that was asked for.
        files: All that is read.
        reading_bytes: What reading it piece by piece comes to hold.
        transitions: Those of a change map. Its `names` include the ones that it does not hold.
    """

    labels: Labels
    raster: LabelRaster
    names: dict[int, str]
    areas: PixelAreas
    files: list[str]
    reading_bytes: int
    transitions: Transitions | None

    def name_of(self, number: int) -> str:
        return self.names.get(number, f"class {number}")

    def empty_error(self) -> InputError:
        return InputError(
            f"{self.labels.name} has no pixel with a class on the ground that was asked for. Check "
            "the map, and any --area or --exclude."
        )


def open_classes(path: PathLike) -> LabelRaster:
    """Open a raster of class numbers."""
    return LabelRaster(open_source(path, ShapeHints("labels")))


@contextmanager
def open_map(path: PathLike, ground: Ground = ALL_GROUND) -> Iterator[MapFile]:
    """Open one map. Its pixels outside the `ground` have no class."""
    listed = SceneFiles(path)
    if listed.is_folder:
        raise InputError(
            f"{path} is a folder. Name one map; to get one of a whole survey, run `rsdeploy "
            "predict` on the folder of its scenes with `-o map.tif`."
        )
    source = open_source(path, ShapeHints("labels"))
    with closing(source):
        transitions = Transitions.of_map(source.name)
        names = {entry.id: entry.name for entry in classes_of(source.name)}
        names |= transitions.names if transitions else {}
        whole = LabelRaster(source)
        labels = ground.of_labels(whole, listed.names[0])
    # A row of pieces shares its strips, which would otherwise be decoded once for each piece.
    strips = PIECE[0] * source.block[1] * source.pixel_bytes
    cache = _LEAST_CACHE + source.decoded_bytes + min(strips, _MOST_STRIPS)
    held = cache + source.decoded_bytes + source.held_bytes
    files = [*source.files, *ground.files]
    with gdal_cache(cache), closing(labels), unchanged(files):
        yield MapFile(labels, whole, names, PixelAreas(source.grid), files, held, transitions)
    tell_of_dropped_zeros(whole)


def require_clear_zero(
    map: LabelRaster, classes: Collection[int], scored: Collection[int] = ()
) -> None:
    """Refuse a map of these `classes` and undeclared zeros, where 0 may well be a class too.

    That is so for a yes-or-no map, and where its legend or the `scored` classes have a class 0.
    """
    if not map.has_dropped_zeros:
        return
    legend = classes_of(map.name, may_name_zero=True)
    is_named = any(entry.id == 0 and not is_no_class(entry.name) for entry in legend)
    if is_named or set(classes) in ({1}, {255}) or 0 in scored:
        raise InputError(
            f"{map.name} does not say whether its pixels of 0 are a class. Declare its nodata "
            "value, and that of any label raster: 255 if 0 is a class, and else 0."
        )


def tell_of_dropped_zeros(map: LabelRaster) -> None:
    """Warn if reading a map has taken its undeclared zeros for pixels without a class."""
    if map.has_dropped_zeros:
        warn(
            f"{map.name} declares no nodata value, so its pixels of 0 are taken to have no class. "
            "If 0 is a class, declare another value as nodata."
        )
