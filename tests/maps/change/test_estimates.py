"""From a change map to "forest lost", with its margin."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

import rsdeploy
from rsdeploy import RsdeployError, RsdeployWarning
from rsdeploy.reports import print_result
from tests.maps.change.dates import (
    COVERS,
    FOREST,
    GRASS,
    URBAN,
    WATER,
    changed,
    probabilities,
    true_names,
    write_date,
)

BEFORE = np.full((100, 100), FOREST)
BEFORE[70:] = GRASS
MAPPED = BEFORE.copy()
MAPPED[:20], MAPPED[80:90] = GRASS, FOREST
TRUE = MAPPED.copy()
"""The map invents some of its change, and misses forest that became urban, or a new cover."""
TRUE[:4], TRUE[4:8], TRUE[30:40], TRUE[50:55] = FOREST, WATER, URBAN, 4
TRUTH = true_names(BEFORE, TRUE, (*COVERS, "quarry")).astype(object)
PIXEL_HECTARES = 4e-4


@pytest.fixture(autouse=True)
def change_map(in_an_empty_folder):
    changed(write_date("a.tif", probabilities(BEFORE)), write_date("b.tif", probabilities(MAPPED)))


def answered(truth=TRUTH, fields=None):
    rsdeploy.sample("change.tif", points=400, output="points.csv", overwrite=True)
    with Path("points.csv").open(encoding="utf-8-sig") as file:
        rows = [
            row | {"class": truth[int(row["row"]), int(row["column"])]}
            for row in csv.DictReader(file)
        ]
    with Path("points.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, fields or rows[0], extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
    return rows


def test_loss_and_gain_are_those_of_the_textbook(capsys):
    rows = answered()
    with pytest.warns(RsdeployWarning, match="lacks: `14 forest to quarry`"):
        scores = rsdeploy.evaluate("change.tif", labels="points.csv", report="page.html")
    changes = {entry["name"]: entry for entry in scores["changes"]}
    assert [*changes] == [*COVERS, "quarry"]
    area = variance = 0
    for stratum in {row["mapped_class"] for row in rows}:
        drawn = [row for row in rows if row["mapped_class"] == stratum]
        share = np.mean([row["class"].startswith("forest to") for row in drawn])
        size = int(drawn[0]["mapped_pixels"]) * PIXEL_HECTARES
        area += size * share
        variance += size**2 * share * (1 - share) / (len(drawn) - 1)
    lost = changes["forest"]["lost"]
    assert lost["estimated_hectares"] == pytest.approx(area)
    assert lost["margin_hectares"] == pytest.approx(1.96 * variance**0.5)
    assert lost["mapped_hectares"] == pytest.approx(2000 * PIXEL_HECTARES)
    assert abs(area - 3100 * PIXEL_HECTARES) < lost["margin_hectares"]
    gained = changes["urban"]["gained"]
    assert gained["mapped_hectares"] == 0
    assert abs(gained["estimated_hectares"] - 1000 * PIXEL_HECTARES) < gained["margin_hectares"]
    print_result("evaluate", scores, {})
    stated = f"{area:.2f} ± {lost['margin_hectares']:.2f}"
    assert re.search(rf"\nforest +{stated}", capsys.readouterr().out)
    assert f"<td>forest</td><td>{stated}" in Path("page.html").read_text()


@pytest.mark.parametrize("same", ["Forest to forest", "no change"])
def test_other_words_for_unchanged_and_points_of_another_tool(same):
    answered()
    expected = rsdeploy.evaluate("change.tif", labels="points.csv")
    answered(np.where(TRUTH == "unchanged", same, TRUTH), fields=["lon", "lat", "class"])
    scores = rsdeploy.evaluate("change.tif", labels="points.csv", design="stratified")
    assert scores["overall_accuracy"] == pytest.approx(expected["overall_accuracy"])
    for ours, theirs in zip(scores["changes"], expected["changes"], strict=True):
        assert ours["lost"] == pytest.approx(theirs["lost"])


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("urban", "is a change map. Answer `unchanged`, or .* `forest to grassland`"),
        ("forest to grasland", "Correct the spelling"),
        ("?", "which is no class"),
    ],
)
def test_an_answer_that_is_no_change_of_cover_is_refused(answer, message):
    answered(np.where(TRUE == URBAN, answer, TRUTH))
    with pytest.raises(RsdeployError, match=message):
        rsdeploy.evaluate("change.tif", labels="points.csv")


def test_polygons():
    classes = rsdeploy.polygons("change.tif", output="change.gpkg")["classes"]
    assert [(entry["name"], entry["polygons"]) for entry in classes] == [
        ("unchanged", 2),
        ("forest to grassland", 1),
        ("grassland to forest", 1),
    ]
