"""How near each pixel lies to the training labels, and whether training saw its like at all."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer, join

# Squared radii. Familiarity stops falling here, because a confidence of 0 means no data.
_FARTHEST = 3.0
UNSEEN_RADII = 3.0
"""A pixel is unseen if it lies more than so many radii from every prototype."""


class Familiarity(Layer):
    """Gives 1 / (1 + d^8) for the distance d to the labels' nearest prototype, in its radius.

    It takes each sensor's components, and then the number of each pixel's set of sensors, from 1.
    Each of the `sets` has prototypes of its own. A pixel without data has the number 0, and gets 0.

    `outliers` further prototypes stand for rare ground that has no labels. With any, the result
    is negative for an unseen pixel.
    """

    def __init__(self, components: int, prototypes: int, outliers: int = 0, sets: int = 1) -> None:
        super().__init__(1)
        self.components, self.sets = components, sets
        self.prototypes, self.outliers, self.count = prototypes, outliers, prototypes + outliers
        self.whitening = nn.Buffer(torch.zeros(sets * components, components, 1, 1))
        self.weights = nn.Buffer(torch.zeros(sets * self.count, components + 1, 1, 1))
        self.bias = nn.Buffer(torch.zeros(sets * self.count))

    def freeze(
        self, whitening: Tensor, centres: Tensor, radii: Tensor, outliers: int = 0, index: int = 0
    ) -> None:
        """Set one set's metric, and the prototypes in its space, of which the last are `outliers`.

        Spare places repeat the first ones.
        """
        labelled = len(centres) - outliers
        order = torch.arange(self.count) % labelled
        order[self.prototypes : self.prototypes + outliers] = torch.arange(labelled, len(centres))
        centres, areas = centres[order], radii[order].square()
        metric, weights, bias = self._of_set(index)
        metric[..., 0, 0] = whitening
        # A squared distance is linear in the whitened pixel and its own squared length.
        weights[:, :-1, 0, 0] = -2 * centres / areas[:, None]
        weights[:, -1, 0, 0] = 1 / areas
        bias[:] = centres.square().sum(dim=1) / areas

    def forward(self, *inputs: Tensor) -> Tensor:
        components, numbers = join(inputs[:-1]), inputs[-1]
        result = numbers * 0
        for index in range(self.sets):
            familiarity = self._measure(components, *self._of_set(index))
            result = torch.where(numbers > index + 0.5, familiarity, result)
        return result

    def _of_set(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        rows = slice(index * self.count, (index + 1) * self.count)
        metric = self.whitening[index * self.components : (index + 1) * self.components]
        return metric, self.weights[rows], self.bias[rows]

    def _measure(self, components: Tensor, metric: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
        whitened = functional.conv2d(components, metric)
        lifted = join((whitened, (whitened * whitened).sum(dim=1, keepdim=True)))
        distances = functional.conv2d(lifted, weights, bias)
        to_labels = distances[:, : self.prototypes] if self.outliers else distances
        nearest = to_labels.amin(dim=1, keepdim=True).clamp(max=_FARTHEST)
        square = nearest * nearest
        familiarity: Tensor = 1 / (1 + square * square)
        if not self.outliers:
            return familiarity
        is_unseen = distances.amin(dim=1, keepdim=True) > UNSEEN_RADII**2
        return torch.where(is_unseen, -familiarity, familiarity)

    def kernel(self) -> Kernel:
        arrays = {"whitening": self.whitening.flatten(1), "weights": self.weights.flatten(1)}
        settings = {"count": self.count, "outliers": self.outliers, "sets": self.sets}
        return Kernel("familiarity", {**arrays, "bias": self.bias}, settings)
