"""Fits the measure of familiarity: prototypes of the training labels, and how far each reaches."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from rsdeploy.training.label_groups import NEVER_HELD_OUT
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.sensors.sets import SensorSets, presence
from rsdeploy_export.layers import UNSEEN_RADII, Familiarity
from rsdeploy_runtime.core import SPECTRA, Array, Sensor

_PIXELS_FOR_A_PROTOTYPE, _PRIOR_PIXELS = 20, 20
_SCENE_SPREAD = 0.01
# Shares of the variance: of a day's change that stays familiar, and of the spread that the labels
# do not show, which widens each radius.
_TOLERATED_CHANGE, _UNSEEN_SPREAD = 0.2, 0.25
_HELD_OUT_QUANTILE, _MARGIN, _LEAST_REACH = 0.9, 1.4, 1.5
# In radii. Over the public scenes, ground lies within 2 and thick cloud from 4 to 16.
_ODD_RADII, _FARTHEST_GROUND, _SATURATED_RADIUS = UNSEEN_RADII - 0.5, 8, 0.1
_MOST_RARE_SHARE, _LEAST_COMPLETE = 0.03, 0.25
_WHITE, _BANDS_OF_A_PICTURE = 255, 4


class _Prototypes(NamedTuple):
    whitening: Array
    centres: Array
    radii: Array

    def distances(self, components: Array) -> Array:
        """Return each pixel's distance to the nearest prototype, in that one's radius."""
        return np.asarray((cdist(components @ self.whitening.T, self.centres) / self.radii).min(1))

    def with_prototype(self, components: Array, radius: float) -> "_Prototypes":
        centres = np.vstack([self.centres, self.whitening @ components])
        return _Prototypes(self.whitening, centres, np.append(self.radii, radius))


def fit_familiarity(
    layer: Familiarity,
    project: Callable[[Mapping[str, Array]], list[Array]],
    labelled: LabelledPixels,
    ground: Mapping[str, Array],
    sensors: Mapping[str, Sensor],
    sets: SensorSets,
    changes: Array,
    random: np.random.Generator,
) -> None:
    """Fit the layer for each set of sensors, so that nearly all held-out labels are familiar.

    `project` turns each sensor's (bands, pixels) into its (pixels, components), with any gaps
    imputed. `ground` has pixels from all over the scenes. `changes` is the covariance of what the
    model is trained to ignore.
    """
    by_sensor = project(labelled.bands)
    of_labels, of_ground = np.hstack(by_sensor), np.hstack(project(ground))
    for index, names in enumerate(sets.all):
        columns = np.repeat(sets.members(names), [part.shape[1] for part in by_sensor])
        rows = _fitting_labels(sets.have(names, presence(labelled.bands.values())), labelled)
        labels = of_labels[rows][:, columns], labelled.classes[rows], labelled.groups.folds[rows]
        known = _validated(*labels, changes[np.ix_(columns, columns)], layer.prototypes, random)
        count = len(known.centres)
        if layer.outliers and (white := _saturated_pixel(sensors, ground)):
            radius = _SATURATED_RADIUS * np.median(known.radii)
            known = known.with_prototype(project(white)[0][0], radius)
        has_set = sets.have(names, presence(ground.values()))
        known = _with_rare_ground(known, of_ground[has_set][:, columns], count + layer.outliers)
        whitening, centres = np.zeros(changes.shape), np.zeros((len(known.centres), len(columns)))
        whitening[np.ix_(columns, columns)], centres[:, columns] = known.whitening, known.centres
        metric, all_centres, radii = map(torch.from_numpy, (whitening, centres, known.radii))
        layer.freeze(metric, all_centres, radii, len(centres) - count, index)


def _fitting_labels(has_set: Array, labelled: LabelledPixels) -> Array:
    """Mark the labels that have a set of sensors, and all those of a class of which few have."""
    counts = np.bincount(labelled.classes)
    is_scarce = np.bincount(labelled.classes, has_set) < _LEAST_COMPLETE * counts
    return np.asarray(has_set | is_scarce[labelled.classes])


def _validated(
    components: Array,
    classes: Array,
    folds: Array,
    changes: Array,
    count: int,
    random: np.random.Generator,
) -> _Prototypes:
    """Return prototypes whose radii reach as far as held-out labels lie."""
    held_out = [np.empty(0)]
    for fold in np.setdiff1d(folds, NEVER_HELD_OUT) if np.ptp(folds) else ():
        known = _fit(components[folds != fold], classes[folds != fold], changes, count, random)
        held_out.append(known.distances(components[folds == fold]))
    distances = np.concatenate(held_out)
    reach = np.quantile(distances, _HELD_OUT_QUANTILE) if distances.size else 0
    whitening, centres, radii = _fit(components, classes, changes, count, random)
    return _Prototypes(whitening, centres, radii * _MARGIN * max(reach, _LEAST_REACH))


def _saturated_pixel(
    sensors: Mapping[str, Sensor], ground: Mapping[str, Array]
) -> dict[str, Array] | None:
    """Return white, for a model of 8-bit pictures: any sunlit roof can come out so."""
    (name, sensor), *others = sensors.items()
    pixels = ground[name][:, presence([ground[name]])[0]]
    if others or sensor.kind != SPECTRA or len(pixels) > _BANDS_OF_A_PICTURE or not pixels.size:
        return None
    is_8_bit = pixels.min() >= 0 and _WHITE / 4 < pixels.max() <= _WHITE
    return {name: np.full((len(pixels), 1), _WHITE, np.float32)} if is_8_bit else None


def _with_rare_ground(known: _Prototypes, ground: Array, most: int) -> _Prototypes:
    """Add prototypes for the scenes' own odd pixels, such as roofs, so that they keep a class.

    Pixels that are very many or very far are cloud rather than rare ground, and stay unseen.
    """
    radius, distances = float(np.median(known.radii)), known.distances(ground)
    is_odd = distances > _ODD_RADII
    if not is_odd.any() or is_odd.mean() > _MOST_RARE_SHARE:
        return known
    odd = ground[is_odd & (distances <= _FARTHEST_GROUND)]
    while len(odd) and len(known.centres) < most:
        places = odd @ known.whitening.T
        covered = (cdist(places, places) <= _ODD_RADII * radius).sum(axis=1)
        known = known.with_prototype(odd[covered.argmax()], radius)
        odd = odd[known.distances(odd) > _ODD_RADII]
    return known


def _fit(
    components: Array, classes: Array, changes: Array, count: int, random: np.random.Generator
) -> _Prototypes:
    """Cluster each class, by Mahalanobis' distance. A radius is a cluster's usual distance."""
    members = [components[classes == index].astype(np.float64) for index in np.unique(classes)]
    within = np.mean([np.atleast_2d(np.cov(pixels.T, bias=True)) for pixels in members], axis=0)
    # Components have a variance of 1 in the scene. Few labels say little of the spread in a class.
    ridge = _SCENE_SPREAD + len(within) / len(components)
    spread = within + _TOLERATED_CHANGE * changes + ridge * np.eye(len(within))
    whitening = np.tril(linalg.inv(linalg.cholesky(spread, lower=True)))
    expected = np.trace(whitening @ (spread - within) @ whitening.T)
    centres, squares, sizes = [], [], []
    for pixels in members:
        pixels = pixels @ whitening.T
        clusters = np.clip(len(pixels) // _PIXELS_FOR_A_PROTOTYPE, 1, count // len(members))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            nearest = kmeans2(pixels, random.permutation(pixels)[:clusters], minit="matrix")[1]
        for cluster in (pixels[nearest == index] for index in np.unique(nearest)):
            centres.append(cluster.mean(axis=0))
            squares.append(np.square(cluster - centres[-1]).sum())
            sizes.append(len(cluster))
    pooled = sum(squares) / sum(sizes)
    shrunk = (np.array(squares) + _PRIOR_PIXELS * pooled) / (np.array(sizes) + _PRIOR_PIXELS)
    return _Prototypes(whitening, np.array(centres), np.sqrt(shrunk + _UNSEEN_SPREAD * expected))
