"""What a model costs for each pixel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

KINDS = ("binary", "float", "fixed")


@dataclass(frozen=True)
class LayerCost:
    """One layer's cost. Its kind is `binary` (1-bit weights), `float` or `fixed` (not learned)."""

    name: str
    kind: str
    macs_per_pixel: int
    weight_bits: int
    activation_bits: int
    weight_bytes: int

    @property
    def bops_per_pixel(self) -> int:
        return self.macs_per_pixel * self.weight_bits * self.activation_bits


def summarise(layers: Sequence[LayerCost]) -> dict[str, Any]:
    """The totals, the same for each kind, and the binary share of the learned layers' work."""
    by_kind = {kind: _totals([layer for layer in layers if layer.kind == kind]) for kind in KINDS}
    binary, floats = (by_kind[kind]["macs_per_pixel"] for kind in ("binary", "float"))
    return {**_totals(layers), "binary_share": binary / max(binary + floats, 1), "costs": by_kind}


def _totals(layers: Sequence[LayerCost]) -> dict[str, int]:
    keys = ("macs_per_pixel", "bops_per_pixel", "weight_bytes")
    return {key: sum(getattr(layer, key) for layer in layers) for key in keys}
