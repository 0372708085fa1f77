"""However people write a class, it is matched to the map's, or they are told."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil

import rsdeploy
from rsdeploy import RsdeployError, RsdeployWarning
from rsdeploy.labels import LabelSet, classes_of, describe_classes
from tests.hand_maps import write_hand_map
from tests.simulated import TRANSFORM, write_raster

NAMES = ["Water", "Bare soil", "Forest"]
STRIPES = np.repeat(np.uint8([[1, 1, 2, 2, 3, 3]]), 4, axis=0)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def points(answers):
    """One in each column."""
    places = (TRANSFORM * (column + 0.5, 0.5) for column in range(6))
    rows = (f"{x},{y},{answer}\n" for (x, y), answer in zip(places, answers, strict=True))
    Path("p.csv").write_text("x,y,class\n" + "".join(rows))
    return "p.csv"


def quiet_accuracy(path, answers):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RsdeployWarning)
        scores = rsdeploy.evaluate(path, labels=points(answers), design="stratified")
    return scores["overall_accuracy"]


@pytest.mark.parametrize(
    ("names", "answers"),
    [
        (NAMES, ["Water", "1", "Bare soil", "2", "Forest", "Forest"]),
        (NAMES, ["water", "WATER", "Bare_soil", "2 Bare soil", "class 3", "forest."]),
        (["311", "512", "112"], [311, 311, 512, 512, 112, 112]),
        (["311", "512", "112"], [1, 1, 2, 2, 3, 3]),
        (["3", "1", "2"], [1, 1, 2, 2, 3, 3]),
    ],
)
def test_a_class_is_known_by_its_name_or_its_number(tmp_path, names, answers):
    assert quiet_accuracy(write_hand_map(tmp_path / "m.tif", STRIPES, names), answers) == 1


def test_new_names_may_stand_among_the_numbers_of_known_classes():
    labels = LabelSet(points(["1", "3", "quarry", "airstrip", "dam", "1"]), None, {1: "a", 3: "b"})
    assert labels.names == {1: "a", 3: "b", 4: "airstrip", 5: "dam", 6: "quarry"}


def test_a_typo_is_named(tmp_path):
    answers = points(["Water", "Water", "Bare soil", "?", "Forest", "Forrest"])
    with pytest.warns(RsdeployWarning, match=r"lacks: `\?`, `Forrest`"):
        rsdeploy.evaluate(write_hand_map(tmp_path / "m.tif", STRIPES, NAMES), labels=answers)


def test_a_map_without_names_takes_numbers_and_no_names_in_silence():
    path = write_raster("m.tif", STRIPES * 10, nodata=0)
    assert quiet_accuracy(path, [f"class {n}0" for n in STRIPES[0]]) == 1
    answers = points(np.repeat(NAMES, 2))
    with pytest.raises(RsdeployError, match="does not name its classes"):
        rsdeploy.evaluate(path, labels=answers, design="stratified")
    with pytest.warns(RsdeployWarning, match="taken as `1 Bare soil`, `2 Forest`, `3 Water`"):
        rsdeploy.evaluate(path, labels=answers)


def _table(columns, rows):
    fields = "".join(
        f'<FieldDefn index="{n}"><Name>{name}</Name><Type>{kind}</Type><Usage>0</Usage></FieldDefn>'
        for n, (name, kind) in enumerate(columns)
    )
    lines = "".join(
        f'<Row index="{n}">{"".join(f"<F>{cell}</F>" for cell in row)}</Row>'
        for n, row in enumerate(rows)
    )
    return f"<GDALRasterAttributeTable>{fields}{lines}</GDALRasterAttributeTable>"


@pytest.mark.parametrize(
    "legend",
    [
        "<CategoryNames>{}</CategoryNames>".format(
            "".join(f"<Category>{name}</Category>" for name in ["Unclassified", *NAMES])
        ),
        _table([("Value", 0), ("Cover", 2)], [*enumerate(NAMES, start=1)][::-1]),
        _table([("Class_Names", 2)], [[name] for name in ["", *NAMES]]),
    ],
)
def test_names_are_read_from_a_legend_for_a_gis(tmp_path, legend):
    path = write_raster("m.tif", STRIPES, nodata=0)
    beside = f'<PAMDataset><PAMRasterBand band="1">{legend}</PAMRasterBand></PAMDataset>'
    (tmp_path / "m.tif.aux.xml").write_text(beside)
    rasterio.shutil.copy(path, "m.vrt", driver="VRT")
    assert quiet_accuracy(path, np.repeat(NAMES, 2)) == 1
    assert quiet_accuracy("m.vrt", np.repeat(NAMES, 2)) == 1
    (tmp_path / "m.tif.aux.xml").write_text(beside.replace("Forest", "Forêt"), "cp1252")
    assert [entry.name[:3] for entry in classes_of(path)] == ["Wat", "Bar", "For"]


def test_the_report_of_another_tools_map_has_its_colours(tmp_path):
    with rasterio.open(write_raster("m.tif", STRIPES, nodata=0), "r+") as dataset:
        dataset.write_colormap(1, {1: (1, 99, 2), 2: (9, 9, 9), 3: (200, 0, 0)})
    rsdeploy.evaluate("m.tif", labels=points(STRIPES[0]), report="r.html")
    assert "#016302" in (tmp_path / "r.html").read_text()


def test_zeros_that_are_left_out_of_a_map_are_told_of():
    with pytest.warns(RsdeployWarning, match="pixels of 0 are taken to have no class"):
        rsdeploy.polygons(write_raster("m.tif", STRIPES - 1), output="m.gpkg")


def test_a_report_never_replaces_the_area(tmp_path):
    ring = [TRANSFORM * corner for corner in ((0, 0), (6, 0), (6, 4), (0, 0))]
    area = f'{{"type": "Polygon", "coordinates": [{[*map(list, ring)]}]}}'
    (tmp_path / "a.json").write_text(area)
    options = {"area": "a.json", "report": "a.json", "overwrite": True}
    with pytest.raises(RsdeployError, match="an input"):
        rsdeploy.evaluate(write_raster("m.tif", STRIPES), labels=points(STRIPES[0]), **options)
    assert (tmp_path / "a.json").read_text() == area


def test_many_kinds_of_forest_are_all_green():
    kinds = ["Coniferous", "Deciduous", "Mixed", "Riparian", "Young", "Urban"]
    table = {number: (f"{kind} forest", None) for number, kind in enumerate(kinds)}
    classes = describe_classes([*table], table)
    assert len({entry.color for entry in classes}) == 6
    assert [np.argmax(entry.rgb) for entry in classes] == [1] * 6
