"""Zips, Earth Engine's tables, workbooks and KML, as their programs write them."""

import csv
import json
import zipfile

import numpy as np
import pyogrio
import pytest
import shapely
from numpy.testing import assert_array_equal

from rsdeploy.labels import open_region, read_class_table
from rsdeploy_runtime import RsdeployError
from tests.labels.test_labels import write_shapes
from tests.labels.test_placing import GRID, TO_DEGREES, on_ground, placed
from tests.simulated import CRS, TRANSFORM

BOXES = on_ground(shapely.box(0, 0, 5, 5), shapely.box(10, 20, 16, 30))
IN_DEGREES = shapely.transform(BOXES, lambda xy: np.column_stack(TO_DEGREES(*xy.T)))
NAMES = ["forêt", "water"]
EXPECTED = np.full(GRID.shape, "", object)
EXPECTED[:5, :5], EXPECTED[20:30, 10:16] = NAMES


def class_names(path, field=None):
    numbers, names, _ = placed(path, field=field)
    return np.vectorize(lambda number: names.get(number, ""), [object])(numbers)


def zipped(folder, inside="{}"):
    """The folder's files, with what macOS adds to a zip."""
    with zipfile.ZipFile(path := folder.parent / "my labels.zip", "w") as archive:
        for file in (each for each in folder.rglob("*") if each.is_file()):
            archive.write(file, inside.format(file.relative_to(folder)))
            archive.writestr(f"__MACOSX/._{file.name}", b"\0\5\26\7")
    return path


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "files").mkdir()
    return tmp_path / "files"


@pytest.mark.parametrize(
    ("file", "inside"),
    [
        ("plots.shp", "{}"),
        ("plots.shp", "survey 2024/données/{}"),
        ("plots.shp", "survey\\{}"),
        ("plots.gpkg", "survey/{}"),
        ("plots.geojson", "survey/{}"),
    ],
)
def test_shapes_in_a_zip(file, inside, folder):
    write_shapes(folder / file, BOXES, cover=NAMES)
    (folder / "README.txt").write_text("Drawn in May.")
    (folder / "legend.csv").write_text("id,name\n1,water\n")
    path = zipped(folder, inside)
    assert_array_equal(class_names(path), EXPECTED)
    assert_array_equal(open_region(path, GRID, "scene.tif").read(GRID.window), EXPECTED != "")


def test_one_of_several_shapefiles_in_a_zip_must_be_named(folder):
    write_shapes(folder / "train.shp", BOXES, cover=NAMES)
    write_shapes(folder / "test.shp", BOXES, cover=NAMES[::-1])
    path = zipped(folder, "plots/{}")
    with pytest.raises(RsdeployError, match=r"(train, test|test, train)\. Name one"):
        placed(path)
    assert_array_equal(class_names(f"{path}:train"), EXPECTED)


def test_layers_without_a_class_field_are_a_class_each(folder, tmp_path):
    for box, name in zip(BOXES, NAMES, strict=True):
        write_shapes(folder / f"{name}.shp", [box], Id=[0])
        write_shapes(tmp_path / "a.gpkg", [box], layer=name)
    for path in (zipped(folder), tmp_path / "a.gpkg"):
        assert_array_equal(class_names(path), EXPECTED)
        with pytest.raises(RsdeployError, match="Name one"):
            open_region(path, GRID, "scene.tif")


def test_a_damaged_zip_is_refused_by_its_name(folder):
    write_shapes(folder / "plots.shp", BOXES, cover=NAMES)
    (folder / "plots.dbf").unlink()
    with pytest.raises(RsdeployError, match=r"my labels\.zip lacks its \.dbf"):
        placed(path := zipped(folder))
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(RsdeployError, match=r"Cannot read .*my labels\.zip"):
        placed(path)


def as_earth_engine(shape, **members):
    return json.dumps({"geodesic": False, **members, **json.loads(shapely.to_geojson(shape))})


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        (".geo", [*map(as_earth_engine, IN_DEGREES)]),
        (".geo", [*map(as_earth_engine, shapely.segmentize(IN_DEGREES, 1e-7))]),
        (
            ".geo",
            [as_earth_engine(b, crs={"type": "name", "properties": {"name": CRS}}) for b in BOXES],
        ),
        ("WKT", shapely.to_wkt(BOXES)),
        ("geometry", shapely.to_wkt(IN_DEGREES, -1)),
    ],
)
def test_a_table_with_a_column_of_shapes(column, cells, tmp_path):
    with (path := tmp_path / "a.csv").open("w", newline="", encoding="utf-8") as file:
        rows = zip(["0_1", "0_2"], [812, 90], NAMES, cells, strict=True)
        csv.writer(file).writerows([["system:index", "B2", "landcover", column], *rows])
    assert_array_equal(class_names(path), EXPECTED)
    assert_array_equal(open_region(path, GRID, "scene.tif").read(GRID.window), EXPECTED != "")


def test_coordinates_count_where_earth_engine_dropped_the_geometry(tmp_path):
    row = '0,{},{},a,"{{""type"":""MultiPoint"",""coordinates"":[]}}"'
    row = row.format(*TO_DEGREES(*TRANSFORM * (7.5, 3.5)))
    (tmp_path / "a.csv").write_text(f"system:index,longitude,latitude,cover,.geo\n{row}\n")
    numbers, _, said = placed(tmp_path / "a.csv")
    assert (np.argwhere(numbers >= 0).tolist(), said) == ([[3, 7]], "")


def write_sheet(path, sheet, title=None, **columns):
    """With a `title`, the header is the third row."""
    if title:
        columns = {
            title if not index else " " * index: [None, name, *map(str, cells)]
            for index, (name, cells) in enumerate(columns.items())
        }
    arrays = [np.array(c, float if isinstance(c[0], float) else object) for c in columns.values()]
    driver = path.suffix[1:].upper()
    pyogrio.raw.write(
        path, None, arrays, [*columns], layer=sheet, driver=driver, append=path.exists()
    )


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
@pytest.mark.parametrize("title", [None, "Field survey"])
def test_points_in_a_workbook(suffix, title, tmp_path):
    path = tmp_path / f"a.{suffix}"
    lon, lat = TO_DEGREES(*TRANSFORM * np.array([[7.5, 41.5], [3.5, 30.5]]))
    write_sheet(path, "Legend", id=[4.0, 9.0], name=NAMES)
    write_sheet(path, "May", title, Latitude=lat, Longitude=lon, cover=NAMES)
    found = class_names(path)
    assert (found[3, 7], found[30, 41], (found != "").sum()) == (*NAMES, 2)
    assert read_class_table(path) == {4: (NAMES[0], None), 9: (NAMES[1], None)}

    write_sheet(path, "June", title, lon=lon, lat=lat, cover=[8.0, 3.0])
    with pytest.raises(RsdeployError, match=r"May, June\. Name one"):
        placed(path)
    assert placed(f"{path}:June")[0][[3, 30], [7, 41]].tolist() == [8, 3]


def placemark(index, name="Untitled Polygon", more=""):
    ring = " ".join(f"{x},{y},0" for x, y in IN_DEGREES[index].exterior.coords)
    return (
        f"<Placemark><name>{name}</name><styleUrl>#m</styleUrl>{more}<Polygon><tessellate>1"
        f"</tessellate><outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing>"
        "</outerBoundaryIs></Polygon></Placemark>"
    )


def kml_folder(name, *parts):
    return f"<Folder><name>{name}</name>{''.join(parts)}</Folder>"


def write_kml(path, *parts):
    text = (
        '<?xml version="1.0" encoding="UTF-8"?><kml xmlns="http://www.opengis.net/kml/2.2">'
        '<Document xsi:schemaLocation="undeclared"><name>plots.kmz</name>'
        f"{kml_folder('My Places', *parts)}</Document></kml>"
    )
    if path.suffix == ".kml":
        path.write_text(text, "utf-8")
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("doc.kml", text)
    return path


OVERLAY = (
    "<GroundOverlay><name>scan</name><LatLonBox><north>31</north><south>30</south><east>-86</east>"
    "<west>-88</west></LatLonBox></GroundOverlay>"
)
DATA = '<ExtendedData><Data name="class"><value>{}</value></Data></ExtendedData>'


@pytest.mark.parametrize("suffix", ["kml", "kmz"])
@pytest.mark.parametrize(
    "parts",
    [
        [OVERLAY, *(kml_folder(name, placemark(n)) for n, name in enumerate(NAMES))],
        [kml_folder(name, placemark(n, "1"), placemark(n, "2")) for n, name in enumerate(NAMES)],
        [kml_folder(NAMES[n], placemark(n, f"plot {k}")) for k, n in enumerate([0, 1, 0])],
        [placemark(n, name) for n, name in enumerate(NAMES)],
        [kml_folder(n, placemark(n, more=DATA.format(name))) for n, name in enumerate(NAMES)],
    ],
    ids=["folders", "numbered", "repeated folder", "names", "data"],
)
def test_classes_in_kml(parts, suffix, tmp_path):
    path = write_kml(tmp_path / f"a.{suffix}", *parts)
    assert_array_equal(class_names(path), EXPECTED)
    assert_array_equal(open_region(path, GRID, "scene.tif").read(GRID.window), EXPECTED != "")


def test_kml_with_numbered_classes_in_folders_of_sites_needs_the_field(tmp_path):
    marks = [placemark(n % 2, f"{NAMES[n % 2]}_{n:02}") for n in range(4)]
    path = write_kml(tmp_path / "a.kml", kml_folder("A", *marks[:2]), kml_folder("B", *marks[2:]))
    with pytest.raises(RsdeployError, match="--label-field with one of"):
        placed(path)


@pytest.mark.parametrize(
    ("parts", "field"),
    [
        ([kml_folder(s, *map(placemark, (0, 1), NAMES)) for s in ("north", "south")], "Name"),
        ([kml_folder(c, kml_folder("May", placemark(n))) for n, c in enumerate(NAMES)], "folder"),
        ([kml_folder(n, kml_folder(c, placemark(n))) for n, c in enumerate(NAMES)], "subfolder"),
    ],
)
def test_kml_whose_folders_may_be_sites_needs_the_field(parts, field, tmp_path):
    path = write_kml(tmp_path / "a.kml", *parts)
    with pytest.raises(RsdeployError, match=f"--label-field with one of.*{field}"):
        placed(path)
    assert_array_equal(class_names(path, field), EXPECTED)


@pytest.mark.parametrize(("suffix", "driver"), [("kml", "KML"), ("kmz", "LIBKML")])
def test_kml_that_gdal_wrote(suffix, driver, tmp_path):
    if driver not in pyogrio.list_drivers():
        pytest.skip(f"This build of GDAL has no {driver} driver.")
    path, fields = tmp_path / f"a.{suffix}", [np.array(NAMES, object)]
    profile = {"driver": driver, "crs": CRS, "geometry_type": "Polygon"}
    pyogrio.raw.write(path, shapely.to_wkb(BOXES), fields, ["cover"], **profile)
    assert_array_equal(class_names(path), EXPECTED)


@pytest.mark.parametrize(
    ("name", "encoding", "code_page"),
    [
        ("forêt", "utf-8", 0x00),
        ("лес", "utf-8", 0x57),
        ("forêt", "cp1252", 0x57),
        ("cœur de forêt", "cp1252", 0x00),
        ("лес", "cp1251", 0xC9),
    ],
)
def test_a_shapefile_without_a_cpg_file(name, encoding, code_page, tmp_path):
    path, field = tmp_path / "a.shp", name[:4].strip()
    fields = [np.array([name, None], object), np.array([1.5, 2.5])]
    profile = {"crs": CRS, "geometry_type": "Polygon", "encoding": encoding.upper()}
    pyogrio.raw.write(path, shapely.to_wkb(BOXES), fields, [field, "size"], **profile)
    path.with_suffix(".cpg").unlink()
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    table[29] = code_page
    path.with_suffix(".dbf").write_bytes(table)
    assert_array_equal(class_names(path, field), np.where(NAMES[0] == EXPECTED, name, ""))
