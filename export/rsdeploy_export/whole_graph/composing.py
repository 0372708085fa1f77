"""Joins a bundle's stages, from raw bands to classes."""

import json
from collections.abc import Mapping

import numpy as np
import onnx
from onnx import TensorProto, helper

from rsdeploy_export.graph_builder import OPSET, GraphBuilder, opset_of, shape_of, value_info
from rsdeploy_export.whole_graph.superpixels import add_operator, first_least
from rsdeploy_runtime.backends import LARGEST_COMPONENT
from rsdeploy_runtime.core import class_numbers, nanometres
from rsdeploy_runtime.model import (
    FAMILIARITY,
    LABELS,
    PROBABILITIES,
    USE_STORED,
    VALID,
    Bundle,
    Stage,
    WholeGraph,
    mask_name,
    open_session,
    stored_input,
)

_SIZE = ("rows", "columns")


class Composer:
    """Joins the stages' graphs as they are, and so needs to know no layer."""

    def __init__(self, bundle: Bundle) -> None:
        self._manifest, self._whole = bundle.manifest, WholeGraph(bundle.manifest)
        self._graphs = {
            stage.name: onnx.load_from_string(bundle.files[stage.graph])
            for stage in bundle.manifest.stages
            if stage.operator == "onnx"
        }
        self._opset = max(OPSET, *map(opset_of, self._graphs.values()))
        self._any_size = {
            name for name, graph in self._graphs.items() if self._takes_any_size(name, graph)
        }

    def compose(self, takes_operators: bool = False) -> onnx.ModelProto:
        """Make the whole model. With `takes_operators`, superpixels can be fed to it."""
        add, graph, sensors = GraphBuilder(self._opset), self._whole.graph, self._manifest.sensors
        inputs = [value_info(name, [1, sensor.bands, *_SIZE]) for name, sensor in sensors.items()]
        sizes = add.sizes(inputs[0].name)
        lines = [self._mirrored(add, size) for size in sizes]
        tensors = {}
        for sensor, stage in graph.projections.items():
            add.scope = stage.name
            for name, image in zip(
                (stage.name, mask_name(sensor)), self._project(add, sensor, stage), strict=True
            ):
                image = add("Gather", add("Gather", image, lines[0], axis=2), lines[1], axis=3)
                tensors[name] = image, graph.margin
        valid = add("Min", *(tensors[mask_name(sensor)][0] for sensor in sensors))
        tensors[VALID] = valid, graph.margin
        stored = self._whole.storable if takes_operators else []
        for stage in graph.stages:
            add.scope = stage.name
            if stage in stored:
                inputs.append(value_info(stored_input(stage), [1, stage.channels, None, None]))
            make = self._stored_or_computed if stage in stored else self._stage
            tensors[stage.name] = make(add, stage, tensors), graph.margins[stage.name]
        if stored:
            inputs.append(value_info(USE_STORED, [1]))
        add.scope = "decide"
        scores, familiarity = (
            add("Slice", add.crop(*tensor), [0, 0], add("Concat", *sizes, axis=0), [2, 3])
            for tensor in (tensors[graph.stages[-1].name], tensors.get(FAMILIARITY, tensors[VALID]))
        )
        model = add.model("model", inputs, self._decide(add, scores, familiarity))
        helper.set_model_props(model, self._metadata())
        return model

    def _mirrored(self, add: GraphBuilder, size: str) -> str:
        """Return the scene's line for each line that the stages take, as in `mirror_outside`."""
        margin, step = self._whole.graph.margin, self._whole.step
        rounded = add("Mul", add("Div", add("Add", size, [step - 1]), [step]), [step])
        places = add("Sub", add.count_to(add("Add", rounded, [2 * margin])), [margin])
        places = add("Abs", add("Min", places, add("Add", size, [margin - 1])))
        period = add("Max", add("Sub", add("Add", size, size), [2]), [1])
        folded = add.remainder(places, period)
        return add("Min", folded, add("Sub", period, folded))

    def _project(self, add: GraphBuilder, sensor: str, stage: Stage) -> tuple[str, str]:
        """Return the components, 0 where there is no data, and the mask."""

        def all_below(image: str, limit: float) -> str:
            is_below = add("Less", add("Abs", image), limit)  # NaN is below no limit.
            return add("ReduceMin", add.floats(is_below), [1])

        def masked(image: str, mask: str) -> str:
            return add("Where", add("Greater", mask, 0.0), image, 0.0)

        used = self._manifest.sensors[sensor].used
        bands = sensor if used is None else add("Gather", sensor, used, axis=1)
        mask = all_below(bands, float(np.finfo(np.float32).max))
        components = self._inline(add, stage, [masked(bands, mask)])
        mask = add("Min", mask, all_below(components, LARGEST_COMPONENT))
        return masked(components, mask), mask

    def _stage(
        self, add: GraphBuilder, stage: Stage, tensors: Mapping[str, tuple[str, int]]
    ) -> str:
        graph, inputs = self._whole.graph, []
        for name in stage.inputs:
            image, margin = tensors[name]
            extra = (margin - graph.input_margin(stage)) // graph.spacing(name)
            inputs.append(add.crop(image, extra))
        if stage.operator == "onnx":
            return self._inline(add, stage, inputs)
        channels = {other.name: other.channels for other in self._manifest.stages}
        return add_operator(add, stage, inputs, sum(channels.get(n, 1) for n in stage.inputs))

    def _stored_or_computed(
        self, add: GraphBuilder, stage: Stage, tensors: Mapping[str, tuple[str, int]]
    ) -> str:
        # TensorRT must see that both branches give one shape.
        shape = add("Shape", stored_input(stage))

        def branch(inner: GraphBuilder, value: str) -> onnx.GraphProto:
            output = value_info(inner("Reshape", value, shape), [1, stage.channels, None, None])
            return helper.make_graph(inner.nodes, add.new_name("branch"), [], [output])

        computing = add.subgraph()
        return add(
            "If",
            add("Greater", add("Squeeze", USE_STORED, [0]), 0.0),
            then_branch=branch(add.subgraph(), stored_input(stage)),
            else_branch=branch(computing, self._stage(computing, stage, tensors)),
        )

    def _inline(self, add: GraphBuilder, stage: Stage, inputs: list[str]) -> str:
        model = self._graphs[stage.name]

        def body(inner: GraphBuilder, images: list[str]) -> str:
            return inner.inline(model, dict(zip(stage.inputs, images, strict=True)))

        if stage.name in self._any_size:
            return body(add, inputs)
        _, _, rows, columns = shape_of(model.graph.input[0])
        _, channels, *given = shape_of(model.graph.output[0])
        return add.in_windows(body, inputs, (rows, columns), (channels, given[0], given[1]))

    def _decide(
        self, add: GraphBuilder, scores: str, familiarity: str
    ) -> dict[str, onnx.ValueInfoProto]:
        numbers = class_numbers(self._manifest.classes).astype(np.int32)
        count = len(numbers) - 1
        indices = np.arange(count, dtype=np.float32).reshape(1, -1, 1, 1)
        has_class = add("Greater", familiarity, 0.0)
        best = add(
            "Where", has_class, first_least(add, add("Neg", scores), indices, 1), float(count)
        )
        best = add("Cast", add("Squeeze", best, [1]), to=TensorProto.INT32)
        shares = add("Softmax", add("Div", scores, float(self._manifest.temperature)), axis=1)
        # Unseen pixels keep their low probabilities, so that a caller can still classify them.
        weight = add("Abs", familiarity)
        probabilities = add("Where", add("Greater", weight, 0.0), add("Mul", shares, weight), 0.0)
        return {
            add("Gather", numbers, best): value_info(LABELS, [1, *_SIZE], TensorProto.INT32),
            probabilities: value_info(PROBABILITIES, [1, count, *_SIZE]),
        }

    def _takes_any_size(self, name: str, model: onnx.ModelProto) -> bool:
        """Tell whether a graph that was exported for one size also works on a larger one.

        Most do. Exporting the others again for any size would take PyTorch up to ten seconds each.
        """
        add, graph = GraphBuilder(opset_of(model)), self._whole.graph

        def grown(value: onnx.ValueInfoProto, tensor: str) -> list[int]:
            scale = graph.makers[tensor].scale if tensor in graph.makers else 1
            return list(map(int, np.array([0, 0, 32, 64]) // scale + shape_of(value)))

        inputs = [value_info(value.name, grown(value, value.name)) for value in model.graph.input]
        output = add.inline(model, {value.name: value.name for value in inputs})
        larger = add.model("trial", inputs, {output: value_info("/output", [None] * 4)})
        try:
            (inferred,) = open_session(larger.SerializeToString()).get_outputs()
        except Exception:  # ONNX Runtime's errors share no other base.
            return False
        return bool(inferred.shape == grown(model.graph.output[0], name))

    def _metadata(self) -> dict[str, str]:
        manifest = self._manifest
        wavelengths = {name: nanometres(sensor) for name, sensor in manifest.sensors.items()}
        values = {
            "classes": [vars(entry) for entry in manifest.classes],
            "nodata": int(class_numbers(manifest.classes)[-1]),
            "wavelengths": {n: nm.tolist() for n, nm in wavelengths.items() if nm is not None},
            "used_bands": {name: sensor.used_bands for name, sensor in manifest.sensors.items()},
            "sensor_sets": manifest.sensor_sets or [[*manifest.sensors]],
            "reach": self._whole.reach,
            "step": self._whole.step,
        }
        return {key: json.dumps(value) for key, value in values.items()}
