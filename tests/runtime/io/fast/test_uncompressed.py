"""Reading uncompressed files without GDAL gives what GDAL gives."""

import os
from contextlib import closing

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import Buffer, Window, read_runs
from rsdeploy_runtime.io import open_source
from rsdeploy_runtime.io.fast import uncompressed as raw
from tests.runtime.io import forms
from tests.simulated import write_raster

CUBE = np.random.default_rng(0).integers(1, 100, (4, 40, 70))
TILED = {"tiled": True, "blockxsize": 32, "blockysize": 16}
WHOLE = Window(0, 0, 40, 70)
WINDOWS = [
    *WHOLE.split((16, 32)),
    *WHOLE.split((7, 32)),
    *WHOLE.split((9, 70)),
    Window(3, 5, 9, 20),
]


@pytest.fixture
def raw_reads(monkeypatch):
    calls, read = [], raw.read_runs
    monkeypatch.setattr(raw, "read_runs", lambda *arguments: calls.append(read(*arguments)))
    return calls


def assert_reads_as_gdal(path):
    source = open_source(path)
    with rasterio.open(path) as dataset:
        expected = dataset.read()[: source.sensor.bands]  # GDAL gives CMYK an alpha band.
    for window in WINDOWS:
        found = source.read(window, Buffer()).data
        assert_array_equal(found, window.within(expected, WHOLE).reshape(len(expected), -1))


@pytest.mark.parametrize(
    ("dtype", "profile", "is_raw"),
    [
        ("i2", {}, True),
        ("f8", {"bigtiff": "YES"}, True),
        ("i2", {"endianness": "BIG"}, False),
        ("i2", {"interleave": "band"}, False),
        ("i2", {"compress": "lzw"}, False),
        ("u2", {"nbits": 12}, False),
        ("f4", {"nbits": 16}, False),
        ("u1", {"photometric": "CMYK"}, False),
    ],
)
@pytest.mark.parametrize("blocks", [TILED, {"blockysize": 1}, {"blockysize": 6}])
def test_tiles_and_strips(tmp_path, raw_reads, blocks, dtype, profile, is_raw):
    assert_reads_as_gdal(write_raster(tmp_path / "a.tif", CUBE.astype(dtype), **blocks, **profile))
    assert bool(raw_reads) == is_raw


def test_strips_that_were_written_out_of_order(tmp_path, raw_reads):
    path = write_raster(tmp_path / "a.tif", 0 * CUBE.astype("i2"), blockysize=4, sparse_ok=True)
    for top in (8, 0, 24, 32, 16):
        with rasterio.open(path, "r+") as dataset:
            dataset.write(CUBE[:, top : top + 8], window=((top, top + 8), (0, 70)))
    assert_reads_as_gdal(path)
    assert len(raw_reads) > len(WHOLE.split((9, 70)))


def test_a_tile_that_was_never_written(tmp_path):
    cube = CUBE.astype("i2")
    cube[:, :16, :32] = -9
    path = write_raster(tmp_path / "a.tif", cube, **TILED, sparse_ok=True, nodata=-9)
    with path.open("ab") as file:
        file.write(bytes(cube.nbytes))  # So that its size does not give it away.
    assert_reads_as_gdal(path)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("order", "<>")
def test_envi_lines(tmp_path, raw_reads, interleave, order):
    forms.envi(tmp_path / "a.dat", CUBE.astype("u2"), (), interleave, order, skipped=7)
    assert_reads_as_gdal(tmp_path / "a.dat")
    assert bool(raw_reads) == np.dtype(f"{order}u2").isnative


def test_envi_with_bytes_around_each_line(tmp_path):
    path = tmp_path / "a.dat"
    forms.envi(path, CUBE.astype("u1"), (), "bil", major_frame_offsets="{4, 2}")
    lines = CUBE.astype("u1").transpose(1, 0, 2).reshape(40, -1)
    path.write_bytes(np.pad(lines, [(0, 0), (4, 2)]).tobytes())
    assert_array_equal(open_source(path).read(WHOLE, Buffer()).data, CUBE.reshape(4, -1))


def test_a_file_that_shrinks_while_it_is_open(tmp_path):
    forms.envi(tmp_path / "a.dat", CUBE.astype("u2"))
    source = open_source(tmp_path / "a.dat")
    os.truncate(tmp_path / "a.dat", 9000)
    with pytest.raises(RsdeployError, match=r"a\.dat: it ends early"):
        source.read(WHOLE, Buffer())


@st.composite
def cubes(draw):
    shape = draw(st.tuples(st.integers(1, 5), st.integers(1, 70), st.integers(2, 70)))
    dtype = draw(st.sampled_from(list(forms.ENVI_TYPES)))
    return np.random.default_rng(0).integers(0, 200, shape).astype(dtype)


def assert_any_lattice_reads_as_gdal(path, rows, columns):
    with rasterio.open(path) as dataset, closing(open_source(path)) as source:
        for window in source.grid.window.split((rows, columns or dataset.block_shapes[0][1])):
            expected = dataset.read(window=window.ranges).reshape(dataset.count, -1)
            assert_array_equal(source.read(window, Buffer()).data, expected, strict=True)


lattices = {"rows": st.integers(3, 70), "columns": st.sampled_from([None, None, 23])}


@given(cube=cubes(), tiled=st.booleans(), sides=st.tuples(*[st.integers(1, 3)] * 2), **lattices)
def test_any_tiff(tmp_path_factory, cube, tiled, sides, rows, columns):
    layout = {"blockysize": 16 * sides[0], "blockxsize": 16 * sides[1], "tiled": True}
    path = tmp_path_factory.mktemp("tiff") / "a.tif"
    write_raster(path, cube, **layout if tiled else {"blockysize": sides[0] * sides[1]})
    assert_any_lattice_reads_as_gdal(path, rows, columns)


@given(
    cube=cubes(),
    interleave=st.sampled_from(["bsq", "bil", "bip"]),
    skipped=st.integers(0, 9),
    **lattices,
)
def test_any_envi_file(tmp_path_factory, cube, interleave, skipped, rows, columns):
    path = tmp_path_factory.mktemp("envi") / "a.dat"
    forms.envi(path, cube, (), interleave, skipped=skipped)
    assert_any_lattice_reads_as_gdal(path, rows, columns)


@pytest.mark.parametrize("spacing", [0, 30, 100, 8200])
def test_runs_that_overlap_touch_or_lie_apart_in_any_order(tmp_path, spacing):
    random = np.random.default_rng(spacing)
    places, sizes = random.permutation(700) * spacing, random.choice([1, 30, 50], 700)
    content = random.bytes(places.max() + 50)
    (path := tmp_path / "bytes").write_bytes(content)
    runs = np.stack([places, sizes.cumsum() - sizes, sizes], axis=1)
    out = np.empty(sizes.sum(), "u1")
    with path.open("rb") as file:
        assert read_runs(file.fileno(), runs, out) == 0
        assert out.tobytes() == b"".join(content[at : at + size] for at, _, size in runs)
        os.truncate(path, (places + sizes).max() - 1)
        assert read_runs(file.fileno(), runs, out) == -1


def test_the_switch_leaves_all_to_gdal(tmp_path, raw_reads, monkeypatch):
    monkeypatch.setenv("RSDEPLOY_FAST_READERS", "0")
    forms.envi(tmp_path / "a.dat", CUBE.astype("u2"))
    assert_reads_as_gdal(tmp_path / "a.dat")
    assert_reads_as_gdal(write_raster(tmp_path / "b.tif", CUBE.astype("i2"), **TILED))
    assert not raw_reads
