"""Numbers as every kind of report writes them."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

Data = Mapping[str, Any]


def percent(share: float | None) -> str:
    """Return a share, or a dash where it is undefined."""
    return "-" if share is None else f"{share:.2%}"


def rate(report: Data) -> str:
    """Return a report's throughput."""
    return f"{report['pixels_per_second'] / 1e6:.2f} Mpixel/s"


def megabytes(report: Data) -> str:
    """Return a report's peak memory."""
    return f"{report['peak_memory_bytes'] / 1e6:.0f} MB"


def ranges(numbers: Sequence[int]) -> str:
    """Return sorted numbers like `1-4, 9`."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def share_within(share: float | None, margin: float | None) -> str:
    """Return a share with its margin of error, if it has one."""
    if share is None:
        return "-"
    return f"{share:.1%}" if margin is None else f"{share:.1%} ± {margin:.1%}"


def hectares(area: float, total: float) -> str:
    """Return an area with as many decimals as suit a table of this total."""
    return f"{area:,.{sum(total < limit for limit in (10_000, 100, 1, 0.1))}f}"
