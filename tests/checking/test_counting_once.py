"""Each label counts once in a score, and each piece of ground once in an area."""

import re
import warnings
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely
from rasterio.transform import Affine

import rsdeploy
from tests.hand_maps import write_hand_map
from tests.labels.test_labels import write_shapes
from tests.simulated import CRS, TRANSFORM, simulate, write_raster

ONES = np.ones((300, 300), np.uint8)
WEST = Affine(10, 0, 785_000, 0, -10, 3_400_000)  # Near the eastern edge of its UTM zone.
NEXT_ZONE = "EPSG:32617"
TO_NEXT_ZONE = pyproj.Transformer.from_crs(CRS, NEXT_ZONE, always_xy=True)
EASTS = {
    "shifted": (CRS, WEST * Affine.translation(180, 20)),
    "half a pixel off": (CRS, WEST * Affine.translation(180.5, 20.5)),
    "turned": (CRS, WEST * Affine.translation(220, -40) * Affine.rotation(25)),
    "finer": (CRS, WEST * Affine.translation(270, 20) * Affine.scale(0.3)),
    "coarser": (CRS, WEST * Affine.translation(180, 20) * Affine.scale(2)),
    "next zone": (
        NEXT_ZONE,
        Affine.translation(*TO_NEXT_ZONE.transform(*WEST * (180, 20))) * Affine.scale(10, -10),
    ),
}


@pytest.fixture(autouse=True)
def in_a_folder_for_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("maps").mkdir()


def write_maps(west, east, crs=CRS, place=EASTS["shifted"][1]):
    write_hand_map(Path("maps/a.tif"), west, ["oak", "ash"], transform=WEST)
    write_hand_map(Path("maps/b.tif"), east, ["oak", "ash"], crs, place)


def outline(crs, place):
    corners = np.array([place * corner for corner in ((0, 0), (300, 0), (300, 300), (0, 300))])
    to_west = pyproj.Transformer.from_crs(crs, CRS, always_xy=True)
    return shapely.Polygon(np.transpose(to_west.transform(*corners.T)))


def write_points(places, classes):
    rows = (f"{x},{y},{number}\n" for (x, y), number in zip(places, classes, strict=True))
    Path("p.csv").write_text("x,y,class\n" + "".join(rows))
    return "p.csv"


def hectares(path="r.html"):
    """The mapped area, and then each class's."""
    page = Path(path).read_text()
    found = re.findall(r"Mapped area</dt><dd>([\d.,]+) ha", page)
    found += re.findall(r"</span></td><td>([\d.,]+)</td>", page)
    return [float(number.replace(",", "")) for number in found]


@pytest.mark.parametrize("east", EASTS)
def test_shared_ground_and_its_labels_count_once(east):
    write_maps(ONES, 2 * ONES, *EASTS[east])
    a, b = outline(CRS, WEST), outline(*EASTS[east])
    shared, random = (a & b).area, np.random.default_rng(0)
    places = random.uniform(*np.reshape((a | b).bounds, (2, 2)), (600, 2))
    in_a, in_b = (shapely.contains_xy(each, *places.T) for each in (a, b))
    degrees = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(*places.T)
    labels = write_points(np.transpose(degrees), [1] * 600)
    Path(labels).write_text(Path(labels).read_text().replace("x,y", "lon,lat"))
    scores = rsdeploy.evaluate("maps", labels=labels, report="r.html")
    areas = np.array([(a | b).area, a.area - shared / 2, b.area - shared / 2]) / 1e4
    # The page rounds to hectares. Half a pixel along one map's edge is 2 ha, and along the
    # other's 2 more, of which each class has half.
    assert hectares() == pytest.approx(areas, abs=0.6 + 3 * (east == "half a pixel off"))
    assert scores["pixels"] == (in_a | in_b).sum()
    right = in_a.sum() - (in_a & in_b).sum() / 2
    assert scores["overall_accuracy"] == pytest.approx(right / (in_a | in_b).sum())
    plot = write_shapes(Path("plot.gpkg"), [a & b], kind=[1])
    if east not in ("finer", "coarser"):
        assert rsdeploy.evaluate("maps", labels=plot)["pixels"] == pytest.approx(shared / 100, 5e-3)


def test_a_hole_that_another_map_fills_is_mapped_ground():
    west, east = ONES.copy(), 2 * ONES
    west[100:200, 200:300], east[80:130, 20:120] = 0, 0  # Half of the hole is in both.
    write_maps(west, east)
    rsdeploy.evaluate("maps", labels=write_points([WEST * (5, 5)], [1]), report="r.html")
    both = 280 * 120 - 10_000
    oak, ash = 80_000 - both / 2, 85_000 - both / 2
    assert hectares() == pytest.approx(np.array([oak + ash, oak, ash]) / 100)
    assert "5,000 pixels have no class" in Path("r.html").read_text()


def test_the_area_of_a_map_without_names_has_the_classes_that_no_label_meets():
    path = write_raster("m.tif", np.uint8([[1, 1, 2, 3]]), transform=WEST * Affine.scale(10))
    rsdeploy.evaluate(path, labels=write_points([WEST * (5, 5)], [1]), report="r.html")
    assert hectares() == [4, 2, 1, 1]


def test_files_of_labels_for_each_scene_share_only_the_labels_that_both_have():
    write_maps(ONES, ONES)
    Path("labels").mkdir()
    west, east = 0 * ONES, 0 * ONES
    west[20:40, 180:190], east[10:30, :10] = 1, 1
    write_raster("labels/a.tif", west, transform=WEST)
    write_raster("labels/b.tif", east, transform=EASTS["shifted"][1])
    assert rsdeploy.evaluate("maps", labels="labels")["pixels"] == 300


def test_a_damaged_map_fails_alone():
    write_maps(ONES, ONES)
    write_raster("maps/0.tif", np.full(ONES.shape, 0.5, "f"), transform=WEST)
    scores = rsdeploy.evaluate("maps", labels=write_raster("l.tif", ONES, transform=WEST))
    assert (scores["pixels"], [*scores["failed"]]) == (90_000, ["0"])


def test_the_report_of_two_flight_lines_has_the_area_of_the_ground(default_model):
    lines = {}
    for sensor, bands in simulate().sensors.items():
        lines[sensor] = Path(sensor)
        lines[sensor].mkdir()
        for left in (0, 32):
            place = TRANSFORM * Affine.translation(left, 0)
            write_raster(f"{sensor}/{left}.tif", bands[..., left : left + 80], transform=place)
    report = rsdeploy.predict(default_model.bundle, **lines, output="maps", report="r.html")
    missing = report["pixels"] - report["classified_pixels"]
    assert hectares()[0] == pytest.approx(96 * 112 * 4e-4, abs=0.005 + missing * 4e-4)


@pytest.mark.parametrize("design", [None, "random"])
def test_two_points_in_one_pixel_both_count(design):
    path = write_hand_map(Path("m.tif"), ONES, ["oak", "ash"], transform=WEST)
    places = [(0.2, 0.2), (0.7, 0.7), (0.7, 0.7), (280, 290), (9.2, 9.2), (9.7, 9.7)]
    labels = write_points([WEST * place for place in places], [1, 2, 1, 1, 2, 2])
    cut = write_raster("cut.tif", np.uint8(np.indices(ONES.shape)[0] == 9), transform=WEST)
    with warnings.catch_warnings():
        warnings.simplefilter("error", rsdeploy.RsdeployWarning)
        scores = rsdeploy.evaluate(path, labels=labels, design=design, exclude=cut)
    assert scores["confusion_matrix"] == [[3, 0], [1, 0]]


def test_two_test_points_in_one_pixel_both_count_in_training(default_model):
    labels = write_points([TRANSFORM * (0.2, 0.2), TRANSFORM * (0.7, 0.7)], [1, 2])
    scene = default_model.scene
    result = rsdeploy.train(
        **scene, labels=default_model.labels, test_labels=labels, epochs=1, output="run"
    )
    assert result["test"]["pixels"] == 2
