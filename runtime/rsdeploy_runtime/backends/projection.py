"""Runs a sensor's first stage on raw pixels."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rsdeploy_runtime.backends.program import Bind
from rsdeploy_runtime.core import Array, Samples, Sensor, Shape, Window, aligned_empty
from rsdeploy_runtime.model import Stage, StageGraph

Projector = Callable[[Samples, Array], None]
"""Fills (components + 1, pixels): the components, 0 where there is no data, and then the mask."""

PROJECTION_CHUNK = (64, 64)
"""The fixed shape of a projection's graph. It looks at one pixel at a time, so any pixels fit."""

# No measurement lies this many deviations out, and later squares of it would overflow.
LARGEST_COMPONENT = 1e12


def chunked_projector(stage: Stage, bind: Bind, bands: int) -> Projector:
    """Make a projector that feeds a stage's graph with chunks of its fixed shape."""
    size = PROJECTION_CHUNK[0] * PROJECTION_CHUNK[1]
    chunk = aligned_empty((bands, size))
    output = aligned_empty((stage.channels, *PROJECTION_CHUNK))
    run = bind(stage, [chunk.reshape(bands, *PROJECTION_CHUNK)], output, aligned_empty)

    def project(samples: Samples, out: Array) -> None:
        for start in range(0, out.shape[1], size):
            values = samples.take(slice(start, start + size)).values()
            count, valid = values.shape[1], ~np.isnan(values).any(axis=0)
            chunk[:, :count], chunk[:, count:] = values, 0
            chunk[:, np.flatnonzero(~valid)] = 0
            run()
            components = output.reshape(-1, size)[:, :count]
            valid &= (np.abs(components) < LARGEST_COMPONENT).all(axis=0)
            out[:-1, start : start + count] = np.where(valid, components, 0)
            out[-1, start : start + count] = valid

    return project


def stage_input_shapes(
    stages: Sequence[Stage], sensors: Mapping[str, Sensor], cell: Shape
) -> dict[str, dict[str, tuple[int, int, int]]]:
    """Return the (channels, rows, columns) of each input that each stage's graph is made for."""
    graph = StageGraph(stages)
    shapes = {
        stage.name: {sensor: (len(sensors[sensor].used_bands), *PROJECTION_CHUNK)}
        for sensor, stage in graph.projections.items()
    }
    for stage in graph.stages:
        window = Window.at(0, 0, cell).grown(graph.input_margin(stage))
        shapes[stage.name] = {name: graph.shape(name, window.shape) for name in stage.inputs}
    return shapes
