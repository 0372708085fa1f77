import numpy as np
import rasterio
import shapely
from rasterio.enums import ColorInterp

from rsdeploy.labels import classes_of, describe_classes, open_survey
from rsdeploy_runtime.core import default_color, sensor_inputs
from rsdeploy_runtime.model import Bundle
from tests.labels.test_labels import write_shapes
from tests.simulated import TRANSFORM, write_raster


def test_common_names_get_fitting_colours_and_no_two_are_alike():
    names = ["oats", "Open_Water", "Forests", "built-up", "mixed forest", "non-forest", "lake"]
    table = {n: (name, None) for n, name in enumerate(names, start=1)} | {8: ("sea", "#123456")}
    classes = {entry.name: entry for entry in describe_classes([*table], table)}
    strongest = {name: "rgb"[each.rgb.index(max(each.rgb))] for name, each in classes.items()}
    assert [strongest[name] for name in names[1:5]] == ["b", "g", "r", "g"]
    assert classes["sea"].color == "#123456"
    assert len({entry.color for entry in classes.values()}) == len(table)
    assert [c.color for c in describe_classes([1, 2], {})] == [default_color(1), default_color(2)]


def test_an_earlier_bundle_keeps_its_numbers_when_a_class_is_added(default_model, tmp_path):
    points = [shapely.Point(TRANSFORM * (column + 0.5, 5.5)) for column in range(3)]
    write_shapes(tmp_path / "new.gpkg", points, cover=["a new class", "class 5", "class 2"])
    scene = sensor_inputs(default_model.scene["hsi"], None, None, None)
    with open_survey(scene, tmp_path / "new.gpkg", classes=default_model.bundle) as survey:
        ((_, numbers),) = survey.training[0].scan()
    assert numbers[5, :3].tolist() == [10, 5, 2]
    earlier = Bundle.open(default_model.bundle).manifest.classes
    assert describe_classes([*sorted(survey.table)], survey.table)[:-1] == earlier


def test_a_raster_that_is_tagged_as_having_a_palette_may_have_none(tmp_path):
    path = write_raster(tmp_path / "labels.tif", np.ones((4, 4), np.uint8))
    with rasterio.open(path, "r+") as dataset:
        dataset.colorinterp = [ColorInterp.palette]
    assert classes_of(path) == []
