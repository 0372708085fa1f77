"""Cross-validates a quick classifier on each incomplete set of sensors, before any training."""

from collections.abc import Mapping, Sequence

import numpy as np

from rsdeploy.labels import LabelledScene
from rsdeploy.models import BandStatistics
from rsdeploy.scene_statistics import some_rows
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.sensors.sets import Names, SensorSets, candidate_sets, fullest, presence
from rsdeploy.training.teacher.features import blur, with_context
from rsdeploy.training.teacher.members import quick_vote
from rsdeploy.training.threads import in_parallel
from rsdeploy_runtime.core import Array

_COMPONENTS, _SIGMAS = 12, (1, 3)
_MOST_PIXELS, _FULLEST_SHARE = 2000, 0.2


def accuracy_losses(
    sites: Sequence[LabelledScene],
    statistics: Mapping[str, BandStatistics],
    labelled: LabelledPixels,
    random: np.random.Generator,
) -> dict[Names, float | None]:
    """Return how much less often each set is right on held-out labels than all the sensors.

    It is None where no label can tell. A set that no labelled pixel has is left out.
    """
    sets = SensorSets(tuple(statistics))
    if len(sets.names) == 1:
        return {}
    rows = some_rows(np.arange(len(labelled.classes)), _MOST_PIXELS, random)
    sample, seed = labelled.subset(rows), int(random.integers(2**31))
    present, features = presence(sample.bands.values()), _features(sites, statistics, sample)
    # A pixel that lacks a sensor anyway cannot show what that sensor adds.
    counts = present.sum(axis=0)
    is_full = counts >= fullest(counts, _FULLEST_SHARE)

    def held_out_rights(names: Names) -> Array:
        has_set = sets.have(names, present) | (names == sets.names)
        table, rights = np.hstack([features[name] for name in names]), np.full(len(rows), np.nan)
        for is_held in sample.held_out_folds():
            known, asked = has_set & ~is_held, has_set & is_held & is_full
            if asked.any() and len(np.unique(sample.classes[known])) > 1:
                said = quick_vote(table[known], sample.classes[known], table[asked], seed)
                rights[asked] = said == sample.classes[asked]
        return rights

    candidates = [
        names for names in candidate_sets(sets.names, present) if sets.have(names, present).any()
    ]
    whole, *others = in_parallel(held_out_rights, [sets.names, *candidates])
    losses = (whole - rights for rights in others)
    return {
        names: None if np.isnan(loss).all() else float(np.nanmean(loss))
        for names, loss in zip(candidates, losses, strict=True)
    }


def _features(
    sites: Sequence[LabelledScene],
    statistics: Mapping[str, BandStatistics],
    labelled: LabelledPixels,
) -> dict[str, Array]:
    """Return each sensor's components and their blurs at the labels, from that sensor alone."""
    features = {}
    for name, bands in statistics.items():
        directions = bands.with_unit_variance(bands.directions(_COMPONENTS, bands.noise))
        parts = []
        for index in np.unique(labelled.owners):
            area = with_context(labelled.areas[index], sites)
            components = bands.standardised(area.read(sites, name)) @ directions.T.astype("f")
            valid, components = ~np.isnan(components[..., 0]), np.nan_to_num(components)
            planes = np.dstack([components, *(blur(components, valid, s) for s in _SIGMAS)])
            parts.append(planes.reshape(valid.size, -1)[labelled.pixels_in(index, area.window)])
        features[name] = np.concatenate(parts)
    return features
