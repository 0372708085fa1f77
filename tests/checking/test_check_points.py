"""Points from `sample` on the maps that come after theirs, and in the files that they become."""

import warnings
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from rasterio.transform import Affine

import rsdeploy
from rsdeploy import RsdeployError, RsdeployWarning
from rsdeploy.checking import Estimator
from tests.hand_maps import write_hand_map
from tests.simulated import CRS, TRANSFORM, read_band, simulate, write_raster

pytestmark = pytest.mark.filterwarnings("ignore:Normalized/laundered field name")

PIXEL_HECTARES = 4e-4
ROWS = np.indices((100, 100))[0]
FIRST = np.uint8(1 + (ROWS >= 90))
"""It is right: class 2 has 1,000 pixels. The second map misses half of them."""
SECOND = np.uint8(1 + (ROWS >= 95))
NEWER_FIELDS = ("mapped_ha", "drawn_lon", "drawn_lat")


@pytest.fixture(autouse=True)
def in_a_folder_with_both_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_hand_map(Path("first.tif"), FIRST)
    write_hand_map(Path("second.tif"), SECOND)


def drawn(path="first.tif", truth=FIRST, without=(), **options):
    """The fields of points that are filled in, with their `x` and `y`."""
    rsdeploy.sample(path, **{"points": 200} | options, output="drawn.gpkg", overwrite=True)
    layer, _, shapes, columns = pyogrio.raw.read("drawn.gpkg")
    fields = dict(zip(layer["fields"], columns, strict=True))
    fields["class"] = truth[fields["row"], fields["column"]].astype(str).astype(object)
    fields["x"], fields["y"] = shapely.get_coordinates(shapely.from_wkb(shapes)).T
    return {name: values for name, values in fields.items() if name not in without}


def saved(fields, path="p.gpkg"):
    if path.endswith(".csv"):
        rows = [fields, *zip(*fields.values(), strict=True)]
        Path(path).write_text("\n".join(",".join(map(str, row)) for row in rows))
        return path
    shapes = shapely.to_wkb(shapely.points(fields["x"], fields["y"]))
    pyogrio.raw.write(path, shapes, [*fields.values()], [*fields], geometry_type="Point", crs=CRS)
    return path


def estimated_pixels(scores):
    return [entry["estimated_hectares"] / PIXEL_HECTARES for entry in scores["areas"]]


def test_the_example_of_stehman():
    strata = np.repeat(np.arange(4), 10)
    said = np.array([*map("ABCD".index, "AAAAAAABBBABBBBBBBBBBBCCCCCCBBDDDDDDDDDD")]) + 1
    true = np.array([*map("ABCD".index, "AAAAACBABCABBBBBAABBCCCCCDDBBADDDDDDDCCB")]) + 1
    sizes = np.array([40_000, 30_000, 20_000, 10_000])
    rows, columns = np.divmod((np.cumsum(sizes) - sizes)[strata] + np.arange(40) * 7, 1000)
    later = np.ones((100, 1000), np.uint8)
    later[rows, columns] = said
    x, y = TRANSFORM * (columns + 0.5, rows + 0.5)
    fields = {"x": x, "y": y, "row": rows, "column": columns, "class": true}
    fields |= {"mapped_pixels": sizes[strata], "mapped_class": strata}
    scores = rsdeploy.evaluate(write_hand_map(Path("m.tif"), later), labels=saved(fields, "p.csv"))

    def margin(part, whole):
        """Of a ratio of two totals, from each stratum's variances and covariance."""
        part, whole = part.reshape(4, 10), whole.reshape(4, 10)
        total = sizes @ whole.mean(axis=1)
        ratio = sizes @ part.mean(axis=1) / total
        spreads = [
            [1, -ratio] @ np.cov(y, x) @ [1, -ratio] for y, x in zip(part, whole, strict=True)
        ]
        return 1.96 * np.sqrt(sizes**2 @ spreads / 10) / total

    areas, b, every = scores["areas"], scores["classes"][1], np.ones(40)
    assert [entry["estimated_share"] for entry in areas] == pytest.approx([0.35, 0.34, 0.2, 0.11])
    assert scores["overall_accuracy"] == pytest.approx(0.63)
    assert (b["precision"], b["recall"]) == pytest.approx((27 / 47, 27 / 34))
    assert areas[0]["margin_share"] == pytest.approx(margin(true == 1, every))
    assert scores["overall_accuracy_margin"] == pytest.approx(margin(true == said, every))
    assert b["precision_margin"] == pytest.approx(margin((true == 2) & (said == 2), said == 2))
    assert b["recall_margin"] == pytest.approx(margin((true == 2) & (said == 2), true == 2))


def test_intervals_hold_on_a_later_map_with_a_hole():
    random, truth = np.random.default_rng(0), simulate((200, 200)).truth.ravel()
    others = (simulate((200, 200), seed=seed).truth.ravel() for seed in (1, 2))
    first, later = (np.where(random.random(truth.size) < 0.25, each, truth) for each in others)
    on_map = np.arange(truth.size) >= 10_000
    strata = [np.flatnonzero(first == number) for number in np.unique(first)]
    sizes, held = np.array([len(each) for each in strata], float), []
    for _ in range(400):
        points = np.concatenate([random.choice(each, 100, replace=False) for each in strata])
        estimator = Estimator(np.repeat(np.arange(4), 100), np.ones((3, 400)), sizes)
        for part in (truth == later, truth == 2, truth == 9):
            share, margin = estimator.share_of_map(part[points], on_map[points])
            held.append(abs(share - part[on_map].mean()) <= margin)
    assert np.mean(held) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("path", ["p.gpkg", "p.shp", "p.csv"])
@pytest.mark.parametrize("without", [(), NEWER_FIELDS, ("mapped_class",)])
def test_points_keep_their_strata_on_a_later_map(path, without):
    fields = drawn(without=without)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RsdeployWarning)
        scores = rsdeploy.evaluate("second.tif", labels=saved(fields, path))
    missed = (fields["row"][fields["class"] == "2"] < 95).mean()
    assert (scores["design"], scores["pixels"]) == ("stratified", 200)
    assert estimated_pixels(scores) == pytest.approx([9000, 1000])
    assert scores["overall_accuracy"] == pytest.approx(1 - missed / 10)


def test_a_spreadsheet_may_respell_headers_and_group_thousands():
    fields = drawn(without=NEWER_FIELDS)
    fields["mapped_pixels"] = [f'"{size:,}"' for size in fields["mapped_pixels"]]
    fields = {name.replace("_", " ").title(): values for name, values in fields.items()}
    scores = rsdeploy.evaluate("second.tif", labels=saved(fields, "p.csv"))
    assert estimated_pixels(scores) == pytest.approx([9000, 1000])


def test_a_later_map_may_have_finer_pixels_and_another_extent():
    finer = np.repeat(np.repeat(SECOND, 3, axis=0), 3, axis=1)[:, 60:]
    place = TRANSFORM * Affine.translation(20, 0) * Affine.scale(1 / 3)
    write_hand_map(Path("finer.tif"), finer, transform=place)
    fields = drawn(points=2000)
    scores = rsdeploy.evaluate("finer.tif", labels=saved(fields))
    assert scores["unclassified_pixels"] == (fields["column"] < 20).sum()
    assert estimated_pixels(scores) == pytest.approx([7200, 800], abs=40)
    with pytest.raises(RsdeployError, match="on the grid they were drawn on"):
        rsdeploy.evaluate("finer.tif", labels=saved(drawn(without=NEWER_FIELDS), "old.gpkg"))


@pytest.mark.parametrize("without", [(), NEWER_FIELDS])
@pytest.mark.parametrize(("moved", "metres"), [(np.s_[7], 2), (np.s_[7], 9e4), (np.s_[:], 6)])
def test_points_that_have_moved_are_refused(without, moved, metres):
    fields = drawn(without=without)
    fields["x"] += 0.8  # Still in their pixels.
    assert rsdeploy.evaluate("first.tif", labels=saved(fields, "near.gpkg"))["pixels"] == 200
    fields["x"][moved] += metres
    with pytest.raises(RsdeployError, match=f"^{fields['x'][moved].size} of the 200 .* have moved"):
        rsdeploy.evaluate("first.tif", labels=saved(fields))


@pytest.mark.parametrize("without", [(), NEWER_FIELDS])
def test_estimates_are_only_for_ground_that_the_points_stand_for(without):
    west, south = write_raster("w.tif", np.uint8(ROWS.T < 50)), write_raster("s.tif", ROWS // 50)
    labels = saved(drawn(area=west, without=without))
    for area in (None, south):
        with pytest.raises(RsdeployError, match=r"stand for only [45]\d%"):
            rsdeploy.evaluate("second.tif", labels=labels, area=area)
    scores = rsdeploy.evaluate("second.tif", labels=labels, area=west)
    assert estimated_pixels(scores) == pytest.approx([4500, 500])


def test_a_sliver_without_points_widens_the_margins():
    write_hand_map(Path("holed.tif"), np.where((ROWS == 0) & (ROWS.T < 50), 0, FIRST))
    labels = saved(drawn("holed.tif"))
    holed, whole = (rsdeploy.evaluate(path, labels=labels) for path in ("holed.tif", "first.tif"))
    margins = whole["overall_accuracy_margin"], holed["overall_accuracy_margin"]
    assert margins[0] - margins[1] == pytest.approx(0.005)


def test_unfinished_points_need_an_answer_in_every_stratum():
    fields = drawn()
    fields["class"][80:] = None
    scores = rsdeploy.evaluate("second.tif", labels=saved(fields))
    assert (scores["pixels"], estimated_pixels(scores)) == (80, pytest.approx([9000, 1000]))
    fields["class"][fields["row"] >= 90] = None
    with pytest.raises(RsdeployError, match=r"no answer .* drawn in `class 2`"):
        rsdeploy.evaluate("second.tif", labels=saved(fields, "q.gpkg"))


def test_a_copy_of_the_points_does_not_narrow_the_margins():
    fields = drawn()
    once = rsdeploy.evaluate("second.tif", labels=saved(fields))
    twice = rsdeploy.evaluate("second.tif", labels=["p.gpkg", saved(fields, "copy.gpkg")])
    assert (twice["pixels"], twice["areas"]) == (200, once["areas"])
    fields["class"][7] = str(3 - int(fields["class"][7]))
    with pytest.raises(RsdeployError, match="check point 8 twice, with different classes"):
        rsdeploy.evaluate("second.tif", labels=["p.gpkg", saved(fields, "other.gpkg")])


def test_two_draws_on_one_map_are_one_sample():
    files = [saved(drawn(points=3000, seed=seed), f"{seed}.gpkg") for seed in (1, 2)]
    scores = rsdeploy.evaluate("second.tif", labels=files)  # Many pixels are in both.
    assert (scores["pixels"], estimated_pixels(scores)) == (6000, pytest.approx([9000, 1000]))
    with pytest.raises(RsdeployError, match="drawn on several maps"):
        rsdeploy.evaluate("second.tif", labels=[files[0], saved(drawn("second.tif"))])


def test_without_the_sizes_of_their_strata_points_serve_only_their_map():
    labels = saved(drawn(without=(*NEWER_FIELDS, "mapped_pixels")))
    assert estimated_pixels(rsdeploy.evaluate("first.tif", labels=labels)) == pytest.approx(
        [9e3, 1e3]
    )
    with pytest.raises(RsdeployError, match="lost its field `mapped_pixels`"):
        rsdeploy.evaluate("second.tif", labels=labels)


def test_uses_that_would_bias_the_figures_are_refused():
    fields, sure = drawn(), write_raster("sure.tif", np.full((100, 100), 0.5, "f"))
    labels, unsure = saved(fields), saved(drawn(uncertain=sure, points=20), "unsure.gpkg")
    fields["mapped_pixels"][4] = 0
    for path, options, message in (
        ("first.tif", {"labels": labels, "design": "random"}, "Leave it out"),
        ("first.tif", {"labels": [labels, "second.tif"]}, "Score it alone"),
        ("first.tif", {"labels": unsure, "design": "random"}, "least sure places"),
        ("first.tif", {"labels": saved(fields, "added.gpkg")}, "Row 5 of"),
        (".", {"labels": labels}, "ground of one map"),
    ):
        with pytest.raises(RsdeployError, match=message):
            rsdeploy.evaluate(path, **options)
    with pytest.raises(RsdeployError, match="Leave out --test-labels"):
        rsdeploy.train(lidar=sure, labels="first.tif", test_labels=labels, output="run")


def test_predict_gives_the_same_estimates(default_model):
    truth = simulate().truth
    labels = saved(drawn(write_hand_map(Path("truth.tif"), truth), truth))
    report = rsdeploy.predict(
        default_model.bundle, **default_model.scene, labels=labels, output="m.tif", report="r.html"
    )
    true_pixels = np.unique(truth, return_counts=True)[1]
    assert estimated_pixels(report["scores"]) == pytest.approx(true_pixels)
    right = (read_band("m.tif") == truth).mean()
    margin = report["scores"]["overall_accuracy_margin"]
    assert report["scores"]["overall_accuracy"] == pytest.approx(right, abs=margin)
    assert "Accuracy, from 200 check points" in Path("r.html").read_text()
