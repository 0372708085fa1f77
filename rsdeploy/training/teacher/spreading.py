"""Spreads labels over the ground around them that looks the same, as a plot speaks for its field.

The walk is that of "Semi-Supervised Learning Using Gaussian Fields and Harmonic Functions" (Zhu,
Ghahramani and Lafferty), with a limited length.
"""

import numpy as np

from rsdeploy.training.teacher.random_walk import RandomWalk
from rsdeploy_runtime.core import Array

_MEAN_STEPS, _DENOISING_STEPS = 256, 3
_LARGEST_ODDS = 10
# Of the scene's variance. Long walks leak over edges, so what they reach must also be alike.
_ALIKE = 0.05
_BEARABLE_LOSS = 0.01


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
    return np.asarray(np.sqrt(1 + _LARGEST_ODDS**2 * chances * np.exp(-distances / _ALIKE)))


def held_out_odds(
    walk: RandomWalk, spectra: Array, pixels: Array, is_class: Array, folds: Array
) -> Array:
    """Return the `nearby_odds` at one patch's labelled `pixels`, each from the other folds."""
    odds = np.empty(is_class.shape, np.float32)
    for fold in np.unique(folds):
        is_held, labels = folds == fold, np.zeros((len(spectra), len(is_class.T)), np.bool_)
        labels[pixels[~is_held]] = is_class[~is_held]
        odds[is_held] = nearby_odds(walk, spectra, labels)[pixels[is_held]]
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
