"""EnMAP and DESIS, whose files DLR names alike: Level-2A reflectance, and Level-1 radiance."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element

from rsdeploy_runtime.core import InputError, Source
from rsdeploy_runtime.io.formats.gdal_raster import RasterSource
from rsdeploy_runtime.io.formats.products.calibration import Band, CalibratedProduct, require_images
from rsdeploy_runtime.io.formats.products.delivery import DLR_IMAGE, Delivery
from rsdeploy_runtime.io.formats.products.quality import (
    CLOUD_IS_ONE,
    MOSTLY_DEFECTIVE,
    Flags,
    QualityLayer,
    with_quality_layers,
)
from rsdeploy_runtime.io.gdal import open_raster

LayerTable = Mapping[str, tuple[Flags, Sequence[int] | None]]
"""For each word that ends a layer's file name, its meaning and the bands that hold it."""

_LAYER = re.compile(r"(.*)QL_(.+?)(?:_COG)?\.(?:tiff?|bsq|bil|bip|jp2)", re.IGNORECASE)
_ENMAP_LAYERS: LayerTable = {
    "QUALITY_CLOUD": (CLOUD_IS_ONE, None),
    "QUALITY_CLOUDSHADOW": (CLOUD_IS_ONE, None),
    "QUALITY_CIRRUS": (Flags(is_cloud=lambda codes: (codes == 2) | (codes == 3)), None),  # 1: thin.
    "QUALITY_CLASSES": (Flags(is_fill=lambda codes: codes == 3), None),
    "PIXELMASK": (MOSTLY_DEFECTIVE, None),
    "PIXELMASK_VNIR": (MOSTLY_DEFECTIVE, None),
}
# At Level 1B the detectors see different ground in a pixel, and the clouds are flagged only once.
_ENMAP_SWIR_LAYERS: LayerTable = {"PIXELMASK_SWIR": (MOSTLY_DEFECTIVE, None)}
# Shadow, cloud over land, and cloud over water. The other bands are kinds of ground, and haze.
_DESIS_LAYERS: LayerTable = {"QUALITY-2": (CLOUD_IS_ONE, (0, 5, 6))}


def open_dlr_product(delivery: Delivery) -> Source:
    """Return the spectral image, in whichever format it was ordered, with its quality layers."""
    root, files = delivery.read_xml(), delivery.files()
    prefix = PurePosixPath(delivery.metadata[0]).name[: -len("METADATA.XML")].lower()
    image = _image(delivery, files, prefix)
    with open_raster(image) as dataset:
        count, usual = dataset.count, "-32768" if dataset.dtypes[0] == "int16" else "0"
    bands, table = _bands_and_layers(delivery, root)
    # EnMAP's Level 1B has an image for each detector, and one list of the bands of both.
    if "IMAGE_VNIR" in Path(image).name.upper():
        bands = bands[:count]
    elif "IMAGE_SWIR" in Path(image).name.upper():
        bands, table = bands[-count:], _ENMAP_SWIR_LAYERS
    fill = delivery.number(root.findtext(".//backgroundValue", usual), "backgroundValue")
    product = CalibratedProduct(delivery, [image], bands, fill)
    layers = [
        QualityLayer(RasterSource(path), *table[match[2].upper()])
        for name, path in files.items()
        if (match := _LAYER.fullmatch(name)) and match[1].lower() == prefix
        if match[2].upper() in table
    ]
    return with_quality_layers(product, "quality layer", layers)


def _bands_and_layers(delivery: Delivery, root: Element) -> tuple[list[Band], LayerTable]:
    """Return the bands in order, and the layers of the mission that lists them in this way."""
    if entries := root.findall(".//bandCharacterisation/bandID"):
        numbers = [entry.get("number", "0") for entry in entries]
        gain, offset, table = "GainOfBand", "OffsetOfBand", _ENMAP_LAYERS
    elif entries := root.findall(".//bandCharacterisation/band"):
        numbers = [entry.findtext("bandNumber", "0") for entry in entries]
        gain, offset, table = "gainOfBand", "offsetOfBand", _DESIS_LAYERS
    else:
        raise InputError(
            f"The metadata of {delivery.name} lists no bands as EnMAP's or DESIS's does. To read "
            f"the image as a plain raster, move {delivery.metadata[0]} away and name the image."
        )
    order = sorted(range(len(entries)), key=lambda at: delivery.number(numbers[at], "a band"))
    fields = {"wavelengthCenterOfBand": None, gain: None, offset: "0"}
    bands = [
        Band(None, *(delivery.number(entries[at].findtext(k, v), k) for k, v in fields.items()))
        for at in order
    ]
    return bands, table


def _image(delivery: Delivery, files: Mapping[str, str], prefix: str) -> str:
    images = {
        name: path
        for name, path in files.items()
        if (match := DLR_IMAGE.fullmatch(name)) and match[1].lower() == prefix
        if not name.lower().endswith(".hdr")
    }
    named = Path(delivery.name)
    exact = {name: path for name, path in images.items() if name == named.name}
    images = exact or {n: p for n, p in images.items() if Path(n).stem == named.stem} or images
    require_images(delivery, list(images), [])
    if len(images) > 1:
        raise InputError(
            f"{delivery.name} has several images: {' and '.join(images)}. Name one, or use a "
            "Level-1C or Level-2A product, which joins both detectors."
        )
    return next(iter(images.values()))
