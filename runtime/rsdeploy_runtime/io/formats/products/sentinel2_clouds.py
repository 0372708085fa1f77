"""Finds the best of the cloud layers that a Sentinel-2 product has."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from rsdeploy_runtime.core import Array, Buffer, Samples, Sensor, Source, Window
from rsdeploy_runtime.io.formats.gdal_raster import RasterSource
from rsdeploy_runtime.io.formats.products.delivery import Delivery
from rsdeploy_runtime.io.formats.products.quality import (
    CLOUD_IS_ONE,
    Flags,
    QualityLayer,
    with_quality_layers,
)
from rsdeploy_runtime.io.formats.products.quality_bands import SCL
from rsdeploy_runtime.io.georeferencing import burn_shapes, ground_to_pixels
from rsdeploy_runtime.io.read_errors import DOWNLOAD_AGAIN, reading_file
from rsdeploy_runtime.io.storage import container

_SCENE_CLASSES = re.compile(r"(?:.*_)?SCL(?:_.*?)??(?:_(\d+)m)?\.(?i:jp2|tiff?)")
_CLOUD_RASTER = re.compile(r"MSK_CLASSI_B00\.(?i:jp2|tiff?)")
_CLOUD_OUTLINES = "MSK_CLOUDS_B00.gml"
_OPAQUE_AND_CIRRUS = (0, 1)  # The third band of MSK_CLASSI is snow.


def with_sentinel2_clouds(product: Source, delivery: Delivery, files: dict[str, str]) -> Source:
    """Return the product with Level 2A's scene classes, or else with Level 1C's cloud mask."""
    classes = {
        int(match[1] or 0): path
        for name, path in files.items()
        if (match := _SCENE_CLASSES.fullmatch(name))
    }
    if classes:
        layer = QualityLayer(RasterSource(classes[min(classes)]), SCL, [0])
        return with_quality_layers(product, "SCL layer", [layer])
    if mask := next((path for name, path in files.items() if _CLOUD_RASTER.fullmatch(name)), None):
        layer = QualityLayer(RasterSource(mask), Flags(lambda codes: codes > 0), _OPAQUE_AND_CIRRUS)
        return with_quality_layers(product, "MSK_CLASSI layer", [layer])
    if (path := files.get(_CLOUD_OUTLINES)) and product.grid.is_placed:
        outlines = _CloudOutlines(path, delivery.read_xml(path), product)
        layer = QualityLayer(outlines, CLOUD_IS_ONE)
        return with_quality_layers(product, "MSK_CLOUDS layer", [layer])
    return product


class _CloudOutlines(Source):
    """The polygons of opaque cloud and cirrus that Level 1C has before baseline 04.00."""

    def __init__(self, path: str, root: Element, product: Source) -> None:
        self.name, self.files, self.sensor = path, (container(path),), Sensor(1)
        self.grid, self.block, self.pixel_bytes = product.grid, product.block, 4
        with reading_file(path, ValueError, IndexError, fix=DOWNLOAD_AGAIN):
            self._polygons = [
                [self._ring(ring) for ring in polygon.iter("posList")]
                for polygon in root.iterfind(".//MaskFeature//Polygon")
            ]
            boxes = [(*rings[0].min(axis=0), *rings[0].max(axis=0)) for rings in self._polygons]
        self._boxes = np.reshape(boxes, (-1, 4)).T
        self.held_bytes = sum(ring.nbytes for rings in self._polygons for ring in rings)

    def _ring(self, positions: Element) -> Array:
        """Return (points, 2) of columns and rows."""
        numbers = np.array((positions.text or "").split(), float)
        points = numbers.reshape(-1, int(positions.get("srsDimension", 2)))
        return ground_to_pixels(points[:, :2].T, self.grid).T

    def read(self, window: Window, buffer: Buffer) -> Samples:
        left, top, right, bottom = self._boxes
        is_near = (left < window.right) & (right > window.left)
        is_near &= (top < window.bottom) & (bottom > window.top)
        shapes = [
            ({"type": "Polygon", "coordinates": [r.tolist() for r in self._polygons[index]]}, 1)
            for index in np.flatnonzero(is_near)
        ]
        burnt = burn_shapes(shapes, window, 0) if shapes else np.zeros(window.shape, np.int32)
        return Samples.plain(burnt.reshape(1, -1))
