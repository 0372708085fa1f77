"""Landsat's reflective bands: Level-2 surface reflectance, or Level-1 at the atmosphere's top."""

import json
import math
import re
from pathlib import PurePosixPath

from rsdeploy_runtime.core import InputError, Source, decode_text, warn
from rsdeploy_runtime.io.formats.gdal_raster import RasterSource
from rsdeploy_runtime.io.formats.products.calibration import Band, CalibratedProduct, require_images
from rsdeploy_runtime.io.formats.products.delivery import Delivery
from rsdeploy_runtime.io.formats.products.quality import Flags, QualityLayer, with_quality_layers
from rsdeploy_runtime.io.formats.products.quality_bands import QA_PIXEL, has_bits

Groups = dict[str, dict[str, str]]

# The centre of each band by its number. Panchromatic and thermal bands are no part of a spectrum.
_NANOMETRES: dict[str, dict[int, float]] = {
    "OLI": {1: 443, 2: 482, 3: 561.4, 4: 654.6, 5: 864.7, 6: 1608.9, 7: 2200.7, 9: 1373.4},
    "ETM": {1: 485, 2: 560, 3: 660, 4: 835, 5: 1650, 7: 2220},
    "TM": {1: 485, 2: 560, 3: 660, 4: 830, 5: 1650, 7: 2215},
    "MSS": {1: 550, 2: 650, 3: 750, 4: 950},
}
_SENSOR_LETTERS = {"LC": "OLI", "LO": "OLI", "LE": "ETM", "LT": "TM", "LM": "MSS"}
_TEXT_FIELD = re.compile(r'^\s*(\w+)\s*=[ \t]*"?([^"\n]*)', re.MULTILINE)
_SURFACE = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"
_SURFACE_SCALING = {"MULT": "2.75e-05", "ADD": "-0.2"}  # The same in all of Collection 2.
# In both older layers a pair of set bits is a high confidence, and bit 1 a pixel that was not seen.
_COLLECTION_1_BQA = Flags(
    # Cloud, its shadow, and cirrus.
    is_cloud=lambda codes: has_bits(codes, 4) | has_bits(codes, 7, 8) | has_bits(codes, 11, 12),
    is_fill=lambda codes: codes & 0b11 != 0,
)
_PRE_COLLECTION_BQA = _COLLECTION_1_BQA._replace(
    is_cloud=lambda codes: has_bits(codes, 14, 15) | has_bits(codes, 12, 13)  # Cloud and cirrus.
)


def open_landsat(delivery: Delivery) -> Source:
    """Open a product. Level 2 repeats the keys of Level 1, so the metadata's groups matter."""
    groups, stem = _groups(delivery), PurePosixPath(delivery.metadata[0]).stem[: -len("_MTL")]
    # The product's own contents come before the record of what it was made from.
    others = (group for name, group in reversed(groups.items()) if name != _SURFACE)
    fields = {key: value for group in others for key, value in group.items()}
    contents = groups.get("PRODUCT_CONTENTS", {})
    level = contents.get("PROCESSING_LEVEL", "")
    is_surface = _SURFACE in groups or level.startswith("L2") or (not level and "_L2" in stem)
    files = {name.upper(): path for name, path in delivery.files().items()}
    images, listed = {}, []
    for number, centre in _centres(delivery, fields, stem).items():
        if _is_marked_missing(fields, number):
            warn(f"{delivery.name} marks B{number} as missing. It is read without that band.")
            continue
        stated = contents.get(f"FILE_NAME_BAND_{number}", "")
        names = (stated, f"{stem}{'_SR' * is_surface}_B{number}.TIF", f"{stem}_B{number}.TIF")
        listed += [f"B{number}"] if stated else []
        if path := next((files[name.upper()] for name in names if name.upper() in files), None):
            images[number] = path, centre
    require_images(delivery, [f"B{number}" for number in images], listed)
    quantity, sine = "REFLECTANCE", 1.0
    if is_surface:
        usual = {f"{quantity}_{k}_BAND_{n}": v for n in images for k, v in _SURFACE_SCALING.items()}
        fields = usual | groups.get(_SURFACE, {})
    elif not any(key.startswith("REFLECTANCE_MULT") for key in fields):
        quantity = "RADIANCE"  # All that products from before the collections state.
    elif (sun := delivery.number(fields.get("SUN_ELEVATION", "90"), "SUN_ELEVATION")) > 0:
        sine = math.sin(math.radians(sun))
    bands = []
    for number, (_, centre) in images.items():
        keys = (f"{quantity}_{term}_BAND_{number}" for term in ("MULT", "ADD"))
        scale, offset = (delivery.number(fields.get(key), key) / sine for key in keys)
        bands.append(Band(f"B{number}", float(centre), scale, offset))
    product = CalibratedProduct(delivery, [path for path, _ in images.values()], bands, fill=0)
    return _with_clouds(product, files, fields, stem)


def _is_marked_missing(fields: dict[str, str], number: int) -> bool:
    """Tell whether MSS did not record the band. The product may hold a file for it even so."""
    is_absent = fields.get(f"PRESENT_BAND_{number}") in ("M", "N")
    return is_absent or fields.get(f"RADIANCE_MULT_BAND_{number}") == "NULL"


def _with_clouds(
    product: Source, files: dict[str, str], fields: dict[str, str], stem: str
) -> Source:
    """Return the product with its collection's quality layer. `files` are named in capitals."""
    is_collection = "COLLECTION_NUMBER" in fields or "_01_" in stem
    older = _COLLECTION_1_BQA if is_collection else _PRE_COLLECTION_BQA
    for name, title, flags in (
        (fields.get("FILE_NAME_QUALITY_L1_PIXEL", ""), "QA_PIXEL layer", QA_PIXEL),
        (f"{stem}_QA_PIXEL.TIF", "QA_PIXEL layer", QA_PIXEL),
        (f"{stem}_BQA.TIF", "BQA layer", older),
    ):
        if path := files.get(name.upper()):
            return with_quality_layers(product, title, [QualityLayer(RasterSource(path), flags)])
    return product


def _centres(delivery: Delivery, fields: dict[str, str], stem: str) -> dict[int, float]:
    sensor = fields.get("SENSOR_ID") or _SENSOR_LETTERS.get(stem[:2].upper(), "none")
    centres = next((known for name, known in _NANOMETRES.items() if sensor.startswith(name)), None)
    if centres is None:
        raise InputError(
            f"{delivery.name} is not from OLI, ETM+, TM or MSS: its SENSOR_ID is {sensor}. Name "
            "the files of its bands instead."
        )
    # Landsat 1 to 3 call the bands of MSS 4 to 7. A product's name starts like LM02, or LM2.
    spacecraft = fields.get("SPACECRAFT_ID", "")[-1:] or stem[2:].lstrip("0")[:1]
    is_early = sensor == "MSS" and spacecraft in ("1", "2", "3")
    return {number + 3 * is_early: centre for number, centre in centres.items()}


def _groups(delivery: Delivery) -> Groups:
    """Return the fields of each group, from any of the metadata's three forms."""
    suffix = PurePosixPath(delivery.metadata[0]).suffix.lower()
    if suffix == ".xml":
        parents = (group for group in delivery.read_xml().iter() if len(group))
        return {group.tag: {f.tag: (f.text or "").strip() for f in group} for group in parents}
    text = decode_text(delivery.read_metadata())
    groups: Groups = {}
    if suffix == ".json":

        def note(members: dict[str, object]) -> dict[str, object]:
            for name, group in members.items():
                if isinstance(group, dict):
                    groups[name] = {key: str(value) for key, value in group.items()}
            return members

        try:
            json.loads(text, object_hook=note)
        except ValueError as error:
            raise delivery.wrong(f"is not whole JSON ({error})") from error
        return groups
    current: dict[str, str] = {}
    for key, value in _TEXT_FIELD.findall("\n".join(text.splitlines())):
        if key == "GROUP":
            current = groups.setdefault(value.strip(), {})
        else:
            current[key] = value.strip()
    if not groups:
        raise delivery.wrong("has no GROUP")
    return groups
