"""Raw pixels, with what is needed to read them as measurements."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.gap_filling import GapFilling

KERNEL_TYPES = tuple(np.dtype(name) for name in ("uint8", "int16", "uint16", "float32"))


@dataclass(frozen=True)
class Samples:
    """Pixels as they are stored.

    Attributes:
        data: (stored bands, pixels), contiguous in either order.
        bands: The rows of `data` that count, in order, as int32. The next three follow them.
        nodata: Each band's value for no data, NaN where it has none. A 0 is also what a dark
            band measures, so it means no data only where no other band has a value.
        scale: With `offset`, turns each band's stored values into measurements.
        offset: What is added after `scale`.
        masked: (pixels), true where a mask hides the pixel.
        gap_filling: Fills the few bands that a pixel lacks, once the model is known.
    """

    data: Array
    bands: Array
    nodata: Array
    scale: Array
    offset: Array
    masked: Array | None = None
    gap_filling: GapFilling | None = None

    @classmethod
    def plain(cls, data: Array, masked: Array | None = None) -> "Samples":
        """Wrap samples that are measurements already."""
        count = len(data)
        bands = np.arange(count, dtype=np.int32)
        no_value = np.full(count, np.nan)
        return cls(data, bands, no_value, np.ones(count), np.zeros(count), masked)

    def take(self, pixels: slice | Array) -> "Samples":
        masked = None if self.masked is None else self.masked[pixels]
        return replace(self, data=self.data[:, pixels], masked=masked)

    def hiding(self, is_hidden: Array) -> "Samples":
        """Return the samples with no data on these pixels too."""
        if not is_hidden.any():
            return self
        return replace(self, masked=is_hidden if self.masked is None else is_hidden | self.masked)

    def pick(self, bands: Array) -> "Samples":
        """Return some of the bands, without a copy of the data."""
        per_band = (self.bands, self.nodata, self.scale, self.offset)
        bands, nodata, scale, offset = (array[bands] for array in per_band)
        return Samples(self.data, bands, nodata, scale, offset, self.masked)

    def values(self, order: Literal["C", "K"] = "C") -> Array:
        """Return the measurements as float32, or NaN for none. `K` may spare a transposition."""
        if not self.gap_filling:
            return self._measurements(order)
        values = np.ascontiguousarray(self._measurements("C"))
        # A weighted sum of bands is never a stored 0.
        stored = slice(0) if isinstance(self, MixedSamples) else slice(None)
        self.gap_filling.fill(
            values,
            self.offset[stored].astype(float).tolist(),
            self.nodata[stored].astype(float).tolist(),
        )
        return values

    def _measurements(self, order: Literal["C", "K"]) -> Array:
        is_whole = np.array_equal(self.bands, np.arange(len(self.data)))
        data = self.data if is_whole else self.data[self.bands]
        with np.errstate(over="ignore", invalid="ignore"):
            values: Array = data.astype(np.float32, order=order)
            if (self.scale != 1).any() or self.offset.any():
                values *= self.scale[:, None].astype(np.float32)
                values += self.offset[:, None].astype(np.float32)
            values[np.isinf(values)] = np.nan
            if not np.isnan(self.nodata).all():
                stored = data.dtype if data.dtype.kind == "f" else np.dtype(np.float64)
                is_missing = data == self.nodata[:, None].astype(stored)
                if 0 in self.nodata:
                    is_empty = (is_missing | np.isnan(values)).all(axis=0)
                    is_missing[self.nodata == 0] &= is_empty
                values[is_missing] = np.nan
        if self.masked is not None:
            values[:, self.masked] = np.nan
        return values


@dataclass(frozen=True)
class MixedSamples(Samples):
    """Samples whose measurements are weighted sums of the stored bands.

    Attributes:
        mixing: (measurements, bands that count).
    """

    mixing: Array = field(kw_only=True)

    @classmethod
    def of(cls, samples: Samples, mixing: Array) -> "MixedSamples":
        """Mix the samples. Bands without a weight are dropped, so that their gaps blank nothing."""
        used = np.flatnonzero(mixing.any(axis=0))
        return cls(**vars(Samples.pick(samples, used)), mixing=mixing[:, used])

    def pick(self, bands: Array) -> "MixedSamples":
        return self.of(self, self.mixing[bands])

    def _measurements(self, order: Literal["C", "K"]) -> Array:
        stored = super()._measurements("C")
        mixed = np.zeros((len(self.mixing), stored.shape[1]), np.float32)
        # Not a matrix product, whose rounding would depend on the window.
        for band, source in zip(*self.mixing.nonzero(), strict=True):
            mixed[band] += self.mixing[band, source] * stored[source]
        return mixed


class StoredRows(NamedTuple):
    """Where a window's uncompressed samples lie in a file.

    Attributes:
        places: (rows, runs), the first byte of each run. A row is its runs, one after the other.
        lengths: (runs), in bytes.
        is_interleaved: Whether a row has each pixel's bands side by side.
        like: What the samples mean, without a pixel.
    """

    path: Path
    places: Array
    lengths: Array
    is_interleaved: bool
    like: Samples
