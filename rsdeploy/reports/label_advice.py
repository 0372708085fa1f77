"""What `train` tells of its accuracy and its labels, for a terminal and a page alike."""

import re
from collections.abc import Iterator

from rsdeploy.reports.numbers import Data

CLASS_TITLES = ("Class", "Labelled pixels", "Groups", "Rough share", "Found when held out")
SENSOR_SET_TITLES = ("With only", "Expected accuracy", "Points lost", "Gets a class")
_MOST_CONFUSIONS, _MOST_NAMED = 5, 12
_WIDEST_INTERVAL = 0.3


def class_cells(entry: Data) -> list[str]:
    """Return the cells under `CLASS_TITLES`."""
    return [
        f"{entry['id']} {entry['name']}",
        f"{entry['labelled_pixels']:,}",
        f"{entry['groups']:,}",
        f"{entry['mapped_share']:.1%}",
        "-" if entry["recall"] is None else f"{entry['recall']:.0%}",
    ]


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
    if not (stated := metrics["validation"]):
        return (
            "The accuracy is unknown, and confidence is not calibrated: validation needs a class "
            "with two or more labels."
        )
    source = f"by cross-validation over {stated['groups']:,} groups of labels"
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
    if few := [_listed(entry["name"]) for entry in classes if entry["too_few_labels"]]:
        rest = f" and {len(few) - _MOST_NAMED} more" if len(few) > _MOST_NAMED else ""
        names = "every class" if len(few) == len(classes) else ", ".join(few[:_MOST_NAMED]) + rest
        widens = ", which widens the interval" if metrics["validation"] else ""
        yield (
            f"Too few groups of labels for {names}{widens}. Label at least 5 separate places "
            "of each; more pixels of the same place add little."
        )


def _listed(name: str) -> str:
    """Return a name, in quotes if it would read as several names."""
    return f'"{name}"' if re.search(r"[,;]| and | for ", name) else name
