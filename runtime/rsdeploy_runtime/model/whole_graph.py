"""The inputs and outputs of `model.onnx`, and the tiles that a GPU runs it on."""

import math

from rsdeploy_runtime.core import Shape, Window, round_up
from rsdeploy_runtime.model.manifest import Manifest, Stage
from rsdeploy_runtime.model.stage_graph import StageGraph
from rsdeploy_runtime.model.superpixel_stages import storable_stages

MODEL_GRAPH = "model.onnx"
OPERATOR_GRAPH = "operators/model.onnx"
"""The same graph with further inputs, for a scene's precomputed superpixels and graphs."""

LABELS, PROBABILITIES = "labels", "probabilities"
USE_STORED = "stored.use"
"""The input that is 1 if the stored operators are to be used, and 0 if they are to be computed."""

_CELLS_IN_TILE = ((4, 4), (3, 3), (2, 3), (2, 2), (1, 3), (1, 2), (1, 1))  # Down and across.
# Several tiles of raw bands are held at once, and must fit the default memory budget.
_MOST_TILE_BYTES = 50_000_000

TensorShapes = dict[str, tuple[int, ...]]


def stored_input(stage: Stage) -> str:
    """Name the input that can stand in for a stage."""
    return f"{stage.name}.stored"


class WholeGraph:
    """The geometry of a bundle's whole graph.

    Attributes:
        step: A piece of a scene must start on a multiple of this, to get the scene's superpixels.
        reach: The context that such a piece needs on each side; a multiple of `step`.
        storable: The stages that can be precomputed.
        file: The graph that GPUs run.
        tile: What they run it on: whole cells, and always the same, as rounding follows the shape.
    """

    def __init__(self, manifest: Manifest) -> None:
        self._manifest, self.graph = manifest, StageGraph(manifest.stages)
        self.step = math.lcm(*(stage.step for stage in manifest.stages))
        self.reach = round_up(self.graph.margin, self.step)
        self.storable = storable_stages(manifest.stages)
        self.file = OPERATOR_GRAPH if manifest.operators else MODEL_GRAPH
        pixel_bytes = 4 * sum(sensor.bands for sensor in manifest.sensors.values())
        for down, across in _CELLS_IN_TILE:
            self.tile: Shape = down * manifest.cell[0], across * manifest.cell[1]
            self.padded = Window.at(0, 0, self.tile).grown(self.reach).shape
            if pixel_bytes * math.prod(self.padded) <= _MOST_TILE_BYTES:
                break

    def inputs(self, shape: Shape) -> TensorShapes:
        """Return the shapes that `file` takes, for so many rows and columns."""
        shapes: TensorShapes = {n: (1, s.bands, *shape) for n, s in self._manifest.sensors.items()}
        if self.file == OPERATOR_GRAPH:
            for stage in self.storable:
                margin = self.graph.margins[stage.name]
                sides = (stage.extent(round_up(side, self.step) + 2 * margin) for side in shape)
                shapes[stored_input(stage)] = (1, stage.channels, *sides)
            shapes[USE_STORED] = (1,)
        return shapes

    def outputs(self, shape: Shape) -> TensorShapes:
        """Return the shapes that `file` gives. `LABELS` is int32, and all else float32."""
        return {LABELS: (1, *shape), PROBABILITIES: (1, len(self._manifest.classes), *shape)}
