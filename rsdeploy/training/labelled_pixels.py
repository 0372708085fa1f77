"""A bounded sample of the labelled pixels, with their bands."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsdeploy.labels import UNLABELLED, LabelledScene
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.label_groups import FOLDS, NEVER_HELD_OUT, Groups
from rsdeploy.training.sensors.sets import SensorSets, presence
from rsdeploy_runtime.core import Array, InputError, Window

_MOST_PIXELS = 12_000
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_RARE_SHARE = 0.25  # However rare, a class keeps this much of an even share of the sample.


@dataclass(frozen=True)
class LabelledPixels:
    """Pixels that have both a label and enough data, area by area.

    Attributes:
        ids: The class numbers, in order.
        classes: Each pixel's index into them.
        areas: The areas that were read.
        owners: Each pixel's index into those.
        places: (pixels, 3): the site, the row and the column.
        bands: For each sensor, (bands, pixels); NaN where it has no data.
        groups: What each pixel is held out with.
        all_keys: The `label_keys` of all labels in the areas, also of those that the sample lacks.
        without_data: How many labels lie where the scene has too little data.
    """

    ids: Array
    classes: Array
    areas: Sequence[SceneWindow]
    owners: Array
    places: Array
    bands: dict[str, Array]
    groups: Groups
    all_keys: Array
    without_data: int = 0

    @classmethod
    def read(
        cls,
        sites: Sequence[LabelledScene],
        areas: Sequence[SceneWindow],
        sets: SensorSets,
        random: np.random.Generator,
        known_ids: Sequence[int] = (),
    ) -> "LabelledPixels":
        """Sample the labels in these areas, from `sites` that have just the model's bands.

        `known_ids` are an earlier model's classes, which count even if they have no label.
        """
        labels = [area.read_labels(sites) for area in areas]
        shares = _kept_shares(np.concatenate([part[part != UNLABELLED] for part in labels]))
        seen: Counter[int] = Counter()
        without_data = 0
        rows, keys, bands = [], [], dict[str, list[Array]]({name: [] for name in sets.names})
        for index, (area, numbers) in enumerate(zip(areas, labels, strict=True)):
            values = {name: area.read(sites, name) for name in sets.names}
            has_data = sets.covers(presence(values.values()))
            without_data += int(np.count_nonzero(~has_data & (numbers != UNLABELLED)))
            numbers = np.where(has_data, numbers, UNLABELLED)
            is_label = numbers != UNLABELLED
            keys.append(label_keys([v[:, is_label] for v in values.values()], numbers[is_label]))
            is_kept = is_label & (random.random(numbers.shape) < shares[numbers])
            for number, first in zip(*np.unique(numbers, return_index=True), strict=True):
                is_kept.flat[first] |= number != UNLABELLED and not seen[number]
                seen[number] += 1
            places = np.argwhere(is_kept) + area.window[:2]
            owner = np.broadcast_to([index, area.site], places.shape)
            rows.append(np.column_stack([numbers[is_kept], owner, places]))
            for name in sets.names:
                bands[name].append(values[name][:, is_kept])
        table = np.concatenate(rows)
        ids = np.union1d(table[:, 0], np.array(known_ids, int))
        if len(ids) < 2 or not len(table):
            has = f"only class {ids[0]}" if len(table) else "no label"
            raise InputError(
                f"{sites[0].labels.name} has {has} where the scene has data. "
                "Label two or more classes."
            )
        classes, places = np.searchsorted(ids, table[:, 0]), table[:, 2:]
        joined = {name: np.hstack(parts) for name, parts in bands.items()}
        groups = Groups.of([site.labels for site in sites], places, classes, random)
        all_keys = np.unique(np.concatenate(keys))
        return cls(ids, classes, areas, table[:, 1], places, joined, groups, all_keys, without_data)

    @classmethod
    def of_answers(
        cls,
        sites: Sequence[LabelledScene],
        ids: Array,
        answers: Mapping[SceneWindow, Array],
        random: np.random.Generator,
        most: int = _MOST_PIXELS,
    ) -> "LabelledPixels":
        """Sample a model's (rows, columns, classes) on some areas, as if they were labels."""
        said = [np.where(p.any(axis=2), p.argmax(axis=2), UNLABELLED) for p in answers.values()]
        shares = _kept_shares(np.concatenate([part[part != UNLABELLED] for part in said]), most)
        rows, bands = [], dict[str, list[Array]]({name: [] for name in sites[0].scene.sources})
        for index, (area, classes) in enumerate(zip(answers, said, strict=True)):
            is_kept = (classes != UNLABELLED) & (random.random(classes.shape) < shares[classes])
            places = np.argwhere(is_kept) + area.window[:2]
            owner = np.broadcast_to([index, area.site], places.shape)
            rows.append(np.column_stack([classes[is_kept], owner, places]))
            for name, parts in bands.items():
                parts.append(area.read(sites, name)[:, is_kept])
        table, joined = np.concatenate(rows), {name: np.hstack(p) for name, p in bands.items()}
        groups = Groups(table[:, 1], random.integers(FOLDS, size=len(table)))
        no_keys = np.empty(0, np.uint32)
        return cls(ids, table[:, 0], [*answers], table[:, 1], table[:, 2:], joined, groups, no_keys)

    @property
    def keys(self) -> Array:
        return label_keys([*self.bands.values()], self.ids[self.classes])

    def are_in(self, sets: SensorSets) -> Array:
        """Mark the pixels that have all the sensors of some set."""
        return sets.covers(presence(self.bands.values()))

    def subset(self, rows: Array) -> "LabelledPixels":
        """Return these pixels, which are marked or else listed in order."""
        return replace(
            self,
            classes=self.classes[rows],
            owners=self.owners[rows],
            places=self.places[rows],
            bands={name: bands[:, rows] for name, bands in self.bands.items()},
            groups=Groups(self.groups.groups[rows], self.groups.folds[rows]),
        )

    def with_guesses(self, guesses: "LabelledPixels") -> "LabelledPixels":
        """Add pixels that a model labelled. They come last, and are never held out."""
        groups = Groups(
            np.append(self.groups.groups, guesses.groups.groups + self.groups.groups.max() + 1),
            np.append(self.groups.folds, np.full(len(guesses.classes), NEVER_HELD_OUT)),
        )
        return replace(
            self,
            classes=np.append(self.classes, guesses.classes),
            areas=[*self.areas, *guesses.areas],
            owners=np.append(self.owners, guesses.owners + len(self.areas)),
            places=np.vstack([self.places, guesses.places]),
            bands={name: np.hstack([b, guesses.bands[name]]) for name, b in self.bands.items()},
            groups=groups,
        )

    def held_out_folds(self) -> list[Array]:
        """Mark the pixels of each fold that leaves two or more classes to learn from."""
        folds = self.groups.folds
        marks = (folds == fold for fold in np.setdiff1d(folds, NEVER_HELD_OUT))
        return [is_held for is_held in marks if len(np.unique(self.classes[~is_held])) > 1]

    def pixels_in(self, area: int, window: Window) -> Array:
        """Return the pixels of one area, as flat indices into a window around it."""
        places = self.places[self.owners == area, 1:] - window[:2]
        return np.asarray(places @ [window.shape[1], 1])


def label_keys(bands: Sequence[Array], numbers: Array) -> Array:
    """Hash each pixel's values and class number, by which a later round knows the same label."""
    words = np.vstack([np.nan_to_num(np.vstack(bands)).astype("<f4").view("<u4"), numbers])
    factors = np.cumprod(np.full((len(words), 1), _HASH_FACTOR), axis=0)
    return np.asarray((words.astype(np.uint64) * factors).sum(axis=0) >> np.uint64(32), np.uint32)


def _kept_shares(numbers: Array, most: int = _MOST_PIXELS) -> Array:
    """Return the share of each class's labels that the sample keeps, by class number."""
    counts = np.bincount(numbers)
    least = _RARE_SHARE * most / np.count_nonzero(counts)
    return np.asarray(np.maximum(most / len(numbers), least / counts.clip(min=1)))
