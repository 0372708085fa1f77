"""Piece by piece, against GDAL on the whole map."""

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from numpy.testing import assert_array_equal
from rasterio import features
from rasterio.transform import Affine
from scipy import ndimage
from skimage.measure import label

import rsdeploy
from rsdeploy import RsdeployError
from rsdeploy.maps import MinimumArea, merge_small, trace_outlines
from rsdeploy.maps.map_file import open_map
from rsdeploy_runtime.core import Grid
from tests.hand_maps import write_hand_map
from tests.simulated import CRS, TRANSFORM, read_band, simulate

AMPLE = 64_000_000_000


def quiet(done, total):
    pass


def speckled(seed, blur, shape=(45, 52)):
    """Three classes, and patches without one."""
    noise = np.random.default_rng(seed).normal(size=(4, *shape))
    fields = ndimage.gaussian_filter(noise, (0, blur, blur))
    return (fields + 0.15 * fields.std() * noise[::-1]).argmax(axis=0).astype(np.uint8)


def patch_sizes(labels):
    patches = label(labels, connectivity=1)
    return np.bincount(patches.ravel())[patches]


def merged(path, least, side):
    whole = np.zeros_like(read_band(path))

    def write(window, numbers):
        whole[window.slices] = numbers.clip(min=0)

    merge_small(path, least, write, AMPLE, "map", quiet, side)
    return whole


@pytest.mark.parametrize(("blur", "least"), [(0, 3), (0, 30), (1, 2), (1, 12), (2, 9), (2, 150)])
def test_merging_is_gdals_sieve_without_its_leftovers(blur, least, tmp_path):
    labels = speckled(least, blur)
    path = write_hand_map(tmp_path / "map.tif", labels)
    ours = merged(path, least, 256)
    for side in (7, 17):
        assert_array_equal(merged(path, least, side), ours)
    theirs = features.sieve(labels, least, mask=labels > 0)
    is_settled = (theirs != labels) | (patch_sizes(labels) >= least) | (labels == 0)
    assert_array_equal(ours[is_settled], theirs[is_settled])
    assert (ours != labels).any()
    # A patch stays small only where it is all of an island.
    is_small = (patch_sizes(ours) < least) & (labels > 0)
    assert_array_equal(patch_sizes(ours)[is_small], patch_sizes(labels > 0)[is_small])


@pytest.mark.parametrize(("blur", "side"), [(0, 9), (1, 17), (3, 5), (3, 256)])
def test_outlines_are_gdals_polygons(blur, side, tmp_path):
    labels = speckled(side, blur)
    labels[3:40, 5:45][speckled(0, 0.6, (37, 40)) < 3] = 1  # With holes, across the seams.
    with open_map(write_hand_map(tmp_path / "map.tif", labels)) as opened:
        outlines = list(trace_outlines(opened, AMPLE, quiet, side))
    shapes = shapely.from_wkb([outline.shape for outline in outlines])
    assert shapely.is_valid(shapes).all()
    assert [outline.area for outline in outlines] == pytest.approx(shapely.area(shapes))
    assert [4 * outline.pixels for outline in outlines] == pytest.approx(shapely.area(shapes))
    ours = zip(shapely.normalize(shapes), (outline.number for outline in outlines), strict=True)
    theirs = (
        (shapely.geometry.shape(shape).normalize(), number)
        for shape, number in features.shapes(labels, labels > 0, transform=TRANSFORM)
    )
    assert sorted((s.wkt, n) for s, n in ours) == sorted((s.wkt, n) for s, n in theirs)


def test_the_geopackage_has_names_and_true_areas(tmp_path):
    labels, names = np.repeat(np.uint8([1, 2]), 600 * 20).reshape(1200, 20), ["=1+1", "l'été\"--"]
    place = {"crs": "EPSG:4326", "transform": Affine(0.05, 0, 10, 0, -0.05, 60)}
    path = write_hand_map(tmp_path / "map.tif", labels, names, **place)
    result = rsdeploy.polygons(path, output=tmp_path / "map.gpkg")
    meta, _, shapes, values = pyogrio.raw.read(tmp_path / "map.gpkg")
    fields = dict(zip(meta["fields"], map(list, values), strict=True))
    assert (meta["crs"], fields["class"], fields["class_id"]) == ("EPSG:4326", names, [1, 2])
    assert fields["hectares"] == [entry["hectares"] for entry in result["classes"]]
    assert fields["hectares"][0] / fields["hectares"][1] == pytest.approx(0.736, abs=0.001)
    assert shapely.get_num_coordinates(shapely.from_wkb(shapes)).tolist() == [5, 5]
    with pytest.raises(RsdeployError, match=r"too little .* --max-memory \d+MB"):
        rsdeploy.polygons(path, output=tmp_path / "other.gpkg", max_memory="20MB")
    assert not (tmp_path / "other.gpkg").exists()


def test_an_area_needs_its_unit():
    grid = Grid((500, 500), rasterio.crs.CRS.from_string(CRS), TRANSFORM)
    sizes = {"0.5ha": 1250, "41 m²": 11, "1ac": 1012, ".001KM2": 250, "7px": 7}
    assert {text: MinimumArea(text).pixels(grid, "a") for text in sizes} == sizes
    for text, cause in (("5", "a unit"), ("-1ha", "a unit"), ("1km2", "larger than all")):
        with pytest.raises(RsdeployError, match=cause):
            MinimumArea(text).pixels(grid, "a")
    with pytest.raises(RsdeployError, match="in pixels"):
        MinimumArea("1ha").pixels(Grid((500, 500)), "a")


def test_predict_merges_the_map_and_its_report(default_model, tmp_path):
    scene = simulate((300, 280), noise=3).write(tmp_path)
    plain, path, page = (tmp_path / name for name in ("plain.tif", "map.tif", "r.html"))
    before = rsdeploy.predict(default_model.bundle, **scene, output=plain)
    options = {"output": path, "report": page, "resume": True}
    rsdeploy.predict(default_model.bundle, **scene, **options, min_area="0.1ha")
    labels = read_band(path)
    assert patch_sizes(read_band(plain)).min() < 250 <= patch_sizes(labels).min()
    assert_array_equal(labels, merged(plain, 250, 64))
    assert f">{(labels == 2).sum() * 4 / 1e4:.2f}<" in page.read_text("utf-8")
    again = rsdeploy.predict(default_model.bundle, **scene, **options, min_area="1000m2")
    assert again["resumed_pixels"] == again["classified_pixels"] == before["classified_pixels"]
    with pytest.raises(RsdeployError, match="another --min-area"):
        rsdeploy.predict(default_model.bundle, **scene, **options)
