"""The files that `change` takes, refuses and writes."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio import warp
from rasterio.transform import Affine

import rsdeploy
from rsdeploy import RsdeployError, RsdeployWarning
from tests.maps.change.dates import (
    COVERS,
    FOREST,
    GRASS,
    WATER,
    changed,
    fields,
    probabilities,
    true_names,
    write_date,
)
from tests.simulated import CRS, TRANSFORM, read_band, write_raster

BEFORE = np.full((90, 120), FOREST)
BEFORE[60:] = GRASS
AFTER = BEFORE.copy()
AFTER[12:42, 30:60], AFTER[69:81, 90:102] = GRASS, WATER
TRUTH = true_names(BEFORE, AFTER)
PIXEL_HECTARES = 4e-4


@pytest.fixture(autouse=True)
def both_dates(in_an_empty_folder):
    write_date("a.tif", probabilities(BEFORE))
    write_date("b.tif", probabilities(AFTER))


def test_the_result_and_the_legend_have_what_occurs():
    result, names = changed(cog=True)
    assert (names == TRUTH).all()
    assert [(t["id"], t["before"], t["after"], t["pixels"]) for t in result["transitions"]] == [
        (2, "forest", "grassland", 900),
        (6, "grassland", "water", 144),
    ]
    assert result["changed_hectares"] == pytest.approx(1044 * PIXEL_HECTARES)
    assert [(c["name"], c["lost_pixels"], c["gained_pixels"]) for c in result["covers"]] == [
        ("forest", 900, 0),
        ("grassland", 144, 900),
        ("water", 0, 144),
    ]
    legend = rsdeploy.inspect("change.tif")["classes"]
    assert [entry["id"] for entry in legend] == [1, 2, 6]
    with rasterio.open("change.tif") as dataset:
        assert dataset.colormap(1)[6] == (0x03, 0x60, 0xA0, 255)  # That of water, in the files.
    assert "grassland to water" in Path("change.tif.aux.xml").read_text()
    assert [path.name for path in Path().glob(".*")] == []


def test_ground_that_a_date_did_not_see_has_no_class():
    before, after, mask = probabilities(BEFORE), probabilities(AFTER), np.zeros(BEFORE.shape, "u1")
    before[:, :20], after[:, :, 50:70], mask[80:] = 0, 0, 1
    write_date("a.tif", before), write_date("b.tif", after)
    result, names = changed(exclude=write_raster("mask.tif", mask))
    is_seen = before.any(axis=0) & after.any(axis=0) & (mask == 0)
    assert (names == np.where(is_seen, TRUTH, "")).all()
    assert result["compared_pixels"] == is_seen.sum()


def test_classes_are_matched_by_name():
    order = [2, 0, 3, 1]
    write_date("b.tif", probabilities(AFTER)[order], [COVERS[n] for n in order], [3, 4, 8, 9])
    assert (changed()[1] == TRUTH).all()
    numbers = read_band("change.tif")
    write_date("a.tif", probabilities(BEFORE)[::-1], COVERS[::-1], [4, 3, 2, 1])
    changed()
    assert (read_band("change.tif") == numbers).all()


def test_classes_of_one_name_are_one_cover():
    names = ("forest", "grassland", "water", "forest")
    write_date("a.tif", probabilities(BEFORE), names)
    write_date("b.tif", probabilities(np.where(AFTER == FOREST, 3, AFTER)), names)
    assert (changed()[1] == TRUTH).all()


def test_bytes_in_strips_without_georeferencing():
    for path, cover in (("a.tif", BEFORE), ("b.tif", AFTER)):
        stored = np.uint8(probabilities(cover) * 250 + 0.5)
        write_raster(path, stored, crs=None, transform=None, photometric="minisblack")
        with rasterio.open(path, "r+") as dataset:
            dataset.descriptions, dataset.scales = COVERS, [1 / 250] * 4
    result, names = changed()
    assert (names == TRUTH).all()
    assert result["changed_hectares"] is result["transitions"][0]["hectares"] is None


def test_an_alpha_band_is_no_class():
    alpha = np.float32(255 * (np.indices(AFTER.shape)[1:] < 110))
    write_raster("b.tif", np.concatenate([probabilities(AFTER), alpha]))
    with rasterio.open("b.tif", "r+") as dataset:
        dataset.descriptions = (*COVERS, "")
        dataset.colorinterp = [*dataset.colorinterp[:4], rasterio.enums.ColorInterp.alpha]
    assert (changed()[1] == np.where(alpha[0], TRUTH, "")).all()


def test_over_255_transitions():
    names = [f"taxon {number}" for number in range(33)]
    before, after = np.indices((33, 33)).repeat(6, axis=1).repeat(6, axis=2)
    after = after * 2 % 33  # Otherwise, neighbours would trade covers as if they had shifted.
    write_date("a.tif", probabilities(before, 33, lead=8), names)
    write_date("b.tif", probabilities(after, 33, lead=8), names)
    result, found = changed()
    assert len(result["transitions"]) == 33 * 32
    assert (found == true_names(before, after, names))[2::6, 2::6].all()


def test_another_extent():
    later = np.pad(AFTER, 7, "edge")[:80, 20:]
    write_date("b.tif", probabilities(later), transform=TRANSFORM * Affine.translation(13, -7))
    with pytest.warns(RsdeployWarning, match="covers only"):
        names = changed()[1]
    expected = np.full_like(TRUTH, "")
    expected[:73, 13:] = TRUTH[:73, 13:]
    assert (names == expected).all()


@pytest.mark.parametrize("coarse", ["a.tif", "b.tif"])
def test_the_map_gets_the_coarser_pixels(coarse):
    cover = (BEFORE if coarse == "a.tif" else AFTER)[::3, ::3]
    write_date(coarse, probabilities(cover), transform=TRANSFORM * Affine.scale(3))
    result, names = changed()
    assert (names == TRUTH[::3, ::3]).all()
    assert result["changed_hectares"] == pytest.approx(1044 * PIXEL_HECTARES)


def test_another_coordinate_system():
    with rasterio.open("b.tif") as dataset:
        place, width, height = warp.calculate_default_transform(
            CRS, "EPSG:32615", dataset.width, dataset.height, *dataset.bounds
        )
        turned = np.zeros((4, height, width), np.float32)
        target = {"dst_transform": place, "dst_crs": "EPSG:32615"}
        warp.reproject(dataset.read(), turned, src_transform=TRANSFORM, src_crs=CRS, **target)
    write_date("b.tif", turned, crs="EPSG:32615", transform=place)
    result, names = changed()
    assert (names == TRUTH).mean() > 0.98
    assert result["changed_pixels"] == pytest.approx(1044, rel=0.05)


def test_tiles_threads_and_memory_do_not_show():
    before = fields((300, 400))
    after = np.where(fields(before.shape, 3, seed=1), before, (before + 1) % 4)
    write_date("a.tif", probabilities(before, lead=3, noise=1))
    moved = TRANSFORM * Affine.translation(0.4, 0.3)
    write_date("b.tif", probabilities(after, lead=3, noise=1, seed=1), transform=moved)
    result, names = changed(threads=1)
    assert 0.1 < result["changed_share"] < 0.4
    assert (changed(tile=100, threads=3)[1] == names).all()


def test_min_area():
    result, names = changed(min_area="0.1ha")
    assert (names == np.where(AFTER == WATER, "unchanged", TRUTH)).all()
    assert [entry["name"] for entry in result["transitions"]] == ["forest to grassland"]
    assert len(rsdeploy.inspect("change.tif")["classes"]) == 2


def test_the_page_draws_three_maps_and_keeps_names_as_text():
    names = ("<b>forest", *COVERS[1:])
    (
        write_date("a.tif", probabilities(BEFORE), names),
        write_date("b.tif", probabilities(AFTER), names),
    )
    changed(report="page.html")
    page = Path("page.html").read_text()
    assert len(set(re.findall(r"data:image/png;base64,([^\"]+)", page))) == 3
    assert "&lt;b&gt;forest to grassland" in page
    assert "<b>forest" not in page
    assert "to urban" not in page


def test_an_unchanged_copy():
    shutil.copy("a.tif", "b.tif")
    result, names = changed(report="page.html")
    assert (names == "unchanged").all()
    assert result["transitions"] == result["covers"] == []
    assert "No change was found" in Path("page.html").read_text()


@pytest.mark.parametrize(
    ("after", "options", "message"),
    [
        ("map-of-b.tif", {}, "map-of-b.tif has one band.* `rsdeploy predict` with .*probabilities"),
        ("scene.tif", {}, "scene.tif seems to be a scene.* `rsdeploy predict`"),
        ("folder", {}, "folder is a folder"),
        ("missing.tif", {}, "missing.tif does not exist"),
        ("other.tif", {}, "a.tif has classes that other.tif lacks, such as `urban`.* one bundle"),
        ("./a.tif", {}, "a.tif is given for both dates"),
        ("far.tif", {}, "far.tif does not overlap a.tif"),
        ("unplaced.tif", {}, "unplaced.tif has 50 rows.* no georeferencing"),
        ("cloud.tif", {}, "no ground that both saw"),
        ("b.tif", {"output": "b.tif"}, "would replace an input"),
        ("b.tif", {"output": "map-of-b.tif", "overwrite": False}, "already exists"),
        ("b.tif", {"output": "change.png"}, "ends in .tif"),
        ("b.tif", {"max_memory": "50MB"}, r"Pass --max-memory \d+MB"),
    ],
)
def test_refusals(after, options, message):
    shares = probabilities(AFTER)
    write_raster("scene.tif", np.float32(shares * 0.4))
    write_date("other.tif", shares, (*COVERS[:3], "snow"))
    write_date("far.tif", shares, transform=TRANSFORM * Affine.translation(500, 0))
    write_date("unplaced.tif", shares[:, :50], crs=None, transform=None)
    write_date("cloud.tif", 0 * shares)
    Path("folder").mkdir()
    shutil.copy("b.tif", "folder")
    files = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    with pytest.raises(RsdeployError, match=message):
        rsdeploy.change("a.tif", after, **{"output": "change.tif", "overwrite": True} | options)
    assert {path: path.read_bytes() for path in Path().iterdir() if path.name != "folder"} == files


def test_the_command_line_needs_only_what_a_device_has(cli):
    command, without = ("change", "a.tif", "b.tif", "-o"), ("torch", "scipy", "shapely")
    done = cli(*command, "one.tif", "--report", "r.json", without=without)
    assert "0.418 ha of 4.320 ha changed (9.67%)" in done.stdout, done.stderr
    assert re.search(r"2 +forest +grassland +0\.360\n", done.stdout)
    assert re.search(r"grassland +0\.058 +0\.360 +\+0\.302\n", done.stdout)
    printed = json.loads(cli(*command, "two.tif", "--json").stdout)
    assert printed["transitions"] == json.loads(Path("r.json").read_text())["transitions"]


def test_what_predict_writes(default_model):
    scene = {name: rasterio.open(path).read() for name, path in default_model.scene.items()}
    cover = {}
    for date in "ab":
        paths = {name: write_raster(f"{name}.tif", bands) for name, bands in scene.items()}
        outputs = {"output": "map.tif", "probabilities": f"{date}.tif", "overwrite": True}
        rsdeploy.predict(default_model.bundle, **paths, **outputs)
        cover[date] = read_band("map.tif")
        for bands in scene.values():
            bands[:, 10:50, 10:50] = bands[:, 50:90, 60:100]
    names = changed()[1]
    differs = cover["a"] != cover["b"]
    expected = [
        f"class {a} to class {b}"
        for a, b in zip(*(c[differs] for c in cover.values()), strict=True)
    ]
    assert differs.sum() > 500
    assert (names[differs] == expected).mean() > 0.75
    assert (names[60:] == "unchanged").all()
