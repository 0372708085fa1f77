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

    It takes each sensor's components and then the validity mask, and gives 0 without data.

    `outliers` further prototypes stand for rare ground that has no labels. With any, the result
    is negative for an unseen pixel.
    """

    def __init__(self, components: int, prototypes: int, outliers: int = 0) -> None:
        super().__init__(1)
        self.prototypes, self.outliers = prototypes, outliers
        self.whitening = nn.Buffer(torch.zeros(components, components, 1, 1))
        self.weights = nn.Buffer(torch.zeros(prototypes + outliers, components + 1, 1, 1))
        self.bias = nn.Buffer(torch.zeros(prototypes + outliers))

    def freeze(self, whitening: Tensor, centres: Tensor, radii: Tensor, outliers: int = 0) -> None:
        """Set the metric, and the prototypes in its space, of which the last are `outliers`.

        Spare places repeat the first ones.
        """
        labelled = len(centres) - outliers
        order = torch.arange(len(self.bias)) % labelled
        order[self.prototypes : self.prototypes + outliers] = torch.arange(labelled, len(centres))
        centres, areas = centres[order], radii[order].square()
        self.whitening[..., 0, 0] = whitening
        # A squared distance is linear in the whitened pixel and its own squared length.
        self.weights[:, :-1, 0, 0] = -2 * centres / areas[:, None]
        self.weights[:, -1, 0, 0] = 1 / areas
        self.bias[:] = centres.square().sum(dim=1) / areas

    def forward(self, *inputs: Tensor) -> Tensor:
        whitened = functional.conv2d(join(inputs[:-1]), self.whitening)
        lifted = join((whitened, (whitened * whitened).sum(dim=1, keepdim=True)))
        distances = functional.conv2d(lifted, self.weights, self.bias)
        to_labels = distances[:, : self.prototypes] if self.outliers else distances
        nearest = to_labels.amin(dim=1, keepdim=True).clamp(max=_FARTHEST)
        square = nearest * nearest
        familiarity = inputs[-1] / (1 + square * square)
        if not self.outliers:
            return familiarity
        is_unseen = distances.amin(dim=1, keepdim=True) > UNSEEN_RADII**2
        return torch.where(is_unseen, -familiarity, familiarity)

    def kernel(self) -> Kernel:
        arrays = {"whitening": self.whitening.flatten(1), "weights": self.weights.flatten(1)}
        settings = {"count": len(self.bias), "outliers": self.outliers}
        return Kernel("familiarity", {**arrays, "bias": self.bias}, settings)
