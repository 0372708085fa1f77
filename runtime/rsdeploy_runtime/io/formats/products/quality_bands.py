"""The quality layers of Sentinel-2 and Landsat, which exports also carry among their bands."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsdeploy_runtime.core import Array, Sensor, Source
from rsdeploy_runtime.io.formats.products.quality import (
    CLOUD_IS_ONE,
    Flags,
    QualityLayer,
    with_quality_layers,
)

SCL = Flags(
    # Cloud shadow, cloud of medium and of high probability, and cirrus.
    is_cloud=lambda codes: (codes == 3) | ((codes >= 8) & (codes <= 10)),
    # No data, and saturated or defective.
    is_fill=lambda codes: (codes == 0) | (codes == 1),
)
QA_PIXEL = Flags(
    # Bits 1 to 4: the rim of a cloud, cirrus, cloud and shadow. Bit 0 is fill, whose code is 1.
    # Beside other bits it comes from averaged codes, and `--classify-all` must be able to undo it.
    is_cloud=lambda codes: (codes & 0b11111 != 0) & (codes != 1),
    is_fill=lambda codes: codes == 1,
)


def has_bits(codes: Array, *bits: int) -> Array:
    """Return where all of these bits are set, counted from 0 at the lowest."""
    wanted = sum(1 << bit for bit in bits)
    return np.asarray(codes.astype(np.int32) & wanted == wanted)


def _is_fmask_cloud(codes: Array) -> Array:
    """Return where an Fmask band flags cloud, in either of its two codings.

    Fmask itself writes classes: 2 for shadow, 3 for snow and 4 for cloud. Harmonized Landsat
    Sentinel-2 writes bits: 1 for cloud, 2 for its rim and 3 for shadow, and never sets bit 0.
    """
    return np.asarray((codes & 0b1110 != 0) & (codes & 1 == 0))


# Of several layers in one export, the first in this list is the best, and alone applies.
_CLOUD_BANDS = {
    "SCL|quality_scene_classification": SCL,
    "QA_PIXEL": QA_PIXEL,
    "pixel_qa": Flags(  # Landsat Collection 1, Level 2: shadow, cloud, and cirrus.
        lambda codes: has_bits(codes, 3) | has_bits(codes, 5) | has_bits(codes, 8, 9),
        lambda codes: codes == 1,
    ),
    "oa_fmask": Flags(  # Digital Earth Australia numbers the classes in its own way.
        lambda codes: (codes == 2) | (codes == 3), lambda codes: codes == 0
    ),
    "Fmask": Flags(_is_fmask_cloud, lambda codes: codes == 255),
    "MSK_CLASSI_(?:OPAQUE|CIRRUS)": CLOUD_IS_ONE,
    "QA60": Flags(lambda codes: has_bits(codes, 10) | has_bits(codes, 11)),
}
_OTHER_FLAGS = "QA[12]0|BQA|QA_RADSAT|QA_AEROSOL|CLOUD_QA|MSK_(?:CLD|SNW)PRB|MSK_CLASSI_SNOW_ICE"
_ALL_FLAGS = "|".join([*_CLOUD_BANDS, _OTHER_FLAGS])


def with_quality_band(source: Source, trained: Sensor | None = None) -> Source:
    """Return the source with `clouds` from a band named like `SCL`, if it has one.

    All bands keep their numbers, but those of flags are no longer among the used ones, unless the
    model that was `trained` takes them as input.
    """
    sensor = source.sensor
    flag_bands = _named(_ALL_FLAGS, sensor.names or ())
    used = [band for band in sensor.used_bands if band not in flag_bands]
    if not flag_bands or not used:
        return source
    if not trained or not _takes_flags(trained, sensor, flag_bands):
        source.sensor = replace(sensor, used=used)
    if source.clouds or not (cloud_bands := find_cloud_bands(sensor.names or ())):
        return source
    title, flags, bands = cloud_bands
    return with_quality_layers(source, title, [QualityLayer(source, flags, bands)])


def find_cloud_bands(names: Sequence[str | None]) -> tuple[str, Flags, list[int]] | None:
    """Return the title and the meaning of the best quality layer, and its place for each date."""
    for pattern, flags in _CLOUD_BANDS.items():
        if bands := _named(pattern, names):
            return f"{names[bands[0]]} band", flags, bands
    return None


def _named(pattern: str, names: Sequence[str | None]) -> list[int]:
    """Return the places of the names that match, with a date before or a resolution after."""
    whole = re.compile(rf"(?:.*[_. -])?(?:{pattern})(?:[_. -]\d.*)?", re.IGNORECASE)
    return [band for band, name in enumerate(names) if whole.fullmatch(name or "")]


def _takes_flags(trained: Sensor, sensor: Sensor, flag_bands: list[int]) -> bool:
    """Tell whether flags were among a model's inputs. Without names, their places tell."""
    if trained.names:
        flag_bands = _named(_ALL_FLAGS, trained.names)
    elif trained.bands != sensor.bands:
        return False
    return not set(flag_bands).isdisjoint(trained.used_bands)
