"""Spreads labels over the ground around them that looks the same, as a plot speaks for its field.

The walk is that of "Semi-Supervised Learning Using Gaussian Fields and Harmonic Functions" (Zhu,
Ghahramani and Lafferty), with a limited length.
"""

import numpy as np

from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.teacher.features import TeacherFeatures
from rsdeploy.training.teacher.random_walk import RandomWalk
from rsdeploy_runtime.core import Array

_MEAN_STEPS, _DENOISING_STEPS = 256, 3
_LARGEST_ODDS = 100
# Of the scene's variance. Long walks leak over edges, so what they reach must also be alike.
_ALIKE = 0.05
_MOST_TRIED_PIXELS, _BEARABLE_LOSS = 80_000, 0.01


def nearby_odds(walk: RandomWalk, spectra: Array, labels: Array) -> Array:
    """Return by how much nearby labels raise each class's odds, as (pixels, classes).

    Args:
        walk: The walk over these pixels.
        spectra: (pixels, channels), whose variances over the scene add up to 1.
        labels: (pixels, classes), true for a labelled pixel's class.
    """
    if not labels.any():
        return np.ones(labels.shape, np.float32)
    spectra = walk.mean_after(_DENOISING_STEPS, spectra)
    stops = np.asarray(labels.any(axis=1))
    at_stops = walk.at_first_stop(stops, np.hstack([labels, spectra]), _MEAN_STEPS)
    chances, sums = np.hsplit(at_stops, [labels.shape[1]])
    reached = sums / chances.sum(axis=1, keepdims=True).clip(min=1e-9)
    distances = np.square(spectra - reached).sum(axis=1, keepdims=True)
    return np.asarray(1 + _LARGEST_ODDS * chances * np.exp(-distances / _ALIKE))


def held_out_odds(features: TeacherFeatures, labelled: LabelledPixels) -> Array:
    """Return labelled pixels' `nearby_odds` from the other folds; NaN beyond the first areas."""
    is_class = labelled.classes[:, None] == np.arange(len(labelled.ids))
    odds, tried = np.full(is_class.shape, np.nan, np.float32), 0
    for index in np.unique(labelled.owners):
        window, _, table, walk = features.patch(labelled.areas[index])
        rows, pixels = np.flatnonzero(labelled.owners == index), labelled.pixels_in(index, window)
        folds, spectra = labelled.groups.folds[rows], features.spectra(table)
        for fold in np.unique(folds):
            is_held, labels = folds == fold, np.zeros((window.area, odds.shape[1]), bool)
            labels[pixels[~is_held]] = is_class[rows[~is_held]]
            odds[rows[is_held]] = nearby_odds(walk, spectra, labels)[pixels[is_held]]
        if (tried := tried + window.area) > _MOST_TRIED_PIXELS:
            break
    return odds


def is_harmless(odds: Array, probabilities: Array, classes: Array, weights: Array) -> bool:
    """Tell whether held-out labels stay as right with these odds.

    They cannot show the gain, which lies in their own group's field. But they show the harm where
    like ground holds other classes, as among tree crowns or in a town.
    """
    tried = ~np.isnan(odds[:, 0])
    before, after = ((probabilities * factor).argmax(axis=1) == classes for factor in (1, odds))
    loss = weights[tried] @ (before[tried] * 1.0 - after[tried])
    return bool(loss <= _BEARABLE_LOSS * weights[tried].sum())
