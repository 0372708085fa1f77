"""What a network should answer at each pixel, as a row of one table of probabilities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsdeploy.labels import UNLABELLED, LabelledScene
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy_runtime.core import Array, Window

NO_LABEL = -1
NO_DATA = -2


class Targets:
    """True labels, and the teacher's answers on some areas.

    Args:
        sites: The scenes with their labels.
        ids: The class numbers.
        answers: As in a `Lesson`.
        corrections: (count, 3): the site, row and column of each label that corrects an earlier
            model; None without such a model.

    Attributes:
        classes: How many there are. A label's row is the index of its class, and a correction's is
            that plus `classes`. The answers follow.
        is_correcting: Whether the answers are those of an earlier model, which should stay.
        table: (rows, classes) of float16.
    """

    def __init__(
        self,
        sites: Sequence[LabelledScene],
        ids: Array,
        answers: Mapping[SceneWindow, Array],
        corrections: Array | None,
    ) -> None:
        self._sites, self._ids, self.classes = sites, ids, len(ids)
        self.is_correcting = corrections is not None
        self._corrections = np.empty((0, 3), int) if corrections is None else corrections
        parts, self._starts = [np.eye(len(ids), dtype=np.float16)] * 2, dict[SceneWindow, int]()
        for area, probabilities in answers.items():
            self._starts[area] = sum(map(len, parts))
            parts.append(probabilities.reshape(-1, len(ids)))
        self.table = np.concatenate(parts)

    def is_correction(self, rows: Any) -> Any:
        """Mark the corrections in an array or a tensor of rows."""
        return (rows >= self.classes) & (rows < 2 * self.classes)

    def read(self, area: SceneWindow, window: Window) -> Array:
        """Return the table's row for each pixel of a window around an area, or `NO_LABEL`."""
        rows = np.full(window.shape, NO_LABEL)
        if area in self._starts:
            own_rows = self._starts[area] + np.arange(area.window.area)
            answered = np.where(self.table[own_rows].any(axis=1), own_rows, NO_LABEL)
            area.window.within(rows, window)[...] = answered.reshape(area.window.shape)
        numbers = SceneWindow(area.site, window).read_labels(self._sites)
        is_known = (numbers != UNLABELLED) & np.isin(numbers, self._ids)
        rows = np.where(is_known, np.searchsorted(self._ids, numbers), rows)
        places = self._corrections[self._corrections[:, 0] == area.site, 1:] - window[:2]
        rows[tuple(places[((places >= 0) & (places < window.shape)).all(axis=1)].T)] += self.classes
        return rows
