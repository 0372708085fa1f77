import csv
import json
import re
import shlex

import numpy as np
import pyogrio
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import rsdeploy
from rsdeploy import RsdeployError
from rsdeploy.checking import allocate
from tests.hand_maps import write_hand_map
from tests.simulated import CRS, TRANSFORM, write_raster

NAMES = ['=HYPERLINK("x")', "forêt;+1", "rare'); DROP TABLE points"]


@pytest.fixture
def said():
    labels = np.ones((600, 700), np.uint8)
    labels[:, 500:], labels[550:560, 510:520], labels[:100] = 2, 3, 0
    return labels


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def fill_in(path):
    rows = rows_of(path)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(row | {"class": row["mapped_class"]} for row in rows)


@given(st.lists(st.integers(1, 10) | st.integers(1, 10**10), min_size=1, max_size=30), st.data())
def test_every_point_is_allocated_and_every_class_has_some(sizes, data):
    points = data.draw(st.integers(len(sizes), min(sum(sizes), 5000)))
    counts = allocate(np.array(sizes), points)
    assert counts.sum() == points
    assert ((counts >= 1) & (counts <= sizes)).all()


def test_a_geopackage_has_exactly_the_points_on_their_classes(said, tmp_path):
    path, output = write_hand_map(tmp_path / "map.tif", said, NAMES), tmp_path / "points.gpkg"
    drawn = rsdeploy.sample(path, points=301, output=output)
    assert [entry["points"] for entry in drawn["classes"]] == [179, 72, 50]
    meta, _, shapes, values = pyogrio.raw.read(output)
    fields = dict(zip(meta["fields"], values, strict=True))
    x, y = shapely.get_coordinates(shapely.from_wkb(shapes)).T
    columns, rows = np.array(~TRANSFORM * (x, y)).astype(int)
    assert meta["crs"] == CRS
    assert len({*zip(rows, columns, strict=True)}) == 301
    assert list(fields["mapped_class"]) == [NAMES[n - 1] for n in said[rows, columns]]
    assert set(fields["class"]) == {None}
    assert rows[said[rows, columns] == 1].mean() == pytest.approx(350, abs=35)
    with pytest.raises(RsdeployError, match="Fill it in"):
        rsdeploy.evaluate(path, labels=output, design="stratified")


@pytest.mark.parametrize("place", [{}, {"crs": None, "transform": None}])
def test_a_csv_holds_no_formula_and_comes_back_filled_in(said, place, tmp_path):
    path, output = write_hand_map(tmp_path / "m.tif", said, NAMES, **place), tmp_path / "p.csv"
    rsdeploy.sample(path, points=60, output=output)
    rows = rows_of(output)
    assert {row["mapped_class"] for row in rows} == {f"'{NAMES[0]}", "forêt;'+1", NAMES[2]}
    fill_in(output)
    scores = rsdeploy.evaluate(path, labels=output)
    assert (scores["pixels"], scores["overall_accuracy"]) == (60, pytest.approx(1))
    assert (scores["areas"][0]["estimated_hectares"] is None) == bool(place)


def test_the_command_that_sample_suggests_measures_the_same_ground(said, cli, tmp_path):
    write_hand_map(tmp_path / "my map.tif", said, NAMES)
    write_raster(tmp_path / "south.tif", np.uint8(np.indices(said.shape)[0] >= 300))
    drawn = cli("sample", "my map.tif", "--points", 60, "--area", "south.tif", "-o", "p.csv")
    fill_in(tmp_path / "p.csv")
    words = shlex.split(re.search("`rsdeploy (evaluate .*)`", drawn.stdout)[1])
    scored = cli(*words, "--json")
    assert scored.stderr == ""
    assert json.loads(scored.stdout)["areas"][0]["mapped_share"] == pytest.approx(5 / 7)


def test_uncertain_points_are_unsure_apart_and_on_the_ground_asked_for(said, tmp_path):
    sure = np.where(said > 0, np.float32(0.95), 0)
    sure[200:500, :300], sure[200:500, 400:] = 0.4, 0.2
    sure[120, ::40] = 0.01  # Lone pixels teach little.
    said[200:500, :300] = 0  # As `--min-confidence` leaves it.
    rsdeploy.sample(
        write_hand_map(tmp_path / "map.tif", said),
        uncertain=write_raster(tmp_path / "sure.tif", sure, nodata=0),
        exclude=write_raster(tmp_path / "cloud.tif", np.uint8(sure == np.float32(0.2))),
        points=6,
        output=tmp_path / "p.csv",
    )
    rows = rows_of(tmp_path / "p.csv")
    assert [row["confidence"] for row in rows[:4]] == ["0.4"] * 4
    assert pdist([[int(row["row"]), int(row["column"])] for row in rows]).min() > 70


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 2}, "3 classes on 350,000 pixels"),
        ({"points": 350_001}, "3 classes on 350,000 pixels"),
        ({"points": 0}, "from 1 up"),
        ({"output": "p.shp"}, "ends in .gpkg or .csv"),
        ({"uncertain": "map.tif"}, "confidence runs from 0 to 1"),
        ({"uncertain": "small.tif"}, "small.tif has 5 rows"),
        ({"map": "."}, "is a folder.* `rsdeploy predict` .* `-o map.tif`"),
        ({"exclude": "map.tif"}, "no pixel with a class"),
    ],
)
def test_what_cannot_be_drawn_is_refused(said, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_hand_map(tmp_path / "map.tif", said)
    write_raster("small.tif", np.ones((5, 5), "f"))
    with pytest.raises(RsdeployError, match=message):
        rsdeploy.sample(**{"map": "map.tif", "points": 9, "output": "p.csv"} | options)
    assert not list(tmp_path.glob("p.*"))
