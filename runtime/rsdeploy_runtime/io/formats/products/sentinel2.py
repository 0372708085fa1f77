"""Sentinel-2 Level-1C and Level-2A, as reflectance."""

import re
from collections.abc import Iterable
from contextlib import closing
from xml.etree.ElementTree import Element

import numpy as np

from rsdeploy_runtime.core import Buffer, InputError, Source, along_diagonal, warn
from rsdeploy_runtime.io.formats.gdal_raster import RasterSource
from rsdeploy_runtime.io.formats.products.calibration import Band, CalibratedProduct, require_images
from rsdeploy_runtime.io.formats.products.delivery import Delivery
from rsdeploy_runtime.io.formats.products.sentinel2_clouds import with_sentinel2_clouds

# In the order of the metadata's `band_id`, with Sentinel-2A's centres for where it gives none.
_NANOMETRES = {
    "B01": 442.7,
    "B02": 492.4,
    "B03": 559.8,
    "B04": 664.6,
    "B05": 704.1,
    "B06": 740.5,
    "B07": 782.8,
    "B08": 832.8,
    "B8A": 864.7,
    "B09": 945.1,
    "B10": 1373.5,
    "B11": 1613.7,
    "B12": 2202.4,
}
_IMAGE = re.compile(r"(?!MSK_)(?:.*_)?(B0[1-9]|B1[012]|B8A)(?:_(\d+)m)?\.(?i:jp2|tiff?)")
_USUAL_OFFSET = -1000.0
# With that offset a count of 500 is a reflectance of -0.05, which hardly any pixel of a band has.
_LOWEST_OFFSET_COUNT, _MOST_BELOW = 500, 0.02
_SAMPLE_SHAPE = (64, 64)


def open_sentinel2(delivery: Delivery) -> Source:
    """Open each band at its finest resolution, on the grid of the finest."""
    root, files = delivery.read_xml(), delivery.files(nested=True) or delivery.files()
    images = _finest_images(delivery, files)
    entries = (item.text or "" for item in root.iter() if item.tag.startswith("IMAGE_FILE"))
    listed = (_IMAGE.fullmatch(f"{entry.strip().rpartition('/')[2]}.jp2") for entry in entries)
    require_images(delivery, list(images), [match[1] for match in listed if match])
    tags = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
    stated = next(filter(None, (root.findtext(f".//{tag}") for tag in tags)), None)
    if (factor := delivery.number(stated, "QUANTIFICATION_VALUE")) <= 0:
        raise delivery.wrong(f"has a QUANTIFICATION_VALUE of {factor:g}")
    offsets, bands = _offsets(delivery, root, images.values()), []
    for band_id, (name, usual) in enumerate(_NANOMETRES.items()):
        if name in images:
            centre = root.findtext(f".//Spectral_Information[@bandId='{band_id}']//CENTRAL")
            offset = delivery.number(offsets.get(str(band_id)), f"the offset of {name}")
            centre_nm = delivery.number(centre or str(usual), f"the wavelength of {name}")
            bands.append(Band(name, centre_nm, 1 / factor, offset / factor))
    special = {"NODATA": 0.0, "SATURATED": 65535.0} | {
        item.findtext("SPECIAL_VALUE_TEXT", "").strip(): delivery.number(
            item.findtext("SPECIAL_VALUE_INDEX"), "SPECIAL_VALUE_INDEX"
        )
        for item in root.iter("Special_Values")
    }
    paths = [images[name] for name in _NANOMETRES if name in images]
    product = CalibratedProduct(delivery, paths, bands, special["NODATA"], special["SATURATED"])
    return with_sentinel2_clouds(product, delivery, files)


def _finest_images(delivery: Delivery, files: dict[str, str]) -> dict[str, str]:
    paths: dict[tuple[int, str], str] = {}
    for name, path in files.items():
        image = _IMAGE.fullmatch(name)
        if image and paths.setdefault((int(image[2] or 0), image[1]), path) != path:
            raise InputError(
                f"{delivery.name} has several images of {image[1]} at one resolution. Keep one "
                "tile's, in one format."
            )
    return {band: path for (_, band), path in sorted(paths.items(), reverse=True)}


def _offsets(
    delivery: Delivery, root: Element, images: Iterable[str]
) -> dict[str | None, str | None]:
    """Return what is added to the counts of each `band_id`: nothing before baseline 04.00."""
    for tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET"):
        if stated := {item.get("band_id"): item.text for item in root.iter(tag)}:
            return stated
    baseline = root.findtext(".//PROCESSING_BASELINE", "").strip().zfill(5)
    has_offset = "04.00" <= baseline < "99.99"  # The last is Sen2Cor's, when a user runs it.
    if has_offset:
        has_offset = not any(map(_is_too_dark_for_offset, images))
        outcome = (
            f"Its counts fit the usual {_USUAL_OFFSET:g}, which is taken."
            if has_offset
            else "Its counts are too low to hold one, so none is taken."
        )
        warn(
            f"The metadata of {delivery.name} lists no offsets, though baseline {baseline} has "
            f"them. {outcome}"
        )
    return {str(band_id): str(_USUAL_OFFSET * has_offset) for band_id in range(len(_NANOMETRES))}


def _is_too_dark_for_offset(image: str) -> bool:
    """Tell whether a sample of a band shows that its offset was taken off after delivery."""
    with closing(RasterSource(image)) as band:
        windows = along_diagonal(band.grid.window, _SAMPLE_SHAPE)
        counts = np.concatenate([band.read(window, Buffer()).data[0] for window in windows])
    counts = counts[counts > 0]
    return bool((counts < _LOWEST_OFFSET_COUNT).sum() > _MOST_BELOW * len(counts))
