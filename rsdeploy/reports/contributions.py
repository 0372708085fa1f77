"""The table of what each scene has given to a merged map."""

from rsdeploy.reports.numbers import Data

TITLES = ("Scene", "Pixels with data", "Unlike the labels", "Share of the map", "Resampled")


def rows(contributions: Data) -> list[tuple[str, ...]]:
    """Return the cells under `TITLES`, for each scene."""
    return [
        (
            name,
            f"{scene['pixels']:,}",
            "-" if scene["unfamiliar_share"] is None else f"{scene['unfamiliar_share']:.1%}",
            f"{scene['share']:.1%}",
            "yes" if scene["resampled"] else "no",
        )
        for name, scene in contributions.items()
    ]
