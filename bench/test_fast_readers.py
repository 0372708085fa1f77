"""The whole `predict` command with each of our own readers, and with GDAL or h5py in its place."""

import os
import shutil

import h5py
import numpy as np
import pytest

from bench.conftest import COG_TILES
from bench.scenes import muufl, with_bands, write_mirrored, write_mosaic
from tests.runtime.io import forms
from tests.simulated import write_raster

SIDE, BANDS = 1536, 200


def mosaic(folder, cube):
    piece = write_mirrored(folder / "piece.tif", [cube[:, :512, :512]], (512, 512))
    return write_mosaic(folder / "hsi.vrt", piece, SIDE // 512, SIDE // 512)


def hdf5(folder, cube):
    with h5py.File(folder / "hsi.h5", "w") as file:
        file.create_dataset("cube", data=cube.transpose(1, 2, 0), compression="gzip")
    return folder / "hsi.h5"


def tiff(**layout):
    return lambda folder, cube: write_mirrored(folder / "hsi.tif", [cube], (SIDE, SIDE), **layout)


CUBES = {
    "Uncompressed TIFF tiles": tiff(),
    "Uncompressed TIFF strips": tiff(tiled=False),
    "LZW tiles of 512": tiff(compress="lzw", **COG_TILES),
    "DEFLATE tiles of 512": tiff(compress="deflate", **COG_TILES),
    "DEFLATE tiles of 128": tiff(compress="deflate", blockxsize=128, blockysize=128),
    "ENVI BSQ": lambda f, c: forms.envi(f / "hsi.dat", c, map_info=None),
    "ENVI BIL": lambda f, c: forms.envi(f / "hsi.dat", c, (), "bil", map_info=None),
    "ENVI BIP": lambda f, c: forms.envi(f / "hsi.dat", c, (), "bip", map_info=None),
    "HDF5 with gzip": hdf5,
    "A VRT mosaic": mosaic,
}


@pytest.fixture(scope="module")
def cube():
    """With simulated noise, as mirrored pixels would compress far better than a real flight's."""
    pad = [(0, 0), (0, SIDE - 100), (0, SIDE - 100)]
    mirrored = np.pad(with_bands(muufl("hsi"), BANDS), pad, "symmetric")
    return mirrored + np.random.default_rng(0).integers(-20, 21, mirrored.shape, dtype="i2")


@pytest.mark.parametrize("name", CUBES)
def test_a_reader_against_its_library(race, figure, predict, bundle, cube, tmp_path, name):
    heights = np.pad(muufl("lidar"), [(0, 0), (0, SIDE - 100), (0, SIDE - 100)], "symmetric")
    lidar = write_raster(tmp_path / "lidar.tif", heights, tiled=True, crs=None, transform=None)
    scene = {"hsi": CUBES[name](tmp_path, cube), "lidar": lidar}
    os.sync()
    # The libraries need far more than the default budget for some of these.
    command = predict(bundle(bands=BANDS), scene, "--max-memory", "4GB")
    seconds, peaks = race(command, ("env", "RSDEPLOY_FAST_READERS=0", *command), rounds=3)
    shutil.rmtree(tmp_path)
    time, memory = seconds[0] / seconds[1], peaks[0] / peaks[1]
    figure(f"{name}: time against the library", time, "x")
    figure(f"{name}: memory against the library", memory, "x")
    figure(f"{name}: the better of the two", min(time, memory), "x", at_most=0.9)
