"""The HTML report's figures. `templates/report.html` lays them out.

Templates escape every value, so a user's text stays text. A page has no script, and asks for no
other file.
"""

import base64
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from rsdeploy.labels import describe_classes
from rsdeploy.maps import HECTARE, MapPreview
from rsdeploy.reports import changes, contributions, corrections, estimates, label_advice
from rsdeploy.reports.map_figures import RAMP_COLORS, map_figure
from rsdeploy.reports.numbers import Data, hectares, megabytes, percent, rate, share_within
from rsdeploy.reports.unclassified import why_no_class
from rsdeploy_runtime.core import LandClass
from rsdeploy_runtime.io import encode_png

_TITLES = {"train": "Training", "bench": "Speed", "change": "Change"}


class _AreaTable(NamedTuple):
    """A row for each class, over all maps: the cells under `titles`, and a share for its bar.

    Attributes:
        total: The ground that has a class, with its unit.
    """

    titles: Sequence[str]
    rows: list[tuple[LandClass, Sequence[str], float]]
    total: str
    unclassified_pixels: int
    overlap: bool


def render(
    command: str, subject: str, data: Data, previews: Sequence[MapPreview], warnings: Sequence[str]
) -> Iterator[str]:
    """Yield the page for a command's result, piece by piece, as its pictures are large."""
    if command == "evaluate":
        data = {"scores": data, "failed": data["failed"]}
    previews, dates = (previews[:1], previews[1:]) if command == "change" else (previews, [])
    sample = data["scores"] if (data.get("scores") or {}).get("design") else None
    if sample:
        data = {**data, "scores": None}
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    templates.filters.update(
        grouped="{:,}".format,
        percent=percent,
        within=share_within,
        rate=rate,
        megabytes=megabytes,
        png=lambda image: base64.b64encode(encode_png(image)).decode(),
    )
    areas = _areas(previews, sample) if previews else None
    return templates.get_template("report.html").generate(
        generator=f"rsdeploy {command} {data.get('job', '')}".strip(),
        title=f"{_TITLES.get(command, 'Land-cover map')}: {subject}",
        data=data,
        sample=sample,
        headlines=list(_headlines(data, sample, areas)),
        confidence_cards=list(_confidence_cards(data, previews)),
        warnings=warnings,
        scenes=len(previews),
        maps=[map_figure(preview) for preview in previews if preview.is_shown],
        dates=[map_figure(preview) for preview in dates],
        ramp=RAMP_COLORS,
        areas=areas,
        no_class=why_no_class(data),
        runs=data.get("backends") or ({data["backend"]: data} if "backend" in data else {}),
        changes=changes,
        contributions=contributions,
        estimates=estimates,
        label_advice=label_advice,
        corrections=corrections,
    )


def _headlines(
    data: Data, sample: Data | None, areas: _AreaTable | None
) -> Iterator[tuple[str, str]]:
    """Yield the top cards. They omit a score on plain labels, which may have trained the model."""
    if "transitions" in data:
        yield "Seen on both dates", changes.extent(data, "compared")
        yield "Changed", f"{changes.extent(data, 'changed')} ({data['changed_share']:.2%})"
    elif areas:
        yield "Mapped area", areas.total
        yield "Classes", f"{len(areas.rows):,}"
    if sample:
        yield (
            f"Accuracy, from {sample['pixels']:,} check points",
            share_within(sample["overall_accuracy"], sample["overall_accuracy_margin"]),
        )
    elif stated := data.get("validation"):
        interval = "{:.0%} to {:.0%}".format(*stated["interval"])
        figure = f"{stated['overall_accuracy']:.0%} ({interval})"
        yield (
            "Expected accuracy, by cross-validation",
            interval if label_advice.is_vague(stated) else figure,
        )


def _confidence_cards(data: Data, previews: Sequence[MapPreview]) -> Iterator[tuple[str, str]]:
    sure = [p.confidence[p.confidence > 0] for p in previews if p.is_shown]
    if known := sum(values.size > 0 for values in sure):
        part = "" if known == len(previews) else f", {known} of {len(previews)} maps"
        mean = sum(values.sum() for values in sure) / sum(values.size for values in sure)
        yield f"Mean confidence{part}", f"{mean:.1%}"
    if data.get("unfamiliar_share") is not None:
        yield "Unlike the labels", f"{data['unfamiliar_share']:.1%} of pixels"


def _areas(previews: Sequence[MapPreview], sample: Data | None) -> _AreaTable:
    classes = previews[0].classes
    ids = [entry.id for entry in classes]
    pixels, ground = np.sum([preview.areas.totals[:, ids] for preview in previews], axis=0)
    has_hectares = all(preview.areas.pixel_areas.is_known for preview in previews)
    sizes = ground / HECTARE if has_hectares else pixels
    total = sizes.sum()
    if sample:
        titles: Sequence[str] = estimates.area_titles(sample)
        table = {entry["id"]: (entry["name"], None) for entry in sample["areas"]}
        classes = describe_classes([*table], table | {c.id: (c.name, c.color) for c in classes})
        cells: list[Sequence[str]] = [*estimates.area_cells(sample)]
        shares = [entry["estimated_share"] for entry in sample["areas"]]
    else:
        titles = "Hectares" if has_hectares else "Pixels", "Share"
        shares = (sizes / (total or 1)).tolist()
        amounts = (hectares(size, total) if has_hectares else f"{size:,.0f}" for size in sizes)
        cells = [(amount, f"{share:.1%}") for amount, share in zip(amounts, shares, strict=True)]
    return _AreaTable(
        titles,
        list(zip(classes, cells, shares, strict=True)),
        f"{hectares(total, total)} ha" if has_hectares else f"{total:,.0f} pixels",
        sum(preview.areas.unclassified_pixels for preview in previews),
        any(preview.areas.shares_ground for preview in previews),
    )
