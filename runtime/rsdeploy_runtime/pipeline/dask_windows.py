"""Builds a Dask array from a function of overlapping windows, in a memory that does not grow.

With Dask's own `map_overlap`, the order of tasks comes to hold a quarter of the input at once. Here
only a square group of tasks shares chunks, and each group computes those on its border again. A
group's results wait for each other, or Dask would start on many groups at once.
"""

import uuid
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array, Cube, Window

Compute = Callable[[Window, Sequence[Array]], Array]
"""Gives an area's result, from each cube's pixels in it and in its margin."""


class _Chunk(NamedTuple):
    """Where one of a cube's chunks lies."""

    bands: slice
    window: Window


def map_windows(
    compute: Compute,
    cubes: Sequence[Cube],
    sizes: Sequence[Sequence[int]],
    margin: int,
    group: int,
    dtype: np.dtype[Any],
) -> Any:
    """Return (rows, columns) in chunks of these `sizes`. A group has so many along its side."""
    import dask.array

    name, graph = f"classify-{uuid.uuid4().hex}", dict[Hashable, Any]()
    rows, columns = ([0, *accumulate(along)] for along in sizes)
    scene, tasks = Window(0, 0, rows[-1], columns[-1]), Window(0, 0, len(sizes[0]), len(sizes[1]))
    arrays = [_as_dask(cube, sizes) for cube in cubes]
    squares = tasks.split((group, group))
    for number, square in enumerate(squares):
        top, left, bottom, right = square
        read = Window(rows[top], columns[left], rows[bottom], columns[right]).grown(margin) & scene
        chunks = [_add_chunks(graph, f"{name}-{number}", array, read) for array in arrays]
        members = {}
        for down, across in product(range(top, bottom), range(left, right)):
            area = Window(rows[down], columns[across], rows[down + 1], columns[across + 1])
            covered = area.grown(margin) & scene
            near = [{k: c for k, c in each.items() if (c.window & covered).area} for each in chunks]
            places = [[*each.values()] for each in near]
            task = partial(_run, compute, area, covered, places)
            members[down, across] = task, *(key for each in near for key in each)
        if len(squares) == 1:
            graph |= {(name, *place): member for place, member in members.items()}
            continue
        graph |= {(f"part-{name}", *place): member for place, member in members.items()}
        graph[(done := (f"group-{name}", number))] = len, [(f"part-{name}", *p) for p in members]
        graph |= {(name, *place): (_after, done, (f"part-{name}", *place)) for place in members}
    return dask.array.Array(graph, name, tuple(map(tuple, sizes)), meta=np.empty((0, 0), dtype))


def _after(group: object, result: Array) -> Array:
    return result


def _as_dask(cube: Cube, sizes: Sequence[Sequence[int]]) -> Any:
    import dask.array

    if cube.is_dask:
        return cube[:, :, :]
    options = {"asarray": False, "fancy": False, "meta": np.empty((0, 0, 0), cube.dtype)}
    return dask.array.from_array(cube, (-1, *sizes), name=False, **options)


def _add_chunks(
    graph: dict[Hashable, Any], prefix: str, array: Any, window: Window
) -> dict[Hashable, _Chunk]:
    """Add a copy of the tasks that compute a window of an array, and return its chunks by key."""
    import dask.core

    (part,) = dask.optimize(array[(slice(None), *window.slices)])
    tasks = dict(part.__dask_graph__())
    needs = {
        key: [*(getattr(task, "dependencies", None) or dask.core.get_dependencies(tasks, key))]
        for key, task in tasks.items()
    }
    # Data that is there already keeps its key. `optimize` leaves out what a cluster holds.
    copied = [
        key
        for key, task in tasks.items()
        if key not in needs[key] and (needs[key] or dask.core.istask(task))
    ]
    chunk_keys = dask.core.flatten(part.__dask_keys__())
    for key in {*chunk_keys}.union(*needs.values()) - tasks.keys():
        tasks[key], needs[key] = array.__dask_graph__()[key], []
    keys: dict[Hashable, Hashable] = {key: key for key in tasks}
    keys |= {key: (f"read-{prefix}-{part.name}", number) for number, key in enumerate(copied)}
    for key, task in tasks.items():
        renamed = partial(_run_as, key, task, needs[key]), *(keys[other] for other in needs[key])
        graph[keys[key]] = task if keys[key] == key else renamed
    starts = (0, window.top, window.left)
    spans = (
        enumerate(pairwise(accumulate(sizes, initial=start)))
        for sizes, start in zip(part.chunks, starts, strict=True)
    )
    return {
        keys[part.name, b, r, c]: _Chunk(slice(*bands), Window(top, left, bottom, right))
        for (b, bands), (r, (top, bottom)), (c, (left, right)) in product(*spans)
    }


def _run_as(key: Hashable, task: Any, needs: Sequence[Hashable], *values: Any) -> Any:
    """Run a task that knows itself and what it needs by their earlier keys."""
    import dask.core

    return dask.core.get({key: task}, [key], dict(zip(needs, values, strict=True)))[0]


def _run(
    compute: Compute,
    area: Window,
    covered: Window,
    places: Sequence[Sequence[_Chunk]],
    *chunks: Array,
) -> Array:
    given, arrays = iter(chunks), []
    for of_cube in places:
        parts = [next(given) for _ in of_cube]
        new: Any = np.ma.masked_all if any(map(np.ma.is_masked, parts)) else np.empty
        arrays.append(new((of_cube[-1].bands.stop, *covered.shape), parts[0].dtype))
        for (bands, window), part in zip(of_cube, parts, strict=True):
            shared = window & covered
            arrays[-1][(bands, *shared.relative_to(covered).slices)] = shared.within(part, window)
    return compute(area, arrays)
