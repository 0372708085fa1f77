"""Brings a run of an earlier format to today's, as it is loaded. No other module knows of those.

Format 2 added `calibrated`, familiarity and SAR's scaling band by band; 3 sensors of any name and
today's names of settings; 4 integer layers; 5 outliers, and each sensor's `profile` and
`pixel_size`; 6 `fine`; and 7 `sensor_sets` and the record of the labels. A setting that a run lacks
keeps the default of its class, which leaves the part out.
"""

from typing import Any

from torch import Tensor

from rsdeploy.models.base import Model
from rsdeploy_runtime.model import migrate_sensors

_RENAMED_IN_3 = {
    "fused": "fused_channels",
    "guides": "guide_components",
    "links": "anchor_links",
    "second": "encoder_widths",
}


def migrate_settings(data: dict[str, Any]) -> None:
    """Change the contents of `settings.json` in place. Its `training` is a record, and stays."""
    if data["format_version"] < 3:
        sizes = {_RENAMED_IN_3.get(key, key): value for key, value in data["architecture"].items()}
        if "by_noise" in sizes:
            sizes["projection"] = "mnf" if sizes.pop("by_noise") else "pca"
        data["architecture"] = sizes
    if data["format_version"] < 6:
        migrate_sensors(data["sensors"])


def migrate_weights(weights: dict[str, Tensor], model: Model[Any], version: int) -> None:
    """Change a stored state of this model in place."""
    for sensor, projection in model.projections.items():
        prefix = f"layers.{sensor}_components."
        if version < 2:
            # One floor served the logarithm of all bands, and no band was a cross term.
            floor = weights[f"{prefix}log_floor"]
            weights[f"{prefix}log_floor"] = floor.expand_as(projection.log_floor)
            weights[f"{prefix}normalisers"] = projection.normalisers
        if version < 6 and f"{prefix}worth" in weights:
            weights[f"{prefix}weight_scale"] = weights.pop(f"{prefix}worth")
