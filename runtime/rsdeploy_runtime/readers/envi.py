"""What GDAL leaves undone for ENVI: finding the data, checking its size, and two header fields."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import Sensor
from rsdeploy_runtime.errors import InputError, warn
from rsdeploy_runtime.scenes.rasters import raw_bytes

DATA_SUFFIXES = (".dat", ".img", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi", ".cube", ".rfl")


def data_file(header: str) -> str:
    """The data that a header describes."""
    stem = Path(header).with_suffix("")
    if stem.is_file():
        return str(stem)
    alike = (path for path in stem.parent.iterdir() if path.stem == stem.name)
    found = sorted(path for path in alike if path.suffix.lower() in DATA_SUFFIXES)
    if len(found) > 1:
        names = " and ".join(path.name for path in found)
        raise InputError(f"{header} could describe {names}. Name the data file itself.")
    if not found:
        raise InputError(
            f"{header} is a header without its data. Put {stem.name} or {stem.name}.dat beside "
            "it, or name the data file itself."
        )
    return str(found[0])


class Header:
    """The header of a dataset that is open in rasterio; empty for any other format."""

    def __init__(self, dataset: Any) -> None:
        tags = dataset.tags(ns="ENVI") if dataset.driver == "ENVI" else {}
        self._fields = {key.lower(): value for key, value in tags.items()}
        self._name, self._bands = dataset.name, dataset.count
        if self._fields:
            self._check(dataset)

    def with_good_bands(self, sensor: Sensor) -> Sensor:
        flags = self._numbers("bbl", self._bands)
        if flags is None or flags.all():
            return sensor
        if not flags.any():
            raise self._wrong("marks every band as bad in `bbl`")
        return replace(sensor, used=np.flatnonzero(flags).tolist())

    def divisor(self, gains: Array) -> float:
        """The reflectance scale factor, unless the bands' gains say the same already."""
        found = self._numbers("reflectance_scale_factor", 1)
        if found is None or np.allclose(gains * found[0], 1):
            return 1.0
        if not found[0] > 0:
            raise self._wrong(f"has a reflectance scale factor of {found[0]:g}")
        return float(found[0])

    def _check(self, dataset: Any) -> None:
        interleave = self._fields.get("interleave", "").lower()
        if self._bands > 1 and interleave not in ("bsq", "bil", "bip"):
            raise self._wrong("does not say whether its interleave is bsq, bil or bip")
        self._numbers("wavelength", self._bands)
        path, offset = Path(dataset.name), self._numbers("header_offset", 1)
        if self._fields.get("file_compression", "0") != "0" or not path.is_file():
            return
        claimed = raw_bytes(dataset) + (0 if offset is None else int(offset[0]))
        size = path.stat().st_size
        sizes = f"{size:,} bytes, but its header describes {claimed:,}"
        if size < claimed:  # GDAL would read the missing part as zeros.
            raise InputError(f"{path} is too short: {sizes}. Copy it again, or correct the header.")
        if size >= claimed + math.ceil(raw_bytes(dataset) / dataset.height):
            warn(f"{path} has {sizes}. Check the header's lines, bands and data type.")

    def _numbers(self, key: str, count: int) -> Array | None:
        words = self._fields.get(key, "").strip("{} ").replace(",", " ").split()
        if not words:
            return None
        try:
            numbers = np.array(words, float)
        except ValueError as error:
            raise self._wrong(f"has something other than numbers in `{key}`") from error
        if len(numbers) != count:
            raise self._wrong(f"has {len(numbers)} values in `{key}`, not {count}")
        return numbers

    def _wrong(self, cause: str) -> InputError:
        return InputError(f"The header of {self._name} {cause}. Correct the header.")
