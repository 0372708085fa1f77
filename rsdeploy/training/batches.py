"""Random, augmented crops around the labels and the teacher's answers."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from rsdeploy.models import Recipe
from rsdeploy.training.feature_windows import Example
from rsdeploy.training.relighting import Relighting
from rsdeploy.training.sensors.dropout import CropDropout
from rsdeploy.training.target_table import Targets
from rsdeploy_export.network import Feature
from rsdeploy_runtime.core import Array

_LABELLED_CROPS, _RARE_ANSWERS = 0.1, 0.35
# Shares of a batch in a round of corrections. With more crops of them, more else changes.
_PLAIN_CROPS, _CORRECTION_CROPS = 0.75, 0.1


@dataclass
class Cropper:
    """Cuts and augments crops.

    Attributes:
        features: What the network takes.
        deviations: The spread of each measured feature's channels.
        align: Crops start on multiples of this, within a view.
        relightings: What changes each cube's features.
        dropout: What takes sensors away, if a pixel may lack some.
    """

    features: Mapping[str, Feature]
    deviations: Mapping[str, Array]
    align: int
    recipe: Recipe
    relightings: Sequence[Relighting]
    dropout: CropDropout | None
    random: np.random.Generator

    def __post_init__(self) -> None:
        recipe, features = self.recipe, self.features
        self._sides = {n: f.extent(recipe.crop) for n, f in features.items()}
        # Drawing fresh noise for each batch would take as long as the network's forward pass.
        size = recipe.batch * sum(
            self._sides[n] ** 2 * features[n].channels for n in self.deviations
        )
        self._noise = self.random.standard_normal(8 * size, np.float32)

    def cut(self, example: Example, row: int, column: int, is_plain: bool) -> list[Array]:
        """Cut each feature, and last the targets, of a crop that holds this place of the area."""
        random, size, align = self.random, self.recipe.crop, self.align
        window, targets, features = example.views[
            0 if is_plain else random.integers(len(example.views))
        ]
        place = np.add(example.area.window.relative_to(window)[:2], (row, column)).tolist()
        top, left = (
            min(max(at // align - int(random.integers(size // align)), 0) * align, length - size)
            for at, length in zip(place, window.shape, strict=True)
        )
        arrays = []
        for name, feature in self.features.items():
            down, across, side = top // feature.spacing, left // feature.spacing, self._sides[name]
            arrays.append(features[name][down : down + side, across : across + side])
        arrays.append(targets[top : top + size, left : left + size])
        if not is_plain and random.random() < self.recipe.flip_probability:
            # The features are invariant to these, so only their places change.
            transpose, flip_rows, flip_columns = random.integers(2, size=3)
            order = slice(None, None, 1 - 2 * flip_rows), slice(None, None, 1 - 2 * flip_columns)
            arrays = [array[order].swapaxes(0, transpose) for array in arrays]
        return arrays

    def batch(self, crops: Sequence[list[Array]], plain: int) -> tuple[dict[str, Tensor], Tensor]:
        """Return the crops' features as (batch, channels, rows, columns), and their targets.

        All but the first so many `plain` ones are augmented.
        """
        stacks = [np.stack(parts) for parts in zip(*crops, strict=True)]
        if self.recipe.cutmix_probability:
            self._splice([stack[plain:] for stack in stacks])
        features = dict(zip(self.features, stacks, strict=False))
        changed = {name: values[plain:] for name, values in features.items()}
        with self.dropout(changed, self.random) if self.dropout else nullcontext():
            for relight in self.relightings:
                relight(changed, self.random)
            for name, deviation in self.deviations.items():
                self._disturb(changed[name], deviation)
        tensors = {name: torch.from_numpy(a).permute(0, 3, 1, 2) for name, a in features.items()}
        return tensors, torch.from_numpy(stacks[-1]).long()

    def _disturb(self, values: Array, deviation: Array) -> None:
        shape = 2, len(values), 1, 1, len(deviation)
        gain, offset = self.random.normal(0, self.recipe.gain_jitter, shape).astype(np.float32)
        start = self.random.integers(self._noise.size - values.size)
        noise = self._noise[start : start + values.size].reshape(values.shape)
        values += (noise * np.float32(self.recipe.feature_noise) + offset) * deviation
        values *= 1 + gain

    def _splice(self, stacks: Sequence[Array]) -> None:
        """Show the network borders between classes that are not neighbours in the labels."""
        random, recipe = self.random, self.recipe
        for crop in np.flatnonzero(random.random(len(stacks[0])) < recipe.cutmix_probability):
            angle = random.uniform(0, 2 * np.pi)
            edge = random.uniform(-0.5, 0.5) * recipe.crop
            for stack in stacks:
                places = np.arange(stack.shape[1]) - (stack.shape[1] - 1) / 2
                beyond = places[:, None] * np.cos(angle) + places * np.sin(angle) > edge
                stack[crop][beyond] = stack[crop - 1][beyond]


class Batches:
    """Draws crops evenly over the labelled ground, and over the teacher's map if there is one.

    Attributes:
        counts: The labels of each class.
        plain: So many of the first crops of a batch are just as they will be mapped.
        steps_in_epoch: The batches that cover the labels about once, or with none the answers.
    """

    def __init__(self, examples: Sequence[Example], targets: Targets, cropper: Cropper) -> None:
        self._examples, self.targets, self._cropper = examples, targets, cropper
        self.recipe, crop = cropper.recipe, cropper.recipe.crop
        rows = np.concatenate([example.targets.ravel() for example in examples])
        self._starts = np.cumsum([0, *(example.targets.size for example in examples)])
        is_answer = rows >= 2 * targets.classes
        is_label = (rows >= 0) & ~is_answer
        self.counts = np.bincount(rows[is_label] % targets.classes, minlength=targets.classes)
        self.plain = int(_PLAIN_CROPS * self.recipe.batch) * targets.is_correcting
        self._corrections = np.flatnonzero(targets.is_correction(rows))
        # A small batch too needs a crop of corrections, unless that would crowd out the rest.
        batch = self.recipe.batch
        corrected = min(max(round(_CORRECTION_CROPS * batch), 1), batch // 4)
        self._corrected = corrected if self._corrections.size else 0
        masks = (
            mask.reshape(example.targets.shape) * 1.0
            for mask, example in zip(np.split(is_label, self._starts[1:-1]), examples, strict=True)
        )
        nearby = np.concatenate(
            [ndimage.uniform_filter(mask, crop, mode="constant").ravel() for mask in masks]
        )
        weights = np.zeros(len(rows))
        weights[is_label] = 1 / (nearby[is_label] * crop**2)
        crops = weights.sum() or is_answer.sum() / crop**2
        self.steps_in_epoch = math.ceil(crops / self.recipe.batch)
        if is_answer.any():
            said = targets.table.argmax(axis=1)[rows[is_answer]]
            rarity = np.bincount(said)[said] ** -_RARE_ANSWERS
            share = max(_LABELLED_CROPS, is_label.sum() / (rows >= 0).sum())
            weights *= share / (weights.sum() or 1)
            weights[is_answer] = (1 - share) * rarity / rarity.sum()
        self._cumulative = weights.cumsum()

    def count_labels(self) -> int:
        """Count the labelled pixels that are trained on: once each, though areas may overlap."""
        by_site = defaultdict[int, list[Array]](list)
        for example in self._examples:
            (site, window), rows = example.area, example.targets
            places = np.argwhere((rows >= 0) & (rows < 2 * self.targets.classes)) + window[:2]
            by_site[site].append(places @ [1 << 32, 1])
        return sum(len(np.unique(np.concatenate(parts))) for parts in by_site.values())

    def draw(self) -> tuple[dict[str, Tensor], Tensor]:
        cropper, crops = self._cropper, list[list[Array]]()
        draws = cropper.random.random(self.recipe.batch) * self._cumulative[-1]
        places = np.searchsorted(self._cumulative, draws, side="right")
        places[: self._corrected] = cropper.random.choice(self._corrections, self._corrected)
        for place in places:
            index = np.searchsorted(self._starts, place, side="right") - 1
            example = self._examples[index]
            row, column = divmod(int(place - self._starts[index]), example.targets.shape[1])
            crops.append(cropper.cut(example, row, column, is_plain=len(crops) < self.plain))
        return cropper.batch(crops, self.plain)
