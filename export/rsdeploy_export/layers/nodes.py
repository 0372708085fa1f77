"""Graph nodes: attention between them, and the runtime's node operators with gradients."""

import torch
from torch import Tensor
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer, crop
from rsdeploy_export.layers.binary import soft_sign
from rsdeploy_export.layers.folded import sign
from rsdeploy_runtime.model import LINK_SIDE


class GraphAttention(Layer):
    """Long- and short-range attention graph convolution, and then a ReLU or a sign.

    Two nodes attend to each other by the sigmoid of their keys' product. The long range takes
    every node within `radius`, and the short range those that touch.

    The first input holds keys, long-range values and short-range values; the second, adjacency.
    """

    def __init__(
        self, keys: int, long_range: int, short_range: int, radius: int, signs: bool
    ) -> None:
        super().__init__(long_range + short_range, radius, signs)
        self.keys, self.long_range = keys, long_range

    def forward(self, values: Tensor, adjacency: Tensor) -> Tensor:
        self_link = LINK_SIDE**2 // 2
        occupied = adjacency[:, self_link : self_link + 1]
        scale = adjacency.sum(dim=1, keepdim=True).clamp(min=1).rsqrt()
        keys, values = values[:, : self.keys], values[:, self.keys :]
        far, near = self.reach, LINK_SIDE // 2
        centre = _rows(crop(values, far))

        def attention(radius: int) -> Tensor:
            others = _windows(crop(keys, far - radius), radius)
            return torch.sigmoid(_rows(crop(keys, far)) @ others.transpose(1, 2))

        parts = []
        if self.long_range:
            centre_values = centre[..., : self.long_range]
            weights = attention(far) * _windows(occupied, far).transpose(1, 2)
            total = weights @ _windows(values[:, : self.long_range], far) + centre_values
            parts.append(total / (weights.sum(dim=2, keepdim=True) + 1) + centre_values)
        if self.long_range < self.channels:
            centre_values = centre[..., self.long_range :]
            centre_scale = _rows(crop(scale, far))
            weights = attention(near) * _rows(crop(adjacency, far))
            weights = weights * _windows(crop(scale, far - near), near).transpose(1, 2)
            total = weights @ _windows(crop(values[:, self.long_range :], far - near), near)
            parts.append((total + centre_scale * centre_values) * centre_scale + centre_values)
        rows, columns = (size - 2 * far for size in values.shape[2:])
        mixed = torch.cat(parts, dim=2).reshape(-1, rows, columns, self.channels)
        mixed = mixed.permute(0, 3, 1, 2)
        if not self.signs:
            return functional.relu(mixed)
        return soft_sign(mixed) if mixed.requires_grad and self.training else sign(mixed)

    def kernel(self) -> Kernel:
        return Kernel("graph_attention", {}, {"keys": self.keys, "long_range": self.long_range})


def _rows(planes: Tensor) -> Tensor:
    """Return (batch, channels, rows, columns) as (places, 1, channels)."""
    return planes.permute(0, 2, 3, 1).reshape(-1, 1, planes.shape[1])


def _windows(planes: Tensor, radius: int) -> Tensor:
    """Return (places, neighbours, channels), for the places with a whole window around them."""
    batch, channels, rows, columns = planes.shape
    side = 2 * radius + 1

    def grid(down: int, across: int) -> Tensor:
        lines = torch.arange(down, device=planes.device)[:, None] * columns
        return (lines + torch.arange(across, device=planes.device)).flatten()

    starts = torch.arange(batch, device=planes.device)[:, None] * (rows * columns)
    starts = (starts + grid(rows - 2 * radius, columns - 2 * radius)).flatten()
    index = (starts[:, None] + grid(side, side)).flatten()
    return _rows(planes)[:, 0].index_select(0, index).reshape(-1, side * side, channels)


def _node_numbers(corners: Tensor, step: int) -> tuple[Tensor, tuple[int, int, int]]:
    """Return each pixel's node, one past the last if it has none; and the shape of the grids."""
    batch, _, rows, columns = corners.shape
    down = rows // step + 1
    across = columns // step + 1
    code = corners[:, 0].long()
    image, row, column = (torch.arange(size, device=code.device) for size in code.shape)
    numbers = (image[:, None, None] * down + row[:, None] // step + code // 2) * across
    numbers = torch.where(code < 4, numbers + column // step + code % 2, batch * down * across)
    return numbers.flatten(), (batch, down, across)


def node_mean(values: Tensor, corners: Tensor, step: int) -> Tensor:
    """Average each node's pixels, as the runtime's operator of this name does."""
    numbers, (batch, down, across) = _node_numbers(corners, step)
    count, pixels = batch * down * across + 1, _rows(values)[:, 0]
    sums = pixels.new_zeros(count, pixels.shape[1]).index_add(0, numbers, pixels)
    means = sums / torch.bincount(numbers, minlength=count).clamp(min=1)[:, None]
    return crop(means[:-1].view(batch, down, across, -1).permute(0, 3, 1, 2), 1)


def node_spread(nodes: Tensor, corners: Tensor, step: int) -> Tensor:
    """Give each pixel its node's values, as the runtime's operator of this name does."""
    table = functional.pad(_rows(nodes)[:, 0], (0, 0, 0, 1))
    pixels = table.index_select(0, _node_numbers(corners, step)[0])
    return pixels.view(len(nodes), *corners.shape[2:], -1).permute(0, 3, 1, 2)
