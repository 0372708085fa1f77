"""Decides which bands a model uses, from a sample of the scenes."""

from dataclasses import replace

import numpy as np

from rsdeploy_runtime.core import Array, InputError, PixelSample, Sensor, Source, ValueProfile

_LARGEST_MEASUREMENT = 1e20
_PROFILED_PIXELS = 4096


def choose_bands(
    source: Source, sensor: Sensor, windows: list[Array]
) -> tuple[Sensor, list[Array]]:
    """Drop the bands that are constant or mostly without data, from a sensor and its windows.

    `windows` are (used bands, rows, columns), NaN without data. `source` is where they are from.
    """
    pixels = np.concatenate([window.reshape(len(window), -1) for window in windows], axis=1)
    if (absurd := pixels[np.abs(pixels) > _LARGEST_MEASUREMENT]).size:
        raise InputError(
            f"{source.name} holds {absurd[0]:g}, which is no measurement. Declare it as the file's "
            "nodata value, for example with `rio edit-info --nodata`."
        )
    counts = (~np.isnan(pixels)).sum(axis=1)
    kept = 2 * counts > counts.max()
    _require_data_in_each_file(source, np.array(sensor.used_bands), kept)
    varies = kept & (np.fmax.reduce(pixels, axis=1) > np.fmin.reduce(pixels, axis=1))
    kept = varies if varies.any() else kept
    pixels = pixels[kept][:, ~np.isnan(pixels[kept]).any(axis=0)].astype(np.float64)
    if not pixels.size:
        raise InputError(
            f"Where it was sampled, no pixel of {source.name} has data. Check its nodata value, "
            "and that any labels lie on its data."
        )
    used = np.array(sensor.used_bands)[kept].tolist()
    windows = [window[kept] for window in windows]
    chosen = replace(
        sensor,
        used=None if len(used) == sensor.bands else used,
        mean=pixels.mean(axis=1).tolist(),
        deviation=pixels.std(axis=1).tolist(),
        profile=ValueProfile.of(*PixelSample.of(windows, _PROFILED_PIXELS)),
    )
    return chosen, windows


def _require_data_in_each_file(source: Source, used: Array, has_data: Array) -> None:
    """Refuse a stack of which a whole file would be dropped, as a second flight line would."""
    if not source.band_files or not has_data.any():
        return
    files = np.array(source.band_files)[used]
    if (dropped := np.setdiff1d(files, files[has_data])).size:
        raise InputError(
            f"{dropped[0]} has no data in most of the ground that the files stacked with it cover. "
            "Leave it out; or, for several scenes, name a folder with a file for each."
        )
