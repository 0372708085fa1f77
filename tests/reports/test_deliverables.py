"""What a client gets: the map's file, and the report."""

import os
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_array_equal
from playwright.sync_api import sync_playwright
from rasterio.transform import Affine
from rio_cogeo.cogeo import cog_validate

import rsdeploy
from rsdeploy.maps import MapPreview
from rsdeploy.reports.map_figures import map_figure
from rsdeploy_runtime.core import Grid, LandClass
from rsdeploy_runtime.io import create_raster
from rsdeploy_runtime.model import Bundle
from tests.simulated import read_band, simulate, write_raster

HOSTILE = "<script>console.error('ran')</script> & \"é\""
PHONE = {"width": 360, "height": 740}


@pytest.fixture
def bundle(default_model, tmp_path):
    renamed = Bundle.open(shutil.copytree(default_model.bundle, tmp_path / "bundle"))
    renamed.manifest.classes[1] = replace(renamed.manifest.classes[1], name=HOSTILE)
    renamed.saved()
    return renamed.path


@pytest.mark.parametrize("cog", [False, True])
def test_gdal_shows_overviews_colours_and_names(survey, bundle, cog, tmp_path):
    path, sure = tmp_path / "map.tif", tmp_path / "sure.tif"
    rsdeploy.predict(bundle, **survey.paths, output=path, confidence=sure, cog=cog)
    assert_array_equal(read_band(path), survey.map)
    with rasterio.open(path, overview_level=1) as small:
        assert small.shape == (543, 413)
        assert np.unique(small.read()).tolist() == [1, 2, 5, 9]
    rasterio.shutil.copy(path, tmp_path / "seen.vrt", driver="VRT")
    seen = ElementTree.parse(tmp_path / "seen.vrt")
    assert [name.text for name in seen.iter("Category")][1:3] == ["class 1", HOSTILE]
    assert seen.find(".//ColorTable") is not None
    columns = [each.text for each in seen.findall(".//GDALRasterAttributeTable/FieldDefn/Name")]
    row = dict(zip(columns, (cell.text for cell in seen.find(".//Row[2]")), strict=True))
    assert (row["Value"], row["Class_name"]) == ("2", HOSTILE)
    assert float(row["Count"]) == (survey.map == 2).sum()
    assert rsdeploy.inspect(path)["classes"][1]["name"] == HOSTILE
    assert [cog_validate(each, strict=True, quiet=True)[0] for each in (path, sure)] == [cog, cog]


def test_what_could_pass_4_gb_is_a_bigtiff(tmp_path):
    for side, magic in ((1000, b"II*\0"), (66_000, b"II+\0")):
        with create_raster(tmp_path / "a.tif", Grid((side, side)), (2048, 2048), dtype="uint8"):
            pass
        assert (tmp_path / "a.tif").read_bytes()[:4] == magic


@pytest.mark.filterwarnings("ignore::rsdeploy_runtime.RsdeployWarning")
def test_a_report_has_the_warnings_of_its_own_run(default_model, tmp_path):
    bands = simulate((96, 112)).sensors
    for divisor, is_warned in ((10_000, True), (1, False)):
        scene = {"hsi": np.float32(bands["hsi"] / divisor), "lidar": bands["lidar"]}
        paths = {name: write_raster(tmp_path / f"{name}.tif", cube) for name, cube in scene.items()}
        outputs = {"output": tmp_path / "map.tif", "report": tmp_path / "r.html"}
        rsdeploy.predict(default_model.bundle, **paths, **outputs, overwrite=True)
        assert (
            "was converted to reflectance x 10,000" in outputs["report"].read_text()
        ) == is_warned


def test_every_report_opens_in_chromium_with_names_as_text(default_model, bundle, tmp_path):
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "chromium is not installed"
        )
    scene = dict(default_model.scene)
    labels = default_model.labels
    classified = tmp_path / "<i>.tif"
    scene["hsi"] = shutil.copy(scene["hsi"], tmp_path / "<img src=x>.tif")
    (tmp_path / "c.csv").write_text(f"id;name\n2;{HOSTILE}\n", encoding="utf-8")
    pages = {name: tmp_path / f"{name}.html" for name in ("predict", "evaluate", "train", "bench")}
    rsdeploy.predict(bundle, **scene, output=classified, labels=labels, report=pages["predict"])
    rsdeploy.evaluate(classified, **scene, labels=labels, report=pages["evaluate"])
    rsdeploy.train(
        **scene,
        labels=labels,
        classes=tmp_path / "c.csv",
        epochs=1,
        output=tmp_path / "run",
        report=pages["train"],
    )
    rsdeploy.bench(bundle, **scene, report=pages["bench"])
    hectares = f"{(read_band(classified) == 2).sum() * 4 / 1e4:.2f}"
    expected = {
        "predict": (
            3,
            [
                HOSTILE,
                "<img src=x>.tif",
                "Confidence",
                hectares,
                "Recall",
                "Peak memory",
                "cnn.stem",
                "BOPs",
            ],
        ),
        "evaluate": (2, [HOSTILE, "<i>.tif", hectares, "Recall"]),
        "train": (3, [HOSTILE, "Expected accuracy", "Found when held out", "BOPs"]),
        "bench": (0, ["onnxruntime back end", "Tile latency", "BOPs"]),
    }
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(
            offline=True, viewport=PHONE
        )
        complaints = []
        requests = []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("request", lambda request: requests.append(request.url))
        for name, (pictures, words) in expected.items():
            page.goto(pages[name].as_uri())
            text = page.inner_text("body")
            assert [word for word in words if word not in text] == []
            assert (
                page.evaluate("[...document.images].map(image => image.naturalWidth)")
                == [112] * pictures
            )
            assert page.locator("script").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
            if pictures:
                bar, image = (
                    page.locator(each).bounding_box() for each in (".scale b", ".map img")
                )
                assert page.inner_text(".scale span") == "50 m"
                assert bar["width"] / image["width"] == pytest.approx(50 / 224, rel=0.01)
                # The labels that scored these maps also trained the model.
                assert ("ccuracy" in page.locator("dl").first.inner_text()) == (name == "train")
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [
        p.as_uri() for p in pages.values()
    ]


@pytest.mark.parametrize(
    ("crs", "transform", "north", "aspect"),
    [
        (32616, Affine.translation(5e5, 3e6) * Affine.rotation(30) * Affine.scale(2, -2), 30, 1),
        (4326, Affine(1e-4, 0, 10, 0, -1e-4, 60), 0, 0.5),
    ],
)
def test_north_and_proportions_are_those_on_the_ground(crs, transform, north, aspect):
    grid = Grid((100, 100), rasterio.crs.CRS.from_epsg(crs), transform)
    figure = map_figure(MapPreview("map", grid, [LandClass(1, "a", "#000000")], 50))
    assert (figure.scale.north, figure.aspect) == pytest.approx((north, aspect), abs=0.01)
