import numpy as np
import pytest
from pyproj import Geod
from rasterio.transform import Affine

import rsdeploy
from bench.fieldwork import coverage
from rsdeploy import RsdeployError
from tests.hand_maps import write_hand_map
from tests.simulated import simulate, write_raster


def column(result, key, table="areas"):
    return [entry[key] for entry in result[table]]


def geodesic(south, north):
    """The hectares between two parallels, over 6 degrees of longitude."""
    east = np.linspace(0, 6, 500)
    outline = [*east, *east[::-1]], np.repeat([south, north], 500)
    return Geod(ellps="WGS84").polygon_area_perimeter(*outline)[0] / 1e4


def test_the_example_of_olofsson_and_colleagues(tmp_path):
    sizes = [200_000, 150_000, 3_200_000, 6_450_000]
    rows = [(66, 0, 5, 4), (0, 55, 8, 12), (1, 0, 153, 11), (2, 1, 9, 313)]
    said, transform = np.repeat(np.uint8([1, 2, 3, 4]), sizes), Affine(30, 0, 45e4, 0, -30, 34e5)
    truth = np.zeros_like(said)
    for start, row in zip(np.cumsum([0, *sizes]), rows, strict=False):
        truth[start : start + 7 * sum(row) : 7] = np.repeat([1, 2, 3, 4], row)
    result = rsdeploy.evaluate(
        write_hand_map(tmp_path / "map.tif", said.reshape(2500, 4000), transform=transform),
        labels=write_raster(tmp_path / "truth.tif", truth.reshape(2500, -1), transform=transform),
        design="stratified",
    )
    assert column(result, "mapped_hectares") == pytest.approx([18_000, 13_500, 288_000, 580_500])
    assert [*map(round, column(result, "estimated_hectares"))] == [21_158, 11_686, 285_770, 581_386]
    assert [*map(round, column(result, "margin_hectares"))] == [6_158, 3_756, 15_510, 16_282]
    overall = result["overall_accuracy"], result["overall_accuracy_margin"]
    assert overall == pytest.approx((0.95, 0.02), abs=0.005)
    # The paper's equations 6 and 7, for its first class.
    assert result["classes"][0] == pytest.approx(
        {"id": 1, "name": "class 1", "pixels": 69, "precision": 0.88, "recall": 0.75}
        | {"precision_margin": 0.07, "recall_margin": 0.21},
        abs=0.005,
    )


def test_intervals_hold_the_true_areas_95_times_in_100():
    truth, other = simulate((200, 200)).truth, simulate((200, 200), seed=1).truth
    said = np.where(np.random.default_rng(0).random(truth.shape) < 0.25, other, truth)
    held = coverage(said.ravel(), truth.ravel(), points=400, samples=500)
    assert held.mean() == pytest.approx(0.95, abs=0.015)
    assert held.min() > 0.92


def test_a_simple_random_sample_gives_plain_proportions(tmp_path):
    said, truth = np.ones((20, 50), np.uint8), np.zeros((20, 50), np.uint8)
    said[10:], said[19] = 2, 3
    truth[0, ::2], truth[2, :20:2], truth[12, :30:2] = 1, 2, 2
    files = write_hand_map(tmp_path / "map.tif", said), write_raster(tmp_path / "t.tif", truth)
    result = rsdeploy.evaluate(files[0], labels=files[1], design="random")
    assert column(result, "estimated_hectares") == pytest.approx([0.2, 0.2, 0])
    assert result["areas"][0]["margin_share"] == pytest.approx(1.96 * (0.25 / 49) ** 0.5)
    assert result["areas"][2]["margin_share"] == pytest.approx(1.96 / 50)  # No point found it.
    assert result["overall_accuracy"] == pytest.approx(0.8)
    with pytest.raises(RsdeployError, match=r"no point where .* shows `class 3`"):
        rsdeploy.evaluate(files[0], labels=files[1], design="stratified")
    upper = write_raster(tmp_path / "upper.tif", np.uint8(said < 3))
    result = rsdeploy.evaluate(files[0], labels=files[1], design="stratified", area=upper)
    assert column(result, "mapped_hectares") == pytest.approx([0.2, 0.18])


@pytest.mark.parametrize(
    ("crs", "transform", "hectares"),
    [
        ("EPSG:4326", Affine(0.1, 0, 10, 0, -1, 60), [geodesic(30, 60), geodesic(0, 30)]),
        ("EPSG:2263", Affine(10, 0, 1e6, 0, -10, 2e5), [1800 * 100 * 0.3048006**2 / 1e4] * 2),
    ],
)
def test_areas_are_true_in_degrees_and_feet(tmp_path, crs, transform, hectares):
    said = np.repeat(np.uint8([1, 2]), 1800).reshape(60, 60)
    path = write_hand_map(tmp_path / "map.tif", said, crs=crs, transform=transform)
    result = rsdeploy.evaluate(path, labels=path, design="stratified")
    assert column(result, "mapped_hectares") == pytest.approx(hectares, rel=3e-4)
    assert column(result, "estimated_hectares") == pytest.approx(hectares, rel=3e-4)


@pytest.mark.parametrize("labelled", [np.s_[5:15, 5:45], np.s_[::8], np.s_[:, ::9]])
def test_areas_and_lines_are_no_random_sample(tmp_path, labelled):
    said, truth = np.ones((20, 50), np.uint8), np.zeros((20, 50), np.uint8)
    truth[labelled] = 1
    files = write_hand_map(tmp_path / "map.tif", said), write_raster(tmp_path / "t.tif", truth)
    with pytest.raises(RsdeployError, match="no random points"):
        rsdeploy.evaluate(files[0], labels=files[1], design="random")
