"""What a random sample of a map tells, for a terminal and a page alike."""

from collections.abc import Iterator

from rsdeploy.reports.numbers import Data, hectares, share_within

_DESIGNS = {"stratified": "at random class by class", "random": "at random"}


def area_titles(scores: Data) -> tuple[str, ...]:
    """Return the titles of `area_cells`."""
    if scores["areas"][0]["mapped_hectares"] is None:
        return "Estimated share", "Mapped share"
    return "Estimated hectares", "Mapped hectares"


def area_cells(scores: Data) -> Iterator[tuple[str, str]]:
    """Yield each class's estimated area with its margin, and its mapped area."""
    total = sum(entry["mapped_hectares"] or 0 for entry in scores["areas"])
    for entry in scores["areas"]:
        if entry["mapped_hectares"] is None:
            estimated = share_within(entry["estimated_share"], entry["margin_share"])
            yield estimated, f"{entry['mapped_share']:.1%}"
        else:
            estimated, margin, mapped = (
                hectares(entry[f"{key}_hectares"], total)
                for key in ("estimated", "margin", "mapped")
            )
            yield f"{estimated} ± {margin}", mapped


def stated_accuracy(scores: Data) -> str:
    """Return the overall accuracy, and how it was obtained."""
    overall = share_within(scores["overall_accuracy"], scores["overall_accuracy_margin"])
    return (
        f"Overall accuracy: {overall}, estimated for the whole map from {scores['pixels']:,} check "
        f"points that were drawn {_DESIGNS[scores['design']]}. Margins are 95% intervals."
    )


def caveats(scores: Data) -> Iterator[str]:
    """Yield a sentence on each thing that the margins do not show."""
    if count := scores["unclassified_pixels"]:
        yield f"{count:,} points lie where the map has no class. The estimates omit that ground."
    margins = (c[key] for c in scores["classes"] for key in ("precision_margin", "recall_margin"))
    if any(margin is not None and margin < 1e-9 for margin in margins):
        yield "A margin of 0 means that no point showed an error, and not that there is none."
