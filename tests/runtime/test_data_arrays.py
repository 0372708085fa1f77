"""`Classifier` on xarray's arrays, with and without Dask."""

import pickle
import shutil
import sys

import dask
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from dask.callbacks import Callback
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

from rsdeploy_runtime import Classifier, RsdeployError, RsdeployWarning
from rsdeploy_runtime.pipeline import dask_maps
from tests.simulated import CRS, TRANSFORM, simulate


def labelled(bands):
    y, x = (np.arange(size) + 0.5 for size in bands.shape[1:])
    coordinates = {"y": TRANSFORM.f + TRANSFORM.e * y, "x": TRANSFORM.c + TRANSFORM.a * x}
    array = xr.DataArray(bands, coordinates, ("band", "y", "x"))
    return array.rio.write_crs(CRS).rio.write_transform(TRANSFORM)


@pytest.fixture(scope="module")
def sensors():
    """Too large to be judged whole. Its last columns are fewer than a margin."""
    return simulate((301, 523), seed=4, noise=3).sensors


@pytest.fixture
def classifier(default_model):
    return Classifier.load(default_model.bundle)


def assert_same(result, expected):
    labels, confidence = dask.compute(result.labels, result.confidence)
    assert labels.dtype == expected.labels.dtype
    assert_array_equal(labels, expected.labels)
    assert_array_equal(confidence, expected.confidence)


@pytest.mark.parametrize(
    ("case", "backend", "chunks"),
    [
        ("1w1a", "native", {"band": 5, "y": 77, "x": 101}),
        ("1w1a", "native", {"y": 300, "x": (3, 500, 20)}),
        ("1w1a", "native", -1),
        ("1w1a", "onnxruntime", {"y": 99, "x": 99}),
        ("mgen-1w1a", "native", {"y": 99, "x": 99}),
        ("thsgr-1w1a", "native", {"y": 99, "x": 99}),
    ],
)
def test_chunks_are_invisible(train_case, sensors, case, backend, chunks):
    classifier = Classifier.load(train_case(case).bundle, backend=backend)
    lazy = {name: labelled(bands).chunk(chunks) for name, bands in sensors.items()}
    result = classifier.predict(**lazy, min_confidence=0.5)
    assert dask.is_dask_collection(result.labels)
    assert_same(result, classifier.predict(**sensors, min_confidence=0.5))


def test_fill_and_units_are_judged_once_for_all_chunks(cloudy, sensors):
    classifier = Classifier.load(cloudy.bundle)
    cube = sensors["hsi"] / np.float32(10_000)
    cube[:, :280, :270] = cube[:, 290:295, 400:410] = 255  # A collar, and a roof that is none.
    heights = np.ma.masked_greater(cloudy.scene((301, 523), 4).sensors["lidar"], 9)
    expected = classifier.predict(hsi=cube, lidar=heights, classify_all=True)
    with pytest.warns(RsdeployWarning) as caught:
        result = classifier.predict(hsi=labelled(cube).chunk(64), lidar=heights, classify_all=True)
    assert ["collar" in str(warning.message) for warning in caught] == [True, False]
    assert "was converted" in str(caught[1].message)
    assert_same(result, expected)
    alone = classifier.predict(hsi=labelled(cube).chunk(64), classify_all=True).labels.values
    assert not alone[:280, :270].any()
    assert alone[290:295, 400:410].all()
    dask_maps._reopened.cache_clear()
    assert_same(pickle.loads(pickle.dumps(result)), expected)


def test_groups_of_tasks_leave_no_seam_and_bound_the_memory(classifier, sensors, monkeypatch):
    monkeypatch.setattr(dask_maps, "_GROUP_BYTES", 0)
    monkeypatch.setattr(dask_maps, "_LEAST_GROUP", 2)
    sensors = {name: np.tile(bands, (1, 4, 3))[:, :1100] for name, bands in sensors.items()}
    hsi = labelled(sensors["hsi"]).chunk({"y": 100, "x": 100}).astype(np.int32)
    result, held = classifier.predict(hsi=hsi, lidar=sensors["lidar"]), []

    def note(key, value, graph, state, worker):
        own = (v for v in state["cache"].values() if getattr(v, "dtype", None) == np.int32)
        held.append(sum(values.nbytes for values in own))

    with Callback(posttask=note), dask.config.set(scheduler="synchronous"):
        assert_same(result, classifier.predict(**sensors))
    assert 0 < max(held) < hsi.nbytes / 3


@pytest.mark.skipif(sys.platform == "win32", reason="Dask's scheduler never starts on Wine's clock")
def test_a_cluster_that_holds_the_scene(classifier, sensors):
    sensors = {name: bands[:, :60] for name, bands in sensors.items()}
    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None):
        hsi = labelled(sensors["hsi"]).chunk(x=200).persist()
        result = classifier.predict(hsi=hsi, lidar=sensors["lidar"])
        assert_same(result, classifier.predict(**sensors))


def test_a_huge_scene_is_only_sampled_until_a_part_is_asked_for(classifier, sensors, monkeypatch):
    monkeypatch.setattr(dask_maps, "_MOST_GROUP", 3)
    computed = []

    def repeated(bands):
        def chunk(block_id=None):
            computed.append(block_id)
            return bands[:, :256, :256]

        chunks = (len(bands),), (256,) * 30, (256,) * 30
        return labelled(dask.array.map_blocks(chunk, chunks=chunks, meta=bands[:0, :0, :0]))

    result = classifier.predict(**{name: repeated(bands) for name, bands in sensors.items()})
    assert len(computed) < 2 * 30 * 30 / 10
    assert "The middle of a lazy map of 7,680 x 7,680" in result._repr_html_()
    assert len(computed) < 2 * 30 * 30 / 3


def test_a_pickled_classifier_needs_the_same_bundle(train_case, tmp_path):
    shutil.copytree(train_case("1w1a").bundle, tmp_path / "bundle")
    classifier = Classifier.load(tmp_path / "bundle")
    sent = pickle.dumps(classifier)
    assert pickle.loads(sent).classes == classifier.classes
    dask_maps._reopened.cache_clear()
    shutil.copytree(train_case("mgen-1w1a").bundle, tmp_path / "bundle", dirs_exist_ok=True)
    with pytest.raises(RsdeployError, match="another bundle"):
        pickle.loads(sent)


@pytest.mark.parametrize("chunks", [None, 50])
def test_a_turned_scene_gets_the_same_map_on_its_own_coordinates(classifier, sensors, chunks):
    sensors = {name: bands[:, :71, :90] for name, bands in sensors.items()}
    hsi = labelled(sensors["hsi"]).sortby("y").transpose("x", "band", "y").expand_dims(time=[7])
    hsi = hsi.assign_coords(fwhm=("band", np.ones(24)))
    result = classifier.predict(
        hsi=hsi.chunk(chunks) if chunks else hsi, lidar=labelled(sensors["lidar"])
    )
    assert result.labels.dims == ("y", "x")
    assert {*result.labels.coords} == {"x", "y", "time", "spatial_ref"}
    assert_array_equal(result.labels.y, hsi.y)
    assert_array_equal(result.labels.sortby("y", False), classifier.predict(**sensors).labels)
    assert result.confidence.rio.crs == CRS
    with pytest.raises(RsdeployError, match="lidar array has no coordinates"):
        classifier.predict(hsi=hsi, lidar=sensors["lidar"])
    shifted = labelled(sensors["lidar"]).assign_coords(x=hsi.x + 2)
    with pytest.raises(RsdeployError, match="lidar array has other coordinates"):
        classifier.predict(hsi=hsi, lidar=shifted)


@pytest.mark.filterwarnings("ignore:Transform that is non-rectilinear")
@pytest.mark.parametrize("transform", [TRANSFORM, Affine(2, 1, 500_000, 1, -2, 3_360_000)])
def test_a_slices_map_is_saved_in_its_place(classifier, tmp_path, transform):
    files = simulate((40, 50)).write(tmp_path, transform=transform)
    whole = {name: rioxarray.open_rasterio(file) for name, file in files.items()}
    result = classifier.predict(**{name: array[:, 3::2, 5::2] for name, array in whole.items()})
    result.labels.rio.to_raster(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as saved:
        assert (saved.crs, saved.nodata, saved.tags()["CLASS_5"]) == (CRS, 0, classifier.classes[5])
        assert_allclose(saved.xy(10, 20), rasterio.transform.xy(transform, 23, 45), rtol=1e-14)
    assert whole["hsi"].rio.transform() == transform  # The caller's array is as it was.
