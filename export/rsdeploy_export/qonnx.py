"""The learned stages as QONNX, in which `BipolarQuant` marks every 1-bit tensor."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from onnx.compose import add_prefix_graph
from onnx.reference import ReferenceEvaluator

from rsdeploy_export.graph_builder import OPSET, as_model, shape_of, value_info
from rsdeploy_runtime.core import Array, Window
from rsdeploy_runtime.model import Bundle, Stage, StageGraph

_DOMAIN = "qonnx.custom_op.general"


def write_qonnx(bundle: Bundle, fixed: Collection[str]) -> list[str]:
    """Write `qonnx/network.onnx`, from a cell's fixed features to its class scores.

    A runtime operator between learned stages cuts the network into parts. Return their files.
    """
    graph = StageGraph(bundle.manifest.stages)
    depths = dict[str, int]()
    parts: defaultdict[int, list[Stage]] = defaultdict(list)
    for stage in (stage for stage in graph.stages if stage.name not in fixed):
        depths[stage.name] = max(depths.get(name, 0) for name in stage.inputs)
        if stage.operator == "onnx":
            parts[depths[stage.name]].append(stage)
        else:
            depths[stage.name] += 1
    (bundle.path / "qonnx").mkdir()
    suffixes = [f"-{n + 1}" for n in range(len(parts))] if len(parts) > 1 else [""]
    names = [f"qonnx/network{suffix}.onnx" for suffix in suffixes]
    for name, depth in zip(names, sorted(parts), strict=True):
        onnx.save(_Builder(bundle, graph).join(parts[depth]), bundle.path / name)
    return names


class _Builder:
    """Joins stages into one graph, and folds its constants, the unpacking of bits among them."""

    def __init__(self, bundle: Bundle, graph: StageGraph) -> None:
        self._bundle, self._graph = bundle, graph
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[str, Array] = {"one": np.array(1, np.float32)}
        self._from_bits: set[str] = set()
        self._shapes: dict[str, onnx.ValueInfoProto] = {}

    def join(self, stages: Sequence[Stage]) -> onnx.ModelProto:
        names = [stage.name for stage in stages]
        inputs = list(dict.fromkeys(n for stage in stages for n in stage.inputs if n not in names))
        elsewhere = {n for s in self._graph.stages if s.name not in names for n in s.inputs}
        outputs = [name for name in names if name in elsewhere or name in self._graph.wanted]
        for stage in stages:
            self._add_stage(stage, inputs)
        used = {name for node in self._nodes for name in node.input}
        made = {name for node in self._nodes for name in node.output} - set(outputs)
        constants = {name: value for name, value in self._constants.items() if name in used}
        self._shapes |= {name: self._whole(name) for name in names}
        stored = [numpy_helper.from_array(value, name) for name, value in constants.items()]
        taken, given = ([self._whole(name) for name in side] for side in (inputs, outputs))
        joined = helper.make_graph(self._nodes, "network", taken, given, stored)
        joined.value_info.extend(self._shapes[name] for name in sorted(made & self._shapes.keys()))
        joined.value_info.extend(value_info(t.name, t.dims, t.data_type) for t in stored)
        model = as_model(joined, OPSET)
        model.opset_import.append(helper.make_opsetid(_DOMAIN, 1))
        return onnx.shape_inference.infer_shapes(model)

    def _add_stage(self, stage: Stage, outside: Collection[str]) -> None:
        prefix = f"{stage.name}/"
        model = onnx.load_from_string(self._bundle.files[stage.graph])
        inner = add_prefix_graph(model.graph, prefix)
        self._shapes |= {value.name: value for value in (*inner.input, *inner.value_info)}
        for tensor in inner.initializer:
            self._constants[tensor.name] = numpy_helper.to_array(tensor)
            if tensor.data_type == TensorProto.UINT8:
                self._from_bits.add(tensor.name)
        renamed = {prefix + stage.name: stage.name}
        for name in stage.inputs:
            renamed[prefix + name] = self._cropped(name, stage, name in outside)
        comparisons = {}
        for node in inner.node:
            for names in (node.input, node.output):
                names[:] = [renamed.get(name, name) for name in names]
            if all(name in self._constants or not name for name in node.input):
                self._fold(node)
            elif node.op_type == "GreaterOrEqual":
                comparisons[node.output[0]] = node
            elif node.op_type == "Where" and node.input[0] in comparisons:
                self._add_sign(comparisons[node.input[0]], node.output[0])
            else:
                if node.op_type == "Conv" and node.input[1] in self._from_bits:
                    weights, output = node.input[1], f"{node.output[0]}/weights"
                    node.input[1] = self._quantised(weights, output, self._constants[weights].shape)
                self._nodes.append(node)

    def _cropped(self, name: str, stage: Stage, is_outside: bool) -> str:
        graph, target = self._graph, f"{stage.name}/{name}"
        extra = (graph.margins[name] - graph.input_margin(stage)) // graph.spacing(name)
        if is_outside and any(s.name == name and s.signs for s in graph.stages):
            name = self._quantised(name, f"{target}/signs", shape_of(self._whole(name)))
        if not extra:
            return name
        limits = {f"{target}/starts": [extra] * 2, f"{target}/ends": [-extra] * 2, "planes": [2, 3]}
        self._constants |= {key: np.array(value, np.int64) for key, value in limits.items()}
        self._add("Slice", [name, *limits], target)
        if any(s.name == name.split("/")[0] and s.signs for s in graph.stages):
            return self._quantised(target, f"{target}/cropped", shape_of(self._shapes[target]))
        return target

    def _fold(self, node: onnx.NodeProto) -> None:
        feeds = {name: self._constants[name] for name in node.input if name}
        values = ReferenceEvaluator(node, opsets={"": OPSET}).run(None, feeds)
        self._constants |= dict(zip(node.output, map(np.asarray, values), strict=True))
        if self._from_bits.intersection(node.input):
            self._from_bits.update(node.output)

    def _add_sign(self, comparison: onnx.NodeProto, output: str) -> None:
        values, threshold = comparison.input
        if self._constants[threshold].any():
            shape = shape_of(self._shapes[comparison.output[0]])
            self._shapes[f"{output}/excess"] = value_info(f"{output}/excess", shape)
            values = self._add("Sub", [values, threshold], f"{output}/excess")
        self._add("BipolarQuant", [values, "one"], output, _DOMAIN)

    def _quantised(self, name: str, output: str, shape: Sequence[int]) -> str:
        self._shapes[output] = value_info(output, shape)
        return self._add("BipolarQuant", [name, "one"], output, _DOMAIN)

    def _add(self, operator: str, inputs: list[str], output: str, domain: str = "") -> str:
        node = helper.make_node(operator, inputs, [output], f"{output}/{operator}", domain=domain)
        self._nodes.append(node)
        return output

    def _whole(self, name: str) -> onnx.ValueInfoProto:
        """Describe a tensor over a cell and all of its margin."""
        manifest = self._bundle.manifest
        sides = Window.at(0, 0, manifest.cell).grown(self._graph.margins[name]).shape
        return value_info(name, [1, *self._graph.shape(name, sides)])
