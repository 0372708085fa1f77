"""The IABC model: its two branches and their mixing (equations 11 to 15)."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, chain, pairwise

import numpy as np
import torch

from rsdeploy.models.base import Model
from rsdeploy.models.heads import MixedHeads
from rsdeploy.models.iabc.attributes import add_attributes
from rsdeploy.models.iabc.fusion import fit_anchors, fit_fusion
from rsdeploy.models.iabc.presets import PRESETS, Architecture
from rsdeploy_export.layers import (
    AnchorGraph,
    Chain,
    ConvBlock,
    FloatConv,
    Layer,
    MaxPool,
    RoundedConv,
)
from rsdeploy_runtime.core import Array
from rsdeploy_runtime.model import Stage

_GRAPH_SAMPLE = 1000


class Iabc(Model[Architecture]):
    """Each branch starts with a stem of 8 or 32 bits; the layers after it take the precision."""

    presets = PRESETS

    def _build(self, components: dict[str, Stage], classes: int) -> Stage:
        sizes, stages = self.sizes, self.stages
        self._attributes = list(add_attributes(stages, components, self._masks, sizes).values())
        features = list(chain(*self._attributes))
        branches = []
        if sizes.gcn:
            count = sum(stage.channels for stage in features)
            fused = min(sizes.fused_channels or count, count)
            kind = RoundedConv if self.precision.integers else FloatConv
            fusion = kind(torch.zeros(fused, count, 1, 1), torch.zeros(fused))
            graph = AnchorGraph(fused, sizes.anchors, sizes.anchor_links)
            fusion_stage = stages.add_layer("fusion", fusion, features)
            linked = stages.add_layer("graph", graph, [fusion_stage])
            inputs = [linked, *(components.values() if sizes.own_spectrum else [])]
            branches.append(self._add_branch("gcn", inputs, [[w, 1, 1] for w in sizes.gcn]))
        if sizes.cnn:
            branches.insert(0, self._add_branch("cnn", features, sizes.cnn))
            if sizes.stem_head:
                branches += [stage for stage in stages.stages if stage.name == "cnn.stem"]
        widths = {stage.name.replace(".", "_"): stage.channels for stage in branches}
        head = MixedHeads(widths, classes, sizes.dropout, self.precision.integers)
        stages.add_layer("head", head, branches)
        return branches[0]

    def fit_frozen(self, sample: Mapping[str, Array], random: np.random.Generator) -> None:
        fusion, graph = (self.stages.layers.get(name) for name in ("fusion", "graph"))
        if not isinstance(fusion, FloatConv) or not isinstance(graph, AnchorGraph):
            return
        features = np.hstack([sample[stage.name] for stage in chain(*self._attributes)])
        some = random.permutation(features)[:_GRAPH_SAMPLE].astype(np.float64)
        ends = [0, *accumulate(sum(s.channels for s in stages) for stages in self._attributes)]
        # Equation 6 has a graph for the first sensor's spectra, and one for each one's attributes.
        groups = [slice(self._attributes[0][0].channels), *(slice(*p) for p in pairwise(ends))]
        weights, bias = fit_fusion(some, groups, self.sizes.fused_channels and fusion.channels)
        fusion.weights[..., 0, 0] = torch.from_numpy(weights)
        fusion.bias[:] = torch.from_numpy(bias)
        anchors = fit_anchors(features @ weights.T + bias, self.sizes.anchors, random)
        graph.freeze(*map(torch.from_numpy, anchors))

    def _add_branch(self, name: str, inputs: list[Stage], shapes: Sequence[Sequence[int]]) -> Stage:
        layers: list[Layer] = []
        width = sum(stage.channels for stage in inputs)
        for shape in shapes:
            if shape:
                layers.append(
                    ConvBlock(width, shape[0], self.precision, shape[1], shape[2], first=not layers)
                )
                width = shape[0]
            else:
                layers.append(MaxPool(width, reach=1, signs=self.precision.binary_activations))
        stem = self.stages.add_layer(f"{name}.stem", layers[0], inputs)
        return self.stages.add_layer(name, Chain(*layers[1:]), [stem])
