"""What Windows does otherwise, as far as any system shows it. `make test-windows` runs this too."""

import json
import ntpath
import os
import shutil
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import rasterio
import shapely
from numpy.testing import assert_array_equal

import rsdeploy
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import outputs, shell, spell_command
from rsdeploy_runtime.io import DatasetPath, open_source
from tests.labels.test_labels import write_shapes
from tests.runtime.io import forms
from tests.runtime.io.formats.reading import values_in
from tests.simulated import CRS, read_band, simulate, write_raster

NAME = "São João & Карта 地图"
CUBE = np.random.default_rng(0).random((5, 60, 70), "f")
WAVELENGTHS = [450, 550, 650, 750, 850]
PLOT = shapely.box(500_010, 3_359_900, 500_110, 3_359_990)


def copied(write):
    """Some of the libraries that write the tests' files take only ASCII names on Windows."""

    def copy(path):
        plain = path.parents[1] / f"plain{path.suffix}"
        written = str(write(plain))
        return written.replace(str(plain), str(shutil.copy(plain, path)))

    return copy


FORMS = {
    "plain.tif": lambda path: write_raster(path, CUBE),
    "lzw.tif": lambda path: write_raster(path, CUBE, compress="lzw"),
    "vrt": lambda path: forms.vrt(path, CUBE, WAVELENGTHS),
    "img": lambda path: forms.envi(path, CUBE),
    "big-endian.img": lambda path: forms.envi(path, CUBE, order=">"),
    "npy": lambda path: f"{forms.npy(path, CUBE)}:bands-first",
    "mat": lambda path: f"{forms.matlab5(path, cube=CUBE)}:cube:bands-first",
    "h5": lambda path: f"{forms.neon(path, CUBE, WAVELENGTHS)}:/SITE/Reflectance/Reflectance_Data",
    "nc": copied(lambda path: forms.netcdf(path, CUBE)),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / NAME).mkdir()
    return tmp_path / NAME


@pytest.mark.parametrize("suffix", FORMS)
def test_a_scene_is_read_under_a_name_in_any_script(folder, suffix):
    assert_array_equal(values_in(open_source(FORMS[suffix](folder / f"{NAME}.{suffix}"))), CUBE)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "zip"])
def test_labels_are_read_under_a_name_in_any_script(folder, suffix):
    made = write_raster(folder / f"{NAME}.tif", np.full((96, 112), 2, "u1"), nodata=0)
    labels = folder / f"{NAME}.{suffix}"
    if suffix == "zip":
        write_shapes(folder / "a.shp", [PLOT], CRS, id=[2])
        with zipfile.ZipFile(labels, "w") as archive:
            for part in folder.glob("a.*"):
                archive.write(part, f"C:{NAME} 12:30?{part.suffix}")
    else:
        write_shapes(labels, [PLOT], CRS, id=[2])
    named = f"{labels}:{NAME}" if suffix == "gpkg" else labels
    scores = rsdeploy.evaluate(made, labels=named, label_field="id")
    assert (scores["pixels"], scores["overall_accuracy"]) == (50 * 45, 1)


@pytest.mark.parametrize("code_page", ["cp1252", "cp437"])
def test_a_pipe_in_a_code_page_takes_any_name(cli, folder, monkeypatch, code_page):
    scene = write_raster(folder / f"{NAME}.tif", simulate().truth, nodata=0)
    with rasterio.open(scene, "r+") as dataset:
        dataset.descriptions = [NAME]
    monkeypatch.setenv("PYTHONIOENCODING", code_page)
    drawn = cli("sample", scene, "--points", 40, "-o", f"{NAME}.csv", encoding=code_page)
    assert drawn.returncode == 0, drawn.stderr
    assert (
        f"Wrote {NAME}.csv".encode(code_page, "backslashreplace").decode(code_page) in drawn.stdout
    )
    described = cli("inspect", scene, "--json", encoding=code_page)
    assert [NAME] in json.loads(described.stdout).values()


def test_only_the_home_folder_is_expanded_in_an_argument(cli, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    write_raster(tmp_path / "plot1.tif", CUBE[:1])
    write_raster(tmp_path / "plot[1].tif", CUBE)
    assert json.loads(cli("inspect", "~/plot[1].tif", "--json").stdout)["bands"] == len(CUBE)
    with pytest.raises(RsdeployError, match="In place of a wildcard, name the folder"):
        rsdeploy.inspect(tmp_path / "*.tif")


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (r"C:\data\a.h5", (r"C:\data\a.h5", None, None)),
        (r"C:\data\a.h5:/group/cube:bands-last", (r"C:\data\a.h5", "/group/cube", "bands-last")),
        (r"\\server\share\a.gpkg:plots", (r"\\server\share\a.gpkg", "plots", None)),
        (r"C:\data\absent.h5", (r"C:\data\absent.h5", None, None)),
    ],
)
def test_a_drive_is_not_taken_for_a_file_with_a_part(text, parts, monkeypatch):
    files = {r"C:\data\a.h5", r"\\server\share\a.gpkg", "C"}
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "splitdrive", ntpath.splitdrive)
        patch.setattr(os.path, "exists", files.__contains__)
        parsed = DatasetPath.parse(text)
    assert parsed == DatasetPath(*parts)


@pytest.mark.parametrize(
    ("system", "command"),
    [
        ("nt", r'C:\maps\a.tif --labels "R&D (1).gpkg" "D:\my plots\\"'),
        ("posix", r"'C:\maps\a.tif' --labels 'R&D (1).gpkg' 'D:\my plots\'"),
    ],
)
def test_a_command_is_quoted_for_the_systems_shell(system, command, monkeypatch):
    monkeypatch.setattr(shell, "os", SimpleNamespace(name=system))
    assert spell_command(r"C:\maps\a.tif", "--labels", "R&D (1).gpkg", "D:\\my plots\\") == command


def test_every_draft_is_closed_before_it_is_moved(default_model, folder, monkeypatch):
    def move(source, target, plain=outputs.move):
        if sys.platform != "win32":  # There, the move itself would fail.
            held = [Path(file.path) for file in psutil.Process().open_files()]
            assert not [path for path in held if path.is_relative_to(source)]
        moved.append(target.suffix)
        plain(source, target)

    moved, made = [], folder / f"{NAME}.tif"
    monkeypatch.setattr(outputs, "move", move)
    bundle = shutil.copytree(default_model.bundle, folder / NAME)
    options = {"cog": True, "min_area": "20px", "report": folder / f"{NAME}.html"}
    rsdeploy.predict(bundle, **default_model.scene, **options, output=made, backend="onnxruntime")
    assert (read_band(made) == simulate().truth).mean() > 0.8
    rsdeploy.polygons(made, output=folder / f"{NAME}.gpkg")
    rsdeploy.sample(made, points=40, output=folder / f"{NAME}.gpkg", overwrite=True)
    cube = default_model.scene["hsi"]
    rsdeploy.adapt(hsi=cube, reference=cube, output=folder / "a.tif", save=folder / "a.npz")
    assert {".tif", ".html", ".gpkg", ".npz"} <= set(moved)
