"""What `train` tells of its accuracy and its labels, for a terminal and a page alike."""

import re
from collections.abc import Iterator, Sequence

from rsdeploy.reports.numbers import Data

SENSOR_SET_TITLES = ("With only", "Expected accuracy", "Points lost", "Gets a class")
_MOST_CONFUSIONS, _MOST_NAMED = 5, 12
_WIDEST_INTERVAL = 0.3


def class_table(metrics: Data) -> tuple[list[str], list[list[str]]]:
    """Return the titles and the rows of the classes, without the columns that do not apply."""
    classes = metrics["classes"]
    columns = {
        "Class": [f"{c['id']} {c['name']}" for c in classes],
        "Labelled pixels": [f"{c['labelled_pixels']:,}" for c in classes],
        "Groups": [f"{c['groups']:,}" for c in classes],
        "Rough share": [f"{c['mapped_share']:.1%}" for c in classes],
        "Found when held out": [
            "-" if c["recall"] is None else f"{c['recall']:.0%}" for c in classes
        ],
    }
    if not metrics["labelled_pixels"]:
        del columns["Labelled pixels"]
    if metrics["teacher_agreement"]:
        del columns["Groups"]
    if not metrics["validation"]:
        del columns["Found when held out"]
    return [*columns], [[*row] for row in zip(*columns.values(), strict=True)]


def is_vague(stated: Data) -> bool:
    """Tell whether a `validation` has so wide an interval that its middle would mislead."""
    return bool(stated["interval"][1] - stated["interval"][0] > _WIDEST_INTERVAL)


def stated_accuracy(metrics: Data) -> str:
    """Return the accuracy to expect, and where it comes from."""
    if agreement := metrics["teacher_agreement"]:
        return (
            "The model gives its teacher's class on {share:.1%} of {pixels:,} pixels that it did "
            "not train on. Its accuracy depends on the teacher's, and was not measured."
        ).format(**agreement)
    if not (stated := metrics["validation"]) and metrics["changes"]:
        return "The accuracy was not measured: a few corrections are no fair sample of the map."
    if not stated:
        return (
            "The accuracy is unknown, and confidence is not calibrated: validation needs a class "
            "with two or more labels."
        )
    groups = "one group" if stated["groups"] == 1 else f"{stated['groups']:,} groups"
    source = f"by cross-validation over {groups} of labels"
    accuracy, (low, high) = stated["overall_accuracy"], stated["interval"]
    if is_vague(stated):
        return (
            f"The overall accuracy on new ground may lie anywhere from {low:.0%} to {high:.0%} "
            f"(95% interval), {source}. About {stated['groups_to_halve_interval']:,} more plots, "
            f"in other places, would halve that range. The best guess is {accuracy:.0%}."
        )
    return (
        f"Expected overall accuracy on new ground: {accuracy:.1%} (95% interval {low:.1%} to "
        f"{high:.1%}), {source}."
    )


def sensor_set_cells(entry: Data) -> list[str]:
    """Return the cells under `SENSOR_SET_TITLES`."""
    accuracy = "-" if entry["accuracy"] is None else f"{entry['accuracy']:.0%}"
    gets_class = "yes" if entry["gets_class"] else "no"
    return [" + ".join(entry["sensors"]), accuracy, f"{100 * entry['loss']:.1f}", gets_class]


def advice(metrics: Data) -> Iterator[str]:
    """Yield sentences on which classes are confused, and which need more labels."""
    classes = metrics["classes"]
    confusions = sorted(
        (
            (other["share"], c["name"], other["name"])
            for c in classes
            for other in c["confused_with"]
        ),
        reverse=True,
    )
    if confusions:
        pairs = (
            f"{_listed(a)} for {_listed(b)} ({share:.0%})"
            for share, a, b in confusions[:_MOST_CONFUSIONS]
        )
        yield f"Most often mistaken: {'; '.join(pairs)}."
    if metrics["changes"] and (inherited := [c for c in classes if not c["labelled_pixels"]]):
        yield (
            f"No labels were given for {_names(inherited)}, so the earlier model's map stood in "
            "for them. For an accuracy of the whole map, give the earlier labels too."
        )
    elif metrics["changes"] and not metrics["validation"]:
        yield "For an accuracy of the whole map, give the earlier labels too."
    elif few := [entry for entry in classes if entry["too_few_labels"]]:
        names = "every class" if len(few) == len(classes) else _names(few)
        widens = ", which widens the interval" if metrics["validation"] else ""
        yield (
            f"Too few groups of labels for {names}{widens}. Label at least 5 separate places "
            "of each; more pixels of the same place add little."
        )


def _names(classes: Sequence[Data]) -> str:
    rest = f" and {len(classes) - _MOST_NAMED} more" if len(classes) > _MOST_NAMED else ""
    return ", ".join(_listed(entry["name"]) for entry in classes[:_MOST_NAMED]) + rest


def _listed(name: str) -> str:
    """Return a name, in quotes if it would read as several names."""
    return f'"{name}"' if re.search(r"[,;]| and | for ", name) else name
