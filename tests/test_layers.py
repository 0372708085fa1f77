"""What the import contracts in pyproject.toml cannot say."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import grimp

PACKAGES = ("rsdeploy", "rsdeploy_export", "rsdeploy_runtime", "bench")


def layer_of(module):
    return ".".join(module.split(".")[:2])


def test_a_layer_is_entered_only_through_its_init():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    entries = [
        (importer, imported)
        for importer in graph.modules
        for imported in graph.find_modules_directly_imported_by(importer)
        if layer_of(importer) != layer_of(imported)
    ]
    assert len(entries) > 200
    # The front door loads each command by itself, so that those for the device need no PyTorch.
    assert [
        (importer, imported)
        for importer, imported in entries
        if imported != layer_of(imported)
        and importer != "rsdeploy"
        and not importer.startswith("rsdeploy_export")
    ] == []


def test_classifying_arrays_imports_no_rasterio(default_model):
    code = f"""
import sys, numpy, rsdeploy_runtime
classifier = rsdeploy_runtime.Classifier.load({str(default_model.bundle)!r})
arrays = dict(hsi=numpy.ones((24, 9, 9)), lidar=numpy.ones((2, 9, 9)))
classifier.predict(**arrays), classifier.stream().push(**arrays)
print(sorted({{"dask", "rasterio", "torch", "typer", "xarray"}} & sys.modules.keys()))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "[]\n"


def test_a_lazy_data_array_and_its_picture_need_no_rasterio(default_model):
    code = f"""
import sys
sys.modules.update(rasterio=None, rioxarray=None, jinja2=None)
import numpy, rsdeploy_runtime, xarray
hsi = xarray.DataArray(numpy.ones((24, 9, 9)), dims=("band", "y", "x")).chunk()
classifier = rsdeploy_runtime.Classifier.load({str(default_model.bundle)!r})
print(classifier.predict(hsi=hsi, lidar=numpy.ones((2, 9, 9)))._repr_html_())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "9 x 9 pixels" in done.stdout


def test_no_module_imports_a_notebooks_libraries_before_it_is_given_their_objects():
    graph = grimp.build_graph(*PACKAGES[:3], include_external_packages=True, cache_dir=None)
    lines = [
        (Path(importlib.util.find_spec(importer).origin), detail["line_number"])
        for library in {"dask", "geopandas", "pandas", "rioxarray", "xarray"} & graph.modules
        for importer in graph.find_modules_that_directly_import(library)
        for detail in graph.get_import_details(importer=importer, imported=library)
    ]
    assert lines
    assert all(path.read_text("utf-8").splitlines()[n - 1].startswith(" ") for path, n in lines)


def test_a_plain_predict_loads_nothing_that_it_does_not_need(default_model, cli):
    libraries = "charset_normalizer h5py jinja2 laspy onnxruntime pyogrio pyproj rich scipy shapely"
    formats = "hdf5 las matlab netcdf_classic npy products.emit products.landsat products.sentinel2"
    ours = "checking cli.train labels mapping.cluster mapping.merging maps models reports.pages"
    unneeded = {
        *libraries.split(),
        *("torch", "rsdeploy_export", "dask", "geopandas", "pandas", "rioxarray", "xarray"),
        *(f"rsdeploy_runtime.io.formats.{name}" for name in formats.split()),
        *(f"rsdeploy.{name}" for name in ours.split()),
    }
    command = "predict", default_model.bundle, default_model.scene, "-o", "a.tif"
    done = cli(*command, "--report", "a.json", without=unneeded)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("Wrote a.tif")
