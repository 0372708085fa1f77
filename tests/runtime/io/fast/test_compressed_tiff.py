"""Decoding compressed blocks in pieces gives what GDAL gives."""

import struct
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import rsdeploy
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import Buffer, Window
from rsdeploy_runtime.io import open_quietly, open_source
from rsdeploy_runtime.io.fast import compressed_tiff as compressed
from rsdeploy_runtime.io.fast import tiff_codecs as codecs
from rsdeploy_runtime.io.fast.tiff_tags import number_tags
from rsdeploy_runtime.io.gdal import block_extent
from rsdeploy_runtime.io.transforms.warp import on_grid
from tests.runtime.io.formats.test_vrt_mosaic import write_vrt
from tests.simulated import write_raster

WHOLE = Window(0, 0, 90, 100)
TILED = {"tiled": True, "blockxsize": 64, "blockysize": 48}


@pytest.fixture
def decoded(monkeypatch):
    """Makes small blocks count as large, and lists the sizes of the pieces that are decoded."""
    sizes = []

    def counting(codec):
        def decode(stream, bookmark, size, is_last):
            sizes.append(size)
            return codec.decode(stream, bookmark, size, is_last)

        return codec._replace(decode=decode)

    small = {name: counting(codec) for name, codec in compressed._CODECS.items()}
    monkeypatch.setattr(compressed, "_CODECS", small)
    monkeypatch.setattr(compressed, "_LEAST_BLOCK_BYTES", 0)
    monkeypatch.setattr(compressed, "_MOST_INFLATED_AT_ONCE", 0)
    monkeypatch.setattr(compressed, "_PIECE_BYTES", 8000)
    monkeypatch.setattr(codecs, "_FEED", 500)
    return sizes


def cube_of(dtype, seed=0, bands=5):
    """Noise, few values and one value: short strings, long ones, and ones that hold themselves."""
    cube = np.random.default_rng(seed).integers(1, 256, (bands, *WHOLE.shape, 8), "u1")
    cube[:, 20:50] %= 2
    cube[:, 60:80] = 7
    return cube.view(dtype)[..., 0].copy()


def assert_reads(source, cube, windows):
    for window in windows:
        found = source.read(window, Buffer()).data
        assert found.tobytes() == window.within(cube, WHOLE).tobytes()


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    compress=st.sampled_from(["lzw", "deflate"]),
    kind=st.sampled_from(
        [(d, p) for d in ("u1", "i2", "i4", "f4", "f8") for p in (1, 2, 3)[: 2 + (d[0] == "f")]]
    ),
    blocks=st.sampled_from([TILED, {"blockysize": 1}, {"blockysize": 37}, {"blockysize": 90}]),
    bands=st.integers(2, 9),
    shape=st.tuples(st.integers(5, 90), st.integers(30, 100)),
    random=st.randoms(),
)
def test_any_window_in_any_order(decoded, compress, kind, blocks, bands, shape, random):
    (dtype, predictor), windows = kind, WHOLE.split(shape)
    cube = cube_of(dtype, random.getrandbits(8), bands)
    random.shuffle(windows)
    decoded.clear()
    with tempfile.TemporaryDirectory() as folder:
        profile = {"compress": compress, "predictor": predictor, **blocks}
        assert_reads(
            open_source(write_raster(Path(folder, "a.tif"), cube, **profile)), cube, windows
        )
    assert decoded


@pytest.mark.parametrize("compress", ["lzw", "deflate"])
def test_streaming_decodes_each_row_once(decoded, compress, tmp_path, monkeypatch):
    cube = cube_of("i2")
    source = open_source(write_raster(tmp_path / "a.tif", cube, compress=compress, **TILED))
    assert source.block == (8, 64)
    monkeypatch.setattr(compressed, "_MOST_BOOKMARKS", 2)  # One for each tile across.
    monkeypatch.setattr(compressed, "_BOOKMARKS", compressed._Bookmarks())
    source.expect_all()
    assert_reads(source, cube, WHOLE.split((24, 64)))
    assert sum(decoded) == 90 * 128 * 5 * 2


@pytest.mark.parametrize("compress", ["lzw", "deflate"])
def test_many_threads_with_too_few_bookmarks(decoded, compress, tmp_path, monkeypatch):
    cube = cube_of("i2")
    source = open_source(write_raster(tmp_path / "a.tif", cube, compress=compress, **TILED))
    monkeypatch.setattr(compressed, "_MOST_BOOKMARKS", 2)
    monkeypatch.setattr(compressed, "_BOOKMARKS", compressed._Bookmarks())
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda w: assert_reads(source, cube, [w]), WHOLE.split((5, 30))))
    assert len(compressed._BOOKMARKS._kept) == 2


@pytest.mark.parametrize("bigtiff", ["NO", "YES"])
def test_the_predictor_of_the_older_deflate_code(decoded, bigtiff, tmp_path):
    cube = cube_of("i2")
    path = write_raster(tmp_path / "a.tif", cube, compress="deflate", predictor=2, bigtiff=bigtiff)
    entry = struct.Struct("<HHQH" if bigtiff == "YES" else "<HHIH")
    path.write_bytes(
        path.read_bytes().replace(entry.pack(259, 3, 1, 8), entry.pack(259, 3, 1, 32946))
    )
    assert number_tags(path)[259] == 32946
    assert_reads(open_source(path), cube, [WHOLE])
    assert decoded


def test_a_mask_that_gdal_makes_from_the_pixels_is_budgeted(decoded, tmp_path):
    path = write_raster(tmp_path / "a.tif", cube_of("i2"), compress="lzw", **TILED)
    with open_quietly(path, "r+") as dataset:
        dataset.update_tags(NODATA_VALUES="0 0 0 0 0")
    assert open_source(path).decoded_bytes == 48 * 64 * 5 * 2


@pytest.mark.parametrize("seen", ["in part", "cropped", "covered", "shifted"])
def test_a_checksum_is_compared_though_the_last_rows_are_never_wanted(decoded, seen, tmp_path):
    path = write_raster(tmp_path / "a.tif", cube_of("i2"), compress="deflate", **TILED)
    with open_quietly(path) as dataset, path.open("r+b") as file:
        file.seek(block_extent(dataset, 1, 0, 0)[-4])
        file.write(b"\xff" * 4)
    top, source = Window(0, 0, 8, 100), open_source(path)
    if seen == "shifted":
        first = open_source(write_raster(tmp_path / "b.tif", np.ones(top.shape, "u1")))
        source = on_grid(source, first)
    elif seen != "in part":
        cover = write_raster(tmp_path / "b.tif", cube_of("i2"))
        pieces = [(path, WHOLE, (0, 0), None), (cover, WHOLE, (8, 0), None)]
        layout = (top.shape, pieces[:1]) if seen == "cropped" else (WHOLE.shape, pieces)
        source = open_source(write_vrt(tmp_path / "a.vrt", *layout, bands=5))
    if seen != "in part":
        source.expect_all()
    with pytest.raises(RsdeployError, match=r"a\.tif: a block is damaged"):
        source.read(top, Buffer())


@pytest.mark.parametrize(
    "profile", [{"endianness": "BIG"}, {"interleave": "band"}, {"nbits": 15}, {"compress": "zstd"}]
)
def test_the_rest_is_left_to_gdal(decoded, profile, tmp_path):
    cube = cube_of("u2") // 2
    path = write_raster(tmp_path / "a.tif", cube, **{"compress": "lzw", **TILED, **profile})
    assert_reads(open_source(path), cube, [WHOLE])
    assert not decoded


@pytest.mark.parametrize("compress", ["lzw", "deflate"])
def test_a_tile_that_was_never_written(decoded, compress, tmp_path):
    cube = cube_of("i2")
    cube[:, :48, :64] = -9
    profile = {"compress": compress, "sparse_ok": True, "nodata": -9, **TILED}
    assert_reads(open_source(write_raster(tmp_path / "a.tif", cube, **profile)), cube, [WHOLE])


@pytest.mark.parametrize(
    ("compress", "row", "place"),
    [("lzw", 0, 100), ("deflate", 0, 100), ("deflate", 0, -4), ("deflate", 1, -4)],
)
def test_a_damaged_tile_is_refused(decoded, compress, row, place, tmp_path):
    path = write_raster(tmp_path / "a.tif", cube_of("i2"), compress=compress, **TILED)
    with open_quietly(path) as dataset, path.open("r+b") as file:
        file.seek(block_extent(dataset, 1, row, 0)[place])
        file.write(b"\xff" * 4)
    with pytest.raises(RsdeployError, match=r"a\.tif: a block is damaged"):
        open_source(path).read(WHOLE, Buffer())


@pytest.mark.parametrize("compress", ["lzw", "deflate"])
def test_a_file_that_shrinks_while_it_is_open(decoded, compress, tmp_path):
    path = write_raster(tmp_path / "a.tif", cube_of("i2"), compress=compress, **TILED)
    source = open_source(path)
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size - 200)
    with pytest.raises(RsdeployError, match=r"a\.tif: a block.* ends early"):
        source.read(WHOLE, Buffer())


@pytest.mark.parametrize("compress", ["lzw", "deflate"])
def test_a_large_tile_takes_little_memory(compress, tmp_path):
    cube = np.arange(100 * 20 * 30, dtype="u2").reshape(100, 20, 30)
    profile = {"compress": compress, "tiled": True, "blockxsize": 512, "blockysize": 512}
    source = open_source(write_raster(tmp_path / "a.tif", cube, **profile))
    assert rsdeploy.inspect(tmp_path / "a.tif")["block"] == [512, 512]
    assert source.decoded_bytes < 512 * 512 * 200 / 8
    assert_array_equal(source.read(source.grid.window, Buffer()).data, cube.reshape(100, -1))


@pytest.fixture
def inflated(monkeypatch):
    """Lists the sizes of the blocks that are inflated at once."""
    sizes = []

    def counting(stream, most):
        sizes.append(len(data := codecs.inflate_whole(stream, most)))
        return data

    monkeypatch.setattr(compressed, "inflate_whole", counting)
    monkeypatch.setattr(compressed, "_LEAST_BLOCK_BYTES", 0)
    return sizes


@pytest.mark.parametrize("blocks", [TILED, {"blockysize": 48}])
@pytest.mark.parametrize(
    ("dtype", "bands", "predictor"),
    [("u2", 12, 2), ("u1", 16, 2), ("i2", 17, 2), ("i4", 5, 2), ("f4", 4, 3), ("f8", 3, 1)],
)
def test_small_deflate_blocks(inflated, tmp_path, blocks, dtype, bands, predictor):
    cube, profile = cube_of(dtype, bands=bands), {"predictor": predictor, **blocks}
    source = open_source(write_raster(tmp_path / "a.tif", cube, compress="deflate", **profile))
    assert_reads(source, cube, WHOLE.split((20, 70)))
    assert not inflated
    assert_reads(source, cube, [WHOLE, *WHOLE.split((48, 70))])
    assert min(inflated) > 0


def test_a_damaged_small_block_is_refused_and_a_missing_one_is_empty(inflated, tmp_path):
    cube = cube_of("u2", bands=12)
    cube[:, :48, 64:] = 0
    path = write_raster(tmp_path / "a.tif", cube, compress="deflate", sparse_ok=True, **TILED)
    assert_reads(open_source(path), cube, [WHOLE])
    assert inflated[-1] == 0
    with open_quietly(path) as dataset:
        place = block_extent(dataset, 1, 0, 0)[1000]
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)
    with pytest.raises(RsdeployError, match=r"a\.tif"):
        open_source(path).read(WHOLE, Buffer())
