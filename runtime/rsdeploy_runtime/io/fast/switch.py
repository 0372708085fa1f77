"""Turns all our own readers off, to rule them out when a file is read wrongly."""

import os

from rsdeploy_runtime.core import InputError


def fast_readers_are_on() -> bool:
    """Tell whether our readers may be used. If not, GDAL and h5py read every pixel."""
    value = os.environ.get("RSDEPLOY_FAST_READERS") or "1"
    if value not in ("0", "1"):
        raise InputError(f"RSDEPLOY_FAST_READERS is `{value}`. Set it to 0 or 1, or unset it.")
    return value == "1"
