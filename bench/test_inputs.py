"""The whole `predict` command on the forms that surveys come in, against a plain tiled GeoTIFF."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from rasterio.transform import Affine

import rsdeploy
from bench.conftest import COG_TILES
from bench.scenes import muufl, with_bands
from tests.runtime.io import forms
from tests.simulated import TRANSFORM, write_raster

SIDE = 2048
NANOMETRES = np.linspace(400, 1030, 64)


def mirrored(name):
    return np.pad(muufl(name), [(0, 0), (0, SIDE - 100), (0, SIDE - 100)], "symmetric")


def tiff(folder, cube, nanometres=NANOMETRES, **layout):
    return forms.geotiff(folder / "hsi.tif", cube, nanometres, tiled=True, **layout)


def heights(folder, lidar, change):
    return write_raster(folder / "lidar.tif", lidar, tiled=True, transform=TRANSFORM * change)


def stack(folder, cube):
    bands = [write_raster(folder / f"{n}.tif", band, tiled=True) for n, band in enumerate(cube)]
    subprocess.run(["gdalbuildvrt", "-q", "-separate", folder / "hsi.vrt", *bands], check=True)
    return folder / "hsi.vrt"


CUBES = {
    "float32": lambda f, c: tiff(f, c.astype("f4")),
    "ENVI BIL": lambda f, c: forms.envi(f / "hsi.dat", c, NANOMETRES, "bil"),
    "DEFLATE tiles of 512": lambda f, c: tiff(f, c, compress="deflate", **COG_TILES),
    "LZW tiles of 512": lambda f, c: tiff(f, c, compress="lzw", **COG_TILES),
    "NEON's HDF5, gzip": lambda f, c: forms.neon(f / "hsi.h5", c, NANOMETRES),
    "EMIT's netCDF": lambda f, c: forms.emit(f / "hsi.nc", c.astype("f4"), NANOMETRES),
    "A VRT of one file for each band": stack,
    "150 bands, resampled": lambda f, c: tiff(f, with_bands(c, 150), np.linspace(398, 1033, 150)),
}
LIDARS = {
    "LiDAR of a larger extent": lambda f, c: heights(
        f, np.pad(c, [(0, 0), (7, 3), (30, 1)]), Affine.translation(-30, -7)
    ),
    "LiDAR twice as fine": lambda f, c: heights(f, c.repeat(2, 1).repeat(2, 2), Affine.scale(0.5)),
}
MOST_TIME = {
    "float32": 1.4,
    "ENVI BIL": 1.6,
    "DEFLATE tiles of 512": 4.4,
    "LZW tiles of 512": 3.8,
    "NEON's HDF5, gzip": 4.4,
    "EMIT's netCDF": 4.2,
    "A VRT of one file for each band": 4.5,
    "150 bands, resampled": 2.8,
    "LiDAR of a larger extent": 1.3,
    "LiDAR twice as fine": 2.4,
}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """A bundle that knows its wavelengths, the cube with noise, and the plain scene."""
    folder = tmp_path_factory.mktemp("plain")
    small = {
        "hsi": tiff(folder, muufl("hsi")),
        "lidar": heights(folder, muufl("lidar"), Affine.identity()),
    }
    labels = write_raster(folder / "labels.tif", muufl("random10_train"))
    rsdeploy.train(**small, labels=labels, output=folder / "run", epochs=10)
    rsdeploy.export(folder / "run", output=folder / "bundle")
    # Mirrored pixels repeat, and would compress far better than a real flight's.
    cube = mirrored("hsi")
    cube += np.random.default_rng(0).integers(-20, 21, cube.shape, dtype="i2")
    lidar = heights(folder, mirrored("lidar"), Affine.identity())
    yield folder / "bundle", cube, {"hsi": tiff(folder, cube), "lidar": lidar}
    shutil.rmtree(folder)


@pytest.mark.parametrize("name", [*CUBES, *LIDARS])
def test_a_form_against_plain_tiles(race, figure, predict, plain, tmp_path, name):
    bundle, cube, paths = plain
    if CUBES.get(name) is stack and not shutil.which("gdalbuildvrt"):
        pytest.skip("gdal-bin is not installed")
    if name in CUBES:
        changed = paths | {"hsi": CUBES[name](tmp_path, cube)}
    else:
        changed = paths | {"lidar": LIDARS[name](tmp_path, mirrored("lidar"))}
    os.sync()
    (other, tiled), (peak, _) = race(predict(bundle, changed, "--resample"), predict(bundle, paths))
    shutil.rmtree(tmp_path)
    figure(f"{name}: time", other / tiled, "x", at_most=MOST_TIME[name])
    figure(f"{name}: memory", peak / 1e6, "MB", at_most=512)
