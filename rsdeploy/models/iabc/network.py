"""The IABC model: its two branches and their mixing (equations 11 to 15)."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rsdeploy.models.base import Model
from rsdeploy.models.components import fit_components
from rsdeploy.models.iabc.attributes import add_attributes
from rsdeploy.models.iabc.fusion import fit_anchors, fit_fusion
from rsdeploy.models.iabc.presets import PRESETS, Architecture
from rsdeploy_export.layers.anchors import AnchorGraph
from rsdeploy_export.layers.base import Chain, Layer, crop
from rsdeploy_export.layers.binary import ConvBlock, Precision
from rsdeploy_export.layers.folded import FloatConv, MaxPool
from rsdeploy_export.layers.projection import Projection
from rsdeploy_export.staged import StagedModel
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import Sensor

_GRAPH_SAMPLE = 2000


class MixedHeads(Layer):
    """A class head on each branch, and their sum with two learned weights."""

    def __init__(self, widths: Sequence[int], classes: int, dropout: float) -> None:
        super().__init__(classes)
        self.cnn, self.gcn = (nn.Conv2d(width, classes, 1) for width in widths)
        self.mix = nn.Parameter(torch.full((2,), 0.5))
        self.dropout = nn.Dropout(dropout)

    def forward(self, cnn: Tensor, gcn: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cnn, gcn = self.cnn(self.dropout(cnn)), self.gcn(self.dropout(gcn))
        return self.mix[0] * cnn + self.mix[1] * gcn, cnn, gcn

    def fold(self) -> Layer:
        assert self.cnn.bias is not None
        assert self.gcn.bias is not None
        weights = torch.cat([self.mix[0] * self.cnn.weight, self.mix[1] * self.gcn.weight], dim=1)
        return FloatConv(weights, self.mix[0] * self.cnn.bias + self.mix[1] * self.gcn.bias)


class Iabc(Model):
    """Each branch has a float first layer, its stem; the layers after it take the precision."""

    presets = PRESETS

    def __init__(
        self,
        architecture: Mapping[str, Any],
        sensors: Mapping[str, Sensor],
        classes: int,
        precision: Precision,
    ) -> None:
        super().__init__(architecture, sensors, classes, precision)
        self.sizes = sizes = Architecture(**architecture)
        self._projections = {
            name: Projection(sensor.bands, min(sensor.bands, sizes.components[name]))
            for name, sensor in sensors.items()
        }
        self.projections = nn.ModuleDict(self._projections)
        attributes = add_attributes(StagedModel(), self._projections, sizes).values()
        self.feature_names = [stage.name for stages in attributes for stage in stages]
        ends = [0, *accumulate(sum(stage.channels for stage in stages) for stages in attributes)]
        # Equation 6 has a graph for the first sensor's spectra, and one for each one's attributes.
        spectra = slice(next(iter(self._projections.values())).channels)
        self._groups = [spectra, *(slice(*pair) for pair in pairwise(ends))]

        features, fused = ends[-1], min(sizes.fused, ends[-1])
        self.fusion = FloatConv(torch.zeros(fused, features, 1, 1), torch.zeros(fused))
        self.graph = AnchorGraph(fused, sizes.anchors, sizes.links)
        self.cnn_stem, self.cnn = _branch(features, sizes.cnn, precision)
        self.gcn_stem, self.gcn = _branch(fused, [[width, 1, 1] for width in sizes.gcn], precision)
        self.heads = MixedHeads((self.cnn.channels, self.gcn.channels), classes, sizes.dropout)
        self.reach = self.cnn_stem.reach + self.cnn.reach

    def fit_projection(self, sensor: str, windows: list[Array]) -> None:
        projection = self._projections[sensor]
        fit_components(projection, windows, is_radar=sensor == "sar", by_noise=self.sizes.by_noise)

    def fit_frozen(self, features: Array, random: np.random.Generator) -> None:
        sample = random.permutation(features)[:_GRAPH_SAMPLE].astype(np.float64)
        weights, bias = fit_fusion(sample, self._groups, self.fusion.channels)
        self.fusion.weights[..., 0, 0] = torch.from_numpy(weights)
        self.fusion.bias[:] = torch.from_numpy(bias)
        graph = fit_anchors(features @ weights.T + bias, self.sizes.anchors, random)
        self.graph.freeze(*map(torch.from_numpy, graph))

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        linked = self.graph(self.fusion(crop(features, self.reach)))
        scores: tuple[Tensor, ...] = self.heads(
            self.cnn(self.cnn_stem(features)), self.gcn(self.gcn_stem(linked))
        )
        return scores

    def staged(self) -> StagedModel:
        model = StagedModel()
        add_attributes(model, self._projections, self.sizes)
        model.add_layer("fusion", self.fusion, self.feature_names)
        model.add_layer("graph", self.graph, ["fusion"])
        model.add_layer("gcn.stem", self.gcn_stem, ["graph"])
        model.add_layer("gcn", self.gcn, ["gcn.stem"])
        model.add_layer("cnn.stem", self.cnn_stem, self.feature_names)
        model.add_layer("cnn", self.cnn, ["cnn.stem"])
        model.add_layer("head", self.heads, ["cnn", "gcn"])
        return model


def _branch(
    inputs: int, shapes: Sequence[Sequence[int]], precision: Precision
) -> tuple[Layer, Chain]:
    layers: list[Layer] = []
    for shape in shapes:
        if shape:
            outputs, size, dilation = shape
            layers.append(ConvBlock(inputs, outputs, precision, size, dilation, first=not layers))
            inputs = outputs
        else:
            layers.append(MaxPool(inputs, reach=1, signs=precision.binary_activations))
    return layers[0], Chain(*layers[1:])
