"""What the stored values of a raster's bands mean."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array, Samples, Sensor
from rsdeploy_runtime.io.gdal import describe_bands


class BandValues(NamedTuple):
    """The meaning of stored values, as in `Samples`. A band without a nodata value has None."""

    sensor: Sensor
    nodata: list[float | None]
    scale: Array
    offset: Array

    @classmethod
    def of(cls, dataset: Any, bands: list[int]) -> "BandValues":
        """Describe some bands, counted from 0, of a dataset that is open in rasterio."""
        nodata = dataset.nodatavals
        return cls(
            describe_bands(dataset, bands),
            [nodata[band] for band in bands],
            np.array(dataset.scales)[bands],
            np.array(dataset.offsets)[bands],
        )

    @property
    def declares_nodata(self) -> bool:
        return any(value is not None for value in self.nodata)

    def meaning(self, dtypes: list[str]) -> Samples:
        """Return samples without a pixel. Each nodata value is rounded as its band's pixels are."""
        nodata = np.array([math.nan if value is None else value for value in self.nodata], float)
        with np.errstate(over="ignore"):
            nodata = np.where(np.array(dtypes) == "float32", nodata.astype(np.float32), nodata)
        no_pixel = Samples.plain(np.empty((len(nodata), 0), np.result_type(*set(dtypes))))
        return replace(no_pixel, nodata=nodata, scale=self.scale, offset=self.offset)
