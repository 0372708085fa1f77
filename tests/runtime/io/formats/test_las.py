"""The units of point clouds, and points in any order."""

import struct

import laspy
import numpy as np
import pyproj
import pytest
from laspy.vlrs.vlrlist import VLRList
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

from rsdeploy_runtime import RsdeployError, RsdeployWarning
from rsdeploy_runtime.io import open_source
from rsdeploy_runtime.io.formats import las_gridding
from tests.runtime.io.formats.reading import values_in
from tests.simulated import CRS, TRANSFORM, write_raster

FOOT, SURVEY_FOOT, OWN = 0.3048, 1200 / 3937, 32767
HEIGHTS = np.zeros((12, 14))
HEIGHTS[3:6, 2:5], HEIGHTS[7:10, 8:12] = 3, 10
FLORIDA = pyproj.CRS(2238)  # In US survey feet.
ESRI_FEET = 'VERTCS["NAVD_1988",VDATUM["North_American_Vertical_Datum_1988"],UNIT["Foot",0.3048]]'


def keys(values):
    """Floats go into the record of doubles."""
    doubles = [value for value in values.values() if isinstance(value, float)]
    rows = [(1, 1, 0, len(values))] + [
        (key, 34736, 1, doubles.index(value)) if isinstance(value, float) else (key, 0, 1, value)
        for key, value in values.items()
    ]
    records = {34735: np.array(rows, "<u2").tobytes()}
    return records | ({34736: struct.pack(f"<{len(doubles)}d", *doubles)} if doubles else {})


def wkt(text):
    return {2112: text.encode() + b"\0"}


def wkt_of(code, version="WKT1_GDAL"):
    return pyproj.CRS(code).to_wkt(version)


def write_cloud(path, records, system, z_unit, is_extended=False):
    """`system` is that of x and y, or else the metres in their unit, in the scene's projection."""
    rows, columns = np.indices(HEIGHTS.shape).reshape(2, -1) + 0.5
    x, y = TRANSFORM * (columns, rows)
    if isinstance(system, float):
        x, y = x / system, y / system
    else:
        x, y = pyproj.Transformer.from_crs(CRS, system, always_xy=True).transform(x, y)
    header = laspy.LasHeader(point_format=1, version="1.4")
    header.offsets, header.scales = [x.min(), y.min(), 0], [1e-7, 1e-7, 1e-4]
    stored = VLRList(laspy.VLR("LASF_Projection", n, record_data=b) for n, b in records.items())
    cloud = laspy.LasData(header)
    setattr(cloud, "evlrs" if is_extended else "vlrs", stored)
    cloud.x, cloud.y, cloud.z = x, y, (100 + HEIGHTS.ravel()) / z_unit
    cloud.classification = np.where(HEIGHTS.ravel(), 6, 2).astype("u1")
    cloud.write(path)
    return path


OWN_PROJECTION = {1024: 1, 2048: 4326, 3072: OWN, 3074: OWN, 3075: 1, 3076: 9002}
OWN_PROJECTION |= {3080: -86.0, 3081: 30.0, 3082: 0.0, 3083: 0.0, 3092: 1.0}
STATED = {
    "a code": (keys({1024: 1, 3072: 2238}), FLORIDA, SURVEY_FOOT),
    "a code alone": (keys({3072: 2238}), FLORIDA, SURVEY_FOOT),
    "a vertical unit": (keys({1024: 1, 3072: 2238, 4099: 9001}), FLORIDA, 1),
    "a vertical system": (keys({1024: 1, 3072: 32616, 4096: 6360}), CRS, SURVEY_FOOT),
    "both": (keys({1024: 1, 3072: 32616, 4096: 5703, 4099: 9002}), CRS, FOOT),
    "a vertical datum": (keys({1024: 1, 3072: 2238, 4096: 5103}), FLORIDA, SURVEY_FOOT),
    "a code in other units": (keys({1024: 1, 3072: 32616, 3076: 9002}), FOOT, FOOT),
    "only a unit": (keys({1024: 1, 3072: OWN, 3076: 9003}), SURVEY_FOOT, SURVEY_FOOT),
    "a unit and a datum": (keys({1024: 1, 2048: 4326, 3072: OWN, 3076: 9002}), FOOT, FOOT),
    "a unit's size": (keys({1024: 1, 3072: OWN, 3076: OWN, 3077: 0.5}), 0.5, 0.5),
    "its own projection": (
        keys(OWN_PROJECTION),
        "+proj=tmerc +lon_0=-86 +lat_0=30 +datum=WGS84 +units=ft",
        FOOT,
    ),
    "degrees": (keys({1024: 2, 2048: 4326}), 4326, 1),
    "degrees and feet": (keys({1024: 2, 2048: 4326, 2052: 9002}), 4326, FOOT),
    "WKT": (wkt(wkt_of(2238)), FLORIDA, SURVEY_FOOT),
    "compound WKT": (wkt(wkt_of("EPSG:2238+5703")), FLORIDA, 1),
    "compound WKT 2": (wkt(wkt_of("EPSG:32616+8228", "WKT2_2019")), CRS, FOOT),
    "ESRI's WKT": (wkt(f"{wkt_of(CRS, 'WKT1_ESRI')[:-1]},{ESRI_FEET}]"), CRS, FOOT),
    "local WKT": (wkt('LOCAL_CS["site",UNIT["foot",0.3048]]'), FOOT, FOOT),
    "WKT and a key": (wkt(wkt_of(CRS)) | keys({4099: 9002}), CRS, FOOT),
    "an extended record": (wkt(wkt_of("EPSG:32616+8228")), CRS, FOOT, True),
    "extended keys": (keys({1024: 1, 3072: 32616, 4099: 9002}), CRS, FOOT, True),
    "nothing": ({}, CRS, 1),
}


@pytest.mark.parametrize("way", STATED)
def test_heights_are_in_metres_and_in_place(way, tmp_path):
    scene = open_source(write_raster(tmp_path / "scene.tif", HEIGHTS))
    cloud = open_source(write_cloud(tmp_path / "a.las", *STATED[way]), first=scene)
    assert_allclose(values_in(cloud)[0], HEIGHTS, atol=1e-3)


def test_alone_a_cloud_in_feet_has_pixels_of_a_metre(tmp_path):
    cloud = open_source(write_cloud(tmp_path / "a.las", *STATED["only a unit"]))
    assert cloud.grid.transform.a == pytest.approx(1 / SURVEY_FOOT)
    assert np.nanmax(values_in(cloud)) == pytest.approx(10, abs=1e-3)


def test_a_cloud_without_units_has_heights_in_the_feet_of_its_x_and_y(tmp_path):
    system = "+proj=utm +zone=16 +datum=WGS84 +units=ft"
    place = {"crs": system, "transform": Affine.scale(1 / FOOT) * TRANSFORM}
    scene = open_source(write_raster(tmp_path / "scene.tif", HEIGHTS, **place))
    with pytest.warns(RsdeployWarning, match="read as feet too"):
        cloud = open_source(write_cloud(tmp_path / "a.las", {}, FOOT, FOOT), first=scene)
    assert_allclose(values_in(cloud)[0], HEIGHTS, atol=1e-3)


def open_town(folder, roof_side, pixel, has_classes):
    """A cloud of flat ground with a roof of 10 m, on a scene of 800 pixels a side; its heights."""
    heights = np.zeros((800, 800))
    heights[150 : 150 + roof_side, 150 : 150 + roof_side] = 10
    transform = Affine(pixel, 0, 500_000, 0, -pixel, 3_360_000)
    rows, columns = np.indices(heights.shape).reshape(2, -1) + 0.5
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.add_crs(pyproj.CRS(CRS))
    header.offsets, header.scales = [500_000, 3_360_000, 0], [0.001] * 3
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = transform * (columns, rows)
    cloud.z = 100 + heights.ravel()
    cloud.classification = np.where(heights.ravel(), 6, 2).astype("u1") * has_classes
    cloud.write(folder / "a.las")
    scene = open_source(write_raster(folder / "scene.tif", heights, transform=transform))
    return open_source(folder / "a.las", first=scene), heights


def test_a_roof_that_fills_many_fine_pixels_keeps_its_height(tmp_path):
    cloud, heights = open_town(tmp_path, 500, 0.05, has_classes=True)
    assert_allclose(values_in(cloud)[0], heights, atol=1e-3)


def test_without_a_ground_class_small_roofs_are_right_and_large_ones_refused(tmp_path):
    cloud, heights = open_town(tmp_path, 25, 1, has_classes=False)
    with pytest.warns(RsdeployWarning, match="no ground class"):
        assert_allclose(values_in(cloud)[0], heights, atol=1e-3)
    cloud, _ = open_town(tmp_path, 90, 1, has_classes=False)
    with pytest.raises(RsdeployError, match="large buildings"), pytest.warns(RsdeployWarning):
        values_in(cloud)


def test_an_unknown_unit_is_refused(tmp_path):
    with pytest.raises(RsdeployError, match="9102 for the unit in GeoKey 4099"):
        open_source(write_cloud(tmp_path / "a.las", keys({3072: 32616, 4099: 9102}), CRS, 1))


@pytest.mark.parametrize("files", [64, 2])
def test_in_random_order_each_square_is_still_made_once(files, monkeypatch):
    monkeypatch.setattr(las_gridding, "_FILES_AT_ONCE", files)
    random, shape = np.random.default_rng(0), (1000, 1200)
    rows, columns = np.unravel_index(random.choice(1000 * 1200, 5000, replace=False), shape)
    gridded, z = las_gridding.GriddedPoints(shape), random.random(5000, "f")
    points = [gridded.points(rows, columns, z + up, np.full(5000, not up)) for up in (0, 5)]
    gridded.grid(np.split(np.concatenate(points), 20))
    assert gridded._file.tell() == 4 * 5 * gridded.planes(0, 0).nbytes
    found = np.block(
        [[gridded.planes(r, c) for c in range(0, 1200, 256)] for r in range(0, 1000, 256)]
    )
    assert_array_equal(found[:, rows, columns], [z + 5, z, z])
    assert np.isfinite(found).sum() == 3 * 5000
