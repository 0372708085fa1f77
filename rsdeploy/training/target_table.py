"""What a network should answer at each pixel, as a row of one table of probabilities."""

from collections.abc import Mapping, Sequence

import numpy as np

from rsdeploy.labels import UNLABELLED, LabelledScene
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy_runtime.core import Array, Window

NO_LABEL = -1
NO_DATA = -2
_SHARPENING = 2.0


class Targets:
    """True labels, and the teacher's answers on some areas.

    Attributes:
        classes: How many there are. The table's first rows are theirs, so a true label's row is
            the index of its class.
        table: (rows, classes) of float16.
    """

    def __init__(
        self, sites: Sequence[LabelledScene], ids: Array, answers: Mapping[SceneWindow, Array]
    ) -> None:
        self._sites, self._ids, self.classes = sites, ids, len(ids)
        parts, self._starts = [np.eye(len(ids), dtype=np.float16)], dict[SceneWindow, int]()
        for area, probabilities in answers.items():
            self._starts[area] = sum(map(len, parts))
            # An average of votes is less decided than it is right.
            sharp = probabilities.reshape(-1, len(ids)).astype(np.float32) ** _SHARPENING
            parts.append((sharp / sharp.sum(axis=1, keepdims=True).clip(min=1e-9)).astype("f2"))
        self.table = np.concatenate(parts)

    def read(self, area: SceneWindow, window: Window) -> Array:
        """Return the table's row for each pixel of a window around an area, or `NO_LABEL`."""
        rows = np.full(window.shape, NO_LABEL)
        if area in self._starts:
            answered = self._starts[area] + np.arange(area.window.area)
            area.window.within(rows, window)[...] = answered.reshape(area.window.shape)
        numbers = SceneWindow(area.site, window).read_labels(self._sites)
        is_known = (numbers != UNLABELLED) & np.isin(numbers, self._ids)
        return np.where(is_known, np.searchsorted(self._ids, numbers), rows)
