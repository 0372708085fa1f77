"""A product's images, with the meaning that its metadata gives to their counts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core import Buffer, InputError, Samples, Source, SourceWrapper, Window, warn
from rsdeploy_runtime.io.formats.gdal_raster import RasterSource
from rsdeploy_runtime.io.formats.products.delivery import Delivery
from rsdeploy_runtime.io.transforms.stack import StackedSource

_NO_COUNT = 65535


class Band(NamedTuple):
    """What the metadata says of a band. A measurement is `scale * count + offset`."""

    name: str | None
    nanometres: float
    scale: float
    offset: float


class CalibratedProduct(SourceWrapper):
    """A product's images. Its metadata's scale and offset replace any in the images."""

    def __init__(
        self,
        delivery: Delivery,
        images: Sequence[str],
        bands: Sequence[Band],
        fill: float,
        saturated: float | None = None,
    ) -> None:
        parts: list[Source] = [RasterSource(image) for image in images]
        super().__init__(StackedSource(delivery.name, parts) if len(parts) > 1 else parts[0])
        if self.sensor.bands != len(bands):
            raise InputError(
                f"{delivery.name} has {self.sensor.bands} bands, but its metadata describes "
                f"{len(bands)}. Download it again, or move a changed image out of the product."
            )
        names, wavelengths, scales, offsets = map(list, zip(*bands, strict=True))
        self.name, self.files = delivery.name, (*self.files, delivery.metadata_file)
        self.sensor = replace(
            self.sensor,
            wavelengths=wavelengths,
            wavelength_units="nm",
            names=names if all(names) else None,
        )
        self.declares_nodata = True
        self.pixel_bytes += 4 * len(bands)
        self._scale, self._offset = np.array(scales), np.array(offsets)
        self._fill, self._saturated = fill, saturated

    def read(self, window: Window, buffer: Buffer) -> Samples:
        samples = self.source.read(window, buffer)
        counts = samples.data.astype(np.uint16) if samples.data.dtype == np.uint8 else samples.data
        # A nodata value of 0 would pass for a dark band, which it is not where there is an offset.
        nodata = self._fill or (-32768 if counts.dtype == np.int16 else _NO_COUNT)
        is_missing = counts == self._fill
        if self._fill == 0:
            is_missing[self._offset == 0] &= is_missing.all(axis=0)
        for mark in {*samples.nodata[np.isfinite(samples.nodata)], self._saturated}:
            if mark not in (None, self._fill, nodata):
                is_missing |= counts == mark
        if is_missing.any():
            np.copyto(counts, np.array(nodata), "unsafe", where=is_missing)
        every = np.full(len(counts), float(nodata))
        return replace(samples, data=counts, nodata=every, scale=self._scale, offset=self._offset)


def require_images(delivery: Delivery, present: Sequence[str], listed: Sequence[str]) -> None:
    """Refuse a product without bands, and warn of those that its metadata lists in vain."""
    if not present:
        raise InputError(
            f"{delivery.name} has no images of its bands. Keep the product's files together, "
            "under the names that they came with."
        )
    if absent := [name for name in dict.fromkeys(listed) if name not in present]:
        warn(f"{delivery.name} lacks the files of {', '.join(absent)}. It is read without them.")
