"""A bounded sample of the labelled pixels, with their bands."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsdeploy.labels import UNLABELLED, LabelledScene
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.label_groups import Groups
from rsdeploy_runtime.core import Array, InputError, Window, warn

_MOST_PIXELS = 12_000
_RARE_SHARE = 0.25  # However rare, a class keeps this much of an even share of the sample.


@dataclass(frozen=True)
class LabelledPixels:
    """Pixels that have both a label and data, area by area.

    Attributes:
        ids: The class numbers, in order.
        classes: Each pixel's index into them.
        areas: The areas that were read.
        owners: Each pixel's index into those.
        places: (pixels, 3): the site, the row and the column.
        bands: For each sensor, (bands, pixels).
        groups: What each pixel is held out with.
    """

    ids: Array
    classes: Array
    areas: Sequence[SceneWindow]
    owners: Array
    places: Array
    bands: dict[str, Array]
    groups: Groups

    @classmethod
    def read(
        cls,
        sites: Sequence[LabelledScene],
        areas: Sequence[SceneWindow],
        random: np.random.Generator,
    ) -> "LabelledPixels":
        """Sample the labels in these areas, from `sites` that have just the model's bands."""
        sensors = list(sites[0].scene.sources)
        labels = [area.read_labels(sites) for area in areas]
        shares = _kept_shares(np.concatenate([part[part != UNLABELLED] for part in labels]))
        seen: Counter[int] = Counter()
        without_data = 0
        rows, bands = [], dict[str, list[Array]]({name: [] for name in sensors})
        for index, (area, numbers) in enumerate(zip(areas, labels, strict=True)):
            values = {name: area.read(sites, name) for name in sensors}
            has_data = ~np.any([np.isnan(part).any(axis=0) for part in values.values()], axis=0)
            without_data += int(np.count_nonzero(~has_data & (numbers != UNLABELLED)))
            numbers = np.where(has_data, numbers, UNLABELLED)
            is_kept = (numbers != UNLABELLED) & (random.random(numbers.shape) < shares[numbers])
            for number, first in zip(*np.unique(numbers, return_index=True), strict=True):
                is_kept.flat[first] |= number != UNLABELLED and not seen[number]
                seen[number] += 1
            places = np.argwhere(is_kept) + area.window[:2]
            owner = np.broadcast_to([index, area.site], places.shape)
            rows.append(np.column_stack([numbers[is_kept], owner, places]))
            for name in sensors:
                bands[name].append(values[name][:, is_kept])
        table = np.concatenate(rows)
        ids, classes = np.unique(table[:, 0], return_inverse=True)
        if len(ids) < 2:
            has = f"only class {ids[0]}" if len(ids) else "no label"
            raise InputError(
                f"{sites[0].labels.name} has {has} where the scene has data. "
                "Label two or more classes."
            )
        if without_data:
            warn(
                f"{without_data:,} labelled pixels of {sites[0].labels.name} are not used, as the "
                "scene has no data there."
            )
        joined = {name: np.hstack(parts) for name, parts in bands.items()}
        groups = Groups.of([site.labels for site in sites], table[:, 2:], classes, random)
        return cls(ids, classes, areas, table[:, 1], table[:, 2:], joined, groups)

    def pixels_in(self, area: int, window: Window) -> Array:
        """Return the pixels of one area, as flat indices into a window around it."""
        places = self.places[self.owners == area, 1:] - window[:2]
        return np.asarray(places @ [window.shape[1], 1])


def _kept_shares(numbers: Array) -> Array:
    """Return the share of each class's labels that the sample keeps, by class number."""
    counts = np.bincount(numbers)
    least = _RARE_SHARE * _MOST_PIXELS / np.count_nonzero(counts)
    return np.asarray(np.maximum(_MOST_PIXELS / len(numbers), least / counts.clip(min=1)))
