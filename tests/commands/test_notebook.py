"""The commands on data in memory, against the same data in files; and their results as HTML."""

import base64
import io
import json
import pickle
import re
import shutil
import warnings
from dataclasses import replace
from html.parser import HTMLParser

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
from numpy.testing import assert_array_equal
from PIL import Image

import rsdeploy
from rsdeploy import RsdeployError
from rsdeploy.labels import Ground, labels_checksum, open_survey
from rsdeploy_runtime import Classifier, Result
from rsdeploy_runtime.core import LandClass, sensor_inputs
from rsdeploy_runtime.core.in_memory.naming import as_paths
from rsdeploy_runtime.model import Bundle
from tests.conftest import EPOCHS
from tests.simulated import CRS, TRANSFORM, read_band, simulate, write_raster


def box(left, top, side=20):
    x, y = TRANSFORM.c + 2 * left, TRANSFORM.f - 2 * top
    return shapely.box(x, y - 2 * side, x + 2 * side, y)


def plots():
    shapes = [box(2, 3), box(40, 9), box(70, 60), box(5, 50), shapely.Polygon(), None]
    kinds = ["wood", "lake", "wood", None, "lake", "lake"]
    return geopandas.GeoDataFrame({"class": kinds}, geometry=shapes, crs=CRS)


def surveyed(scene, labels, area=None, exclude=None):
    """What training would get, and the warnings without the labels' name."""
    labels, ground = as_paths("labels", labels), as_paths("area", [area, exclude])
    with (
        warnings.catch_warnings(record=True) as caught,
        open_survey(sensor_inputs(as_paths("hsi", scene)), labels, ground=Ground.of(*ground)) as s,
    ):
        said = [str(w.message).replace(str(labels), "") for w in caught]
        return labels_checksum(s.training), s.table, said


@pytest.mark.filterwarnings("always::rsdeploy_runtime.RsdeployWarning", "ignore:'crs' was not")
@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.to_crs(4326),
        lambda frame: frame.to_crs("+proj=laea +lat_0=30 +lon_0=-87 +datum=WGS84"),
        lambda frame: frame.set_crs(None, allow_override=True),
        lambda frame: frame.astype({"class": "category"}),
        lambda frame: frame.astype({"class": "string"}).rename_geometry("outline"),
        lambda frame: frame.assign(**{"class": pd.array([3, 7, 3, None, 7, 7], "Int64")}),
        lambda frame: frame.assign(**{"class": pd.Categorical([3, 7, 3, None, 7, 7])}),
        lambda frame: frame.dissolve("class"),
        lambda frame: frame.iloc[[2, 0, 1]].set_geometry(frame.force_3d(5)),
    ],
)
def test_a_geodataframe_labels_as_its_file_does(default_model, tmp_path, change):
    frame, scene = change(plots()), default_model.scene["hsi"]
    frame.to_file(tmp_path / "plots.gpkg")
    expected = surveyed(scene, tmp_path / "plots.gpkg")
    assert surveyed(rioxarray.open_rasterio(scene), frame) == expected
    frame["middle"] = geopandas.GeoSeries([shapely.Point(0, 0)] * len(frame), frame.index)
    assert surveyed(scene, frame) == expected


@pytest.mark.parametrize("nodata", [None, 255])
def test_an_array_labels_as_its_file_does(default_model, tmp_path, nodata):
    numbers, scene = read_band(default_model.labels), default_model.scene["hsi"]
    if nodata:  # Then 0 is a class.
        numbers = np.where(numbers, numbers - 1, nodata).astype(np.uint8)
    file = write_raster(tmp_path / "labels.tif", numbers, nodata=nodata)
    expected = surveyed(scene, file)
    for labels in (
        np.ma.masked_equal(numbers, nodata) if nodata else numbers,
        rioxarray.open_rasterio(file).sortby("y"),
        rioxarray.open_rasterio(file, masked=True, chunks=40)[0].T,
    ):
        assert surveyed(scene, labels) == expected


def test_training_on_arrays_gives_the_run_of_their_files(default_model, tmp_path):
    hsi, lidar = map(rioxarray.open_rasterio, default_model.scene.values())
    result = rsdeploy.train(
        hsi=hsi.chunk(x=50),
        sensor={"lidar": [*lidar]},
        labels=read_band(default_model.labels),
        test_labels=simulate().truth,
        exclude=np.zeros((96, 112), bool),
        epochs=EPOCHS["iabc"],
        config=default_model.run.with_name("config.json"),
        output=tmp_path / "run",
        report=tmp_path / "report.html",
    )
    assert json.loads(json.dumps(result))["test"]["pixels"] == 96 * 112
    for file in default_model.run.iterdir():
        if file.name != "metrics.json":  # It has the seconds.
            assert (tmp_path / "run" / file.name).read_bytes() == file.read_bytes()


def test_predict_and_evaluate(default_model, tmp_path):
    area = geopandas.GeoSeries([box(10, 10, 70)], crs=CRS).to_crs(4326)
    area.to_file(tmp_path / "area.gpkg")
    files = {**default_model.scene, "labels": default_model.labels, "area": tmp_path / "area.gpkg"}
    arrays = {name: rioxarray.open_rasterio(file) for name, file in default_model.scene.items()}
    expected = rsdeploy.predict(default_model.bundle, **files, output=tmp_path / "files.tif")
    given = {"labels": read_band(default_model.labels), "area": area}
    outputs = {"output": tmp_path / "arrays.tif", "report": tmp_path / "report.html"}
    result = rsdeploy.predict(default_model.bundle, **arrays, **given, **outputs)
    assert_array_equal(read_band(tmp_path / "arrays.tif"), read_band(tmp_path / "files.tif"))
    assert result["scores"] == expected["scores"]
    assert 0 < result["classified_pixels"] <= 70 * 70

    rsdeploy.predict(default_model.bundle, **default_model.scene, output=tmp_path / "all.tif")
    labels = Classifier.load(default_model.bundle).predict(**arrays).labels
    scores = rsdeploy.evaluate(labels, **given, **arrays, report=tmp_path / "scores.html")
    assert scores == rsdeploy.evaluate(tmp_path / "all.tif", **given)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda hsi: {"hsi": hsi.values}, "`hsi` has no georeferencing.*`labels`.*DataArray"),
        (lambda hsi: {"hsi": plots()}, "`hsi` holds shapes"),
        (lambda hsi: {"labels": plots().iloc[:0]}, "`labels` holds no shapes"),
        (lambda hsi: {"labels": plots().geometry}, "`labels` has no field"),
        (lambda hsi: {"labels": geopandas.GeoDataFrame({"class": [1]})}, "set_geometry"),
        (
            lambda hsi: {"labels": [np.ones((96, 112)), np.ones((5, 6))]},
            r"`labels\[1\]` has 5 rows",
        ),
        (lambda hsi: {"labels": np.full((96, 112), 1.5)}, "`labels` holds 1.5"),
        (
            lambda hsi: {"labels": plots().translate(1e4).to_frame("geometry").assign(a=1)},
            "outside",
        ),
        (lambda hsi: {"hsi": hsi.sortby("y"), "labels": np.ones((96, 112))}, "how the two lie"),
        (lambda hsi: {"sensor": {"heat": hsi.expand_dims(time=2)}}, r"`sensor\['heat'\]` has 2"),
    ],
)
def test_an_error_names_the_argument(default_model, tmp_path, change, message):
    hsi = rioxarray.open_rasterio(default_model.scene["hsi"])
    with pytest.raises(RsdeployError, match=message):
        rsdeploy.map(**{"hsi": hsi, "labels": plots()} | change(hsi), output=tmp_path / "result")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resume": True}, "`resume` needs files, but `hsi`"),
        ({"scheduler": "local"}, "`scheduler` needs files"),
        ({"output": "hsi.tif", "overwrite": True}, "would replace an input"),
    ],
)
def test_what_predict_cannot_do_with_an_array(
    default_model, tmp_path, monkeypatch, options, message
):
    monkeypatch.chdir(tmp_path)
    hsi = rioxarray.open_rasterio(shutil.copy(default_model.scene["hsi"], "hsi.tif"))
    given = {**default_model.scene, "hsi": hsi, "output": "map.tif"}
    with pytest.raises(RsdeployError, match=message):
        rsdeploy.predict(default_model.bundle, **given | options)


def picture_in(html):
    (encoded,) = re.findall(r'base64,([^"]+)', html)
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))))


def test_a_result_shows_its_map_and_stays_a_dictionary(default_model, tmp_path):
    options = {**default_model.scene, "output": tmp_path / "map.tif"}
    result = rsdeploy.predict(default_model.bundle, **options)
    assert json.loads(json.dumps(result)) == pickle.loads(pickle.dumps(result)) == dict(result)
    html, numbers = result._repr_html_(), read_band(tmp_path / "map.tif")
    for entry in Bundle.open(default_model.bundle).manifest.classes:
        assert (picture_in(html)[numbers == entry.id] == (*entry.rgb, 255)).all()
        assert re.search(f"{entry.name}</td><td[^>]*>{(numbers == entry.id).mean():.1%}", html)
    arrays = {
        n: rioxarray.open_rasterio(file).sortby("y") for n, file in default_model.scene.items()
    }
    in_memory = Classifier.load(default_model.bundle).predict(**arrays)
    assert_array_equal(picture_in(in_memory._repr_html_()), picture_in(html))
    rsdeploy.predict(default_model.bundle, **options, min_confidence=0.9, overwrite=True)
    assert "has been replaced" in result._repr_html_()


def test_a_huge_map_gets_a_small_picture(survey, tmp_path):
    result = rsdeploy.predict(survey.bundle, **survey.paths, output=tmp_path / "map.tif")
    assert picture_in(result._repr_html_()).shape == (543, 413, 4)
    huge = np.broadcast_to(np.uint8(1), (64_000, 32_000))
    html = Result(huge, huge, [LandClass(1, "sea", "#0000ff")])._repr_html_()
    assert picture_in(html).shape == (640, 320, 4)
    assert "about 100.0%" in html


def test_a_class_name_stays_text():
    name, tags, texts = '<b class="a">Reed & rush</b>', [], []
    result = Result(np.ones((2, 2)), np.ones((2, 2)), [LandClass(1, name, "#0000ff")])
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    parser.feed(result._repr_html_())
    assert name in texts
    assert "b" not in tags
    assert replace(result, _legend=())._repr_html_() is None  # A stream's rows show as text.
