"""Raw pixels, with what is needed to read them as measurements."""

from dataclasses import dataclass, replace

import numpy as np

from rsdeploy_runtime.arrays import Array


@dataclass(frozen=True)
class Samples:
    """Pixels as they are stored.

    Attributes:
        data: (bands, pixels), contiguous in either order.
        nodata: Each band's value for no data, NaN where it has none.
        scale: With `offset`, turns each band's stored values into measurements.
        offset: See `scale`.
        masked: (pixels), true where a mask hides the pixel.
    """

    data: Array
    nodata: Array
    scale: Array
    offset: Array
    masked: Array | None = None

    def take(self, pixels: slice | Array) -> "Samples":
        masked = None if self.masked is None else self.masked[pixels]
        return replace(self, data=self.data[:, pixels], masked=masked)

    def values(self) -> Array:
        """The measurements as float32, NaN wherever there is none."""
        with np.errstate(over="ignore", invalid="ignore"):
            values: Array = self.data.astype(np.float32, order="C")
            if (self.scale != 1).any() or self.offset.any():
                values *= self.scale[:, None].astype(np.float32)
                values += self.offset[:, None].astype(np.float32)
            values[np.isinf(values)] = np.nan
            if not np.isnan(self.nodata).all():
                stored = self.data.dtype if self.data.dtype.kind == "f" else np.dtype(np.float64)
                values[self.data == self.nodata[:, None].astype(stored)] = np.nan
        if self.masked is not None:
            values[:, self.masked] = np.nan
        return values
