"""One map of many scenes, against the maps of whole scenes and against GDAL's resampling."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

import rsdeploy
from bench.data import bands_of
from rsdeploy import RsdeployError
from rsdeploy.mapping.merging import passes, scene_set
from rsdeploy_runtime.io import stored_tags
from tests.mapping.test_resume import count_tiles, interrupt_at, start, wait_until
from tests.simulated import CRS, TRANSFORM, read_band, simulate, write_raster

SHAPE = 300, 420
# Rows and columns. No line but the first starts on the model's lattice.
LINES = {
    "a": np.s_[:, :150],
    "b": np.s_[:171, 109:301],
    "c": np.s_[133:, 109:301],
    "d": np.s_[:, 259:],
}
COUNTS = [f"{kind}_pixels" for kind in ("classified", "no_data", "cloud", "unseen", "unsure")]
RASTERS = "output", "confidence", "probabilities"


def write_scene(folder, name, sensors, transform=TRANSFORM, **profile):
    """Write a scene into a folder for each sensor, and return those."""
    for sensor, bands in sensors.items():
        (folder / sensor).mkdir(parents=True, exist_ok=True)
        write_raster(folder / sensor / f"{name}.tif", bands, transform=transform, **profile)
    return {sensor: folder / sensor for sensor in sensors}


def files_of(folders, *names):
    return {sensor: [path / f"{name}.tif" for name in names] for sensor, path in folders.items()}


def predict(bundle, folder, **options):
    """Return the report, and the map with its confidence and its probabilities."""
    paths = {name: folder / f"{name}.tif" for name in RASTERS}
    options = {"overwrite": "resume" not in options} | options
    made = SimpleNamespace(report=rsdeploy.predict(bundle, **paths, **options), rasters=[])
    for path in paths.values():
        with rasterio.open(path) as dataset:
            made.rasters.append(dataset.read().squeeze())
            made.crs, made.transform = dataset.crs, dataset.transform
    made.familiarity = stored_tags(paths["probabilities"])["RSDEPLOY_FAMILIARITY"]
    made.map, made.confidence, made.probabilities = made.rasters
    return made


def assert_same(found, expected):
    assert (found.transform, found.familiarity) == (expected.transform, expected.familiarity)
    for ours, theirs in zip(found.rasters, expected.rasters, strict=True):
        assert_array_equal(ours, theirs)
    assert [found.report[key] for key in COUNTS] == [expected.report[key] for key in COUNTS]


@pytest.fixture(scope="module")
def flight(train_case, tmp_path_factory):
    """A noisy scene, its lines, and the map of each of the two."""
    folder, bundle = tmp_path_factory.mktemp("flight"), train_case("1w1a").bundle
    scene = simulate(SHAPE, noise=2)
    for name, (rows, columns) in LINES.items():
        parts = {sensor: bands[:, rows, columns] for sensor, bands in scene.sensors.items()}
        place = TRANSFORM * Affine.translation(columns.start or 0, rows.start or 0)
        lines = write_scene(
            folder / "lines", name, parts, place, compress=("lzw", None)[name > "b"]
        )
    whole = predict(bundle, folder, **scene.write(folder / "whole"))
    merged = predict(bundle, folder, **lines)
    return SimpleNamespace(bundle=bundle, scene=scene, lines=lines, whole=whole, merged=merged)


@pytest.fixture
def small(default_model):
    return default_model.bundle, simulate((150, 140), seed=3).sensors


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_lines_give_the_whole_scenes_map(flight, tmp_path, backend):
    merged, whole = predict(flight.bundle, tmp_path, **flight.lines, backend=backend), flight.whole
    assert (merged.crs, merged.transform, merged.map.shape) == (CRS, TRANSFORM, SHAPE)
    assert (merged.map == whole.map).mean() > 0.998
    # Far from any line's edge, every pixel has the whole scene's coarse pixel and superpixel.
    inner = np.s_[:95, 188:222]
    assert_array_equal(merged.map[inner], whole.map[inner])
    assert_allclose(merged.confidence[inner], whole.confidence[inner], atol=1e-3)
    assert_allclose(merged.probabilities.sum(axis=0), 1, atol=1e-5)
    contributions = merged.report["contributions"]
    sizes = {name: flight.scene.truth[part].size for name, part in LINES.items()}
    assert {name: scene["pixels"] for name, scene in contributions.items()} == sizes
    assert not any(scene["resampled"] for scene in contributions.values())


def test_nothing_but_the_scenes_decides_the_map(flight, tmp_path, monkeypatch):
    listed = files_of(flight.lines, *"cadbc")
    assert_same(predict(flight.bundle, tmp_path, **listed, tile=128, threads=3), flight.merged)
    renamed = {sensor: tmp_path / sensor for sensor in flight.lines}
    for sensor, folder in renamed.items():
        folder.mkdir()
        for old, new in zip("abcd", "zxyw", strict=True):
            shutil.copy(flight.lines[sensor] / f"{old}.tif", folder / f"{new}.tif")
    monkeypatch.setattr(passes, "_MOST_WAITING_BYTES", 0)
    monkeypatch.setattr(passes, "_LEAST_SPLIT_CELLS", 2)
    monkeypatch.setattr(scene_set, "_MOST_KEPT_BYTES", -(10**9))
    assert_same(predict(flight.bundle, tmp_path, **renamed, threads=1), flight.merged)
    rsdeploy.predict(flight.bundle, **renamed, output=tmp_path / "plain.tif")
    assert_array_equal(read_band(tmp_path / "plain.tif"), flight.merged.map)


def test_a_cluster_gives_the_same_map(flight, tmp_path):
    made = predict(flight.bundle, tmp_path, **flight.lines, scheduler="local", threads=2)
    assert_same(made, flight.merged)


def test_an_interrupted_map_is_resumed_with_its_report(flight, tmp_path):
    options = {**flight.lines, "resume": True, "report": tmp_path / "report.html"}
    with pytest.raises(KeyboardInterrupt):
        predict(flight.bundle, tmp_path, **options, progress=interrupt_at(0.7))
    with pytest.raises(RsdeployError, match="another scene"):
        predict(flight.bundle, tmp_path, **options | files_of(flight.lines, *"abc"))
    resumed = predict(flight.bundle, tmp_path, **options | files_of(flight.lines, *"dcba"))
    assert 0 < resumed.report["resumed_pixels"] < resumed.report["pixels"]
    page = options["report"].read_text()
    assert "<td>d</td><td>48,300</td>" in page
    assert 'alt="Scene"' in page
    finished = predict(flight.bundle, tmp_path, **options)
    assert finished.report["resumed_pixels"] == finished.report["pixels"]
    for made in (resumed, finished):
        assert_same(made, flight.merged)
        assert made.report["contributions"] == flight.merged.report["contributions"]


def test_a_killed_map_is_resumed(flight, tmp_path):
    survey, journal = (
        SimpleNamespace(bundle=flight.bundle, paths=flight.lines),
        "map.tif.unfinished",
    )
    options = "--resume", "--probabilities", "shares.tif"
    with start(survey, tmp_path, *options, seconds_a_pixel=1e-4) as process:
        wait_until(process, lambda: count_tiles(tmp_path / journal))
        process.kill()
    assert not (tmp_path / "map.tif").exists()
    with start(survey, tmp_path, *options, "--report", "report.json") as process:
        assert process.wait() == 0, process.stderr.read()
    report = json.loads((tmp_path / "report.json").read_text())
    assert 0 < report["resumed_pixels"] < report["pixels"]
    assert report["contributions"] == flight.merged.report["contributions"]
    assert_array_equal(read_band(tmp_path / "map.tif"), flight.merged.map)
    assert_array_equal(bands_of(tmp_path / "shares.tif"), flight.merged.probabilities)
    assert not [path for path in tmp_path.iterdir() if path.name[0] == "." or path.name == journal]


def test_merged_dates_of_other_extents_are_compared_where_both_lie(flight, tmp_path):
    dates = {"west": "abc", "east": "bcd"}
    for date, lines in dates.items():
        files = {"output": tmp_path / f"{date}-map.tif", "probabilities": tmp_path / f"{date}.tif"}
        rsdeploy.predict(flight.bundle, **files_of(flight.lines, *lines), **files)
    paths = (tmp_path / f"{date}.tif" for date in dates)
    with pytest.warns(rsdeploy.RsdeployWarning, match="covers only"):
        rsdeploy.change(*paths, output=tmp_path / "change.tif", classify_all=True)
    expected = np.broadcast_to(np.arange(301) >= 109, (300, 301))
    assert_array_equal(read_band(tmp_path / "change.tif"), expected)


def test_the_options_of_one_scene_work_on_the_merged_map(flight, tmp_path):
    truth = write_raster(tmp_path / "truth.tif", flight.scene.truth)
    area = np.zeros(SHAPE, np.uint8)
    area[:200, :240] = 1  # It misses the last line.
    options = {"area": write_raster(tmp_path / "area.tif", area), "labels": truth, "cog": True}
    made = predict(flight.bundle, tmp_path, **flight.lines, **options, min_confidence=0.6)
    assert_array_equal(made.map > 0, (area > 0) & (made.confidence >= 0.6))
    assert made.report["unsure_pixels"] == area.sum() - (made.map > 0).sum() > 0
    assert made.report["scores"]["pixels"] == area.sum()
    assert made.report["contributions"]["d"]["share"] == 0
    predict(flight.bundle, tmp_path, **flight.lines, min_area="30px")
    with rasterio.open(tmp_path / "output.tif") as dataset:
        assert_array_equal(rasterio.features.sieve(dataset.read(1), 30), dataset.read(1))
    traced = rsdeploy.polygons(tmp_path / "output.tif", output=tmp_path / "patches.gpkg")
    assert sum(entry["hectares"] for entry in traced["classes"]) == pytest.approx(50.4)
    drawn = rsdeploy.sample(tmp_path / "output.tif", points=40, output=tmp_path / "points.gpkg")
    assert drawn["points"] == 40


def test_scenes_far_apart_keep_their_own_maps_and_leave_the_rest_empty(small, tmp_path):
    bundle, sensors = small
    write_scene(tmp_path, "a", sensors)
    folders = write_scene(tmp_path, "b", sensors, TRANSFORM * Affine.translation(1003, 701))
    alone, merged = (predict(bundle, tmp_path, **s) for s in (files_of(folders, "a"), folders))
    for found, own, nodata in zip(merged.rasters, alone.rasters, (0, 0, np.nan), strict=True):
        expected = np.full((*own.shape[:-2], 851, 1143), nodata, own.dtype)
        expected[..., :150, :140] = expected[..., 701:, 1003:] = own
        assert_array_equal(found, expected)
    with rasterio.open(tmp_path / "output.tif", overview_level=2) as overview:
        assert_array_equal(overview.read(1), merged.map[::8, ::8])
        assert overview.read(1).any()
    assert merged.report["no_data_pixels"] == merged.map.size - 2 * alone.map.size


def test_a_hazy_date_is_outvoted_and_holes_are_filled(small, tmp_path):
    bundle, sensors = small
    hazy = sensors | {
        "hsi": sensors["hsi"][:, ::-1] + np.int16(np.linspace(900, 0, 24))[:, None, None]
    }
    holed = sensors | {"lidar": sensors["lidar"].copy()}
    holed["lidar"][:, 100:, 100:] = np.nan
    write_scene(tmp_path, "hazy", hazy)
    folders = write_scene(tmp_path, "clear", holed)
    options = {"classify_all": True}
    first, clear = (
        predict(bundle, tmp_path, **files_of(folders, n), **options) for n in ("hazy", "clear")
    )
    merged, is_seen = predict(bundle, tmp_path, **folders, **options), clear.map > 0
    assert (first.map == clear.map)[is_seen].mean() < 0.8
    assert (merged.map == clear.map)[is_seen].mean() > 0.99
    assert (merged.map == first.map)[~is_seen].all()
    shares = {name: scene["share"] for name, scene in merged.report["contributions"].items()}
    assert (~is_seen).mean() < shares["hazy"] < shares["clear"] / 3


def test_ground_that_no_date_saw_is_counted_as_for_one_scene(small, tmp_path):
    bundle, sensors = small
    sensors["hsi"][:, 20:50, 30:90] = np.int16(np.arange(24) % 2 * 20_000 + 900)[:, None, None]
    for bands in sensors.values():
        bands[:, 120:, :25] = -9999
    for name in "ab":
        folders = write_scene(tmp_path, name, sensors, nodata=-9999)
    alone, merged = (predict(bundle, tmp_path, **s) for s in (files_of(folders, "a"), folders))
    assert alone.report["unseen_pixels"] >= 1800
    assert [merged.report[key] for key in COUNTS] == [alone.report[key] for key in COUNTS]
    assert_allclose(merged.confidence, alone.confidence, atol=1e-4)
    assert_allclose(merged.probabilities, alone.probabilities, atol=1e-4)


def in_the_next_zone():
    x, y = warp.transform(CRS, "EPSG:32617", [TRANSFORM.c + 250], [TRANSFORM.f - 90])
    return {"crs": "EPSG:32617", "transform": Affine(2, 0, x[0], 0, -2, y[0])}


ROTATED = TRANSFORM * Affine.translation(170.3, 20.6) * Affine.rotation(33) * Affine.scale(1.1)
POINTS = [GroundControlPoint(r, c, *(ROTATED * (c, r))) for r in (0, 150) for c in (0, 140)]


@pytest.mark.parametrize(
    ("profile", "place"),
    [
        ({"transform": ROTATED}, {"crs": CRS, "transform": ROTATED}),
        ({"transform": None, "gcps": POINTS}, {"crs": CRS, "transform": ROTATED}),
        (in_the_next_zone(), in_the_next_zone()),
    ],
)
def test_another_grid_is_classified_first_and_then_resampled(small, tmp_path, profile, place):
    bundle, sensors = small
    write_scene(tmp_path, "large", simulate((160, 140), seed=4).sensors)
    folders = write_scene(tmp_path, "other", sensors, **profile)
    own = predict(bundle, tmp_path, **files_of(folders, "other")).map
    merged = predict(bundle, tmp_path, **folders, tile=128)
    assert (merged.crs, merged.transform) == (CRS, TRANSFORM)
    expected = np.zeros((600, 600), np.uint8)
    source = {f"src_{key}": value for key, value in place.items()}
    warp.reproject(own, expected, **source, dst_crs=CRS, dst_transform=TRANSFORM, tolerance=0)
    rows, columns = merged.map.shape
    assert (expected > 0).sum() == (expected[:rows, :columns] > 0).sum()
    assert (merged.map[:, 140:] == expected[:rows, 140:columns]).mean() > 0.999
    assert merged.map[:160, :140].all()
    assert [scene["resampled"] for scene in merged.report["contributions"].values()] == [
        False,
        True,
    ]
    assert_same(predict(bundle, tmp_path, **folders, tile=512), merged)


def test_rotated_lines_keep_a_lattice_that_they_share_and_else_get_north_up(small, tmp_path):
    bundle, sensors = small
    write_scene(tmp_path, "a", sensors, ROTATED)
    folders = write_scene(tmp_path, "b", sensors, ROTATED * Affine.translation(101, 7))
    made = predict(bundle, tmp_path, **folders)
    assert (made.transform, made.map.shape) == (ROTATED, (157, 241))
    write_scene(tmp_path, "c", sensors, ROTATED * Affine.rotation(5))
    a, b, _, d, e, _ = predict(bundle, tmp_path, **folders).transform[:6]
    assert (a, b, d, e) == (2.2, 0, 0, -2.2)


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        ({"transform": None, "crs": None}, r"b\.tif has no georeferencing"),
        ({"crs": None}, r"b\.tif names no coordinate system"),
        ({"crs": 'LOCAL_CS["quarry",UNIT["metre",1]]'}, r"b\.tif is in a local"),
        ({"transform": TRANSFORM * Affine.translation(2e5, 1e6)}, "too far apart"),
    ],
)
def test_scenes_that_cannot_belong_together_are_refused(small, tmp_path, profile, words):
    bundle, sensors = small
    write_scene(tmp_path, "a", sensors)
    folders = write_scene(tmp_path, "b", sensors, **profile)
    with pytest.raises(RsdeployError, match=words):
        predict(bundle, tmp_path, **folders)
    assert {path.name for path in tmp_path.iterdir()} == {"hsi", "lidar"}


def test_bad_lists_of_scenes_are_refused(flight, tmp_path):
    three = files_of(flight.lines, *"abc")
    truth = write_scene(tmp_path, "a", {"labels": flight.scene.truth})["labels"]
    for options, words in (
        (three | {"lidar": three["lidar"][:2]}, "2 files for 3 scenes"),
        (files_of(flight.lines, "a", "b", "typo"), r"typo\.tif does not exist"),
        (three | {"labels": truth}, "has labels for each scene"),
        (three | {"output": three["hsi"][0], "overwrite": True}, "would replace an input"),
    ):
        with pytest.raises(RsdeployError, match=words):
            rsdeploy.predict(flight.bundle, **{"output": tmp_path / "map.tif"} | options)


def test_a_bad_scene_is_left_out_and_an_earlier_map_is_no_scene(small, tmp_path, cli):
    bundle, sensors = small
    for name in "ab":
        folders = write_scene(tmp_path, name, sensors)
    write_scene(tmp_path, "look", sensors | {"hsi": sensors["hsi"][:3]})
    options = {"output": folders["hsi"] / "map.tif", "report": tmp_path / "report.json"}
    rsdeploy.predict(bundle, **folders, **options)
    done = cli("predict", bundle, folders, options, "--overwrite")
    assert done.returncode == 1
    assert "one map of 2 scenes" in done.stdout
    assert done.stderr.count("Error: ") == done.stderr.count("look was left out") == 1
    assert [*json.loads(options["report"].read_text())["contributions"]] == ["a", "b"]
    with pytest.raises(RsdeployError, match="would replace an input"):
        rsdeploy.predict(bundle, **folders, output=folders["hsi"] / "look.tif", overwrite=True)


def test_repeated_scenes_get_a_map_each_in_a_folder(small, tmp_path):
    bundle, sensors = small
    days = [write_scene(tmp_path / day, "line", sensors) for day in ("may", "june")]
    scenes = {sensor: [day[sensor] for day in days] for sensor in sensors}
    report = rsdeploy.predict(bundle, **scenes, output=tmp_path / "maps")
    assert (report["scenes"], report["contributions"]) == (2, None)
    assert len([*(tmp_path / "maps").glob("*line*.tif")]) == 2
