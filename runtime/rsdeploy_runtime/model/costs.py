"""What a model costs for each pixel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

KINDS = ("binary", "integer", "float", "fixed")


class CostTotals(TypedDict):
    """Multiply-accumulates and bit operations for each pixel, and the size of the weights."""

    macs_per_pixel: int
    bops_per_pixel: int
    weight_bytes: int


class Costs(CostTotals):
    """A model's totals.

    Attributes:
        binary_share: Of the learned layers' multiply-accumulates, those with 1-bit weights.
        costs: The totals of each kind of layer: `binary`, `integer`, `float` and `fixed`.
    """

    binary_share: float
    costs: dict[str, CostTotals]


@dataclass(frozen=True)
class LayerCost:
    """One layer's cost. Its kind is `fixed` if it is not learned, and else that of its weights."""

    name: str
    kind: str
    macs_per_pixel: int
    weight_bits: int
    activation_bits: int
    weight_bytes: int

    @property
    def bops_per_pixel(self) -> int:
        return self.macs_per_pixel * self.weight_bits * self.activation_bits


def summarise_costs(layers: Sequence[LayerCost]) -> Costs:
    """Add up the layers, in all and by kind, and find the binary share of the learned ones."""
    by_kind = {kind: _totals([layer for layer in layers if layer.kind == kind]) for kind in KINDS}
    learned = sum(layer.macs_per_pixel for layer in layers if layer.kind != "fixed")
    binary = by_kind["binary"]["macs_per_pixel"]
    return {**_totals(layers), "binary_share": binary / max(learned, 1), "costs": by_kind}


def _totals(layers: Sequence[LayerCost]) -> CostTotals:
    return {
        "macs_per_pixel": sum(layer.macs_per_pixel for layer in layers),
        "bops_per_pixel": sum(layer.bops_per_pixel for layer in layers),
        "weight_bytes": sum(layer.weight_bytes for layer in layers),
    }
