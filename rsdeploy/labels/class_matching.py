"""Refuses labels that cannot score a map, as their classes are not the map's.

The ground may well hold a class that the map lacks, which counts as an error. A typo, a mark for
"unlabelled" and another numbering look much the same, and are told from it here.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from rsdeploy.labels.class_numbering import Layer, written_number
from rsdeploy.labels.shape_labels import VectorLayer
from rsdeploy.labels.spelling import plain, slips
from rsdeploy.results import ClassScores, Scores
from rsdeploy_runtime.core import InputError, warn

_MOST_LISTED = 8
_USUAL_FILL = (0, 255)
_NON_ANSWERS = {"", "x", "na", "none", "nodata", "unknown", "unsure", "unclear", "unlabelled"}
_NON_ANSWERS |= {"unlabeled", "unclassified", "skip", "skipped", "notvisited", "background"}
_SHORTEST_MISTYPED = 6  # `forast` is a typo, but `beach` beside `beech` need not be.
# How many labels another numbering must put right, as a count and as a share of all.
_LEAST_RENUMBERED, _LEAST_RENUMBERED_SHARE = 4, 0.1


class ClassCheck:
    """Compares the classes of labels with those of the map or the model that they score.

    Making one refuses names that cannot be matched at all.

    Args:
        labels: What to call the `layers` in a message, as `owner` is what to call the map.
        names: The names of the classes of both, by number.
        owner_names: The names that the map gives.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        labels: str,
        owner: str,
        names: Mapping[int, str],
        owner_names: Mapping[int, str],
    ) -> None:
        self.labels, self.owner, self.names, self.owner_names = labels, owner, names, owner_names
        self._require_shared_name([layer for layer in layers if isinstance(layer, VectorLayer)])
        self._label_names = _names_given(layers, names)
        # Where both call a class by the same name, its number cannot be mistaken.
        self._matched = {
            number
            for number, name in self._label_names.items()
            if number in owner_names and plain(name) == plain(owner_names[number])
        }

    def require_known(self, counts: Mapping[int, int], known: Collection[int]) -> None:
        """Refuse labels, counted by class, that a map of the `known` classes cannot match."""
        unknown = [n for n in sorted(counts) if counts[n] and n not in known]
        for number in unknown:
            if number in self._label_names:
                self._require_real_name(self._label_names[number], known)
            elif number in _USUAL_FILL or number > 3 * max(known, default=0) + 10:
                raise InputError(
                    f"{self.labels} has the class {number}, but {self.owner} has only "
                    f"{self._listed(known)}. If {number} means unlabelled, empty it or declare it "
                    f"as nodata; else give the labels the map's numbers, or "
                    f"{max(known, default=0) + 1} for a class that the map lacks."
                )
        numbered = [n for n in unknown if n not in self._label_names or not self._matched]
        if sum(counts[number] for number in numbered) > sum(counts.values()) / 2:
            raise InputError(
                f"Most labels of {self.labels} are of the classes {self._listed(numbered)}, but "
                f"{self.owner} has {self._listed(known)}. Give the labels its numbers or names, "
                "and declare any number that means unlabelled as nodata."
            )

    def require_scorable(self, scores: Scores, known: Collection[int]) -> None:
        """Refuse what `require_known` does, and labels that show another numbering of the map."""
        counts = {entry["id"]: entry["pixels"] for entry in scores["classes"]}
        self.require_known(counts, known)
        if pairs := self._renumbering(scores, known):
            shown = ", ".join(
                f"{self._listed([true])} lies on {self._listed([said])}" for true, said in pairs[:3]
            )
            raise InputError(
                f"{self.labels} seems to number or name its classes unlike {self.owner}: {shown}. "
                "Give the labels the map's numbers, or give both the same class names."
            )
        for entry in scores["classes"]:
            self._require_same_meaning(entry)
        if unknown := [number for number in counts if counts[number] and number not in known]:
            warn(
                f"{self.labels} has classes that {self.owner} lacks: {self._listed(unknown)}. "
                f"Their {sum(counts[n] for n in unknown):,} labels count as errors of the map."
            )

    def _require_shared_name(self, layers: Sequence[VectorLayer]) -> None:
        """Refuse shapes that have class names, if the map has none of their classes."""
        words = [word for layer in layers for word in layer.words if written_number(word) is None]
        if words and not self.owner_names:
            raise InputError(
                f"{self.owner} does not name its classes, but {self.labels} has names such as "
                f"`{min(words)}`. Give the labels the map's class numbers."
            )
        used = (layer.number_of(value) for layer in layers for value in layer.values)
        if words and self.owner_names.keys().isdisjoint(used):
            raise InputError(
                f"No class of {self.labels}, such as `{min(words)}`, is named in {self.owner}, "
                f"which has {_listed(self.owner_names.values())}. Use those, choose another "
                "--label-field, or train with --classes to name them."
            )

    def _require_real_name(self, name: str, known: Collection[int]) -> None:
        if is_no_class(name):
            raise InputError(f"{self.labels} has `{name}`, which is no class. Empty those labels.")
        for other in (self.names[number] for number in known if number in self.names):
            if _is_typo(name, other):
                raise InputError(
                    f"{self.labels} has `{name}`, but {self.owner} has `{other}`. Correct the "
                    "spelling or, if it is another class, give it a name less alike."
                )

    def _require_same_meaning(self, scores: ClassScores) -> None:
        """Accept two names for one number only where its labels lie on that class of the map."""
        number, recall = scores["id"], scores["recall"]
        name, other = self._label_names.get(number), self.owner_names.get(number)
        has_two_names = name and other and written_number(other) is None
        if has_two_names and number not in self._matched and recall is not None and recall < 0.5:
            raise InputError(
                f"{self.labels} calls class {number} `{name}`, but {self.owner} calls it "
                f"`{other}`. Give both one name or, if they are two classes, two numbers."
            )

    def _renumbering(self, scores: Scores, known: Collection[int]) -> list[tuple[int, int]]:
        """Return the pairs of a label's class and the map's that are one class by two numbers.

        Each of the two is most of the other. A map that merely takes one class for another shows
        no such pair, as the other's labels then lie on their class too.
        """
        ids = [entry["id"] for entry in scores["classes"]]
        matrix = np.array(scores["confusion_matrix"])
        is_most_of_row = 2 * matrix > matrix.sum(axis=1, keepdims=True)
        is_pair = is_most_of_row & (2 * matrix > matrix.sum(axis=0)) & ~is_most_of_row.diagonal()
        is_pair[[number in self._matched for number in ids]] = False
        rows, columns = np.nonzero(is_pair)
        gain = (matrix[rows, columns] - matrix[rows, rows]).sum()
        pairs = [(ids[row], ids[column]) for row, column in zip(rows, columns, strict=True)]
        if gain < max(_LEAST_RENUMBERED, _LEAST_RENUMBERED_SHARE * matrix.sum()):
            return []
        return pairs if len(pairs) > 1 or pairs[0][0] not in known else []

    def _listed(self, numbers: Iterable[int]) -> str:
        names = {number: self.names.get(number, str(number)) for number in sorted(numbers)}
        return _listed(
            str(number) if written_number(name) == number else f"{number} {name}"
            for number, name in names.items()
        )


def is_no_class(name: str) -> bool:
    """Tell whether a name, such as `?` or `unknown`, stands for the lack of a class."""
    return "".join(filter(str.isalnum, plain(name))) in _NON_ANSWERS


def _names_given(layers: Sequence[Layer], names: Mapping[int, str]) -> dict[int, str]:
    """Return, by class number, the names in numbered layers that are more than a number."""
    given = dict[int, str]()
    for layer in layers:
        if isinstance(layer, VectorLayer):
            words = (word for word in layer.words if written_number(word) is None)
            given |= {number: names[number] for number in map(layer.number_of, words)}
        else:
            legend = (entry for entry in layer.legend if written_number(entry.name) is None)
            given |= {layer.numbers[entry.id]: entry.name for entry in legend}
    return given


def _is_typo(name: str, other: str) -> bool:
    """Tell whether two names differ by a slip, or by one letter inside a long name."""
    typed, meant = plain(name), plain(other)
    changed = [pair for pair in zip(typed[:-1], meant[:-1], strict=False) if pair[0] != pair[1]]
    is_long = len(typed) == len(meant) >= _SHORTEST_MISTYPED and typed[-1] == meant[-1]
    is_mistyped = is_long and len(changed) == 1 and changed[0][1].isalpha() and not other.isupper()
    return is_mistyped or meant in slips(name) or typed in slips(other)


def _listed(names: Iterable[str]) -> str:
    quoted = [f"`{name}`" for name in names]
    more = f" and {len(quoted) - _MOST_LISTED:,} more" if quoted[_MOST_LISTED:] else ""
    return ", ".join(quoted[:_MOST_LISTED]) + more
