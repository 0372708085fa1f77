"""The one way from a path to a source, and from paths to a scene."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager

from rsdeploy_runtime.core import (
    OTHER,
    Grid,
    InputError,
    PathLike,
    Paths,
    Scalings,
    Scene,
    Sensor,
    SensorInputs,
    Source,
    UnreadableError,
    in_order,
    path_list,
)
from rsdeploy_runtime.io.band_files import name_band_files
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.registry import is_plain_folder, is_product, open_format
from rsdeploy_runtime.io.gdal import require_sane_size
from rsdeploy_runtime.io.screening import Screen
from rsdeploy_runtime.io.transforms.stack import StackedSource
from rsdeploy_runtime.io.transforms.warp import classes_on_grid, on_grid


def open_source(
    path: Paths,
    hints: ShapeHints | None = None,
    first: Source | None = None,
    screen: Screen | None = None,
    reads_all: bool = False,
) -> Source:
    """Open one file or product, or the bands of several. With `first`, on its grid."""
    paths, hints = path_list(path), (hints or ShapeHints())._replace(first=first)
    source = _open_file(paths[0], hints) if len(paths) == 1 else _open_stack(paths, hints, screen)
    if reads_all and (first is None or source.grid == first.grid):
        source.expect_all()  # Before any probe, which would else decode its block to the end.
    if screen:
        with closing(source):
            source = screen.whole(source, all(map(_is_product, paths)))
    return source if first is None else on_grid(source, first)


def _is_product(path: str) -> bool:
    return is_product(DatasetPath.parse(path))


def _open_file(path: str, hints: ShapeHints) -> Source:
    address = DatasetPath.parse(path)
    if is_plain_folder(address):
        raise InputError(f"{path} is a folder. Name one file.")
    source = open_format(address, hints)
    require_sane_size(source.name, source.grid.shape, source.sensor.bands)
    return source


def _open_stack(paths: list[str], hints: ShapeHints, screen: Screen | None) -> Source:
    sources: list[Source] = []
    for path in paths:
        grid = hints.grid or (sources[0].grid if sources else None)
        file_hints = hints._replace(bands=None, grid=grid, is_stacked=True)
        with closing(_open_file(path, file_hints)) as source:
            sources.append(source)
    name_band_files(sources, paths)
    if screen:
        for index, path in enumerate(paths):
            with closing(sources[index]) as source:
                sources[index] = screen.part(source, _is_product(path))
    try:
        stack = StackedSource(f"{paths[0]} (+{len(paths) - 1} more)", sources)
    except UnreadableError:
        raise
    except InputError as error:
        raise InputError(
            f"{error} A repeated sensor gives bands of one scene; for more, name their folder."
        ) from error
    stack.band_files = tuple(
        path
        for path, source in zip(paths, sources, strict=True)
        for _ in range(source.sensor.bands)
    )
    return stack


def open_mask(path: PathLike, first: Source) -> Source:
    """Open one band on a source's grid."""
    mask = open_source(path, ShapeHints("labels", 1, first.grid), first)
    if mask.sensor.bands != 1:
        raise InputError(
            f"{path} has {mask.sensor.bands} bands. Give one, with 1 in shadow and 0 elsewhere."
        )
    return mask


@contextmanager
def open_scene(
    paths: SensorInputs,
    trained: Mapping[str, Sensor] | None = None,
    grid: Grid | None = None,
    scalings: Scalings | None = None,
    keep_clouds: bool = False,
    reads_all: bool = False,
) -> Iterator[Scene]:
    """Open each sensor's files, on the grid of the first, without their fill and flagged clouds.

    The sensors that a model was `trained` on give the order and the kinds. They, or the `grid` of
    labels, may also settle an axis order. `reads_all` is the promise of `Source.expect_all`.
    """
    sources, clouds, scalings = dict[str, Source](), list[Source](), scalings or {}
    with ExitStack() as stack:
        for name, (path, kind) in in_order(paths, trained or ()).items():
            first, known = next(iter(sources.values()), None), (trained or {}).get(name)
            kind = kind or (known.kind if known else OTHER)
            hints = ShapeHints(kind, known.bands if known else None, first.grid if first else grid)
            screen = Screen(kind, known, scalings.get(name), keep_clouds)
            source = open_source(path, hints, first, screen, reads_all)
            sources[name] = stack.enter_context(closing(source))
            clouds += [classes_on_grid(layer, source.grid, source.name) for layer in screen.clouds]
        yield Scene(sources, clouds, scalings)
