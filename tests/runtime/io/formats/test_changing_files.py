"""Files that change after they were opened."""

import os
import sys

import numpy as np
import pytest
import rasterio.shutil
import tifffile

from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.io import open_source
from tests.runtime.io import forms
from tests.runtime.io.formats.reading import values_in
from tests.simulated import write_raster

CUBE = np.random.default_rng(0).random((5, 60, 70), "f")


def envi(data, order="<"):
    return forms.envi(data, CUBE, order=order)


def behind_a_vrt(data):
    envi(data)
    rasterio.shutil.copy(data, data.with_suffix(".vrt"), driver="VRT")
    return data.with_suffix(".vrt")


def pages(data):
    tifffile.imwrite(data, CUBE)
    return data


FORMS = [
    ("a.dat", envi),
    ("a.dat", lambda data: envi(data, ">")),
    ("a.dat", behind_a_vrt),
    ("a.tif", lambda data: write_raster(data, CUBE)),
    ("a.tif", lambda data: write_raster(data, CUBE, interleave="band")),
    ("a.tif", lambda data: write_raster(data, CUBE, compress="lzw", blockysize=60)),
    ("a.tif", pages),
    ("a.mat", lambda data: forms.matlab5(data, s={"cube": CUBE})),
]


@pytest.mark.parametrize(("name", "write"), FORMS)
@pytest.mark.parametrize("change", [os.remove, lambda path: os.truncate(path, 30_000)])
@pytest.mark.parametrize("is_fast", "01")
def test_a_file_that_goes_or_shrinks_is_an_error(
    name, write, change, is_fast, tmp_path, monkeypatch
):
    monkeypatch.setenv("RSDEPLOY_FAST_READERS", is_fast)
    source = open_source(write(tmp_path / name))
    assert str(tmp_path / name) in source.files
    if sys.platform == "win32" and change is os.remove:
        source.close()  # Windows removes no open file. The next read opens it again.
    change(tmp_path / name)
    with pytest.raises(RsdeployError, match=name):
        values_in(source)


def test_a_file_of_another_shape_in_its_place_is_an_error(tmp_path):
    source = open_source(write_raster(tmp_path / "a.tif", CUBE, interleave="band"))
    source.close()
    write_raster(tmp_path / "a.tif", np.vstack([CUBE, CUBE]))
    with pytest.raises(RsdeployError, match="changed or removed"):
        values_in(source)


def test_the_file_of_an_array_behind_a_vrt_is_listed(tmp_path):
    forms.netcdf(tmp_path / "a.nc", CUBE)
    rasterio.shutil.copy(f'NETCDF:"{tmp_path}/a.nc":cube', tmp_path / "a.vrt", driver="VRT")
    assert str(tmp_path / "a.nc") in open_source(tmp_path / "a.vrt").files
