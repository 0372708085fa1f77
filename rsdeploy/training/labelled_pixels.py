"""A bounded sample of the labelled pixels, with their bands."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsdeploy.labels import UNLABELLED
from rsdeploy.scene_statistics import LabelledScene, SceneWindow
from rsdeploy_runtime.core import Array, InputError, Window, warn

_MOST_PIXELS = 12_000
_RARE_SHARE = 0.25  # However rare, a class keeps this much of an even share of the sample.


@dataclass(frozen=True)
class LabelledPixels:
    """Pixels that have both a label and data, area by area.

    Attributes:
        ids: The class numbers, in order.
        classes: Each pixel's index into them.
        areas: Each pixel's index into the areas that were read.
        places: (pixels, 3): the site, the row and the column.
        bands: For each sensor, (bands, pixels).
    """

    ids: Array
    classes: Array
    areas: Array
    places: Array
    bands: dict[str, Array]

    @classmethod
    def read(
        cls,
        sites: Sequence[LabelledScene],
        areas: Sequence[SceneWindow],
        random: np.random.Generator,
    ) -> "LabelledPixels":
        """`sites` have just the model's bands."""
        sensors = list(sites[0].scene.sources)
        labels = [area.read_labels(sites) for area in areas]
        shares = _kept_shares(np.concatenate([each[each != UNLABELLED] for each in labels]))
        seen: Counter[int] = Counter()
        without_data = 0
        rows, bands = [], dict[str, list[Array]]({name: [] for name in sensors})
        for index, (area, numbers) in enumerate(zip(areas, labels, strict=True)):
            values = {name: area.read(sites, name) for name in sensors}
            has_data = ~np.any([np.isnan(each).any(axis=0) for each in values.values()], axis=0)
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
        return cls(ids, classes, table[:, 1], table[:, 2:], joined)

    def pixels_in(self, area: int, window: Window) -> Array:
        """Those of one area, as flat indices into a window around it."""
        return np.asarray((self.places[self.areas == area, 1:] - window[:2]) @ [window.shape[1], 1])


def _kept_shares(numbers: Array) -> Array:
    """By class number."""
    counts = np.bincount(numbers)
    least = _RARE_SHARE * _MOST_PIXELS / np.count_nonzero(counts)
    return np.asarray(np.maximum(_MOST_PIXELS / len(numbers), least / counts.clip(min=1)))
