"""A real Sentinel-2 scene, saved as the next file of a user might be: its map, or a refusal."""

import json
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from rasterio.transform import Affine

import rsdeploy
from bench.data import bands_of, labels_of
from rsdeploy_runtime import Classifier, RsdeployWarning
from rsdeploy_runtime.core import InputError
from tests.library.conftest import envi  # noqa: F401 (a fixture)
from tests.library.envi_files import write_envi
from tests.simulated import TRANSFORM, read_band, write_raster

NAMES = [f"B{number}" for number in (*range(1, 9), "8A", *range(9, 13))]
ROWS, COLUMNS = np.indices((101, 100))
WEDGE = ROWS + COLUMNS < 45
CLOUD = (abs(ROWS - 60) < 20) & (abs(COLUMNS - 60) < 25)


def name_bands(path, names):
    with rasterio.open(path, "r+") as dataset:
        for band, name in enumerate(names, start=1):
            dataset.set_band_description(band, name)


def counts_of(path):
    values = bands_of(path)
    return np.rint(values * (10_000 if values.max() < 10 else 1)).astype(np.uint16)


@pytest.fixture(scope="module")
def clean(real_data, made_once):
    counts = counts_of(real_data / "slovenia/2015-07-11.tif")
    labels = bands_of(labels_of("slovenia/blocks", "train"))

    def options(folder):
        folder.mkdir()
        files = {"hsi": counts, "labels": labels}
        files = {name: write_raster(folder / f"{name}.tif", own) for name, own in files.items()}
        name_bands(files["hsi"], NAMES)
        return files | {"epochs": 10}

    bundle = made_once("counts", options) / "bundle"
    made = Classifier.load(bundle).predict(hsi=counts).labels
    return SimpleNamespace(bundle=bundle, counts=counts, labels=labels, map=made)


@pytest.fixture
def predict(clean, tmp_path):
    """Gives the map, the report and the warnings for these bands."""

    def run(bands, profile=None, names=(), **options):
        path = write_raster(tmp_path / "scene.tif", bands, **(profile or {}))
        name_bands(path, names)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RsdeployWarning)
            options = {"output": tmp_path / "map.tif", "overwrite": True, **options}
            report = rsdeploy.predict(clean.bundle, hsi=path, **options)
        said = [str(each.message) for each in caught if each.category is RsdeployWarning]
        return read_band(tmp_path / "map.tif"), report, said

    return run


def clouded(counts):
    texture = np.random.default_rng(0).normal(7000, 300, CLOUD.shape)
    return np.where(CLOUD, texture, counts).astype(np.uint16)


@pytest.mark.parametrize("profile", [{}, {"compress": "deflate"}])
def test_an_undeclared_offset_is_taken_off_and_told_once(clean, predict, profile):
    made, _, (said,) = predict(clean.counts + 1000, profile)
    assert_array_equal(made, clean.map)
    assert "scene.tif holds counts with Sentinel-2's offset of 1,000" in said


def test_an_offset_is_found_beside_fill_and_cloud(clean, predict):
    made, report, _ = predict(np.where(WEDGE, 0, clouded(clean.counts) + 1000).astype(np.uint16))
    assert_array_equal(made == 0, WEDGE | CLOUD)
    assert (made == clean.map)[made > 0].mean() > 0.93
    assert (report["no_data_pixels"], report["unseen_pixels"]) == (WEDGE.sum(), CLOUD.sum())


def test_a_tile_with_data_only_in_a_corner_is_judged(clean, predict):
    bands = np.zeros((len(clean.counts), 1024, 1024), np.uint16)
    bands[:, -101:, -100:] = clean.counts + 1000
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "lzw", "nodata": 0}
    assert (predict(bands, layout)[0][-101:, -100:] == clean.map).mean() > 0.95


def test_a_scene_that_is_unlike_all_gets_no_class_and_no_bad_advice(clean, predict):
    made, _, (said,) = predict(4 * clean.counts)
    assert not made.any()
    assert "other bands or units" in said


def test_a_paletted_quality_file_beside_a_stack_flags_its_clouds(clean, tmp_path):
    files = [write_raster(tmp_path / "stack.tif", clean.counts), tmp_path / "T33_SCL_20m.tif"]
    name_bands(files[0], NAMES)
    with rasterio.open(write_raster(files[1], np.where(CLOUD, 9, 4).astype(np.uint8)), "r+") as scl:
        scl.write_colormap(1, {3: (100, 50, 0), 4: (0, 160, 0), 6: (0, 0, 255), 9: (255,) * 3})
    report = rsdeploy.predict(clean.bundle, hsi=files, output=tmp_path / "map.tif")
    assert (report["cloud_pixels"], report["no_data_pixels"]) == (CLOUD.sum(), 0)


def test_an_unknown_unit_is_refused_until_it_is_stated(clean, predict, tmp_path):
    radiance = (clean.counts / 32 + 3).astype(np.float32)
    with pytest.raises(InputError, match=r"scene\.tif has values.*`scale` and `offset`"):
        predict(radiance)
    assert [path.name for path in tmp_path.iterdir()] == ["scene.tif"]
    made, _, said = predict(radiance, scale=32, offset={"hsi": -96})
    assert (made == clean.map).all()
    assert not said


def test_arrays_are_judged_as_files_are(clean):
    classifier = Classifier.load(clean.bundle)
    with pytest.warns(RsdeployWarning, match="hsi array holds reflectance, and was converted"):
        assert (classifier.predict(hsi=clean.counts / 1e4).labels == clean.map).mean() > 0.999
    assert_array_equal(classifier.predict(hsi=clean.counts / 32, scale=32).labels, clean.map)
    assert_array_equal(classifier.predict(hsi=clean.counts * ~WEDGE).labels == 0, WEDGE)
    with pytest.raises(InputError, match="Pass `scale=10000`"):
        classifier.stream().push(hsi=clean.counts / 1e4)
    with pytest.raises(InputError, match="names `sar`, which is no sensor"):
        classifier.predict(hsi=clean.counts, scale={"sar": 2})


def test_a_scene_in_another_unit_fails_alone_in_a_folder(clean, cli, tmp_path):
    (tmp_path / "scenes").mkdir()
    for name, bands in {"a": clean.counts, "b": clean.counts / np.float32(37)}.items():
        write_raster(tmp_path / "scenes" / f"{name}.tif", bands)
    done = cli("predict", clean.bundle, "--hsi", "scenes", "-o", "maps")
    assert (done.returncode, done.stderr.count("--scale and --offset")) == (1, 1)
    assert [path.name for path in (tmp_path / "maps").glob("*.tif")] == ["a.tif"]
    done = cli("predict", clean.bundle, "--hsi", "scenes/b.tif", "--scale", "hsi=37", "-o", "b.tif")
    assert (read_band(tmp_path / "b.tif") == clean.map).mean() > 0.999


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_thick_cloud_gets_no_class_unless_all_is_asked_for(clean, predict, backend, tmp_path):
    files = {name: tmp_path / f"{name}.tif" for name in ("confidence", "probabilities")}
    made, report, _ = predict(clouded(clean.counts), backend=backend, **files)
    assert_array_equal(made == 0, CLOUD)
    assert (report["unseen_pixels"], report["classified_pixels"]) == (CLOUD.sum(), (~CLOUD).sum())
    assert_array_equal(np.isnan(read_band(files["probabilities"])), CLOUD)
    assert_array_equal(read_band(files["confidence"]) > 0, ~CLOUD)
    every, report, _ = predict(clouded(clean.counts), backend=backend, classify_all=True)
    assert every.all()
    assert_array_equal(every[~CLOUD], made[~CLOUD])
    assert report["unseen_pixels"] == 0


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
@pytest.mark.parametrize("classify_all", [False, True])
def test_a_stream_leaves_out_the_same_cloud(clean, backend, classify_all):
    stream = Classifier.load(clean.bundle, backend=backend).stream(classify_all=classify_all)
    rows = [stream.push(hsi=clouded(clean.counts)).labels, stream.finish().labels]
    assert_array_equal(np.vstack(rows) == 0, CLOUD & (not classify_all))


def test_flagged_cloud_and_fill_are_counted_whatever_the_tiles(clean, predict, tmp_path):
    layer = np.where(CLOUD, 9, 4).astype(np.uint16)
    bands = np.vstack([clean.counts * ~WEDGE, layer[None]])
    names = [*NAMES, "SCL"]
    page = tmp_path / "report.html"
    for options in ({"tile": 16, "threads": 2}, {"scheduler": "local"}, {"report": page}):
        made, report, _ = predict(bands, names=names, **options)
        assert_array_equal(made == 0, WEDGE | CLOUD)
        assert (report["no_data_pixels"], report["cloud_pixels"]) == (WEDGE.sum(), CLOUD.sum())
    assert f"{CLOUD.sum():,} pixels have no class: flagged as cloud" in page.read_text()
    assert_array_equal(predict(bands, names=names, classify_all=True)[0] == 0, WEDGE)


def test_finer_pixels_are_averaged_and_coarser_ones_refused(clean, predict, tmp_path):
    fine = clean.counts.repeat(4, axis=1).repeat(4, axis=2)
    made, _, (said,) = predict(fine, {"transform": TRANSFORM * Affine.scale(0.25)})
    assert_array_equal(made, clean.map)
    assert "pixel size of 0.5 m" in said
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert dataset.transform == TRANSFORM
    coarse = clean.counts[:, ::3, ::3], {"transform": TRANSFORM * Affine.scale(3)}
    with pytest.raises(InputError, match=r"pixel size of 6 m, but .* is for 2 m"):
        predict(*coarse)
    assert predict(*coarse, resample=True)[0].shape == (102, 102)
    nearly = predict(clean.counts, {"transform": TRANSFORM * Affine.scale(1.3)})
    assert (nearly[0] == clean.map).all()


def test_training_gives_its_scenes_one_unit_and_size_without_their_fill(clean, tmp_path):
    fine = clean.counts.repeat(2, axis=1).repeat(2, axis=2)
    scenes = {
        "a": (clean.counts + np.uint16(1000)) * ~WEDGE,
        "b": clean.counts,
        "c": clean.counts / np.float32(1e4),
        "d": clean.counts * np.float32(37),
        "e": fine,
    }
    (tmp_path / "scenes").mkdir()
    for name, bands in scenes.items():
        transform = TRANSFORM * Affine.scale(100 / bands.shape[2])
        write_raster(tmp_path / "scenes" / f"{name}.tif", bands, transform=transform)
    labels = write_raster(tmp_path / "labels.tif", clean.labels)
    run = tmp_path / "run"
    result = rsdeploy.train(hsi=tmp_path / "scenes", labels=labels, epochs=1, output=run)
    assert (result["scenes"], [*result["failed"]]) == (4, ["d"])
    sensor = json.loads((run / "settings.json").read_text())["sensors"]["hsi"]
    assert sensor["mean"] == pytest.approx(clean.counts.mean(axis=(1, 2)), rel=0.1)
    assert sensor["pixel_size"] == 2


def test_the_c_tool_refuses_bands_in_another_order(clean, envi, tmp_path):  # noqa: F811
    words = clean.bundle, "--hsi", "a.hdr", "-o", "map.img"
    padded = [f"S2_B{name[1:].zfill(2)}" for name in NAMES]
    write_envi(tmp_path / "a.hdr", clean.counts[::-1].copy(), band_names=padded[::-1])
    assert b"Band 1 of a.hdr is named b12, but" in envi(*words, check=False).stderr
    write_envi(tmp_path / "a.hdr", clean.counts, reflectance_scale_factor=10_000)
    assert b"--scale and --offset" in envi(*words, check=False).stderr
    write_envi(tmp_path / "a.hdr", clean.counts, band_names=padded)
    envi(*words)
    assert_array_equal(read_band(tmp_path / "map.img"), clean.map)


def test_map_tells_each_thing_once_by_the_users_names(clean, cli, tmp_path):
    (tmp_path / "scenes").mkdir()
    fine = {"transform": TRANSFORM * Affine.scale(0.5)}
    write_raster(tmp_path / "scenes/a.tif", clean.counts * ~WEDGE)
    write_raster(tmp_path / "scenes/b.tif", clean.counts.repeat(2, 1).repeat(2, 2), **fine)
    write_raster(tmp_path / "labels.tif", clean.labels * ~WEDGE)
    done = cli("map", "--hsi", "scenes", "--labels", "labels.tif", "--epochs", 1, "-o", "result")
    assert [line for line in done.stderr.splitlines() if line.startswith("Warning")] == [
        "Warning: scenes/a.tif is filled with 0 in places, which is taken as no data.",
        "Warning: scenes/b.tif has a pixel size of 1 m, but the model is for 2 m. It was averaged "
        "to 2 m.",
    ]


def test_a_white_roof_keeps_a_class_where_a_white_collar_has_none(clean, tmp_path):
    picture = (clean.counts[[3, 2, 1]] / 12).clip(1, 254).astype(np.uint8)
    files = {"hsi": picture, "labels": clean.labels}
    files = {name: write_raster(tmp_path / f"{name}.tif", own) for name, own in files.items()}
    rsdeploy.map(**files, epochs=1, output=tmp_path / "result")
    picture[:, WEDGE], picture[:, 70:80, 70:80] = 255, 255
    made = Classifier.load(tmp_path / "result" / "bundle").predict(hsi=picture).labels
    assert_array_equal(made == 0, WEDGE)
