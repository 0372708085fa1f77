"""Tables for a terminal."""

from collections.abc import Iterable, Sequence

from rsdeploy.reports.numbers import Data

COST_TITLES = ("MACs a pixel", "BOPs a pixel", "Weight bytes")


def cost_cells(costs: Data) -> tuple[int, ...]:
    """Return the cells under `COST_TITLES`."""
    return costs["macs_per_pixel"], costs["bops_per_pixel"], costs["weight_bytes"]


def print_costs(summary: Data) -> None:
    """Print a model's costs by kind of layer."""
    rows = [(kind, *cost_cells(costs)) for kind, costs in summary["costs"].items()]
    print_table(("Layers", *COST_TITLES), [*rows, ("all", *cost_cells(summary))])
    print(f"\nBinary share of the learned multiply-accumulates: {summary['binary_share']:.1%}")


def print_table(titles: Sequence[str], rows: Iterable[Sequence[str | int]]) -> None:
    """Print at the table's own width: squeezing it to the terminal's would cut numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    columns = (Column(t, justify="right" if i else "left") for i, t in enumerate(titles))
    table = Table(
        *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for row in rows:
        table.add_row(*(cell if isinstance(cell, str) else f"{cell:,}" for cell in row))
    print()
    Console(width=100_000, markup=False, emoji=False, highlight=False).print(table)
