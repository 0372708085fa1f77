"""The algorithms on a project's layers, against the command line on files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import AMAZON, CLASSES, command_line, legend, raster, stored_legend
from osgeo import gdal
from qgis.core import (
    QgsFeature,
    QgsField,
    QgsGeometry,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputLayerDefinition,
    QgsRasterLayer,
    QgsRasterRange,
    QgsVectorLayer,
    QgsVectorLayerUtils,
)

SCENE, POLYGONS = str(AMAZON / "scene.tif"), str(AMAZON / "polygons.geojson")


def loaded(project, target="TEMPORARY_OUTPUT"):
    return QgsProcessingOutputLayerDefinition(str(target), project)


def copy(source, target, **options):
    translate = gdal.Translate if str(source).endswith(".tif") else gdal.VectorTranslate
    translate(str(target), str(source), **options).Close()
    return str(target)


def scored_from_file(reference, labels):
    return json.loads(command_line("evaluate", reference / "map.tif", "--labels", labels, "--json"))


def scratch_copy(field="class"):
    polygons = QgsVectorLayer(POLYGONS)
    layer = QgsVectorLayer("Polygon", "--x <b>", "memory")
    layer.setCrs(polygons.crs())
    named = QgsField(polygons.fields()["class"])
    named.setName(field)
    layer.dataProvider().addAttributes([named])
    layer.updateFields()
    for shape in polygons.getFeatures():
        feature = QgsVectorLayerUtils.createFeature(layer, shape.geometry(), {0: shape["class"]})
        layer.dataProvider().addFeature(feature)
    return layer


def test_a_scratch_layer_with_names_like_options(project, score, reference):
    layer = project.addMapLayer(scratch_copy("--help"))
    assert score(layer.id(), FIELD="--help") == scored_from_file(reference, POLYGONS)


def test_shapes_without_a_system_are_in_the_scenes(project, score, reference, tmp_path):
    system = QgsRasterLayer(SCENE).crs().authid()
    path = copy(POLYGONS, tmp_path / "plots.shp", dstSRS=system)
    (tmp_path / "plots.prj").unlink()
    assert score(path) == scored_from_file(reference, path)


def test_a_system_assigned_to_shapes(project, score, reference, tmp_path):
    path = copy(POLYGONS, tmp_path / "wrong.gpkg", dstSRS="EPSG:3857", reproject=False)
    layer = project.addMapLayer(QgsVectorLayer(path))
    layer.setCrs(QgsVectorLayer(POLYGONS).crs())
    assert score(layer.id()) == scored_from_file(reference, POLYGONS)


def test_a_sublayer_with_a_filter_and_a_selection(project, score, reference, tmp_path):
    path = copy(POLYGONS, tmp_path / "two.gpkg", layerName="other", where="class = 'water'")
    copy(POLYGONS, path, layerName="plots", accessMode="update")
    layer = project.addMapLayer(QgsVectorLayer(f"{path}|layername=plots"))
    layer.setSubsetString("class != 'water'")
    layer.selectByExpression("class != 'forest'")
    left = copy(POLYGONS, tmp_path / "left.gpkg", where="class NOT IN ('water', 'forest')")
    selected = QgsProcessingFeatureSourceDefinition(layer.id(), selectedFeaturesOnly=True)
    assert score(selected) == scored_from_file(reference, left)


def test_unsaved_edits_count_as_when_saved(project, score, reference, tmp_path):
    path = copy(POLYGONS, tmp_path / "plots.gpkg", geometryType="GEOMETRY")
    layer = project.addMapLayer(QgsVectorLayer(path))
    unedited = scored_from_file(reference, path)
    first, second, third, *_ = layer.getFeatures()
    field, box = layer.fields().indexOf("class"), third.geometry().boundingBox()
    x, y, width, height = box.xMinimum(), box.yMinimum(), box.width(), box.height()
    bow_tie = (
        f"Polygon(({x} {y}, {x + width} {y + height}, {x + width} {y}, {x} {y + height}, {x} {y}))"
    )
    circle = f"CurvePolygon(CircularString({x} {y}, {x + width} {y}, {x} {y}))"
    layer.startEditing()
    layer.deleteFeature(first.id())
    layer.changeAttributeValue(second.id(), field, "water")
    for text, name in ((bow_tie, "water"), (circle, "cleared")):  # They overlap, so order counts.
        shape = QgsVectorLayerUtils.createFeature(layer, QgsGeometry.fromWkt(text), {field: name})
        assert layer.addFeature(shape)
    unsaved = score(layer.id())
    assert layer.commitChanges()
    assert unsaved == scored_from_file(reference, path) != unedited


def test_labels_as_a_raster(score, reference):
    assert score(None, LABEL_RASTER=str(reference / "map.tif"))["overall_accuracy"] == 1


def test_errors_and_warnings_name_the_layer(project, run, reference):
    layer = project.addMapLayer(scratch_copy())
    given = {"MAP": str(reference / "map.tif"), "LABELS": layer.id()}
    assert run("evaluate", **given, FIELD="kind").errors == [
        "“--x <b>” has no field `kind`. Pass --label-field with one of: class."
    ]
    layer.dataProvider().addFeature(QgsFeature(layer.fields()))
    (warning,) = run("evaluate", **given).warnings
    assert "“--x <b>”" in warning
    (error,) = run("evaluate", **given, EXTRA="--unheard-of").errors
    assert error.startswith("No such option")


@pytest.mark.parametrize("kind", ["assigned system", "sublayer", "zip"])
def test_a_scene_that_is_no_plain_file(project, run, reference, tmp_path, kind):
    if kind == "assigned system":
        layer = QgsRasterLayer(copy(SCENE, tmp_path / "scene.tif", outputSRS="EPSG:3857"))
        layer.setCrs(QgsRasterLayer(SCENE).crs())
    elif kind == "sublayer":
        path = copy(SCENE, tmp_path / "pages.tif", bandList=[1])
        copy(SCENE, path, creationOptions=["APPEND_SUBDATASET=YES"])
        layer = QgsRasterLayer(f"GTIFF_DIR:2:{path}")
    else:
        archive = shutil.make_archive(tmp_path / "scene", "zip", AMAZON, "scene.tif")
        layer = QgsRasterLayer(f"/vsizip/{archive}/scene.tif")
    scene = project.addMapLayer(layer).id()
    log = run("predict", MODEL=str(reference), SCENE=scene, OUTPUT=str(tmp_path / "map.tif"))
    assert log.errors == []
    assert raster(tmp_path / "map.tif") == raster(reference / "map.tif")


def test_nodata_that_the_user_added(project, run, reference, tmp_path):
    layer = project.addMapLayer(
        QgsRasterLayer(copy(reference / "map.tif", tmp_path / "m.tif"), "m")
    )
    layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(3, 3)])
    (error,) = run("polygons", MAP=layer.id(), OUTPUT=loaded(project)).errors
    assert "“m” has several nodata values" in error
    layer.dataProvider().setUseSourceNoDataValue(1, False)
    polygons = project.mapLayer(
        run("polygons", MAP=layer.id(), OUTPUT=loaded(project)).results["OUTPUT"]
    )
    assert {shape["class"] for shape in polygons.getFeatures()} >= {"cleared", "water"}
    assert 3 not in {shape["class_id"] for shape in polygons.getFeatures()}


def test_a_raster_in_qgis_memory_is_refused(project, run, reference):
    layer = project.addMapLayer(QgsRasterLayer(copy(SCENE, "/vsimem/scene.tif"), "in memory"))
    (error,) = run("predict", MODEL=str(reference), SCENE=layer.id(), OUTPUT=loaded(project)).errors
    assert "“in memory” is no file" in error


def test_band_layers_make_one_scene(run, reference, tmp_path):
    numbers = range(1, QgsRasterLayer(SCENE).bandCount() + 1)
    first = copy(SCENE, tmp_path / "visible.tif", bandList=numbers[:3])
    rest = copy(SCENE, tmp_path / "infrared.tif", bandList=numbers[3:])
    run("predict", MODEL=str(reference), SCENE=first, MORE=[rest], OUTPUT=str(tmp_path / "m.tif"))
    assert raster(tmp_path / "m.tif") == raster(reference / "map.tif")


def test_running_again_renews_the_layer_and_its_legend(project, run, reference, tmp_path):
    for name in ("map.tif", "map.tif.aux.xml"):
        content = (reference / name).read_bytes()
        (tmp_path / name).write_bytes(content.replace(b">forest<", b">jungle<"))
    layer = project.addMapLayer(QgsRasterLayer(str(tmp_path / "map.tif"), "mine"))
    layer.dataProvider().bandStatistics(1)  # GDAL now wants to write the old legend again.
    assert "jungle" in legend(layer)
    given = {
        "MODEL": str(reference),
        "SCENE": SCENE,
        "OUTPUT": loaded(project, tmp_path / "map.tif"),
    }
    assert run("predict", **given, MIN_AREA="much").errors
    assert "jungle" in legend(layer)
    assert run("predict", **given, MIN_AREA="5ha").errors == []
    assert list(project.mapLayers().values()) == [layer]
    assert layer.isValid()
    assert list(legend(layer)) == CLASSES
    shown = layer.dataProvider().block(1, layer.extent(), layer.width(), layer.height())
    project.clear()
    pixels = raster(tmp_path / "map.tif")[0]
    assert bytes(shown.data()) == pixels != raster(reference / "map.tif")[0]
    assert list(stored_legend(tmp_path / "map.tif")) == CLASSES
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.tif", "map.tif.aux.xml"]


def test_no_input_and_no_file_of_others_is_replaced(run, reference, tmp_path):
    scene = copy(SCENE, tmp_path / "map.tif")
    plots = copy(POLYGONS, tmp_path / "plots.gpkg")
    two = copy(POLYGONS, copy(POLYGONS, tmp_path / "two.gpkg"), layerName="b", accessMode="update")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    finished = str(reference / "map.tif")
    for log, cause in (
        (run("predict", MODEL=str(reference), SCENE=scene, OUTPUT=scene), "replace an input"),
        (run("polygons", MAP=finished, AREA=plots, OUTPUT=plots), "replace an input"),
        (run("polygons", MAP=finished, OUTPUT=two), "several layers"),
        (run("map", SCENE=SCENE, LABELS=plots, OUTPUT=str(tmp_path)), "would be lost"),
    ):
        assert cause in log.errors[0]
    assert {path: path.read_bytes() for path in before} == before


def test_polygons_have_the_maps_legend_and_can_be_made_again(project, run, reference, tmp_path):
    given = {"MAP": str(reference / "map.tif"), "OUTPUT": loaded(project, tmp_path / "map.gpkg")}
    assert run("polygons", **given, AREA=POLYGONS).errors == []
    (layer,) = project.mapLayers().values()
    few = layer.featureCount()
    assert run("polygons", **given).errors == []
    assert list(project.mapLayers().values()) == [layer]
    command_line("polygons", reference / "map.tif", "-o", tmp_path / "expected.gpkg")
    ours, expected = (
        [(shape.attributes(), shape.geometry().asWkt()) for shape in source.getFeatures()]
        for source in (layer, QgsVectorLayer(str(tmp_path / "expected.gpkg")))
    )
    assert ours == expected
    assert len(ours) > few
    shown = {
        entry.label(): entry.symbol().color().name() for entry in layer.renderer().categories()
    }
    assert shown == stored_legend(reference / "map.tif")


def test_check_points_are_filled_in_and_evaluated(project, run, score, reference, tmp_path):
    log = run("checkpoints", MAP=str(reference / "map.tif"), POINTS=40, OUTPUT=loaded(project))
    layer = project.mapLayer(log.results["OUTPUT"])
    hidden = [column.name for column in layer.attributeTableConfig().columns() if column.hidden]
    assert "mapped_class" in hidden
    layer.startEditing()
    for point in layer.getFeatures():
        layer.changeAttributeValue(
            point.id(), layer.fields().indexOf("class"), point["mapped_class"]
        )
    scores = score(layer.id(), REPORT=str(tmp_path / "checked.html"))
    assert (scores["design"], scores["pixels"]) == ("stratified", 40)
    assert scores["overall_accuracy"] == pytest.approx(1)
    assert "fallen_dry" in (tmp_path / "checked.html").read_text()


def test_change_between_two_predictions(project, run, reference, tmp_path):
    later = gdal.Open(copy(SCENE, tmp_path / "later.tif"), gdal.GA_Update)
    later.WriteArray(np.ascontiguousarray(later.ReadAsArray()[:, :60, :60]), 100, 100)
    later.Close()
    before, after = (
        run(
            "predict",
            MODEL=str(reference / "bundle"),
            SCENE=scene,
            OUTPUT="TEMPORARY_OUTPUT",
            PROBABILITIES="TEMPORARY_OUTPUT",
        ).results["PROBABILITIES"]
        for scene in (SCENE, str(tmp_path / "later.tif"))
    )
    log = run(
        "change", BEFORE=before, AFTER=after, OUTPUT=loaded(project), REPORT="TEMPORARY_OUTPUT"
    )
    assert log.errors == []
    command_line("change", before, after, "-o", tmp_path / "expected.tif")
    assert raster(log.results["OUTPUT"]) == raster(tmp_path / "expected.tif")
    (layer,) = project.mapLayers().values()
    assert "unchanged" in legend(layer)
    assert "forest to" in Path(log.results["REPORT"]).read_text()
    log = run("change", BEFORE=before, AFTER=after, OUTPUT="TEMPORARY_OUTPUT", CLASSIFY_ALL=True)
    command_line("change", before, after, "--classify-all", "-o", tmp_path / "all.tif")
    assert raster(log.results["OUTPUT"]) == raster(tmp_path / "all.tif")
