"""What a random sample of a map tells, for a terminal and a page alike."""

from collections.abc import Iterator, Sequence

from rsdeploy.reports.numbers import Data, hectares, share_within

_DESIGNS = {"stratified": "at random class by class", "random": "at random"}


def area_titles(scores: Data) -> tuple[str, ...]:
    """Return the titles of `area_cells`."""
    if scores["areas"][0]["mapped_hectares"] is None:
        return "Estimated share", "Mapped share"
    return "Estimated hectares", "Mapped hectares"


def area_cells(scores: Data) -> Iterator[tuple[str, str]]:
    """Return each class's estimated area with its margin, and its mapped area."""
    return (_cells(scores, entry) for entry in scores["areas"])


def change_table(scores: Data) -> tuple[Sequence[str], list[Sequence[str]]]:
    """Return the titles and rows of each cover's estimated loss and gain, and its mapped ones."""
    unit = "share" if scores["areas"][0]["mapped_hectares"] is None else "hectares"
    rows = list[Sequence[str]]()
    for cover in scores["changes"]:
        lost, gained = (_cells(scores, cover[side]) for side in ("lost", "gained"))
        rows.append((cover["name"], lost[0], gained[0], lost[1], gained[1]))
    return ("Cover", f"Lost {unit}", f"Gained {unit}", "Mapped as lost", "Mapped as gained"), rows


def _cells(scores: Data, area: Data) -> tuple[str, str]:
    if area["mapped_hectares"] is None:
        estimated = share_within(area["estimated_share"], area["margin_share"])
        return estimated, f"{area['mapped_share']:.1%}"
    total = sum(entry["mapped_hectares"] for entry in scores["areas"])
    estimated, margin, mapped = (
        hectares(area[f"{key}_hectares"], total) for key in ("estimated", "margin", "mapped")
    )
    return f"{estimated} ± {margin}", mapped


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
