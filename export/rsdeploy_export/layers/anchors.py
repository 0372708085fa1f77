"""Graph propagation that does not depend on what else is in the batch."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer

# A pixel has degree 2: its self-loop, and links whose weights add up to 1.
_SELF_WEIGHT = 0.5
_LEAST_TOTAL = 1e-3


class AnchorGraph(Layer):
    """Mixes each pixel with its nearest anchors, whose own graph is frozen.

    A link's weight is how much nearer its anchor is than the first one left out. It so fades to 0
    before another anchor takes its place, and rounding cannot make the output jump.
    """

    def __init__(self, channels: int, anchors: int, links: int) -> None:
        super().__init__(channels)
        self.links = links
        self.keys = nn.Buffer(torch.zeros(anchors, channels, 1, 1))
        self.bias = nn.Buffer(torch.zeros(anchors))
        self.messages = nn.Buffer(torch.zeros(channels, anchors, 1, 1))

    def freeze(self, anchors: Tensor, adjacency: Tensor) -> None:
        """Set the anchors (count, channels) and their graph, which has no self-loops yet."""
        looped = adjacency + torch.eye(len(anchors))
        root_degree = looped.sum(dim=1).sqrt()
        propagated = (looped / root_degree / root_degree[:, None]) @ anchors
        self.messages[..., 0, 0] = propagated.T * _SELF_WEIGHT**0.5 / root_degree
        # The score is minus the squared distance, but for a term that all anchors share.
        self.keys[..., 0, 0] = 2 * anchors
        self.bias[:] = -anchors.square().sum(dim=1)

    def forward(self, values: Tensor) -> Tensor:
        scores = functional.conv2d(values, self.keys, self.bias)
        left_out = scores.topk(self.links + 1, dim=1).values[:, self.links :]
        weights = functional.relu(scores - left_out)
        total = weights.sum(dim=1, keepdim=True) + _LEAST_TOTAL
        return values * _SELF_WEIGHT + functional.conv2d(weights, self.messages) / total

    def kernel(self) -> Kernel:
        keys, messages = self.keys.flatten(1), self.messages.flatten(1)
        arrays = {"keys": keys, "bias": self.bias, "messages": messages}
        settings = {"links": self.links, "count": len(self.bias), "self_weight": _SELF_WEIGHT}
        return Kernel("link_anchors", arrays, settings)
