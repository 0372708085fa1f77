"""What training and scoring need of labels, whatever file they come from."""

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from rsdeploy_runtime.core import Array, Grid, Shape, Window

UNLABELLED = -1
LARGE_PIECE = (480, 3840)  # It holds whole squares of training, in a few megabytes.
SMALL_PIECE = (256, 1024)
"""The piece to read at once in work that must fit beside a memory budget."""


class Labels(ABC):
    """Class numbers on a scene's grid.

    Attributes:
        name: What to call them in a message.
    """

    name: str
    grid: Grid

    @abstractmethod
    def read(self, window: Window) -> Array:
        """Return class numbers as int32: `UNLABELLED` where there is none, and outside the grid."""

    def extremes(self, window: Window) -> list[Array]:
        """Return readings that differ only where a pixel is given two classes."""
        return [self.read(window)]

    def points(self) -> Array:
        """Return (3, count): the column, row and class of each label that is a single point."""
        return np.empty((3, 0))

    def close(self) -> None:  # noqa: B027 (not all labels hold a file)
        """Release the files, until the next read."""

    def windows(self) -> Iterable[Window]:
        """Return the pieces that may hold labels."""
        return self.grid.window.split(LARGE_PIECE)

    def scan(self, piece: Shape = LARGE_PIECE) -> Iterator[tuple[Window, Array]]:
        """Yield each piece that holds any label, with its labels."""
        for window in (part for whole in self.windows() for part in whole.split(piece)):
            labels = self.read(window)
            if labels.max() != UNLABELLED:
                yield window, labels
        self.close()


class LabelSubset(Labels):
    """Some of the labels. `keeps` goes from a window and its labels to those that stay."""

    def __init__(self, whole: Labels, keeps: Callable[[Window, Array], Array]) -> None:
        self.name, self.grid, self._whole, self._keeps = whole.name, whole.grid, whole, keeps

    def read(self, window: Window) -> Array:
        labels = self._whole.read(window)
        if (labels == UNLABELLED).all():
            return labels
        return np.where(self._keeps(window, labels), labels, UNLABELLED)

    def windows(self) -> Iterable[Window]:
        return self._whole.windows()

    def close(self) -> None:
        self._whole.close()


def count_classes(layers: Iterable[Labels], piece: Shape = SMALL_PIECE) -> Counter[int]:
    """Count the pixels of each class in these labels or maps."""
    counts = Counter[int]()
    for layer in layers:
        for _, numbers in layer.scan(piece):
            sizes = np.bincount(numbers[numbers != UNLABELLED])
            counts.update({int(number): int(sizes[number]) for number in np.flatnonzero(sizes)})
    return counts


def labels_checksum(scenes: Sequence[Labels]) -> str:
    """Return the SHA-256 of each labelled pixel's scene, row, column and class."""
    digest = hashlib.sha256()
    for scene, labels in enumerate(scenes):
        for window, numbers in labels.scan():
            rows, columns = np.nonzero(numbers != UNLABELLED)
            facts = scene, rows + window.top, columns + window.left, numbers[rows, columns]
            digest.update(np.stack(np.broadcast_arrays(*facts), axis=1, dtype="<i4").tobytes())
    return digest.hexdigest()
