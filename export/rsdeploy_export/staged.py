"""A model as a list of stages, and running it in PyTorch."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from rsdeploy_export.layers import Layer
from rsdeploy_runtime.backends import Allocate, Call, Program, chunked_projector
from rsdeploy_runtime.core import (
    Array,
    Buffer,
    InputError,
    Scene,
    Window,
    load_kernels,
    mirror_outside,
)
from rsdeploy_runtime.model import FAMILIARITY, LABELS, PROBABILITIES, VALID, Stage, StageGraph

_NARROWEST = 16  # What the kernels accept.


class StagedModel:
    """Stages in order, with the layer behind each one that is not a runtime operator.

    Attributes:
        cell: The rows and columns that a bundle runs them on; multiples of 16 and of every step.
        fixed: The stages that compute fixed features, as opposed to learned ones.
    """

    def __init__(self) -> None:
        self.cell = (128, 128)
        self.stages: list[Stage] = []
        self.layers: dict[str, Layer] = {}
        self.fixed: set[str] = set()

    def add_layer(
        self, name: str, layer: Layer, inputs: Sequence[Stage | str], *, fixed: bool = False
    ) -> Stage:
        """Add a layer on stages and masks. Its reach counts their pixels, or a grid's nodes."""
        first = inputs[0] if isinstance(inputs[0], Stage) else Stage(inputs[0], "onnx", [], 1)
        names = [source.name if isinstance(source, Stage) else source for source in inputs]
        scale = layer.pixel_side or first.scale
        reach, step = layer.reach * first.spacing, layer.step * max(first.spacing, scale)
        shape = layer.channels, reach, step, first.stride, layer.signs
        self.stages.append(Stage(name, "onnx", names, *shape, scale=scale))
        self.layers[name] = layer
        if fixed:
            self.fixed.add(name)
        return self.stages[-1]

    def add_projection(self, name: str, layer: Layer, sensor: str, *, fixed: bool = False) -> Stage:
        """Add a sensor's first layer, which takes its raw bands one pixel at a time."""
        self.stages[-1] = replace(self.add_layer(name, layer, [sensor], fixed=fixed), sensor=sensor)
        return self.stages[-1]

    def drop_unused(self) -> None:
        """Drop the stages that no output depends on."""
        used = {stage.name for stage in StageGraph(self.stages).stages}
        self.stages = [stage for stage in self.stages if stage.sensor or stage.name in used]
        self.layers = {s.name: self.layers[s.name] for s in self.stages if s.name in self.layers}

    def check_sensor_names(self) -> None:
        """Refuse a sensor that is named like a stage, as inputs are found by their names."""
        names = Counter([LABELS, PROBABILITIES, *(stage.name for stage in self.stages)])
        for sensor in filter(None, (stage.sensor for stage in self.stages)):
            if names[sensor] or any(n > 1 and s.startswith(f"{sensor}.") for s, n in names.items()):
                raise InputError(
                    f"`{sensor}` cannot name a sensor, as a part of this model has that name. "
                    "Choose another."
                )

    def add_operator(self, stage: Stage) -> Stage:
        learned = {s.name for s in self.stages if not s.sensor} - self.fixed
        if learned.isdisjoint(stage.inputs):
            self.fixed.add(stage.name)
        self.stages.append(stage)
        return stage

    def folded(self) -> "StagedModel":
        """Return the model as it is deployed, with the weights that it has now."""
        model = copy.copy(self)
        model.layers = {name: layer.fold() for name, layer in self.layers.items()}
        return model


class TorchRunner:
    """Runs a staged model on whole windows of any size, with PyTorch on the CPU."""

    def __init__(self, model: StagedModel, wanted: Mapping[str, int] | None = None) -> None:
        self.graph = StageGraph(model.stages, wanted)
        self.step = int(np.lcm.reduce([stage.step for stage in model.stages]))
        self.cell, self._scale = model.cell, max(stage.scale for stage in model.stages)
        self._layers = model.layers
        self._kernels = load_kernels()

    def cover(self, window: Window, shift: tuple[int, int] = (0, 0)) -> Window:
        """Return the least window around this one that stages can run on, on a shifted lattice."""
        top = window.top - (window.top - shift[0]) % self.step
        left = window.left - (window.left - shift[1]) % self.step
        right = max(window.right, left + _NARROWEST * self._scale)
        bottom = window.bottom + (top - window.bottom) % self.step
        return Window(top, left, bottom, right + (left - right) % self.step)

    def project(self, scene: Scene, window: Window) -> dict[str, Array]:
        """Return each sensor's components and mask, over a window and its mirrored margin."""
        window, projected = window.grown(self.graph.margin), {}
        inside = window & scene.grid.window
        for sensor, source in scene.sources.items():
            stage = self.graph.projections[sensor]
            flat = np.empty((stage.channels + 1, inside.area), np.float32)
            project = chunked_projector(stage, self._bind, source.sensor.bands)
            project(source.read(inside, Buffer()), flat)
            planes = projected[sensor] = np.zeros((len(flat), *window.shape), np.float32)
            inside.within(planes, window)[...] = flat.reshape(-1, *inside.shape)
            mirror_outside(planes, window, scene.grid.window, self.graph.margin)
        for missing in self.graph.projections.keys() - projected.keys():
            shape = self.graph.projections[missing].channels + 1, *window.shape
            projected[missing] = np.zeros(shape, np.float32)
        return projected

    def run(self, projected: Mapping[str, Array]) -> dict[str, Array]:
        return Program(self.graph, self._kernels, self._bind, projected).run()

    def outputs(self, scene: Scene, window: Window) -> tuple[Array, Array]:
        """Return class scores as (classes, rows, columns), and each pixel's familiarity."""
        last = self.graph.stages[-1]
        scores = np.empty((last.channels, *window.shape), np.float32)
        familiarity = np.empty(window.shape, np.float32)
        for part in window.split(self.cell):
            covered = self.cover(part)
            tensors = self.run(self.project(scene, covered))
            results = tensors[last.name], tensors.get(FAMILIARITY, tensors[VALID])[0]
            for whole, tensor in zip((scores, familiarity), results, strict=True):
                part.within(whole, window)[...] = part.within(tensor, covered)
        return scores, familiarity

    def classify(self, scene: Scene, window: Window) -> Array:
        """Return the index of each pixel's class, or -1 for no data and for unseen ground."""
        scores, familiarity = self.outputs(scene, window)
        return np.where(familiarity > 0, scores.argmax(axis=0), -1)

    def _bind(self, stage: Stage, inputs: Sequence[Array], output: Array, _: Allocate) -> Call:
        layer = self._layers[stage.name]

        @torch.no_grad()
        def run() -> None:
            output[...] = layer(*(torch.from_numpy(tensor)[None] for tensor in inputs))[0].numpy()

        return run
