"""A stream's options for one sensor, checked and laid out for the C++ front end."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rsdeploy_runtime.core import Array, InputError, PathLike, UnreadableError, as_array


@dataclass(frozen=True)
class CameraSettings:
    """As `rsdeploy_camera` in `rsdeploy.h`. References are (bands, columns)."""

    dark: Array | None = None
    white: Array | None = None
    scale: Array | None = None
    offset: Array | None = None
    wavelengths: Array | None = None
    nodata: float = math.nan
    binning: int = 1
    resample: bool = False
    adaptation: bytes | None = None
    bands: int = 0

    @classmethod
    def of(cls, **options: Any) -> "CameraSettings":
        """Read the arguments of `Classifier.stream` that were given."""
        readers: dict[str, Callable[[str, Any], Any]]
        readers = {"dark": _mean_line, "white": _mean_line, "adaptation": _content}
        readers |= dict.fromkeys(("scale", "offset", "wavelengths"), _band_values)
        return cls(**{k: readers[k](k, v) if k in readers else v for k, v in options.items()})

    def fitted(self, sensor: str, bands: int, columns: int) -> "CameraSettings":
        """Fit the settings to lines of this size, with a value for each band."""
        for name, line in (("dark", self.dark), ("white", self.white)):
            if line is not None and line.shape != (bands, columns):
                raise InputError(
                    f"The {name} reference has {len(line)} bands and {line.shape[1]} columns, but "
                    f"the {sensor} array has {bands} and {columns}. Record it with the same camera "
                    "settings."
                )
        arrays: dict[str, Any] = {}
        for name in ("scale", "offset", "wavelengths"):
            if (values := getattr(self, name)) is None:
                continue
            if values.size != bands and (values.ndim or name == "wavelengths"):
                raise InputError(
                    f"`{name}` has {values.size} values, but the {sensor} array has {bands} "
                    "bands. Give one for each."
                )
            arrays[name] = np.full(bands, values)
        return replace(self, bands=bands, **arrays)


def _mean_line(name: str, reference: Any) -> Array:
    lines = as_array(reference, f"The {name} reference")
    if lines.ndim not in (2, 3) or not lines.size or lines.dtype.kind not in "biuf":
        raise InputError(
            f"The {name} reference has shape {lines.shape} and type {lines.dtype}. Pass real "
            "numbers as (bands, lines, columns) or (bands, columns)."
        )
    lines = np.asarray(lines, np.float32)
    return np.array(lines if lines.ndim == 2 else lines.mean(axis=1), order="C")


def _band_values(name: str, given: Any) -> Array:
    values = as_array(given, f"`{name}`")
    if values.ndim > 1 or values.dtype.kind not in "iuf":
        raise InputError(
            f"`{name}` has shape {values.shape} and type {values.dtype}. Pass one number, or "
            "one for each band."
        )
    return np.array(values, np.float64)


def _content(name: str, path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        fix = f"Make the {name} with `rsdeploy adapt --save`."
        raise UnreadableError.of(path, error, fix) from error
