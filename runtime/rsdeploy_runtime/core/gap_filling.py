"""Has `native/bands/gap_filler.hpp` fill the few bands that a pixel lacks, and warns of it."""

import threading
from collections.abc import Sequence
from contextvars import copy_context

import numpy as np

from rsdeploy_runtime.core._native import BANDS_FOR_EACH_FILLED, fill_gaps
from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.errors import warn
from rsdeploy_runtime.core.sensors import Sensor, nanometres


class GapFilling:
    """Fills the gaps of one source, which has just the bands that the model uses."""

    def __init__(self, source_name: str, trained: Sensor) -> None:
        self._name, self._trained = source_name, trained
        wavelengths, used = nanometres(trained), trained.used_bands
        places = np.array(used, float) if wavelengths is None else wavelengths[used]
        self._training = [
            np.array(a, float).tolist() for a in (trained.mean, trained.deviation, places)
        ]
        self._first_to_warn = threading.Lock()
        self._caller = copy_context()  # The warning may arise on a thread of the pool.

    def fill(self, values: Array, zeros: Sequence[float], nodata: Sequence[float]) -> None:
        """Fill (bands, pixels) in place. `zeros` has what a stored 0 measures in each band."""
        mean, deviation, places = self._training
        self.report(fill_gaps(values, mean, deviation, places, zeros, nodata))

    def report(self, fills: Sequence[int]) -> None:
        """Warn once, if any band was filled. `fills` has a count for each."""
        if any(fills) and self._first_to_warn.acquire(blocking=False):
            band = self._trained.describe_band(int(np.argmax(fills)))
            self._caller.run(
                warn,
                f"{self._name} lacks {band} in some pixels or all. Where a pixel lacks up to "
                f"{len(fills) // BANDS_FOR_EACH_FILLED} of its {len(fills)} bands, they were "
                "filled from their neighbours.",
            )
