"""Random, augmented crops around the labels."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from rsdeploy.models.base import Recipe
from rsdeploy.training.examples import Example
from rsdeploy_runtime.arrays import Array

NO_LABEL = -1
NO_DATA = -2


class Batches:
    """Draws crops evenly over the labelled ground, however densely it is labelled.

    Attributes:
        counts: The labels of each class.
        steps_in_epoch: The batches that cover the labels about once.
    """

    def __init__(
        self,
        examples: Sequence[Example],
        targets: Sequence[Array],
        classes: int,
        deviation: Array,
        recipe: Recipe,
        random: np.random.Generator,
    ) -> None:
        """`targets` hold each example's class indices, and `deviation` each feature's spread."""
        self._examples, self._targets = examples, targets
        self._recipe, self._random, self._deviation = recipe, random, deviation
        self._reach = (examples[0].features.shape[1] - targets[0].shape[0]) // 2
        self.counts = np.zeros(classes, np.int64)
        places, weights = [], []
        for index, (example, target) in enumerate(zip(examples, targets, strict=True)):
            is_own = np.zeros(target.shape, bool)
            example.area.within(is_own, example.window)[...] = True
            rows, columns = np.nonzero(is_own & (target >= 0))
            density = ndimage.uniform_filter((target >= 0) * 1.0, recipe.crop, mode="constant")
            places.append(np.stack([np.full_like(rows, index), rows, columns], axis=1))
            weights.append(1 / (density[rows, columns] * recipe.crop**2))
            self.counts += np.bincount(target[rows, columns], minlength=classes)
        self._places, self._cumulative = np.concatenate(places), np.concatenate(weights).cumsum()
        self.steps_in_epoch = math.ceil(self._cumulative[-1] / recipe.batch)
        # Drawing fresh noise for each batch would take as long as the network's forward pass.
        size = recipe.batch * (recipe.crop + 2 * self._reach) ** 2 * len(deviation)
        self._noise = random.standard_normal(8 * size, np.float32) * np.float32(recipe.noise)

    def draw(self) -> tuple[Tensor, Tensor]:
        """Features (batch, features, rows, columns), and targets for their middle."""
        recipe, random = self._recipe, self._random
        picks = np.searchsorted(
            self._cumulative, random.random(recipe.batch) * self._cumulative[-1]
        )
        crops = [self._crop(*place) for place in self._places[picks].tolist()]
        features, targets = (np.stack(part) for part in zip(*crops, strict=True))
        if recipe.spliced:
            self._splice(features, targets)
        gain, offset = random.normal(0, recipe.drift, (2, recipe.batch, 1, 1, features.shape[-1]))
        start = random.integers(self._noise.size - features.size)
        noise = self._noise[start : start + features.size].reshape(features.shape)
        features += (noise + offset.astype(np.float32)) * self._deviation
        features *= (1 + gain).astype(np.float32)
        return torch.from_numpy(features).permute(0, 3, 1, 2), torch.from_numpy(targets).long()

    def _crop(self, index: int, row: int, column: int) -> tuple[Array, Array]:
        random, size, padded = self._random, self._recipe.crop, self._recipe.crop + 2 * self._reach
        lattices, target = self._examples[index].features, self._targets[index]
        top, left = (
            min(max(place - int(random.integers(size)), 0), extent - size)
            for place, extent in zip((row, column), target.shape, strict=True)
        )
        features = lattices[
            random.integers(len(lattices)), top : top + padded, left : left + padded
        ]
        target = target[top : top + size, left : left + size]
        if random.random() < self._recipe.turned:
            # The features are invariant to these, so only their places change.
            transpose, down, across = random.integers(2, size=3)
            order = (slice(None, None, 1 - 2 * down), slice(None, None, 1 - 2 * across))
            features, target = (a[order].swapaxes(0, transpose) for a in (features, target))
        return features, target

    def _splice(self, features: Array, targets: Array) -> None:
        """Show the network borders between classes that are not neighbours in the labels."""
        random, recipe, shape = self._random, self._recipe, (self._recipe.batch, 1, 1)
        places = np.arange(features.shape[1]) - (features.shape[1] - 1) / 2
        angle = random.uniform(0, 2 * np.pi, shape)
        along = places[:, None] * np.cos(angle) + places * np.sin(angle)
        beyond = along > random.uniform(-recipe.crop / 2, recipe.crop / 2, shape)
        beyond &= random.random(shape) < recipe.spliced
        features[beyond] = np.roll(features, 1, axis=0)[beyond]
        middle = slice(self._reach, self._reach + recipe.crop)
        beyond = beyond[:, middle, middle]
        targets[beyond] = np.roll(targets, 1, axis=0)[beyond]
