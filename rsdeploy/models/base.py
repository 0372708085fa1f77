"""What training needs from a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn

from rsdeploy_export.layers.binary import Precision
from rsdeploy_export.staged import StagedModel
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import Sensor


@dataclass(frozen=True)
class Recipe:
    """How to train.

    Attributes:
        crop: The side of the pixels scored in one crop.
        batch: Crops in a step.
        steps: With `epochs`, the least that is done when no number of epochs is given.
        epochs: See `steps`. An epoch draws as many crops as cover the labels once.
        learning_rate: The peak of a one-cycle schedule.
        weight_decay: Decoupled from the gradient, as in AdamW.
        l2: Added to the gradient, as in Adam.
        turned: The share of crops that are flipped or rotated.
        spliced: The share of crops that get part of another pasted in, along a straight edge.
        noise: The deviation of the noise on each pixel's features, over the feature's own.
        drift: The deviation of a whole crop's gain and offset, likewise.
        label_smoothing: The share of a label that is spread over all classes.
        balance: A class's weight in the loss is its count to the power of minus this.
        distillation: The weight of the float teacher's answers, which cover unlabelled pixels too.
    """

    crop: int
    batch: int
    steps: int
    epochs: int
    learning_rate: float
    weight_decay: float = 0.0
    l2: float = 0.0
    turned: float = 0.0
    spliced: float = 0.0
    noise: float = 0.0
    drift: float = 0.0
    label_smoothing: float = 0.0
    balance: float = 0.0
    distillation: float = 2.0


class Model(nn.Module, ABC):
    """Fixed feature stages, and a trainable network on those features.

    Attributes:
        presets: For each preset, the architecture as plain data, and its recipe.
        reach: How far the network looks around a pixel.
        feature_names: The stages whose outputs, joined, are the network's input.
    """

    presets: ClassVar[Mapping[str, tuple[Mapping[str, Any], Recipe]]]
    reach: int
    feature_names: list[str]

    def __init__(
        self,
        architecture: Mapping[str, Any],
        sensors: Mapping[str, Sensor],
        classes: int,
        precision: Precision,
    ) -> None:
        super().__init__()

    @abstractmethod
    def fit_projection(self, sensor: str, windows: list[Array]) -> None:
        """Fit a sensor's first stage to windows of (bands, rows, columns), NaN without data."""

    @abstractmethod
    def fit_frozen(self, features: Array, random: np.random.Generator) -> None:
        """Fit what no gradient trains, to a sample of (pixels, features)."""

    @abstractmethod
    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        """Class scores that each get a loss. The first is the model's answer."""

    @abstractmethod
    def staged(self) -> StagedModel:
        """The model as it is deployed, with its present weights."""
