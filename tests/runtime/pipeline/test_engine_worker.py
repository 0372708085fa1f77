"""The engine, against the same kernels run on whole arrays, and against itself."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import rsdeploy
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.backends import NativeProjector
from rsdeploy_runtime.core import Buffer, Element, Scene, Window, kernel_variants, mirror_outside
from rsdeploy_runtime.model import (
    FAMILIARITY,
    VALID,
    Bundle,
    StageGraph,
    kernel_calls,
    mask_name,
    stage_plan,
)
from rsdeploy_runtime.pipeline import BundlePipeline, classifying_worker, engine_worker
from tests.runtime.io import forms
from tests.simulated import read_band, simulate, write_raster


def with_empty_stretches(sensors):
    """Rows without data are passed over, which must not show beside them."""
    first = next(iter(sensors))
    cube = sensors[first].astype(np.float32)
    cube[:, :70] = cube[:, 90:200] = cube[:, 203:, 40:] = np.nan
    return sensors | {first: cube}


def on_whole_arrays(backend, scene):
    """Return the probabilities from running each stage's steps once, with no ring of rows."""
    manifest, whole = backend.bundle.manifest, scene.grid.window
    graph, shape = StageGraph(manifest.stages), (384, 192)
    window, tensors = Window.at(0, 0, shape).grown(graph.margin), {}
    for sensor, stage in graph.projections.items():
        flat = np.empty((stage.channels + 1, whole.area), np.float32)
        samples = scene.sources[sensor].read(whole, Buffer())
        NativeProjector(backend.plan, sensor, backend.kernels)(samples, flat)
        planes = np.zeros((len(flat), *window.shape), np.float32)
        whole.within(planes, window)[...] = flat.reshape(-1, *whole.shape)
        mirror_outside(planes, window, whole, graph.margin)
        tensors[stage.name] = planes[:-1], graph.margin, (Element.FLOATS, stage.channels, 1)
        tensors[mask_name(sensor)] = planes[-1:], graph.margin, (Element.FLOATS, 1, 1)
    masks = [tensors[mask_name(sensor)][0] for sensor in graph.projections]
    tensors[VALID] = np.min(masks, axis=0), graph.margin, (Element.FLOATS, 1, 1)
    for stage in graph.stages:
        form, dtype = graph.output_form(stage, shape)
        element = Element.SUPERPIXELS if dtype == "uint8" else Element(int(stage.signs))
        out = (
            np.empty((-(-form[0] // 8), *form[1:]), "u1") if stage.signs else np.empty(form, dtype)
        )
        inputs = [
            graph.cropped(n, *tensors[n][:2], graph.input_margin(stage)) for n in stage.inputs
        ]
        calls, described = (
            kernel_calls(stage, backend.bundle.files),
            [tensors[n][2] for n in stage.inputs],
        )
        stage_plan(stage, calls, described).run(backend.kernels, inputs, out)
        tensors[stage.name] = (
            out,
            graph.margins[stage.name],
            (element, stage.channels, stage.stride),
        )
    shares = np.empty_like(out)
    backend.kernels.softmax(out, tensors[FAMILIARITY][0], manifest.temperature, shares)
    return whole.within(shares, whole)


@pytest.mark.parametrize("name", ["1w1a", "mgen-1w1a", "thsgr-1w1a", "1w32a-three-sensors"])
def test_rows_give_what_whole_arrays_give(train_case, name):
    case, tiles = train_case(name), []
    sensors = with_empty_stretches(simulate((230, 150), case.sensors, noise=3).sensors)
    for other in case.sensors[1:]:  # So that some rows have no sensor at all.
        sensors[other][:, :70] = sensors[other][:, 110:200] = np.nan
    pipeline = BundlePipeline(Bundle.open(case.bundle), "native", classifying_worker)
    scene = pipeline.match(Scene.from_arrays(sensors))
    pipeline.run(scene, pipeline.plan(scene, None, tile=4096, probabilities=True), tiles.append)
    rows = tiles[0].probabilities
    assert_array_equal(rows, on_whole_arrays(pipeline.backend, scene))
    plan = pipeline.plan(scene, None, tile=4096, probabilities=True, classify_all=True)
    pipeline.run(scene, plan, tiles.append)
    has_data = np.isfinite(sensors[case.sensors[-1]][0])
    has_data &= pipeline.manifest.can_do_with(case.sensors[1:]) | np.isfinite(sensors["hsi"][0])
    assert_allclose(tiles[1].probabilities.sum(axis=0), has_data, atol=1e-5)


def test_every_edge_preset_runs_in_the_engine(any_model):
    backend = BundlePipeline(Bundle.open(any_model.bundle), "native", classifying_worker).backend
    assert backend.in_engine == (backend.bundle.manifest.model["preset"] == "edge")
    note = backend.describe()["backend_note"]
    assert note is None if backend.in_engine else "ONNX Runtime, as its stage `sar.hog`" in note


@pytest.mark.parametrize("name", ["1w1a", "mgen-1w1a", "thsgr-1w1a", "1w32a-three-sensors"])
def test_every_variant_gives_the_same_bits(train_case, name, monkeypatch):
    case, found = train_case(name), []
    sensors = simulate((70, 90), case.sensors, noise=3).sensors
    for variant in (variant for variant, runs in kernel_variants().items() if runs):
        monkeypatch.setenv("RSDEPLOY_KERNELS", variant)
        found.append(Classifier.load(case.bundle).predict(**sensors))
        assert_array_equal(found[-1].labels, found[0].labels)
        assert_array_equal(found[-1].confidence, found[0].confidence)


@pytest.mark.parametrize("form", ["bsq", "bil", "bip", "tiles", "strips"])
@pytest.mark.parametrize("read_bytes", [1, 100_000])
def test_rows_that_the_engine_reads_itself_give_the_arrays_map(
    default_model, tmp_path, monkeypatch, form, read_bytes
):
    monkeypatch.setattr(engine_worker, "_CACHED_BYTES", read_bytes)
    sensors = simulate((150, 300), noise=3).sensors
    cube, path = sensors["hsi"], tmp_path / "a.tif"
    if form in ("tiles", "strips"):
        write_raster(
            path,
            cube,
            tiled=form == "tiles",
            blockxsize=48,
            blockysize=32,
            crs=None,
            transform=None,
        )
    else:
        path = forms.envi(tmp_path / "a.dat", cube, (), form, map_info=None)
    lidar = write_raster(tmp_path / "b.tif", sensors["lidar"], crs=None, transform=None)
    made = tmp_path / "map.tif"
    rsdeploy.predict(default_model.bundle, hsi=path, lidar=lidar, output=made, tile=1)
    assert_array_equal(
        read_band(made), Classifier.load(default_model.bundle).predict(**sensors).labels
    )


@pytest.mark.parametrize("keeps_samples", [True, False])
@pytest.mark.parametrize(
    ("dtype", "compress"),
    # GDAL gives band after band, and our LZW reader pixel after pixel. No kernel takes int32.
    [("i2", "deflate"), ("i2", "lzw"), ("f4", "deflate"), ("i4", "deflate"), ("i4", "lzw")],
)
def test_shared_blocks_give_the_arrays_map_however_they_are_kept(
    default_model, tmp_path, monkeypatch, keeps_samples, dtype, compress
):
    monkeypatch.setattr(engine_worker, "kept_pixel_bytes", lambda _: 1 if keeps_samples else 999)
    monkeypatch.setattr("rsdeploy_runtime.pipeline.memory_plan.read_shape", lambda *_: (48, 80))
    sensors, is_hidden = simulate((150, 300), noise=3).sensors, np.zeros((150, 300), bool)
    cube, is_hidden[40:100, 70:170] = sensors["hsi"].astype(dtype), True
    cube[:, 120:, 125:135] = -9999
    layout = {"tiled": True, "blockxsize": 80, "blockysize": 48, "compress": compress}
    hsi = write_raster(tmp_path / "a.tif", cube, nodata=-9999, **layout)
    with rasterio.open(hsi, "r+") as dataset:
        dataset.write_mask(~is_hidden)
    lidar, made = write_raster(tmp_path / "b.tif", sensors["lidar"]), tmp_path / "map.tif"
    rsdeploy.predict(default_model.bundle, hsi=hsi, lidar=lidar, output=made, tile=1)
    sensors["hsi"] = np.ma.array(sensors["hsi"], mask=is_hidden | (cube == -9999))
    expected = Classifier.load(default_model.bundle).predict(**sensors).labels
    assert_array_equal(read_band(made), expected)
