"""The table and the plot of `compare`."""

import csv
from collections.abc import Sequence
from pathlib import Path

from rsdeploy.reports.numbers import Data

COMPARISON_TITLES = (
    *("Model", "Precision", "Overall %", "Average %", "Kappa"),
    *("BOPs a pixel", "Weights kB", "Mpixel/s", "Training s"),
)
_MARKERS = {"32w32a": "s", "1w32a": "^", "32w1a": "v", "1w1a": "o"}


def comparison_cells(row: Data) -> list[str]:
    """Return one row of `compare`. A spread is the standard deviation over the seeds."""

    def spread(key: str, factor: int, digits: int) -> str:
        parts = (row[key], row[f"{key}_spread"])
        return " +- ".join(f"{factor * part:.{digits}f}" for part in parts if part is not None)

    return [
        *(row["model"], row["precision"]),
        *(spread("overall_accuracy", 100, 2), spread("average_accuracy", 100, 2)),
        *(spread("kappa", 1, 3), f"{row['bops_per_pixel']:,}", f"{row['weight_bytes'] / 1e3:.0f}"),
        *(f"{row['pixels_per_second'] / 1e6:.3g}", f"{row['training_seconds']:.0f}"),
    ]


def write_markdown(path: Path, rows: Sequence[Data]) -> None:
    """Write the table for people to read."""
    lines = [COMPARISON_TITLES, ["---"] * len(COMPARISON_TITLES), *map(comparison_cells, rows)]
    path.write_text("".join(f"| {' | '.join(cells)} |\n" for cells in lines), encoding="utf-8")


def write_csv(path: Path, rows: Sequence[Data]) -> None:
    """Write the table, with figures as plain numbers."""
    with path.open("w", newline="", encoding="utf-8") as file:
        columns = [key for key, value in rows[0].items() if not isinstance(value, list)]
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)


def write_plot(path: Path, rows: Sequence[Data]) -> None:
    """Plot accuracy against speed. A bar spans one standard deviation over the seeds."""
    from matplotlib.figure import Figure  # A device does not have it.

    figure = Figure(figsize=(7.5, 4.5), dpi=130, layout="constrained")
    axes = figure.subplots()
    models = list(dict.fromkeys(row["model"] for row in rows))
    for row in rows:
        axes.errorbar(
            row["pixels_per_second"] / 1e6,
            100 * row["overall_accuracy"],
            100 * (row["overall_accuracy_spread"] or 0),
            fmt=_MARKERS[row["precision"]],
            color=f"C{models.index(row['model'])}",
            capsize=3,
            label=f"{row['model']} {row['precision']}",
        )
    axes.set(xlabel="Speed on this machine, million pixels a second", ylabel="Overall accuracy, %")
    axes.set_xlim(0, 1.1e-6 * max(row["pixels_per_second"] for row in rows))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, format="png")
