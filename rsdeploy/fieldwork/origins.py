"""A file from `sample` says how its points were drawn, so a wrong use of it can be noticed."""

from contextlib import suppress

from rsdeploy.labels import CONFIDENCE_FIELD, STRATUM_FIELD, LabelSet
from rsdeploy_runtime.core import Array, warn


def warn_of_another_design(labels: LabelSet, design: str | None) -> None:
    """For points that were not drawn as `design` says."""
    for name, fields in labels.sample_fields.items():
        if STRATUM_FIELD in fields and design != "stratified":
            warn(
                f"The points of {name} were drawn class by class, so rare classes weigh too much "
                "in these figures. Score them with --design stratified."
            )
        elif CONFIDENCE_FIELD in fields and design:
            warn(
                f"The points of {name} are the map's least sure places, so these estimates are "
                "biased. Draw check points with `rsdeploy sample`, without --uncertain."
            )


def warn_of_other_strata(labels: LabelSet, map: str, pixels: Array) -> None:
    """For points from other ground than the map, whose classes have so many `pixels`."""
    for name, fields in labels.sample_fields.items():
        with suppress(KeyError, ValueError):  # The field is not one that users must keep.
            sizes = {float(size) for size in fields[STRATUM_FIELD] if size}
            if any(size > 0 and size not in pixels for size in sizes):
                warn(
                    f"The points of {name} were drawn on another map than {map}, or with another "
                    "--area or --exclude, so the estimates may be biased. Pass those that "
                    "`sample` had, or draw new points."
                )
