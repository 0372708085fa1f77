"""Gives the classes of several label files one set of numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

from rsdeploy.labels.raster_files import RasterLayer
from rsdeploy.labels.vectors import VectorLayer
from rsdeploy_runtime.core import LARGEST_CLASS, warn

Layer = RasterLayer | VectorLayer


def number_classes(
    layers: Sequence[Layer], known: Mapping[int, str], is_scoring: bool = False
) -> tuple[dict[int, str], dict[int, str]]:
    """Set each layer's `numbers`, and give the names and the colours by class number.

    Classes are joined by name where they have one, and else by number. Labels that are scoring a
    map without names may call its classes `class 3`.
    """
    names, colors = dict(known), dict[int, str]()
    for raster in (layer for layer in layers if isinstance(layer, RasterLayer)):
        raster.numbers = _number_legend(raster, known, names)
        colors = {raster.numbers[entry.id]: entry.color for entry in raster.legend} | colors
    _number_words(layers, names, is_scoring)
    return names, colors


def _plain(name: str) -> str:
    """Without what a second typist might do otherwise: letter case, spaces and a full stop."""
    folded = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return " ".join(folded.split()).rstrip(".")


def written_number(word: str) -> int | None:
    """The class that `3` or `class 3` stands for."""
    found = re.fullmatch(r"(?:class )?(\d{1,5})(?:\.0*)?", _plain(word))
    return int(found[1]) if found and int(found[1]) <= LARGEST_CLASS else None


def _find(name: str, names: Mapping[int, str]) -> int | None:
    """The class of this name, however it is typed."""
    same = [number for number, other in names.items() if other == name]
    plain = _plain(name)
    alike = (number for number, other in names.items() if _plain(other) == plain)
    return same[0] if same else next(alike, None)


def _meant_by(word: str, names: Mapping[int, str], is_scoring: bool) -> int | None:
    """A known class by its name, by its number, or by both, as tables show it."""
    if (number := _find(word, names)) is not None:
        return number
    if (number := written_number(word)) is not None:
        return number if number in names or (is_scoring and not names) else None
    return _find(word, {number: f"{number} {name}" for number, name in names.items()})


def _is_unnamed(number: int, name: str | None) -> bool:
    return not name or name == f"class {number}"


def _number_legend(
    raster: RasterLayer, known: Mapping[int, str], names: dict[int, str]
) -> dict[int, int]:
    """A class keeps its number, unless its name has another, or its number is another's."""
    legend = {entry.id: entry.name for entry in raster.legend}
    numbers = {}
    for own, name in legend.items():
        number = own if names.get(own) == name else _find(name, names)
        if number is not None and not _is_unnamed(own, name):
            numbers[own] = number
    claimed = set(numbers.values())
    for own, name in legend.items():
        if own not in numbers:
            # A class table may rename a class, but another label file may not.
            is_free = own in known or _is_unnamed(own, name) or _is_unnamed(own, names.get(own))
            numbers[own] = own if is_free and own not in claimed else max(*names, *legend) + 1
            if _is_unnamed(numbers[own], names.get(numbers[own])):
                names[numbers[own]] = name
    return numbers


def _number_words(layers: Sequence[Layer], names: dict[int, str], is_scoring: bool) -> None:
    """New names follow the highest number, in sorted order."""
    vectors = [layer for layer in layers if isinstance(layer, VectorLayer)]
    for layer in vectors:
        # Codes such as CORINE's are names too.
        given = {*layer.values}
        are_names = {value for value in given if str(value) in names.values()}
        if not layer.words and are_names - names.keys() and given & names.keys() <= are_names:
            layer.take_numbers_as_names()
    words = sorted({word for layer in vectors for word in layer.words})
    meant = {word: _meant_by(word, names, is_scoring) for word in words}
    numbers = {word: number for word, number in meant.items() if number is not None}
    twice = set()
    for layer in vectors:
        spellings = Counter(map(_plain, layer.words - numbers.keys()))
        if found := sorted(word for word, count in spellings.items() if count > 1):
            warn(f"{layer.name} spells `{found[0]}` in several ways, and each is a class.")
            twice |= set(found)
    if new := [word for word in words if word not in numbers]:
        highest = max([0, *names, *numbers.values(), *_highest_bare_numbers(layers, new[0])])
        added = dict[str, int]()
        for word in new:
            key = word if _plain(word) in twice else _plain(word)
            numbers[word] = added.setdefault(key, highest + len(added) + 1)
            names.setdefault(numbers[word], word)
    for layer in vectors:
        layer.numbers = numbers


def _highest_bare_numbers(layers: Sequence[Layer], word: str) -> list[int]:
    """Of each file that does not name its classes. A new name must not fall on one of those."""
    highest = {}
    for layer in layers:
        if isinstance(layer, RasterLayer):
            if not layer.legend:
                highest[layer.name] = layer.highest()
        elif layer.values and not layer.words:
            highest[layer.name] = max(map(int, layer.values))
    if highest:
        warn(
            f"{next(iter(highest))} numbers its classes, but other labels have names such as "
            f"`{word}`, which become further classes. To join them, name the numbers in --classes."
        )
    return list(highest.values())
