"""Shapes, class tables and folders."""

import shutil

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from numpy.testing import assert_array_equal
from rasterio import features
from rasterio.transform import Affine

import rsdeploy
from bench.data import idtrees_folders
from rsdeploy.labels import open_survey, read_class_table, warn_of_touching
from rsdeploy_runtime import RsdeployError, RsdeployWarning
from rsdeploy_runtime.core import Window, sensor_inputs
from tests.simulated import CRS, TRANSFORM, read_band, simulate, write_raster

NAMES = {1: "forêt", 2: "eau", 5: "<b>", 9: "Zone"}


def write_shapes(path, shapes, crs=CRS, layer=None, **fields):
    to_crs = pyproj.Transformer.from_crs(CRS, crs, always_xy=True).transform
    moved = shapely.transform(shapes, lambda xy: np.column_stack(to_crs(*xy.T)))
    columns = [
        np.array(values, object if any(isinstance(v, str) for v in values) else float)
        for values in fields.values()
    ]
    pyogrio.raw.write(
        path,
        shapely.to_wkb(moved),
        columns,
        list(fields),
        layer=layer,
        crs=crs,
        geometry_type="Unknown",
        encoding="UTF-8",
    )
    return path


@pytest.fixture
def scene(tmp_path):
    made = simulate((40, 50))
    outlines, numbers = zip(*features.shapes(made.truth, transform=TRANSFORM), strict=True)
    made.paths, made.numbers = made.write(tmp_path), list(numbers)
    made.shapes = [shapely.geometry.shape(outline) for outline in outlines]
    return made


def read(scene, labels, field=None, **options):
    with open_survey(sensor_inputs(**scene.paths), labels, field, **options) as survey:
        return survey.training[0].read(Window(0, 0, 40, 50)), survey.table


@pytest.mark.parametrize(
    ("suffix", "crs"), [("gpkg", CRS), ("shp", "EPSG:3857"), ("geojson", "EPSG:4326")]
)
def test_polygons_with_text_numbers_and_empty_values(scene, tmp_path, suffix, crs):
    everywhere, names = shapely.union_all(scene.shapes), [NAMES[n] for n in scene.numbers]
    fields = {"code": [*scene.numbers, np.nan, np.nan], "cover": [*names, None, " "]}
    path = write_shapes(
        tmp_path / f"mes étiquettes.{suffix}",
        [*scene.shapes, everywhere, everywhere],
        crs,
        **fields,
    )
    assert_array_equal(read(scene, path, "CODE")[0], scene.truth)
    numbers, table = read(scene, path, "cover")
    assert [table[n][0] for n in sorted(table)] == sorted(set(names))
    assert_array_equal(
        np.vectorize(lambda n: table[n][0])(numbers), np.vectorize(NAMES.get)(scene.truth)
    )
    (tmp_path / "c.csv").write_text(
        "id,name\n" + "".join(f"{n},{name.upper()}\n" for n, name in NAMES.items()), "utf-8"
    )
    assert_array_equal(read(scene, path, "cover", classes=tmp_path / "c.csv")[0], scene.truth)
    with pytest.raises(RsdeployError, match="--label-field with one of: code, cover"):
        read(scene, path)


def test_points_tiny_polygons_and_layers(scene, tmp_path):
    places = shapely.points([TRANSFORM * (3.2, 7.9), TRANSFORM * (49.1, 0.1)])
    path = write_shapes(
        tmp_path / "a.gpkg", [places[0], places[1].buffer(0.05)], layer="plots", kind=[0, 300]
    )
    write_shapes(path, shapely.points([(0, 0)]), layer="elsewhere", kind=[1])
    numbers = read(scene, f"{path}:plots")[0]
    assert ((numbers >= 0).sum(), numbers[7, 3], numbers[0, 49]) == (2, 0, 300)
    with pytest.raises(RsdeployError, match="plots, elsewhere"):
        read(scene, path)
    with pytest.raises(RsdeployError, match="lie outside"):
        read(scene, f"{path}:elsewhere")


@pytest.mark.filterwarnings("error::rsdeploy_runtime.RsdeployWarning")
def test_test_labels_that_touch_get_a_warning(scene, tmp_path):
    train = write_raster(tmp_path / "train.tif", scene.truth * (np.arange(50) < 20))
    for first in (21, 20):
        test = write_raster(tmp_path / "test.tif", scene.truth * (np.arange(50) >= first))
        with open_survey(sensor_inputs(**scene.paths), train, test_labels=test) as survey:
            if first == 21:
                warn_of_touching(survey.training, survey.test)
            else:
                with pytest.warns(RsdeployWarning, match="40 of the 1,200 test labels touch"):
                    warn_of_touching(survey.training, survey.test)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('id,name,color\n1,"forêt, dense",#102030\n300,Eau,\n', "utf-8"),
        ("ID;Name;Colour\r\n1;forêt, dense;102030\r\n300;Eau\r\n", "utf-8-sig"),
        (
            "Légende, 2024;;\r\n;;\r\nId ; NAME ; Color\r\n1 ; forêt, dense ; "
            "#102030\r\n;;\r\n\r\n300,0;Eau;\r\n",
            "cp1252",
        ),
        ("name\tcolor\tid\nfore\u0302t, dense\t#102030\t1.0\nEau\t\t300\n", "utf-16"),
        ("sep=;\rid;name;color\r1;forêt, dense;#102030\r300;Eau;\r", "utf-8"),
    ],
)
def test_class_tables_as_spreadsheets_save_them(text, encoding, tmp_path):
    (tmp_path / "c.csv").write_bytes(text.encode(encoding))
    assert read_class_table(tmp_path / "c.csv") == {
        1: ("forêt, dense", "#102030"),
        300: ("Eau", None),
    }


def test_a_folder_is_finished_despite_bad_scenes(default_model, cli, tmp_path):
    for name in ("hsi", "lidar", "labels"):
        (tmp_path / name).mkdir()
    scenes = {
        name: simulate((50, 60), seed=seed)
        for seed, name in enumerate(["a", "b é.1", "cut", "lone"])
    }
    for name, scene in scenes.items():
        for sensor, bands in {**scene.sensors, "labels": scene.truth}.items():
            write_raster(tmp_path / sensor / f"{name}.tif", bands)
    write_raster(tmp_path / "hsi/a.dat", scenes["a"].sensors["hsi"], driver="ENVI")
    for gone in ("hsi/a.tif", "lidar/lone.tif"):
        (tmp_path / gone).unlink()
    (tmp_path / "hsi/cut.tif").write_bytes((tmp_path / "hsi/cut.tif").read_bytes()[:9000])
    (tmp_path / "hsi/README.txt").write_text("Flown in May.")
    folders = {"hsi": "hsi", "lidar": "lidar"}
    finished = cli("predict", default_model.bundle, folders, "-o", "maps")
    assert finished.returncode == 1
    assert [
        line.split()[1] for line in finished.stderr.splitlines() if line.startswith("Error")
    ] == ["cut", "lone"]
    assert sorted(path.name for path in (tmp_path / "maps").glob("*.tif")) == ["a.tif", "b é.1.tif"]
    right = [read_band(tmp_path / "maps" / f"{n}.tif") == scenes[n].truth for n in ("a", "b é.1")]
    assert (
        rsdeploy.evaluate(tmp_path / "maps", labels=tmp_path / "labels")["overall_accuracy"]
        == np.mean(right)
        > 0.8
    )
    folders = {name: tmp_path / name for name in ("hsi", "lidar", "labels")}
    metrics = rsdeploy.train(**folders, output=tmp_path / "run", epochs=1)
    assert (metrics["labelled_pixels"], list(metrics["failed"])) == (6000, ["cut", "lone"])


def test_one_label_raster_serves_a_folder(tmp_path):
    truth = simulate((40, 50)).truth
    (tmp_path / "lidar").mkdir()
    for left in (0, 25):
        write_raster(
            tmp_path / f"lidar/{left}.tif",
            np.ones((40, 25), "f"),
            transform=TRANSFORM * Affine.translation(left, 0),
        )
    with open_survey(
        sensor_inputs(lidar=tmp_path / "lidar"),
        write_raster(tmp_path / "l.tif", truth - 1, nodata=255),
    ) as survey:
        assert_array_equal(
            np.hstack([each.read(each.grid.window) for each in survey.training]), truth - 1
        )


def test_a_bundle_that_points_outside_itself_is_refused(default_model, tmp_path):
    from rsdeploy_runtime.core import file_checksum
    from rsdeploy_runtime.model import Bundle

    bundle = Bundle.open(shutil.copytree(default_model.bundle, tmp_path / "bundle"))
    (tmp_path / "secret").write_text("x")
    bundle.manifest.checksums["../secret"] = file_checksum(tmp_path / "secret")
    bundle.saved()
    with pytest.raises(RsdeployError, match="lies outside it"):
        Bundle.open(bundle.path)


def test_idtrees_works_as_it_lies(real_data, tmp_path):
    labels = {"labels": real_data / "idtrees/crowns/species.gpkg", "label_field": "taxon"}
    rsdeploy.train(
        **idtrees_folders(tmp_path, "train"), **labels, output=tmp_path / "run", epochs=4
    )
    rsdeploy.export(tmp_path / "run", output=tmp_path / "bundle")
    rsdeploy.predict(
        tmp_path / "bundle", **idtrees_folders(tmp_path, "test"), output=tmp_path / "maps"
    )
    scores = rsdeploy.evaluate(tmp_path / "maps", **labels)
    assert scores["pixels"] == pytest.approx(5268, abs=20)
    assert scores["overall_accuracy"] > 0.498
    assert "PIPA2" in {entry["name"] for entry in scores["classes"]}


def test_no_thin_crossed_or_scattered_polygon_is_lost(scene, tmp_path):
    thin = shapely.box(1.6, 1, 2.4, 30)
    bow = shapely.Polygon([(10, 0), (20, 10), (20, 0), (10, 10)])
    specks = shapely.MultiPolygon([shapely.box(n, n, n + 0.2, n + 0.2) for n in (25, 35)])
    shapes = shapely.transform([thin, bow, specks], lambda xy: np.column_stack(TRANSFORM * xy.T))
    numbers = read(scene, write_shapes(tmp_path / "a.gpkg", shapes, kind=[1, 2, 3]))[0]
    assert (numbers == 1).sum() == 1
    assert 40 <= (numbers == 2).sum() <= 60
    assert np.argwhere(numbers == 3).tolist() == [[25, 25], [35, 35]]


def test_doubtful_shapes_are_refused(scene, tmp_path):
    shapes = [shapely.union_all(scene.shapes)] * 3
    path = write_shapes(tmp_path / "a.shp", shapes, id=[1, 1, 2], code=["10", "2", "NA"])
    for field, words in ((None, "which field is the class"), ("code", "but also `NA`")):
        with pytest.raises(RsdeployError, match=words):
            read(scene, path, field)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(RsdeployError, match="shorter than its header"):
        read(scene, path, "id")


def test_a_label_file_that_pairs_with_no_scene_is_reported(scene, tmp_path):
    (tmp_path / "labels").mkdir()
    for name in ("hsi", "Other"):
        write_raster(tmp_path / f"labels/{name}.tif", np.float32(scene.truth - 1), nodata=np.nan)
    with pytest.warns(RsdeployWarning, match="no scene, for Other"):
        assert_array_equal(read(scene, tmp_path / "labels")[0], scene.truth - 1)


def test_a_label_file_that_seems_misnamed_is_refused(scene, tmp_path):
    (tmp_path / "labels").mkdir()
    path = write_raster(tmp_path / "labels/plots.tif", scene.truth)
    with pytest.raises(RsdeployError, match=r"name one for all scenes, like .*plots\.tif"):
        read(scene, tmp_path / "labels")
    path.rename(path.with_name("HSI_labels.tif"))
    with pytest.raises(RsdeployError, match=r"HSI_labels\.tif pairs with no scene.*scene hsi"):
        read(scene, tmp_path / "labels")
