"""The classes of a change map: "unchanged", and one for each class that may become another."""

import json
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from rsdeploy.labels import plain
from rsdeploy_runtime.core import Array, InputError, LandClass, PathLike
from rsdeploy_runtime.io import stored_tags

UNCHANGED = 1
_TAG = "RSDEPLOY_CHANGE"
_QUIET = LandClass(UNCHANGED, "unchanged", "#e9e9e6")
_LEAST_FROM_QUIET = 70
# How far a colour is moved to black (below 0) or white, for further ways into the same class.
_SHADES = (0, -0.4, 0.35, -0.65, -0.2, 0.18)


@dataclass(frozen=True)
class Transitions:
    """Numbers every pair of these land-cover classes, whether or not a map holds it.

    After `UNCHANGED` come all changes from the first class, then those from the second, and so on.
    """

    covers: tuple[str, ...]

    @classmethod
    def of_map(cls, path: PathLike) -> "Transitions | None":
        """Return the transitions of a change map, and None for any other."""
        if (stored := stored_tags(path).get(_TAG)) is None:
            return None
        try:
            return cls(tuple(map(str, json.loads(stored))))
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The tag {_TAG} of {path} is damaged. Run `rsdeploy change` again."
            ) from error

    @property
    def tags(self) -> dict[str, str]:
        """What `of_map` reads."""
        return {_TAG: json.dumps(self.covers)}

    @cached_property
    def pairs(self) -> dict[int, tuple[str, str]]:
        """The cover before and after, by class number."""
        return dict(enumerate(permutations(self.covers, 2), start=UNCHANGED + 1))

    @cached_property
    def names(self) -> dict[int, str]:
        return {UNCHANGED: _QUIET.name} | {n: " to ".join(pair) for n, pair in self.pairs.items()}

    def numbers(self, before: Array, after: Array) -> Array:
        """Return the class numbers for indices into `covers`."""
        before, after = before.astype(np.int32), after.astype(np.int32)
        rank = before * (len(self.covers) - 1) + after - (after > before)
        return np.where(before == after, UNCHANGED, UNCHANGED + 1 + rank)

    def covers_in(self, answer: str) -> tuple[str, str] | None:
        """Return the two covers of an answer like `forest to water`, of which any may be new."""
        known = {plain(cover): cover for cover in self.covers}
        readings = [
            (plain(answer[: word.start()]), plain(answer[word.end() :]))
            for word in re.finditer(r"(?<=\S)[\s_]+to[\s_]+(?=\S)", answer, re.IGNORECASE)
        ]
        if not readings:
            return None
        # A cover's own name may hold the word, as `open to closed forest` does.
        before, after = max(readings, key=lambda pair: sum(cover in known for cover in pair))
        return known.get(before, before), known.get(after, after)

    def legend(self, pixels: Array, covers: Sequence[LandClass]) -> list[LandClass]:
        """Return "unchanged" and the classes that have any `pixels`, which are counted by number.

        A change has the colour of what the ground became: the largest as it is, the rest shaded.
        """
        colors, uses = {cover.name: cover.rgb for cover in covers}, Counter[str]()
        classes = [_QUIET]
        for number in sorted((n for n in self.pairs if pixels[n]), key=lambda n: -pixels[n]):
            after = self.pairs[number][1]
            rgb = _shaded(colors[after], _SHADES[uses[after] % len(_SHADES)])
            uses[after] += 1
            if math.dist(rgb, _QUIET.rgb) < _LEAST_FROM_QUIET:
                rgb = _shaded(rgb, -0.25)
            classes.append(LandClass(number, self.names[number], "#" + bytes(rgb).hex()))
        return sorted(classes, key=lambda entry: entry.id)


def _shaded(rgb: Sequence[int], by: float) -> tuple[int, ...]:
    return tuple(round(part + abs(by) * (255 * (by > 0) - part)) for part in rgb)
