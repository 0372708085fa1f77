"""Gives the classes of several label files one set of numbers."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from rsdeploy.labels.raster_labels import RasterLayer
from rsdeploy.labels.shape_labels import VectorLayer
from rsdeploy.labels.spelling import plain, slips
from rsdeploy_runtime.core import LARGEST_CLASS, InputError

Layer = RasterLayer | VectorLayer

_LONGEST_CODE = 2  # In codes this short, such as `Ls` and `lS` for soils, letter case may matter.


def number_classes(
    layers: Sequence[Layer], known: Mapping[int, str], is_scoring: bool = False
) -> tuple[dict[int, str], dict[int, str]]:
    """Set each layer's `numbers`, and return the names and the colours by class number.

    Classes are joined by name where they have one, and else by number. Labels that are scoring a
    map without names may call its classes `class 3`.
    """
    names, colors = dict(known), dict[int, str]()
    for raster in (layer for layer in layers if isinstance(layer, RasterLayer)):
        raster.numbers = _number_legend(raster, known, names)
        colors = {raster.numbers[entry.id]: entry.color for entry in raster.legend} | colors
    _number_words(layers, names, is_scoring)
    return names, colors


def written_number(word: str) -> int | None:
    """Return the class that `3` or `class 3` stands for."""
    match = re.fullmatch(r"(?:class )?(\d{1,5})(?:\.0*)?", plain(word))
    return int(match[1]) if match and int(match[1]) <= LARGEST_CLASS else None


def _find(name: str, names: Mapping[int, str]) -> int | None:
    """Return the class of this name, however it is typed."""
    same = [number for number, other in names.items() if other == name]
    wanted = plain(name)
    alike = (number for number, other in names.items() if plain(other) == wanted)
    return same[0] if same else next(alike, None)


def _meant_by(word: str, names: Mapping[int, str], is_scoring: bool) -> int | None:
    """Find a known class by its name, by its number, or by both, as tables show it."""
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
    """Number a legend. A class keeps its number, unless its name has another or that is taken."""
    legend = {entry.id: entry.name for entry in raster.legend}
    numbers = {}
    for old, name in legend.items():
        number = old if names.get(old) == name else _find(name, names)
        if number is not None and not _is_unnamed(old, name):
            numbers[old] = number
    claimed = set(numbers.values())
    for old, name in legend.items():
        if old not in numbers:
            # A class table may rename a class, but another label file may not.
            is_free = old in known or _is_unnamed(old, name) or _is_unnamed(old, names.get(old))
            numbers[old] = old if is_free and old not in claimed else max(*names, *legend) + 1
            if _is_unnamed(numbers[old], names.get(numbers[old])):
                names[numbers[old]] = name
    return numbers


def _number_words(layers: Sequence[Layer], names: dict[int, str], is_scoring: bool) -> None:
    """Number the class names of shapes. New names follow the highest number, in sorted order."""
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
    if new := [word for word in words if word not in numbers]:
        _require_named_numbers(layers, names, new[0])
        if not is_scoring:  # In a score, `ClassCheck` judges the names that the map lacks.
            _require_distinct(vectors, new, names)
        uses = Counter(value for layer in vectors for value in layer.values)
        spellings: dict[str, str] = {}
        for word in sorted(new, key=lambda word: -uses[word]):
            spellings.setdefault(plain(word), word)  # The commonest spelling names the class.
        first = max([0, *names, *numbers.values()]) + 1
        added = {name: first + index for index, name in enumerate(sorted(spellings.values()))}
        names |= {number: name for name, number in added.items()}
        numbers |= {word: added[spellings[plain(word)]] for word in new}
    for layer in vectors:
        layer.numbers = numbers
        if not is_scoring and len(names) > 1 and {*layer.values} - names.keys() == {0}:
            raise InputError(
                f"Shapes of {layer.name} have the class 0, which the other classes' names leave "
                "out. Name it in --classes or, if it means unlabelled, empty those shapes' field."
            )


def _require_named_numbers(layers: Sequence[Layer], names: Mapping[int, str], word: str) -> None:
    """Refuse a new name beside a file's bare numbers, as it may be any of those classes or none."""
    for layer in layers:
        is_named = layer.legend if isinstance(layer, RasterLayer) else layer.words
        if not is_named and (bare := {*layer.values} - names.keys()):
            raise InputError(
                f"{layer.name} has class numbers such as {min(bare)}, but other labels have names "
                f"such as `{word}`. Name the numbers in --classes, or use numbers in all files."
            )


def _require_distinct(
    vectors: Sequence[VectorLayer], new: Sequence[str], names: Mapping[int, str]
) -> None:
    """Refuse new names that may or may not be other spellings of a class."""

    def refusal(word: str, cause: str) -> InputError:
        file = next(layer.name for layer in vectors if word in layer.words)
        return InputError(f"{file} has {cause}, or list each class in --classes.")

    spelt = {plain(name): name for name in (*new, *names.values())}
    for name in (*new, *names.values()):
        others = [spelt[slip] for slip in slips(name) if slip in spelt and slip != plain(name)]
        if len(name) <= _LONGEST_CODE:
            others += [code for code in new if code != name and code.lower() == name.lower()]
        for other in others:
            if word := next((typed for typed in (name, other) if typed in new), None):
                cause = f"`{word}` beside `{other if word == name else name}`"
                raise refusal(word, f"{cause}. If they are one class, spell them alike")
    texts = [word for word in new if not re.search(r"\d", word)]
    if texts and (number := next((word for word in new if word.isdecimal()), None)):
        cause = f"the class `{number}` among names such as `{texts[0]}`"
        raise refusal(number, f"{cause}. Write its name")
