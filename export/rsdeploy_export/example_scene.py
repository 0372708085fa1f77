"""Runs a user's model on its example scene, to see whether it can map it."""

import numpy as np

from rsdeploy_export.staged import StagedModel, TorchRunner
from rsdeploy_runtime.core import Scene, random_cells

_MOST_MACS = 5e11  # The search for a second class may cost so many multiply-accumulates.
_FEWEST_CELLS, _MOST_PIXELS = 49, 4096**2
_UNLIKELY = 0.1


def gives_one_class(model: StagedModel, scene: Scene, macs_per_pixel: int) -> bool:
    """Tell whether a model gives one class everywhere.

    A class may be rare, so all of a small scene is searched, and cells from all over a large one.
    """
    runner, (rows, columns) = TorchRunner(model), model.cell
    affordable = min(_MOST_MACS / max(macs_per_pixel, 1), _MOST_PIXELS) // (rows * columns)
    classes: set[int] = set()
    for window in random_cells(scene.grid.window, model.cell, max(int(affordable), _FEWEST_CELLS)):
        classes |= set(np.unique(runner.classify(scene, window)).tolist()) - {-1}
        if len(classes) > 1:
            return False
    return bool(classes)


def commonest_share(model: StagedModel, scene: Scene) -> float:
    """Return the share of a small scene that its commonest class takes."""
    classes = TorchRunner(model).classify(scene, scene.grid.window)
    counts = np.bincount(classes[classes >= 0], minlength=1)
    return float(counts.max() / max(counts.sum(), 1))


def share_without_class(model: StagedModel, scene: Scene) -> float:
    """Return the share of a scene on which all of a model's independent probabilities are low."""
    probabilities, familiarity = TorchRunner(model).outputs(scene, scene.grid.window)
    return float((probabilities.max(axis=0)[familiarity > 0] < _UNLIKELY).mean())
