"""VRT mosaics that are read from their own files, against GDAL's reading of the same VRT."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import rsdeploy
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import Buffer, Window
from rsdeploy_runtime.io import open_quietly, open_source
from rsdeploy_runtime.io.formats.gdal_pixels import DatasetPool
from rsdeploy_runtime.io.formats.vrt_mosaic import open_mosaic
from tests.simulated import read_band, simulate, write_raster

TYPES = {"uint8": "Byte", "int16": "Int16", "int32": "Int32", "float32": "Float32"}
LAYOUTS = [
    {},
    {"tiled": True, "blockxsize": 16, "blockysize": 16},
    {"compress": "deflate", "interleave": "band"},
    {"driver": "ENVI"},
]


def rectangle(tag, window):
    size = 'ySize="{}" xSize="{}"'.format(*window.shape)
    return f'<{tag} yOff="{window.top}" xOff="{window.left}" {size}/>'


def write_vrt(path, shape, pieces, bands=2, dtype="int16", nodata=None):
    """Each piece is a file beside the VRT, the part taken, its corner, and its clear value."""

    def source(band, file, taken, corner, clear):
        kind = "SimpleSource" if clear is None else "ComplexSource"
        return (
            f'<{kind}><SourceFilename relativeToVRT="1">{file.name}</SourceFilename>'
            f"<SourceBand>{band}</SourceBand>{rectangle('SrcRect', taken)}"
            f"{rectangle('DstRect', Window.at(*corner, taken.shape))}"
            f"{'' if clear is None else f'<NODATA>{clear}</NODATA>'}</{kind}>"
        )

    fill = "" if nodata is None else f"<NoDataValue>{nodata}</NoDataValue>"
    body = "".join(
        f'<VRTRasterBand dataType="{TYPES[dtype]}" band="{band}">{fill}'
        f"{''.join(source(band, *piece) for piece in pieces)}</VRTRasterBand>"
        for band in range(1, bands + 1)
    )
    size = f'rasterYSize="{shape[0]}" rasterXSize="{shape[1]}"'
    path.write_text(f"<VRTDataset {size}>{body}</VRTDataset>")
    return path


def windows(lowest, highest):
    corner, side = st.integers(lowest, highest), st.integers(1, 40)
    return st.builds(Window.at, corner, corner, st.tuples(side, side))


@given(st.data(), st.sampled_from(sorted(TYPES)), st.integers(1, 4))
def test_gaps_overlaps_crops_and_clear_values_are_as_in_gdal(data, dtype, count):
    values = st.sampled_from([None, 0, 3, *([np.nan, -0.1] if dtype == "float32" else [])])
    random, pieces = np.random.default_rng(count), []
    with tempfile.TemporaryDirectory() as folder:
        for index in range(count):
            clear, layout = data.draw(values), data.draw(st.sampled_from(LAYOUTS))
            pixels = random.choice([0, 3, 7 + index, clear or 0], (2, 35, 37)).astype(dtype)
            file = write_raster(Path(folder, f"{index}.img"), pixels, **layout)
            corner = data.draw(windows(-8, 30))[:2] if index else (0, 0)
            taken = data.draw(st.just(Window(0, 0, 35, 37)) | windows(0, 20))
            pieces.append((file, taken, corner, clear))
        path = write_vrt(Path(folder, "all.vrt"), (50, 60), pieces, 2, dtype, data.draw(values))
        pool = DatasetPool()
        mosaic = open_mosaic(str(path), pool)
        with open_quietly(path) as gdal:
            whole = Window(0, 0, 50, 60)
            for window in (whole, *whole.split((16, 16)), data.draw(windows(0, 40)) & whole):
                assert_array_equal(mosaic.read(window, Buffer()), gdal.read(window=window.ranges))
        pool.close()


@pytest.fixture
def two_files(tmp_path):
    pixels = np.random.default_rng(0).integers(1, 300, (2, 2, 8, 8), np.int16)
    files = [write_raster(tmp_path / f"{n}.tif", part) for n, part in enumerate(pixels)]
    pieces = [(file, Window(0, 0, 8, 8), (0, 8 * n), 0) for n, file in enumerate(files)]
    return write_vrt(tmp_path / "all.vrt", (8, 20), pieces, nodata=0)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<NODATA>0</NODATA>", "<ScaleRatio>2</ScaleRatio><ScaleOffset>0</ScaleOffset>"),
        ("<NODATA>0</NODATA>", "<NODATA>0.5</NODATA>"),
        ("<SourceBand>2", "<SourceBand>1"),
        ('xOff="8"', 'xOff="8.5"'),
        ('<DstRect yOff="0" xOff="8" ySize="8"', '<DstRect yOff="0" xOff="8" ySize="4"'),
        ('dataType="Int16"', 'dataType="Byte"'),
        ("<NoDataValue>0", "<HideNoDataValue>1</HideNoDataValue><NoDataValue>5"),
        ('band="2">', 'band="2" subClass="VRTDerivedRasterBand">'
         "<PixelFunctionType>mod</PixelFunctionType>"),
    ],
)  # fmt: skip
def test_a_vrt_that_does_more_is_left_to_gdal(two_files, old, new):
    assert open_mosaic(str(two_files), DatasetPool())
    two_files.write_text(two_files.read_text().replace(old, new))
    assert open_mosaic(str(two_files), DatasetPool()) is None
    source = open_source(two_files)
    with open_quietly(two_files) as gdal:
        assert_array_equal(
            source.read(source.grid.window, Buffer()).data.ravel(), gdal.read().ravel()
        )


def test_a_vrt_of_gdals_own_keeps_its_grid_and_bands(tmp_path):
    file = write_raster(tmp_path / "a.tif", np.ones((2, 8, 8), np.int16), nodata=-9)
    with rasterio.open(file, "r+") as dataset:
        dataset.scales, dataset.descriptions = (0.5, 2), ("450 nm", "650 nm")
    rasterio.shutil.copy(file, tmp_path / "a.vrt", driver="VRT")
    link = tmp_path / "a.vrt"
    if sys.platform != "win32":  # It grants links only to administrators.
        (tmp_path / "elsewhere").mkdir()
        (link := tmp_path / "elsewhere" / "link.vrt").symlink_to(tmp_path / "a.vrt")
    assert open_mosaic(str(link), DatasetPool())
    assert rsdeploy.inspect(link) | {"driver": "GTiff", "block": 0} == rsdeploy.inspect(file) | {
        "block": 0
    }


def test_a_missing_or_cut_file_is_named_before_any_reading(two_files):
    piece = two_files.with_name("1.tif")
    piece.write_bytes(piece.read_bytes()[:-20])
    with pytest.raises(RsdeployError, match=r"1\.tif ends before its last block"):
        open_source(two_files)
    piece.unlink()
    with pytest.raises(RsdeployError, match=r"all\.vrt lists .*1\.tif, which does not exist"):
        open_source(two_files)


@pytest.mark.skipif(sys.platform != "linux", reason="it lists /proc")
@pytest.mark.parametrize(("shift", "most"), [(0, 1), (0.5, 8)])
def test_few_files_stay_open(tmp_path, shift, most):
    pixels = np.ones((2, 4, 4), np.int16)
    files = [write_raster(tmp_path / f"{n}.tif", pixels) for n in range(30)]
    pieces = [(file, Window(0, 0, 4, 4), (0, 4 * n + shift), None) for n, file in enumerate(files)]
    source = open_source(write_vrt(tmp_path / "all.vrt", (4, 120), pieces))
    source.read(source.grid.window, Buffer())
    assert 0 < sum(link.resolve() in files for link in Path("/proc/self/fd").iterdir()) <= most
    source.close()


def test_a_scene_in_many_files_gives_the_map_of_one(default_model, tmp_path):
    scene, mosaics = simulate((420, 700), noise=3), {}
    for name, bands in scene.sensors.items():
        pieces = []
        for part in Window(0, 0, 420, 700).split((300, 280)):
            file = tmp_path / f"{name}-{part.top}-{part.left}.tif"
            write_raster(file, part.within(bands, Window(0, 0, 420, 700)), tiled=True)
            pieces.append((file, Window.at(0, 0, part.shape), part[:2], None))
        path = tmp_path / f"{name}.vrt"
        mosaics[name] = write_vrt(path, (420, 700), pieces, len(bands), bands.dtype.name)
    assert open_source(mosaics["hsi"]).seams == ((300,), (280, 560))
    rsdeploy.predict(default_model.bundle, **mosaics, output=tmp_path / "many.tif")
    rsdeploy.predict(default_model.bundle, **scene.write(tmp_path), output=tmp_path / "one.tif")
    with open_quietly(tmp_path / "many.tif") as many:
        assert_array_equal(many.read(1), read_band(tmp_path / "one.tif"))
