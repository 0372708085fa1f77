"""Words for the pixels of a map that have no class, by the reason."""

from rsdeploy.reports.numbers import Data

_REASONS = {
    "no_data_pixels": "no data, too few sensors, fill, or left out",
    "cloud_pixels": "flagged as cloud or cloud shadow",
    "unseen_pixels": "far outside everything that training saw",
    "unsure_pixels": "below --min-confidence",
}


def why_no_class(report: Data) -> list[str]:
    """Return a sentence for each reason that occurs in what `predict` returned."""
    return [
        f"{count:,} {'pixel has' if count == 1 else 'pixels have'} no class: {reason}."
        for key, reason in _REASONS.items()
        if (count := report.get(key))
    ]
