"""Random, augmented crops around the labels."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from rsdeploy.models.base import Recipe
from rsdeploy.training.examples import Example
from rsdeploy_export.network import Feature
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import extent

NO_LABEL = -1
NO_DATA = -2


class Cropper:
    """Cuts and augments crops.

    Args:
        features: What the network takes.
        deviations: The spread of each measured feature's channels.
        align: Crops start on multiples of this, within a view.
        recipe: The crops' size and number, and the augmentation.
        random: The source of every choice.
    """

    def __init__(
        self,
        features: Mapping[str, Feature],
        deviations: Mapping[str, Array],
        align: int,
        recipe: Recipe,
        random: np.random.Generator,
    ) -> None:
        self.recipe, self.random = recipe, random
        self._features, self._deviations, self._align = features, deviations, align
        self._sides = {n: extent(recipe.crop + 2 * f.margin, f.stride) for n, f in features.items()}
        # Drawing fresh noise for each batch would take as long as the network's forward pass.
        size = recipe.batch * sum(self._sides[n] ** 2 * features[n].channels for n in deviations)
        self._noise = random.standard_normal(8 * size, np.float32)

    def cut(self, example: Example, target: Array, row: int, column: int) -> list[Array]:
        """Each feature, and last the targets, of a crop that holds this place of the window."""
        random, size, align = self.random, self.recipe.crop, self._align
        window, features = example.views[random.integers(len(example.views))]
        place = row + example.window.top - window.top, column + example.window.left - window.left
        top, left = (
            min(max(at // align - int(random.integers(size // align)), 0) * align, length - size)
            for at, length in zip(place, window.shape, strict=True)
        )
        arrays = []
        for name, feature in self._features.items():
            down, across, side = top // feature.stride, left // feature.stride, self._sides[name]
            arrays.append(features[name][down : down + side, across : across + side])
        arrays.append(window.within(target, example.window)[top : top + size, left : left + size])
        if random.random() < self.recipe.turned:
            # The features are invariant to these, so only their places change.
            transpose, flip_rows, flip_columns = random.integers(2, size=3)
            order = slice(None, None, 1 - 2 * flip_rows), slice(None, None, 1 - 2 * flip_columns)
            arrays = [array[order].swapaxes(0, transpose) for array in arrays]
        return arrays

    def batch(self, crops: Sequence[list[Array]]) -> tuple[dict[str, Tensor], Tensor]:
        """Each feature as (batch, channels, rows, columns), and the targets."""
        stacks = [np.stack(parts) for parts in zip(*crops, strict=True)]
        if self.recipe.spliced:
            self._splice(stacks)
        features = dict(zip(self._features, stacks, strict=False))
        for name, deviation in self._deviations.items():
            self._disturb(features[name], deviation)
        tensors = {name: torch.from_numpy(a).permute(0, 3, 1, 2) for name, a in features.items()}
        return tensors, torch.from_numpy(stacks[-1]).long()

    def _disturb(self, values: Array, deviation: Array) -> None:
        shape = 2, len(values), 1, 1, len(deviation)
        gain, offset = self.random.normal(0, self.recipe.drift, shape).astype(np.float32)
        start = self.random.integers(self._noise.size - values.size)
        values += (
            self._noise[start : start + values.size].reshape(values.shape)
            * np.float32(self.recipe.noise)
            + offset
        ) * deviation
        values *= 1 + gain

    def _splice(self, stacks: Sequence[Array]) -> None:
        """Show the network borders between classes that are not neighbours in the labels."""
        random, recipe = self.random, self.recipe
        for crop in np.flatnonzero(random.random(recipe.batch) < recipe.spliced):
            angle = random.uniform(0, 2 * np.pi)
            edge = random.uniform(-0.5, 0.5) * recipe.crop
            for stack in stacks:
                places = np.arange(stack.shape[1]) - (stack.shape[1] - 1) / 2
                beyond = places[:, None] * np.cos(angle) + places * np.sin(angle) > edge
                stack[crop][beyond] = stack[crop - 1][beyond]


class Batches:
    """Draws crops evenly over the labelled ground, however densely it is labelled.

    Attributes:
        counts: The labels of each class.
        steps_in_epoch: The batches that cover the labels about once.
    """

    def __init__(
        self, examples: Sequence[Example], targets: Sequence[Array], classes: int, cropper: Cropper
    ) -> None:
        """`targets` hold each example's class indices."""
        self._examples, self._targets, self._cropper = examples, targets, cropper
        self.counts = np.zeros(classes, np.int64)
        crop = cropper.recipe.crop
        places, weights = [], []
        for index, (example, target) in enumerate(zip(examples, targets, strict=True)):
            is_own = np.zeros(target.shape, bool)
            example.area.within(is_own, example.window)[...] = True
            rows, columns = np.nonzero(is_own & (target >= 0))
            density = ndimage.uniform_filter((target >= 0) * 1.0, crop, mode="constant")
            places.append(np.stack([np.full_like(rows, index), rows, columns], axis=1))
            weights.append(1 / (density[rows, columns] * crop**2))
            self.counts += np.bincount(target[rows, columns], minlength=classes)
        self._places = np.concatenate(places)
        self._cumulative = np.concatenate(weights).cumsum()
        self.steps_in_epoch = math.ceil(self._cumulative[-1] / cropper.recipe.batch)

    @property
    def recipe(self) -> Recipe:
        return self._cropper.recipe

    def draw(self) -> tuple[dict[str, Tensor], Tensor]:
        cropper = self._cropper
        draws = cropper.random.random(cropper.recipe.batch) * self._cumulative[-1]
        places = self._places[np.searchsorted(self._cumulative, draws)].tolist()
        return cropper.batch(
            [cropper.cut(self._examples[i], self._targets[i], *place) for i, *place in places]
        )
