"""What `train` tells of its accuracy and its labels, for a terminal and a page alike."""

import re
from collections.abc import Iterator

from rsdeploy.reports.numbers import Data

CLASS_TITLES = ("Class", "Labelled pixels", "Groups", "Rough share", "Found when held out")
_MOST_CONFUSIONS, _MOST_NAMED = 5, 12


def class_cells(entry: Data) -> list[str]:
    """Return the cells under `CLASS_TITLES`."""
    return [
        f"{entry['id']} {entry['name']}",
        f"{entry['labelled_pixels']:,}",
        f"{entry['groups']:,}",
        f"{entry['mapped_share']:.1%}",
        "-" if entry["recall"] is None else f"{entry['recall']:.0%}",
    ]


def stated_accuracy(metrics: Data) -> str:
    """Return the accuracy to expect, and where it comes from."""
    if not (stated := metrics["validation"]):
        return (
            "The accuracy is unknown, and confidence is not calibrated: validation needs a class "
            "with two or more labels."
        )
    return (
        "Expected overall accuracy on new ground: {:.1%} (95% interval {:.1%} to {:.1%}), "
        "by cross-validation over {:,} groups of labels."
    ).format(stated["overall_accuracy"], *stated["interval"], stated["groups"])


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
