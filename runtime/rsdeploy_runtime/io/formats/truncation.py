"""GDAL reads a raw file by its header even where the two do not fit, so such files are measured."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from rsdeploy_runtime.core import InputError
from rsdeploy_runtime.io.formats.envi import EnviHeader
from rsdeploy_runtime.io.formats.envi_byte_order import seems_byte_swapped
from rsdeploy_runtime.io.formats.envi_in_vrt import require_fit_for_vrt
from rsdeploy_runtime.io.gdal import raw_bytes
from rsdeploy_runtime.io.storage import sources_with_headers, stored_size

_RAW_DRIVERS = ("EHdr", "ERS", "GenBin", "ISCE", "LAN", "PAux", "ROI_PAC", "RRASTER", "RST", "SAGA")
_WITHOUT_PIXELS = (".xml", ".hdr", ".ovr", ".sta", ".vrt")


def require_whole(dataset: Any) -> None:
    """Refuse a dataset, or any file behind a VRT, whose bytes do not fit its header."""
    raw_files = []
    for source in sources_with_headers(dataset):
        require_whole(source)
        raw_files.append(source.name)
    require_fit_for_vrt(dataset.name, dataset, raw_files, read_by_gdal=True)
    if dataset.driver == "ENVI":
        _require_envi_layout(dataset)
    elif dataset.driver in _RAW_DRIVERS or _is_plain_container(dataset):
        claimed = raw_bytes(dataset)
        size = sum(stored_size(name) or claimed for name in dataset.files)
        _require_size(dataset.name, size, claimed)


def _require_envi_layout(dataset: Any) -> None:
    header, name, pixels = EnviHeader(dataset), dataset.name, raw_bytes(dataset)
    claimed = header.offset + pixels + header.line_padding * dataset.height
    size = _inflated_size(name, claimed) if header.is_compressed else stored_size(name)
    if size is not None:
        _require_size(name, size, claimed)
        # Less than a line is padding, unless it is just what more columns would take.
        surplus, line, column = size - claimed, pixels // dataset.height, pixels // dataset.width
        if surplus >= line or (surplus and surplus % column == 0):
            raise InputError(
                f"{name} is too long: {size:,} bytes, but its header describes {claimed:,}. "
                "Correct its `samples`, `lines`, `bands`, `data type` or `header offset`."
            )
    if header.lacks_byte_order and seems_byte_swapped(dataset):
        raise InputError(
            f"The header of {name} has no `byte order`, and the values look big-endian. Add "
            "`byte order = 1` if they are, and else `byte order = 0`."
        )


def _require_size(name: str, size: int, claimed: int) -> None:
    if size < claimed:
        raise InputError(
            f"{name} is too short: {size:,} bytes, but its header describes {claimed:,}. Copy it "
            "again, or correct the header."
        )


def file_sizes(files: Iterable[str]) -> dict[str, int]:
    """Return the sizes of the files on disk that hold pixels. A GIS may rewrite the others."""
    paths = (Path(name).absolute() for name in files if not name.lower().endswith(_WITHOUT_PIXELS))
    return {str(path): path.stat().st_size for path in paths if path.is_file()}


def require_sizes(sizes: Mapping[str, int]) -> None:
    """Refuse what was just read, if one of these files has since gone or shrunk."""
    for name, size in sizes.items():
        with suppress(OSError):
            if Path(name).stat().st_size >= size:
                continue
        raise changed_file(name)


def changed_file(name: str) -> InputError:
    """Return the error for a file that is no longer the one that was opened."""
    return InputError(
        f"{name} was changed or removed while it was being read. Run again once it is complete."
    )


def _is_plain_container(dataset: Any) -> bool:
    """Tell whether it is classic netCDF or PCIDSK without tiles, which are not compressed."""
    if dataset.driver == "PCIDSK":
        return bool(dataset.block_shapes[0][0] == 1)
    if dataset.driver != "netCDF" or not Path(dataset.files[0]).is_file():
        return False
    with Path(dataset.files[0]).open("rb") as file:
        return file.read(3) == b"CDF"


def _inflated_size(name: str, claimed: int) -> int | None:
    """Return a gzip file's inflated size. It ends with the low 32 bits of that, unless cut."""
    if not Path(name).is_file():
        return None
    with Path(name).open("rb") as file:
        size = file.seek(-4, 2) + 4
        is_whole = int.from_bytes(file.read(), "little") == claimed % 2**32
    return claimed if is_whole else min(size, claimed - 1)
