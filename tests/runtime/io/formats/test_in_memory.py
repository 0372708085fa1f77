"""An array opens as the file with the same data does."""

import tracemalloc

import dask.array
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

from rsdeploy_runtime import RsdeployError, RsdeployWarning
from rsdeploy_runtime.core import Buffer, Grid, InMemory, Window, nanometres
from rsdeploy_runtime.core.in_memory.naming import as_paths
from rsdeploy_runtime.io import ShapeHints, open_source, pixels_to_ground
from tests.simulated import CRS, write_raster

NAMES = ["B02", "B03", "B04", "B08"]
FINE = Affine(0.3, 0, 500_000.1, 0, -0.3, 3_360_000.7)  # No coordinate of it is exact.
ROTATED = Affine(0.3, 0.1, 500_000.1, 0.1, -0.3, 3_360_000.7)
BANDS = np.random.default_rng(0).integers(1, 9000, (4, 30, 41)).astype(np.uint16)
BANDS[:, :3, :5] = BANDS[1, 10, 10] = 0


def opened(data, **hints):
    return open_source(as_paths("hsi", data), ShapeHints(**hints))


def values(source):
    """Read it in uneven windows."""
    whole = np.empty((source.sensor.bands, *source.grid.shape), np.float32)
    for window in source.grid.window.split((17, 23)):
        part = source.read(window, Buffer()).values().reshape(-1, *window.shape)
        window.within(whole, source.grid.window)[...] = part
    return whole


def assert_same(ours, theirs, exact=True):
    assert_allclose(values(ours), values(theirs), rtol=0, atol=0 if exact else 1e-6)
    assert (ours.grid.shape, ours.grid.crs) == (theirs.grid.shape, theirs.grid.crs)
    assert_allclose(ours.grid.transform, theirs.grid.transform, rtol=0, atol=0 if exact else 1e-8)
    assert ours.sensor.names == theirs.sensor.names


def write(path, bands=BANDS, names=NAMES, transform=FINE, scales=(1e-4,) * 4):
    write_raster(path, bands, nodata=0, transform=transform)
    with rasterio.open(path, "r+") as dataset:
        dataset.descriptions, dataset.scales = names, scales[: len(bands)]
        dataset.offsets = (-0.1,) * len(bands)
    return path


@pytest.fixture
def file(tmp_path):
    return write(tmp_path / "scene.tif")


@pytest.mark.parametrize("chunks", [None, {"band": 1, "y": 7, "x": 16}])
@pytest.mark.parametrize("option", [None, "masked", "mask_and_scale", "band_as_variable"])
def test_rioxarrays_ways_to_open(file, option, chunks):
    data = rioxarray.open_rasterio(file, chunks=chunks, **{option: True} if option else {})
    if option == "band_as_variable":
        data = data.rename(dict(zip(data.data_vars, NAMES, strict=True)))
    assert_same(opened(data), open_source(file), exact=option != "mask_and_scale")
    assert opened(data).declares_nodata


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.transpose("x", "band", "y"),
        lambda data: data.sortby("y").transpose("y", "x", "band"),
        lambda data: data[:, ::-1, ::-1].chunk(x=9),
        lambda data: data.expand_dims(time=[np.datetime64("2020-01-01")], axis=1),
        lambda data: data.rename(x="easting", y="northing", band="variable"),
        lambda data: (
            (data + 0)
            .assign_coords(band=NAMES)
            .to_dataset("band")
            .to_dataarray("band")
            .assign_attrs(data.attrs)
        ),
        lambda data: data.to_dataset(name="reflectance").reset_coords("spatial_ref"),
        lambda data: [data[0].assign_coords(band="B02"), data[1:]],
    ],
)
def test_its_layout_does_not_matter(file, change):
    assert_same(opened(change(rioxarray.open_rasterio(file))), open_source(file))


@pytest.mark.parametrize("transform", [FINE, ROTATED, Affine(2, 0, 500_000, 0, 2, 3_360_000)])
@pytest.mark.parametrize("rows", [slice(None), slice(4, 29, 3), slice(7, 8)])
def test_a_slice_keeps_its_place(tmp_path, transform, rows):
    data = rioxarray.open_rasterio(write(tmp_path / "a.tif", transform=transform))
    source = opened(data.isel(y=rows, x=slice(5, None, 2)))
    assert_array_equal(values(source), values(open_source(tmp_path / "a.tif"))[:, rows, 5::2])
    down, across = np.indices(source.grid.shape).reshape(2, -1)
    centres = pixels_to_ground(np.array([across, down]) + 0.5, source.grid)
    expected = rasterio.transform.xy(transform, np.arange(30)[rows][down], 5 + 2 * across)
    assert_allclose(centres, expected, rtol=0, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Scales differ")
def test_chosen_bands_keep_their_names_and_scales(tmp_path):
    data = rioxarray.open_rasterio(write(tmp_path / "a.tif", scales=(0.1, 0.2, 0.3, 0.4)))
    for bands in ([3, 2, 1, 0], [2, 0]):
        scales, names = [(band + 1) / 10 for band in bands], [NAMES[band] for band in bands]
        expected = open_source(
            write(tmp_path / f"{len(bands)}.tif", BANDS[bands], names, scales=scales)
        )
        assert_same(opened(data.isel(band=bands) + 0), expected)
    with pytest.raises(RsdeployError, match="`scales` of `hsi`"):
        opened(data[:3].assign_coords(band=[*"abc"]))


def test_a_scale_that_was_applied_by_hand_is_not_applied_again(file):
    data = rioxarray.open_rasterio(file, masked=True)[:, 11:]
    expected = values(open_source(file))[:, 11:]
    with pytest.warns(RsdeployWarning, match="not applied again"):
        source = opened((data * 1e-4 - 0.1).assign_attrs(data.attrs))
    assert_allclose(values(source), expected, atol=1e-6)
    assert_array_equal(values(opened((data + 0).assign_attrs(data.attrs))), expected)


def test_what_rioxarray_drops_comes_from_the_file(tmp_path):
    bands = np.concatenate([BANDS[:3] % 200, 255 * (BANDS[:1] > 900)]).astype(np.uint8)
    with rasterio.open(write_raster(tmp_path / "a.tif", bands), "r+") as dataset:
        dataset.colorinterp = [ColorInterp[name] for name in ("red", "green", "blue", "alpha")]
        for band, centre in enumerate((650, 550, 450), start=1):
            dataset.update_tags(band, wavelength=centre, bbl=int(band != 2))
    data, expected = rioxarray.open_rasterio(tmp_path / "a.tif"), open_source(tmp_path / "a.tif")
    assert_same(opened(data), expected)
    assert opened(data).sensor == expected.sensor
    assert opened(data.sel(band=[3, 1])).sensor.wavelengths == [450, 650]
    assert opened(data.sel(band=3) + 0).sensor.wavelengths is None  # Not the first band's.


def test_a_pictures_palette_comes_from_the_file(tmp_path):
    colours = np.random.default_rng(0).integers(0, 256, (256, 3)).tolist()
    with rasterio.open(
        write_raster(tmp_path / "a.tif", BANDS[0].astype(np.uint8)), "r+"
    ) as dataset:
        dataset.write_colormap(1, dict(enumerate(colours)))
    source = opened(rioxarray.open_rasterio(tmp_path / "a.tif"), role="spectra")
    assert_array_equal(values(source).transpose(1, 2, 0), np.array(colours)[BANDS[0] % 256])


def test_arrays_of_band_files_are_named_after_them(tmp_path):
    files = [write_raster(tmp_path / f"T1_{n}.tif", b) for n, b in zip(NAMES, BANDS, strict=True)]
    assert_same(opened([*map(rioxarray.open_rasterio, files)]), open_source(files))
    assert opened([*BANDS]).sensor.names is None


@pytest.mark.parametrize("options", [{}, {"mask_and_scale": False}, {"chunks": {"lat": 8}}])
def test_a_netcdf_file_with_north_last(tmp_path, options):
    coordinates = {
        "lat": np.linspace(45, 45.029, 30),
        "lon": np.linspace(200, 200.04, 41),
        "wavelength": ("wavelength", [0.49, 0.56, 0.66, 0.84], {"units": "um"}),
    }
    attributes = {"scale_factor": 1e-4, "_FillValue": 0, "valid_range": np.int16([0, 8000])}
    stored = BANDS.transpose(1, 2, 0).astype(np.int16)
    xr.DataArray(stored, coordinates, name="r", attrs=attributes).to_netcdf(tmp_path / "a.nc")
    expected = open_source(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", **options) as dataset:
        ours = opened(dataset["r"])
        assert ours.grid == expected.grid
        assert_allclose(nanometres(ours.sensor), [490, 560, 660, 840])
        assert_allclose(values(ours)[:, :15], values(expected)[:, :15], atol=1e-6)


def test_a_variable_gets_back_the_system_that_its_dataset_kept(file, tmp_path):
    data = rioxarray.open_rasterio(file, mask_and_scale=True).drop_encoding().drop_attrs(deep=False)
    data.rename("r").rio.write_crs(CRS).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as dataset:
        assert opened(dataset).grid.crs == opened(dataset["r"]).grid.crs == CRS
        with pytest.warns(RsdeployWarning, match="decode_coords"):
            assert opened(dataset["r"].drop_encoding()).grid.crs is None


def test_in_the_style_of_stackstac():
    coordinates = {
        "time": [np.datetime64("2020-01-01")],
        "band": NAMES,
        "y": 4000.0 - 10 * np.arange(30),  # They are the pixels' corners.
        "x": 500.0 + 10 * np.arange(41),
        "center_wavelength": ("band", np.array([0.49, 0.56, 0.66, 0.84], object)),
        "epsg": 32616,
    }
    data = xr.DataArray(BANDS[None] / 1, coordinates, ("time", "band", "y", "x")).chunk(x=20)
    data.attrs = {"crs": "epsg:32616", "transform": Affine(10, 0, 500, 0, -10, 4000)}
    source = opened(data[..., 2:, 3:])
    assert source.grid == Grid((28, 38), CRS, Affine(10, 0, 530, 0, -10, 3980))
    assert source.sensor.names == NAMES
    assert_allclose(nanometres(source.sensor), [490, 560, 660, 840])


def test_without_a_place(tmp_path):
    write_raster(tmp_path / "a.tif", BANDS, crs=None, transform=None)
    numbered = {"y": np.arange(30), "x": np.arange(41)}
    for data in (
        rioxarray.open_rasterio(tmp_path / "a.tif"),
        xr.DataArray(BANDS, numbered, ("band", "y", "x")),
        xr.DataArray(BANDS),
        dask.array.from_array(BANDS, 8),
        BANDS.astype(">i4"),
    ):
        assert not opened(data).grid.is_placed
        assert_array_equal(values(opened(data)), BANDS)
    assert_array_equal(
        values(opened(xr.DataArray(BANDS, numbered, ("b", "y", "x"))[:, 5:])), BANDS[:, 5:]
    )
    for hints in ({"bands": 4}, {"grid": Grid((30, 41))}):
        assert_array_equal(values(opened(np.moveaxis(BANDS, 0, 2), **hints)), BANDS)
    masked = opened(np.ma.masked_equal(BANDS, 0))
    assert_array_equal(np.isnan(values(masked)[0]), (BANDS == 0).any(axis=0))


def test_control_points_place_only_the_whole_array(tmp_path):
    places = [(0, 0, 5, 90), (0, 41, 50, 92), (30, 0, 4, 55)]
    points = [GroundControlPoint(*place) for place in places]
    data = rioxarray.open_rasterio(
        write_raster(tmp_path / "a.tif", BANDS, transform=None, gcps=points)
    )
    assert [(p.row, p.col, p.x, p.y) for p in opened(data).grid.gcps] == places
    assert opened(data).grid.crs == CRS
    with pytest.raises(RsdeployError, match="no coordinates that say which"):
        opened(data[:, 3:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.expand_dims(time=3), r"3 dates along `time`.*isel\(time=0\)"),
        (lambda data: data.rename(band="time"), "4 dates"),
        (lambda data: data.expand_dims(member=2), "dimensions member, band, y, x"),
        (lambda data: data.isel(x=0), "dimensions band, y"),
        (lambda data: data.isel(x=[0, 1, 9, 2, 10, 30]), "unevenly spaced"),
        (lambda data: data.isel(x=slice(0)), "at least one pixel"),
        (lambda data: data.astype(complex), "real numbers"),
        (lambda data: xr.Dataset({"B04": data[0], "truth": data[0]}), "B04, truth.*to_dataarray"),
        (lambda data: np.moveaxis(data.values, 0, 2), "which axis has the bands"),
        (lambda data: data.values[None], "two or three axes"),
        (lambda data: data[0].to_pandas(), "table without shapes"),
    ],
)
def test_what_is_unclear_is_refused(file, change, message):
    with pytest.raises(RsdeployError, match=f"`hsi`.*{message}"):
        opened(change(rioxarray.open_rasterio(file)))


def test_no_scene_is_copied_whole():
    shape, computed = (8, 20_000, 20_000), []

    def noted(chunk):
        computed.append(chunk.size)
        return chunk

    lazy = dask.array.ones(shape, chunks=(8, 500, 500), dtype="i2").map_blocks(noted, dtype="i2")
    coordinates = {"lat": np.linspace(1, 2, shape[1]), "lon": np.linspace(1, 2, shape[2])}
    tracemalloc.start()
    for data in (lazy, np.broadcast_to(np.int16(1), shape)):
        array = xr.DataArray(data, coordinates, ("band", "lat", "lon"))
        source = open_source(InMemory.of("hsi", array))
        for top in (600, 640, 680):
            assert source.read(Window.at(top, 600, (40, 40)), Buffer()).data.all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert sum(computed) < 1.01 * 8 * 500 * 500
