"""Chooses the C++ kernels for this CPU."""

import os

from rsdeploy_runtime.core._native import Kernels, variants
from rsdeploy_runtime.core.errors import InputError


def chosen_variant() -> str:
    """Name the fastest kernels that this CPU runs, unless `RSDEPLOY_KERNELS` names others."""
    supported = [name for name, runs in variants().items() if runs]  # The last is fastest.
    variant = os.environ.get("RSDEPLOY_KERNELS") or supported[-1]
    if variant not in supported:
        raise InputError(
            f"RSDEPLOY_KERNELS is `{variant}`, but this CPU runs only {', '.join(supported)}. "
            "Set it to one of those, or unset it."
        )
    return variant


def load_kernels() -> Kernels:
    """Return the kernels of the `chosen_variant`."""
    return Kernels(chosen_variant())
