"""Labels that score a map must speak of its classes. A typo would count as a class of its own."""

from collections.abc import Iterable, Mapping, Sequence

from rsdeploy.labels.numbering import written_number
from rsdeploy.labels.vectors import VectorLayer
from rsdeploy_runtime.core import InputError, warn

_MOST_LISTED = 8


def check_answers(
    layers: Sequence[VectorLayer], name: str, known: Mapping[int, str], owner: str, may_guess: bool
) -> None:
    """Refuse, or warn of, classes in these layers that the map or bundle `owner` does not have."""
    used = {value: layer.number_of(value) for layer in layers for value in set(layer.values)}
    words = sorted(value for value in used if isinstance(value, str))
    if not known:
        if names := [word for word in words if written_number(word) is None]:
            cause = f"{owner} does not name its classes, but {name} has names such as `{names[0]}`."
            if not may_guess:
                raise InputError(f"{cause} Give the labels the map's class numbers.")
            pairs = _listed(f"{used[word]} {word}" for word in names)
            warn(f"{cause} They are taken as {pairs}. If the map differs, give them its numbers.")
        return
    unknown = sorted(str(value) for value, number in used.items() if number not in known)
    if words and len(unknown) == len(used):
        raise InputError(
            f"No class of {name}, such as `{words[0]}`, is named in {owner}, which has "
            f"{_listed(known.values())}. Use those, choose another --label-field, or train with "
            "--classes to name them."
        )
    if unknown:
        warn(
            f"{name} has classes that {owner} lacks: {_listed(unknown)}. They count as errors of "
            "the map. Correct any typo, and empty any answer that is no class."
        )


def _listed(names: Iterable[str]) -> str:
    quoted = [f"`{name}`" for name in names]
    more = f" and {len(quoted) - _MOST_LISTED:,} more" if quoted[_MOST_LISTED:] else ""
    return ", ".join(quoted[:_MOST_LISTED]) + more
