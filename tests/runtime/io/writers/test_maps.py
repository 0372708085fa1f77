"""We write the blocks and directories of maps ourselves, and GDAL judges them."""

import tracemalloc

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import Resampling

from rsdeploy_runtime.core import Grid, LandClass, Tile, Window
from rsdeploy_runtime.io import compress_blocks, decompress_blocks, write_map
from rsdeploy_runtime.io.writers import geotiff, tiff_directories
from tests import simulated

CLASSES = [LandClass(number, f"class {number}", "#102030") for number in (1, 2, 7)]
BLOCK = (16, 32)


def random_map(shape, classes=CLASSES):
    draws = np.random.default_rng(0)
    labels = draws.choice([entry.id for entry in classes], shape).astype(np.uint16)
    shares = draws.random((len(classes), *shape), np.float32)
    return {"map": labels[None], "sure": shares.max(axis=0)[None], "shares": shares}


def write(folder, planes, windows=None, classes=CLASSES, cog=False, **place):
    grid = Grid(planes["map"].shape[1:], **place)
    paths = {name: folder / f"{name}.tif" for name in planes}
    layout = grid, BLOCK, classes, {"NOTE": "kept"}, cog
    with write_map(paths["map"], paths["sure"], *layout, paths["shares"]) as put:
        for window in [grid.window] if windows is None else windows:
            labels, sure, shares = (each[(..., *window.slices)] for each in planes.values())
            put(Tile(window, labels[0], sure[0], probabilities=shares))
    return paths


def assert_holds(path, pixels):
    with rasterio.open(path) as dataset:
        assert_array_equal(dataset.read(), pixels)
        assert dataset.tags()["NOTE"] == "kept"
        levels, nodata = len(dataset.overviews(1)), dataset.nodata
    assert levels == (max(pixels.shape[1:]) // 64).bit_length()
    for level in range(levels):
        with rasterio.open(path, overview_level=level) as overview:
            assert_array_equal(overview.read(), pixels[:, :: 2 << level, :: 2 << level])
            assert_array_equal(overview.nodata, nodata)


@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(1, 200), st.integers(1, 300)),
    cells=st.tuples(st.integers(1, 5), st.integers(1, 5)),
    order=st.randoms(),
    cog=st.booleans(),
)
def test_any_tiles_in_any_order_give_the_same_overviews(tmp_path_factory, shape, cells, order, cog):
    planes, scene = random_map(shape), Window.at(0, 0, shape)
    windows = scene.split((cells[0] * BLOCK[0], cells[1] * BLOCK[1]))
    order.shuffle(windows)
    for name, path in write(tmp_path_factory.mktemp("maps"), planes, windows, cog=cog).items():
        assert_holds(path, planes[name])


def test_the_overviews_are_those_that_gdal_makes(tmp_path):
    planes = random_map((128, 256))
    ours = write(tmp_path, planes)["map"]
    gdals = simulated.write_raster(tmp_path / "gdal.tif", planes["map"])
    with rasterio.open(gdals, "r+") as dataset:
        dataset.build_overviews([2, 4, 8], Resampling.nearest)
    for level in range(3):
        with (
            rasterio.open(ours, overview_level=level) as found,
            rasterio.open(gdals, overview_level=level) as expected,
        ):
            assert_array_equal(found.read(), expected.read())


@pytest.mark.parametrize("is_big", [False, True])
def test_both_kinds_of_tiff_keep_their_tags_and_can_be_edited(
    tmp_path, monkeypatch, caplog, is_big
):
    if is_big:
        monkeypatch.setattr(tiff_directories, "_CLASSIC_BYTES", 1000)
    monkeypatch.setattr(geotiff, "_SCRATCH_IN_MEMORY", 1000)
    classes = [*CLASSES, LandClass(300, "wide", "#ff0000")]
    planes, crs = random_map((131, 77), classes), CRS.from_user_input(simulated.CRS)
    paths = write(tmp_path, planes, None, classes, crs=crs, transform=simulated.TRANSFORM)
    for name, path in paths.items():
        with tifffile.TiffFile(path) as tiff:
            assert tiff.is_bigtiff == is_big
            assert [bool(page.is_reduced) for page in tiff.pages] == [False, True, True]
        with rasterio.open(path, "r+") as dataset:
            assert (dataset.crs, dataset.transform) == (crs, simulated.TRANSFORM)
            dataset.update_tags(EDITED="yes")
        assert_holds(path, planes[name])
    with rasterio.open(paths["map"]) as dataset:
        assert dataset.colormap(1)[300] == (255, 0, 0, 255)
    assert not caplog.records  # libtiff warns of any odd directory.


def test_ground_control_points_are_kept(tmp_path):
    points = [GroundControlPoint(*corner, *corner) for corner in ((0, 0), (0, 70), (90, 70))]
    path = write(tmp_path, random_map((90, 70)), crs=CRS.from_epsg(32616), gcps=points)["map"]
    with rasterio.open(path) as dataset:
        assert [(point.row, point.col) for point in dataset.gcps[0]] == [(0, 0), (0, 70), (90, 70)]


def test_what_no_tile_covers_has_no_data_and_part_of_a_block_is_refused(tmp_path):
    planes = random_map((70, 70))
    with rasterio.open(write(tmp_path, planes, [Window.at(0, 0, BLOCK)])["shares"]) as dataset:
        assert np.isfinite(dataset.read(1)).sum() == BLOCK[0] * BLOCK[1]
    with pytest.raises(ValueError, match="whole blocks"):
        write(tmp_path, planes, [Window.at(0, 0, (16, 20))])


def test_waiting_overviews_take_no_memory(tmp_path):
    grid, block = Grid((512, 128 * 512)), (256, 512)
    labels = np.ones(block, np.uint8)
    tracemalloc.start()
    with write_map(tmp_path / "map.tif", None, grid, block, CLASSES) as put:
        for window in grid.window.split(block):
            put(Tile(window, labels, np.empty(0)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3_000_000  # The quarters of the first row of blocks are 4.2 MB.


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_blocks_come_back_as_they_were(dtype):
    labels = random_map((37, 70))["map"][0].astype(dtype)
    blocks = compress_blocks(labels, BLOCK)
    assert_array_equal(decompress_blocks(blocks, BLOCK, labels.shape, labels.dtype), labels)
