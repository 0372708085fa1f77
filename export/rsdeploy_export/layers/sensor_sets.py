"""What a pixel gets, by which sensors have data there."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer, join


class BySensorSet(Layer):
    """Takes the sensors' masks, and gives the value of the first set whose sensors all have data.

    A pixel that has no whole set gets 0.
    """

    def __init__(
        self, sensors: Sequence[str], sets: Sequence[Sequence[str]], values: Sequence[float]
    ) -> None:
        super().__init__(1)
        self.count = len(sets)
        members = torch.tensor([[float(name in names) for name in sensors] for names in sets])
        self.members = nn.Buffer(members[..., None, None], persistent=False)
        self.values = nn.Buffer(torch.tensor(values).float().view(1, -1, 1, 1), persistent=False)
        places = torch.arange(len(sets)).float().view(-1, 1, 1)
        self.places = nn.Buffer(places, persistent=False)

    def forward(self, *masks: Tensor) -> Tensor:
        lacking = functional.conv2d(1 - join(masks), self.members)
        ranks = lacking * self.count + self.places  # Whole sets rank below `count`, in their order.
        first = ranks.amin(dim=1, keepdim=True).clamp(max=self.count - 1)
        return functional.conv2d((first + 1 - ranks).clamp(min=0), self.values)

    def kernel(self) -> Kernel:
        arrays = {"members": self.members.flatten(1), "values": self.values.flatten()}
        return Kernel("by_sensor_set", arrays, {"count": self.count})
