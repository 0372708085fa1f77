"""The figures of a change map, for a terminal and a page alike."""

from collections.abc import Iterator, Sequence

from rsdeploy.reports.numbers import Data, hectares

Table = tuple[Sequence[str], list[Sequence[str]]]


def extent(change: Data, key: str) -> str:
    """Return the `compared` or the `changed` ground, with its unit."""
    if change["compared_hectares"] is None:
        return f"{change[f'{key}_pixels']:,} pixels"
    return f"{_amount(change, change, f'{key}_')} ha"


def transition_table(change: Data) -> Table:
    """Return what became what, the largest first."""
    rows: list[Sequence[str]] = [
        (str(entry["id"]), entry["before"], entry["after"], _amount(change, entry))
        for entry in change["transitions"]
    ]
    return ("Class", "From", "To", _unit(change).capitalize()), rows


def cover_table(change: Data) -> Table:
    """Return what each cover lost and gained."""
    unit, rows = _unit(change), list[Sequence[str]]()
    for cover in change["covers"]:
        net = cover[f"gained_{unit}"] - cover[f"lost_{unit}"]
        sign = "+" if net > 0 else "-" if net else ""
        amounts = (_amount(change, cover, side) for side in ("lost_", "gained_"))
        rows.append((cover["name"], *amounts, sign + _amount(change, {unit: abs(net)})))
    return ("Cover", f"Lost {unit}", f"Gained {unit}", "Net"), rows


def caveats(change: Data) -> Iterator[str]:
    """Yield a sentence on each kind of ground without a class."""
    if unfamiliar := change["unfamiliar_pixels"]:
        yield f"{unfamiliar:,} pixels have no class: a date is unlike the training labels there."
    if missing := change["pixels"] - change["compared_pixels"] - unfamiliar:
        yield f"{missing:,} pixels have no class: a date did not see them, or they were left out."


def _unit(change: Data) -> str:
    return "pixels" if change["compared_hectares"] is None else "hectares"


def _amount(change: Data, entry: Data, prefix: str = "") -> str:
    """Return an area with the decimals that suit the changed ground, which may be very little."""
    amount = entry[prefix + _unit(change)]
    if change["compared_hectares"] is None:
        return f"{amount:,}"
    return hectares(amount, change["changed_hectares"] or change["compared_hectares"])
