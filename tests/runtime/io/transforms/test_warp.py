"""A second sensor on another grid, and point clouds."""

import tempfile
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import warp
from rasterio.crs import CRS as Crs
from rasterio.transform import Affine

import rsdeploy
from rsdeploy_runtime import RsdeployError, RsdeployWarning
from rsdeploy_runtime.core import Buffer, Grid, Window, sensor_inputs
from rsdeploy_runtime.core.sources import ArraySource
from rsdeploy_runtime.io import open_scene, open_source, pixels_on_grid
from rsdeploy_runtime.io.georeferencing import covered_share
from rsdeploy_runtime.io.transforms.warp import WarpedSource, on_grid
from tests.simulated import CRS, TRANSFORM, read_band, write_raster


def heights_of(hsi, lidar):
    with open_scene(sensor_inputs(hsi=hsi, lidar=lidar)) as scene:
        return (
            scene.sources["lidar"]
            .read(scene.grid.window, Buffer())
            .values()
            .reshape(scene.grid.shape)
        )


def finer(path, lidar):
    return write_raster(
        path, lidar.repeat(3, 1).repeat(3, 2), transform=TRANSFORM * Affine.scale(1 / 3)
    )


def wider(path, lidar):
    return write_raster(
        path,
        np.pad(lidar, [(0, 0), (7, 3), (300, 1)]),
        transform=TRANSFORM * Affine.translation(-300, -7),
    )


def in_degrees(path, lidar):
    padded = np.pad(lidar, [(0, 0), (4, 4), (4, 4)], "edge")
    grid = TRANSFORM * Affine.translation(-4, -4)
    bounds = grid.c, grid.f - 216, grid.c + 216, grid.f
    transform, width, height = warp.calculate_default_transform(
        CRS, "EPSG:4326", 2500, 2500, *bounds
    )
    out = np.empty((2, height, width), "f")
    warp.reproject(padded, out, grid, src_crs=CRS, dst_transform=transform, dst_crs="EPSG:4326")
    return write_raster(path, out, transform=transform, crs="EPSG:4326")


@pytest.mark.parametrize(("write", "least"), [(wider, 1), (finer, 0.999), (in_degrees, 0.99)])
def test_muufl_with_lidar_on_another_grid(muufl, write, least, tmp_path):
    hsi = write_raster(tmp_path / "h.tif", muufl.arrays["hsi"])
    lidar = write(tmp_path / "l.tif", muufl.arrays["lidar"])
    rsdeploy.predict(muufl.bundle, hsi=hsi, lidar=lidar, output=tmp_path / "map.tif")
    assert (read_band(tmp_path / "map.tif") == muufl.map).mean() >= least


@given(top=st.integers(-35, 55), left=st.integers(-35, 55), is_tiled=st.booleans())
def test_the_same_pixels_over_another_extent_are_read_by_their_own_blocks(top, left, is_tiled):
    values = np.arange(2 * 60 * 60, dtype="i2").reshape(2, 60, 60) % 97
    layout = {"tiled": True, "blockxsize": 16, "blockysize": 16} if is_tiled else {"blockysize": 7}
    first = ArraySource(np.ones((1, 40, 40)), "hsi")
    first.grid = Grid((40, 40), Crs.from_string(CRS), TRANSFORM * Affine.translation(left, top))
    with tempfile.TemporaryDirectory() as folder:
        path = write_raster(Path(folder, "l.tif"), values, nodata=5, compress="deflate", **layout)
        stored = open_source(path)
        source, warped = on_grid(stored, first), WarpedSource(stored, first.grid, is_classes=True)
        for window in first.grid.window.split(source.block, source.seams):
            found, expected = (s.read(window, Buffer()).values() for s in (source, warped))
            assert_array_equal(found, expected)
            behind = Window.at(window.top + top, window.left + left, window.shape)
            assert len((behind & stored.grid.window).split(stored.block)) <= 1
        stored.close()


def test_partial_overlap_is_reported_and_none_is_refused(tmp_path):
    hsi = write_raster(tmp_path / "h.tif", np.ones((40, 40), "f"))
    values = np.full((20, 20), 5, "f")
    values[3, 3] = -9999
    half = write_raster(
        tmp_path / "l.tif", values, transform=TRANSFORM * Affine(2, 0, 20, 0, 2, 0), nodata=-9999
    )
    with pytest.warns(RsdeployWarning, match="covers only 50%"):
        found = heights_of(hsi, half)
    assert np.isnan(found[:, :20]).all()
    assert np.isnan(found[:, 20:]).sum() == 4
    assert_allclose(found[~np.isnan(found)], 5, rtol=1e-6)
    with pytest.raises(RsdeployError, match=r"far\.tif does not overlap"):
        heights_of(hsi, write_raster(tmp_path / "far.tif", values, crs="EPSG:32716"))


@given(
    angle=st.floats(-180, 180),
    scale=st.floats(0.3, 3),
    top=st.integers(0, 280),
    left=st.integers(0, 20),
)
def test_a_plane_is_warped_to_itself_whatever_the_window(angle, scale, top, left):
    ours, side = Grid((300, 40), Crs.from_string(CRS), TRANSFORM), round(340 / scale)
    turned = (
        Affine.translation(20, 150)
        * Affine.rotation(angle)
        * Affine.scale(scale)
        * Affine.translation(-side / 2, -side / 2)
    )
    theirs = Grid((side, side), ours.crs, TRANSFORM * turned)
    centres = np.indices(theirs.shape)[::-1].reshape(2, -1) + 0.5
    assert_allclose(
        pixels_on_grid(pixels_on_grid(centres, theirs, ours), ours, theirs), centres, atol=1e-5
    )
    assert covered_share(ours, theirs) == 1
    source = ArraySource(pixels_on_grid(centres, theirs, ours)[1].reshape(1, side, side), "lidar")
    source.grid, window = theirs, Window.at(top, left, (20, 20))
    whole = WarpedSource(source, ours).read(ours.window, Buffer()).values().reshape(ours.shape)
    assert_allclose(whole, np.indices(ours.shape)[0] + 0.5, atol=0.5)
    assert_array_equal(
        WarpedSource(source, ours).read(window, Buffer()).values()[0], whole[window.slices].ravel()
    )


def write_points(path, epsg=32616, has_classes=True):
    """A slope with a block of 12 m on it, and one bird. Returns the true heights."""
    rows, columns = np.mgrid[0:300:0.5, 0:40:0.5].reshape(2, -1) + 0.25
    is_block = (rows // 10 == 25) & (columns // 10 == 1)
    z, classes = 100 + 0.02 * rows + 12 * is_block, np.where(is_block, 6, 2) * has_classes
    z[0], classes[0] = 900, 18
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.add_crs(pyproj.CRS(epsg))
    x, y = pyproj.Transformer.from_crs(CRS, epsg, always_xy=True).transform(
        *(TRANSFORM * (columns, rows))
    )
    header.offsets, header.scales = [x.min(), y.min(), 0], [0.001] * 3
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.classification = x, y, classes.astype(np.uint8)
    cloud.z = z / pyproj.CRS(epsg).axis_info[0].unit_conversion_factor
    cloud.write(path)
    return 12.0 * is_block.reshape(600, 80)[::2, ::2]


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.las", {}), ("a.laz", {"epsg": 2238}), ("a.las", {"has_classes": False})],
)
def test_points_become_height_above_ground_in_metres(name, options, tmp_path, monkeypatch):
    monkeypatch.setattr("rsdeploy_runtime.io.formats.las.POINTS_AT_ONCE", 7000)
    expected = write_points(tmp_path / name, **options)
    hsi = write_raster(tmp_path / "h.tif", np.ones((300, 40), "f"))
    assert_allclose(heights_of(hsi, tmp_path / name), expected, atol=0.6)


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_a_cut_point_cloud_is_refused(name, tmp_path):
    write_points(tmp_path / name)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) - 30 * (len(content) // 90)])
    with pytest.raises(RsdeployError, match=name):
        heights_of(write_raster(tmp_path / "h.tif", np.ones((300, 40), "f")), tmp_path / name)


@pytest.mark.parametrize("plot", ["MLBS_1", "MLBS_4", "OSBS_24"])
def test_real_points_give_neons_canopy_height(real_data, plot):
    hsi, points, canopy = (
        real_data / "idtrees" / f"{k}/{plot}.{s}"
        for k, s in (("hsi", "tif"), ("las", "las"), ("chm", "tif"))
    )
    assert np.nanmedian(np.abs(heights_of(hsi, points) - heights_of(hsi, canopy))) < 1
