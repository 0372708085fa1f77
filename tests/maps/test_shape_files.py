"""`--overwrite` replaces one layer of a GeoPackage."""

import sqlite3
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import shapely
from numpy.testing import assert_array_equal

import rsdeploy
from rsdeploy import RsdeployError
from tests.labels.test_labels import write_shapes
from tests.simulated import read_band, write_raster

STRIPES = np.repeat(np.uint8([[1, 1, 2, 2, 3, 3]]), 4, axis=0)


@pytest.fixture
def project(tmp_path):
    """A GeoPackage with a raster, a layer of shapes and a table."""
    path = write_raster(tmp_path / "project.gpkg", STRIPES, driver="GPKG")
    write_shapes(path, [shapely.box(0, 0, 1, 1)], layer="parcels", owner=["Ana"])
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE notes AS SELECT 'keep me' AS text")
    return path


def write_polygons(numbers, path):
    found = write_raster(path.with_name("map.tif"), numbers, nodata=0)
    return rsdeploy.polygons(found, output=path, overwrite=True)


def test_only_our_layers_are_replaced(project, tmp_path):
    for numbers, points in ((STRIPES, 12), (STRIPES // 3 + 7, 8)):
        write_polygons(numbers, project)
        rsdeploy.sample(tmp_path / "map.tif", points=points, output=project, overwrite=True)
    assert sorted(pyogrio.raw.read(project, "polygons", columns=["class_id"])[3][0]) == [7, 8]
    assert pyogrio.read_info(project, "points")["features"] == 8
    assert pyogrio.raw.read(project, "parcels")[3][0].tolist() == ["Ana"]
    assert_array_equal(read_band(project), STRIPES)
    with closing(sqlite3.connect(project)) as database:
        assert database.execute("SELECT * FROM notes").fetchall() == [("keep me",)]


def test_a_failure_leaves_the_file_as_it_was(project):
    write_polygons(STRIPES, project)
    before = project.read_bytes()
    with pytest.raises(RsdeployError, match="no pixel with a class"):
        write_polygons(STRIPES * 0, project)
    assert project.read_bytes() == before


def test_a_users_layer_of_our_name_is_not_lost(project):
    write_shapes(project, [shapely.box(0, 0, 1, 1)], layer="Polygons", cover=["forest"])
    with pytest.raises(RsdeployError, match="did not write"):
        write_polygons(STRIPES, project)


def test_a_file_that_is_open_elsewhere_is_refused(project):
    with closing(sqlite3.connect(project)) as database:
        database.execute("PRAGMA journal_mode=WAL")
        with database:
            database.execute("INSERT INTO notes VALUES ('unsaved')")
        with pytest.raises(RsdeployError, match="open in another program"):
            write_polygons(STRIPES, project)
    assert write_polygons(STRIPES, project)["polygons"] == 3
    with closing(sqlite3.connect(project)) as database:
        assert len(database.execute("SELECT * FROM notes").fetchall()) == 2


def test_a_file_that_is_no_geopackage_is_replaced(tmp_path):
    (path := tmp_path / "a.gpkg").write_text("half a download")
    write_polygons(STRIPES, path)
    assert pyogrio.read_info(path)["features"] == 3
