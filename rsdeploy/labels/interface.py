"""What training and scoring need of labels, whatever file they come from."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from rsdeploy_runtime.core import Array, Grid, Shape, Window

UNLABELLED = -1
_SCAN = (480, 3840)  # Whole squares of training, and a few megabytes.
SMALL_PIECE = (256, 1024)
"""For work that must fit beside a memory budget."""


class Labels(ABC):
    """Class numbers on a scene's grid.

    Attributes:
        name: What to call them in a message.
    """

    name: str
    grid: Grid

    @abstractmethod
    def read(self, window: Window) -> Array:
        """Class numbers as int32; `UNLABELLED` where there is none, and outside the grid."""

    def extremes(self, window: Window) -> list[Array]:
        """Readings that differ only where a pixel is given two classes."""
        return [self.read(window)]

    def points(self) -> Array:
        """Return (3, count): the column, row and class of each label that is a single point."""
        return np.empty((3, 0))

    def close(self) -> None:  # noqa: B027 (not all labels hold a file)
        """Release the files, until the next read."""

    def windows(self) -> Iterator[Window]:
        """The pieces that may hold labels."""
        return iter(self.grid.window.split(_SCAN))

    def scan(self, piece: Shape = _SCAN) -> Iterator[tuple[Window, Array]]:
        """The pieces that hold any label, one at a time."""
        for window in (part for each in self.windows() for part in each.split(piece)):
            labels = self.read(window)
            if labels.max() != UNLABELLED:
                yield window, labels
        self.close()


def labels_checksum(scenes: Sequence[Labels]) -> str:
    """SHA-256 of each labelled pixel's scene, row, column and class, whatever file holds them."""
    digest = hashlib.sha256()
    for scene, labels in enumerate(scenes):
        for window, numbers in labels.scan():
            rows, columns = np.nonzero(numbers != UNLABELLED)
            facts = scene, rows + window.top, columns + window.left, numbers[rows, columns]
            digest.update(np.stack(np.broadcast_arrays(*facts), axis=1, dtype="<i4").tobytes())
    return digest.hexdigest()
