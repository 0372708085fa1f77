"""Decides which values of a label raster mark unlabelled ground, where the file does not say."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rsdeploy.labels.interface import SMALL_PIECE
from rsdeploy_runtime.core import LARGEST_CLASS, Array, Buffer, InputError, Source, warn

_MOST_PIECES = 500  # So many cover a Sentinel-2 tile. A larger raster is sampled.
# Usual marks that could also be a class. The rarer ones count only where they cover most ground.
_USUAL_MARKS, _RARER_MARKS = (255, 9999, 32767), (99, 127, 999)
_IMPOSSIBLE_CLASSES = (-1, -9, -99, -128, -999, -9999, -32767, -32768, 65535)
_LIMIT_OF_TYPE = 2**31 - 128  # The ends of 32-bit integers and floats lie beyond this.
_NO_CLASS = re.compile(
    r"un(classified|labell?ed|defined|known|assigned)|no[ _-]?(data|class|label)|ignored?|void|"
    r"none|null|n/?a",
    re.IGNORECASE,
)
_SURROUNDING_SHARE = 0.75


def is_usual_fill(values: Array) -> Array:
    """Tell which values can be no class and often stand for no data, such as -1 and 65,535."""
    return np.asarray(np.isin(values, _IMPOSSIBLE_CLASSES) | (np.abs(values) >= _LIMIT_OF_TYPE))


@dataclass
class ValueCounts:
    """Counts what some label rasters hold.

    Attributes:
        pixels: The count of each value that could be a class.
        empty: The pixels at the nodata value, or at a value that `is_usual_fill`.
        outline: The sides of pixels above 0 that face another value.
        outline_on_zero: Those of them that face 0.
    """

    pixels: Counter[int] = field(default_factory=Counter)
    empty: int = 0
    outline: int = 0
    outline_on_zero: int = 0

    def add(self, source: Source) -> None:
        """Count a raster of one band, in pieces spread over all of it."""
        pieces = source.grid.window.split(SMALL_PIECE)
        chosen = np.random.default_rng(0).permutation(len(pieces))[:_MOST_PIECES]
        for piece in (pieces[index] for index in np.sort(chosen)):
            values = source.read(piece, Buffer()).values().reshape(piece.shape)
            is_class = (values >= 0) & (values <= LARGEST_CLASS)
            numbers = np.where(is_class, values, -1).astype(np.int32)
            counts = np.bincount(numbers.ravel() + 1)
            self.empty += int(counts[0])
            self.pixels.update({int(n): int(counts[n + 1]) for n in np.flatnonzero(counts[1:])})
            for first, second in ((numbers[1:], numbers[:-1]), (numbers[:, 1:], numbers[:, :-1])):
                differ = first != second
                sides = np.array([first[differ], second[differ]])
                self.outline += int((sides > 0).sum())
                self.outline_on_zero += int(((sides > 0) & (sides[::-1] == 0)).sum())

    @property
    def zero_looks_unlabelled(self) -> bool:
        """Tell whether 0 covers most of the ground, or surrounds the other classes."""
        zeros = self.pixels[0]
        is_commonest = zeros > self.pixels.total() / 2 and zeros > self.empty
        return is_commonest or self.outline_on_zero > _SURROUNDING_SHARE * self.outline


def unlabelled_values(
    counts: ValueCounts, names: Mapping[int, str], declares_nodata: bool, file: str
) -> set[int]:
    """Return the values that are no class though they could be one, or refuse if that is unclear.

    `names` are those of the class table, the map or the raster itself.
    """
    classes = {number: name for number, name in names.items() if not _NO_CLASS.fullmatch(name)}
    total = counts.pixels.total()
    suspects = [*_USUAL_MARKS, *(n for n in _RARER_MARKS if counts.pixels[n] > total / 2)]
    suspects = [number for number in suspects if number not in classes]
    marks = {
        number
        for number in suspects
        if number in names
        or not counts.pixels[number]
        or _is_mark(number, counts, classes, declares_nodata, file)
    }
    held = sorted(marks & counts.pixels.keys())
    has_mark = bool(declares_nodata or counts.empty or held)
    others = counts.pixels.keys() - marks - {0}
    is_named_no_class = 0 in names and 0 not in classes
    if is_named_no_class or not _is_zero_a_class(counts, others, classes, has_mark, file):
        marks.add(0)
    if held and held[0] not in names:
        warn(f"{held[0]} in {file} is taken to mean unlabelled, as no class table names it.")
    return marks


def _is_mark(
    number: int, counts: ValueCounts, classes: Mapping[int, str], declares_nodata: bool, file: str
) -> bool:
    """Tell whether a value like 255, which nothing names, stands for unlabelled ground."""
    others = sorted(counts.pixels.keys() - {0, number})
    if others and classes.keys() >= {*others}:
        return True
    # Classes that were painted as shades of grey, such as 85, 170 and 255, end in white.
    steps = np.diff([0, *others, number])
    is_in_series = bool(others) and steps[-1] <= 1.5 * steps[:-1].max()
    otherwise_marked = counts.empty + counts.pixels[0] * (not declares_nodata)
    if is_in_series and otherwise_marked > counts.pixels[number]:
        return False
    if not is_in_series and not otherwise_marked:
        return True
    beside = " beside 0" if counts.pixels[0] else ""
    raise InputError(
        f"{file} holds {number}{beside}, and does not say whether that is a class or unlabelled. "
        "List its classes in --classes, or give all unlabelled ground the file's nodata value."
    )


def _is_zero_a_class(
    counts: ValueCounts, others: set[int], classes: Mapping[int, str], has_mark: bool, file: str
) -> bool:
    """Decide on 0, given the `others` classes in the raster and whether it has another mark."""
    is_one_of_two = len((others | classes.keys()) - {0}) == 1
    if not counts.pixels[0]:
        return has_mark
    if 0 in classes:
        if has_mark or is_one_of_two:
            return True
        if classes[0].lower() == "background":
            return False
        if not counts.zero_looks_unlabelled:
            return True
        raise InputError(
            f"0 is the class `{classes[0]}`, but seems to mean unlabelled in {file}. Declare a "
            "nodata value for it: 0 if that is so, and else 255."
        )
    if not has_mark:
        return False
    if is_one_of_two:
        return True
    if classes.keys() >= {number + 1 for number in (0, *others)} and others:
        raise InputError(
            f"{file} holds 0, but the classes start at 1. If 0 means unlabelled, make it the "
            "file's nodata value; if the file counts its classes from 0, renumber them."
        )
    if classes and classes.keys() >= others:
        return False
    if not counts.zero_looks_unlabelled:
        return True
    raise InputError(
        f"0 in {file} seems to mean unlabelled, but is not its nodata value. Make it that, or "
        "list the classes in --classes, with 0 only if it is one."
    )
