"""A small graph for each pixel, whose nodes, attention and weights all follow its surroundings."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer


class SalientGraph(Layer):
    """The heterogeneous graph encoder of THSGR, with its sums over a patch as window sums.

    The first input holds features, and then a mask's logit for each node; the second, validity.
    A node is the masked sum of the features over the window. The output is the nodes after
    attention, (features, nodes) flattened, and with `relations` their graph convolution too.
    """

    def __init__(self, features: int, nodes: int, radius: int, relations: bool) -> None:
        super().__init__(features * nodes * (1 + relations), radius)
        self.features, self.nodes = features, nodes
        self.reweigh = nn.Linear(features, features) if relations else None

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        side, size = 2 * self.reach + 1, self.features * self.nodes
        planes = values.permute(0, 2, 3, 1)
        valid = valid.permute(0, 2, 3, 1)
        masks = torch.sigmoid(planes[..., self.features :]) * valid
        masked = (planes[..., : self.features, None] * masks[..., None, :]).flatten(3)
        means = torch.cat([masked, valid], dim=3).permute(0, 3, 1, 2)
        for shape in ((1, side), (side, 1)):
            means = functional.avg_pool2d(means, shape, stride=1)
        means = means.permute(0, 2, 3, 1)
        # The sum over the root of the window's area, with invalid pixels left out.
        table = means[..., :size] * side / means[..., size:].clamp(min=side**-2)
        table = table.reshape(-1, self.features, self.nodes)
        parts = [torch.softmax(table @ table.transpose(1, 2), dim=2) @ table]
        if self.reweigh is not None:
            relations = torch.sigmoid(table.transpose(1, 2) @ table)
            weights = self.reweigh.weight @ parts[0] + self.reweigh.bias[:, None]
            parts.append((parts[0] * weights) @ relations)
        return torch.cat(parts, dim=1).reshape(*means.shape[:3], -1).permute(0, 3, 1, 2)

    def kernel(self) -> Kernel:
        arrays: dict[str, Tensor] = {}
        if self.reweigh is not None:
            arrays = {"weights": self.reweigh.weight, "bias": self.reweigh.bias}
        return Kernel("salient_graph", arrays, {"nodes": self.nodes})
