"""Class heads. Their weights have 8 or 32 bits at every precision."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from rsdeploy_export.layers import FloatConv, IntegerConv, Layer, in_steps, join
from rsdeploy_runtime.model import STEPS_IN_ONE

_MOMENTUM = 0.1


class Head(Layer):
    """A linear layer on all its inputs."""

    def __init__(self, inputs: int, classes: int, dropout: float, integers: bool) -> None:
        super().__init__(classes)
        self.integers = integers
        self.linear = nn.Conv2d(inputs, classes, 1)
        self.dropout = nn.Dropout(dropout)

    def forward(self, *inputs: Tensor) -> Tensor:
        return self._scores(self._rounded(inputs))

    def fold(self) -> Layer:
        return IntegerConv.like(self.as_conv()) if self.integers else self.as_conv()

    def as_conv(self) -> FloatConv:
        assert self.linear.bias is not None
        return FloatConv(self.linear.weight, self.linear.bias)

    def _rounded(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return tuple(in_steps(part) / STEPS_IN_ONE for part in inputs) if self.integers else inputs

    def _scores(self, inputs: tuple[Tensor, ...]) -> Tensor:
        scores: Tensor = self.linear(self.dropout(join(inputs)))
        return scores


class MixedHeads(Layer):
    """A head on each branch, and their sum with learned weights. It gives the sum, then each."""

    def __init__(
        self, widths: Mapping[str, int], classes: int, dropout: float, integers: bool
    ) -> None:
        super().__init__(classes)
        self.integers = integers  # The branches then give signs, which need no rounding.
        heads = {name: Head(width, classes, dropout, False) for name, width in widths.items()}
        self.heads = nn.ModuleDict(heads)
        self.mix = nn.Parameter(torch.full((len(widths),), 1 / len(widths)))

    def forward(self, *branches: Tensor) -> tuple[Tensor, ...]:
        scores = [head(x) for head, x in zip(self.heads.values(), branches, strict=True)]
        mixed = torch.stack([w * score for w, score in zip(self.mix, scores, strict=True)]).sum(0)
        return mixed, *scores

    def fold(self) -> Layer:
        heads = [head.as_conv() for head in self.heads.values() if isinstance(head, Head)]
        weights = [share * head.weights for share, head in zip(self.mix, heads, strict=True)]
        conv = FloatConv(torch.cat(weights, dim=1), self.mix @ torch.stack([h.bias for h in heads]))
        return IntegerConv.like(conv) if self.integers else conv


class MeanForwardHead(Head):
    """A head whose first input is averaged with its own mean: the batch's, or else a frozen one."""

    mean: Tensor

    def __init__(
        self, averaged: int, inputs: int, classes: int, dropout: float, integers: bool
    ) -> None:
        super().__init__(inputs, classes, dropout, integers)
        self.register_buffer("mean", torch.zeros(averaged))

    def forward(self, *inputs: Tensor) -> Tensor:
        mean, inputs = self.mean, self._rounded(inputs)
        if self.training:
            mean = inputs[0].mean(dim=(0, 2, 3))
            self.mean.lerp_(mean.detach(), _MOMENTUM)
        return self._scores((0.5 * (inputs[0] + mean[:, None, None]), *inputs[1:]))

    def as_conv(self) -> FloatConv:
        plain, count = super().as_conv(), len(self.mean)
        halved = 0.5 * plain.weights[:, :count]
        weights = torch.cat([halved, plain.weights[:, count:]], dim=1)
        return FloatConv(weights, plain.bias + halved.flatten(1) @ self.mean)
