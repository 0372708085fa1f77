"""NumPy's `.npy`."""

from pathlib import Path

import numpy as np

from rsdeploy_runtime.core import InputError, Source
from rsdeploy_runtime.io.dataset_path import BANDS_FIRST, BANDS_LAST, DatasetPath
from rsdeploy_runtime.io.formats.array_files import StoredCube, choose_axes
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.raw_arrays import RawArray
from rsdeploy_runtime.io.read_errors import reading_file


def open_npy(address: DatasetPath, hints: ShapeHints) -> Source:
    """Open an array in either memory order."""
    if address.part:
        raise InputError(
            f"{address} names an array, but the file is one. Only :{BANDS_FIRST} or "
            f":{BANDS_LAST} may follow it."
        )
    with reading_file(address, OSError, ValueError, OverflowError):
        mapped = np.lib.format.open_memmap(address.file, "r")  # Checks the header and the size.
    axes = choose_axes(address, mapped.shape, hints)
    shape = mapped.shape
    if not mapped.flags.c_contiguous:
        axes, shape = axes[::-1], shape[::-1]
    fetch = RawArray(Path(address.file), mapped.offset, shape, mapped.dtype).read
    cube = StoredCube(address, shape, mapped.dtype, axes, fetch)
    if axes[-1] == "r":
        cube.decoded_bytes = 1024 * shape[-1] * mapped.itemsize
    return cube
