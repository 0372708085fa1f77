"""Checks the usual byte order against the pixels, where an ENVI header states none.

`runtime/envi/byte_order.c` follows the same rule.
"""

from typing import Any

import numpy as np

from rsdeploy_runtime.core import Array
from rsdeploy_runtime.io.georeferencing import spread

_ROWS, _BANDS, _COLUMNS = 8, 4, 1024  # The size of the sample.
_MAJORITY, _LEAST_LEAD = 3, 16
_USUAL_MAGNITUDES = 1e-20, 1e20


def seems_byte_swapped(dataset: Any) -> bool:
    """Tell whether a sample of a rasterio dataset makes far more sense with its bytes reversed."""
    rows = spread(dataset.height, _ROWS)
    bands = [band + 1 for band in spread(dataset.count, _BANDS)]
    left = max(0, (dataset.width - _COLUMNS) // 2)
    columns = left, min(left + _COLUMNS, dataset.width)
    sample = np.hstack([dataset.read(bands, window=((row, row + 1), columns)) for row in rows])
    as_read, swapped = _oddness(sample), _oddness(sample.byteswap())
    return bool((swapped < as_read).sum() > _MAJORITY * (as_read < swapped).sum() + _LEAST_LEAD)


def _oddness(values: Array) -> Array:
    """Measure what the wrong order causes: absurd exponents in floats, jumps in integers."""
    if values.dtype.kind != "f":
        return np.abs(np.diff(values.astype(float)))
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values)
        return np.asarray(~((sizes > _USUAL_MAGNITUDES[0]) & (sizes < _USUAL_MAGNITUDES[1])))
