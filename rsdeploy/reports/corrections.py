"""What a round with `--from` changed, for a terminal and a page alike."""

from collections.abc import Iterator

from rsdeploy.reports.numbers import Data, hectares


def area_titles(changes: Data) -> list[str]:
    """Return the titles over `area_cells`."""
    unit = "Pixels" if changes["classes"][0]["hectares_after"] is None else "Hectares"
    return ["Class", f"{unit} before", f"{unit} now", "Change"]


def area_cells(changes: Data) -> Iterator[list[str]]:
    """Yield each class's area in the earlier model's map, in the new one's, and the difference."""
    unit = "pixels" if changes["classes"][0]["hectares_after"] is None else "hectares"
    total = sum(entry[f"{unit}_after"] for entry in changes["classes"])
    for entry in changes["classes"]:
        before, after = entry[f"{unit}_before"], entry[f"{unit}_after"]
        sizes = before, after, abs(after - before)
        first, second, change = (
            f"{s:,}" if unit == "pixels" else hectares(s, total) for s in sizes
        )
        sign = "" if not change.strip("0.") else "-" if after < before else "+"
        yield [f"{entry['id']} {entry['name']}", first, second, sign + change]


def sentences(changes: Data) -> Iterator[str]:
    """Yield how much changed, how many corrections stayed, and the accuracy before and after."""
    sampled = " These figures are from a sample of the ground." if changes["is_sampled"] else ""
    yield f"{changes['changed_share']:.1%} of the ground has another class than before.{sampled}"
    if count := changes["corrections"]:
        yield (
            f"The earlier model got {count:,} of the new labelled pixels wrong. Of those, "
            f"{changes['corrections_kept']:,} are right now."
        )
    kinds = {"held_out": "labelled pixels that both rounds held out", "test": "test pixels"}
    for key, kind in kinds.items():
        if scores := changes[key]:
            yield "On the {pixels:,} {}, accuracy went from {before:.1%} to {after:.1%}.".format(
                kind, **scores
            )
    if not any(changes[key] for key in kinds):
        yield (
            "The two rounds share no held-out label, so their accuracy is not compared. For that, "
            "give the earlier labels too, or --test-labels."
        )
