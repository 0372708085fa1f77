"""ENVI headers as people save them, and what lies beside the data."""

import shutil
import tempfile
import zipfile

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose, assert_array_equal

from rsdeploy.labels import classes_of
from rsdeploy_runtime import RsdeployError, RsdeployWarning
from rsdeploy_runtime.io import gdal, open_source
from tests.runtime.io import forms
from tests.runtime.io.formats.reading import values_in
from tests.simulated import CRS, TRANSFORM, write_raster

pytestmark = pytest.mark.filterwarnings("error::rsdeploy_runtime.RsdeployWarning")

COUNTS = np.arange(60, dtype="i2").reshape(3, 4, 5)
COUNTS[:, 1, 2] = -9999
REFLECTANCE = np.where(COUNTS == -9999, np.nan, COUNTS / 4)
FIELDS = {
    "data_ignore_value": -9999,
    "reflectance_scale_factor": 4,
    "bbl": "{1, 0, 1}",
    "band_names": "{blue, grün, red}",
    "wavelength_units": "Nanometers",
}
LONG_LINE = f"ENVI\ndescription = {{{'processed; ' * 1000}}}"


@pytest.fixture(autouse=True, params=sorted({gdal.HAS_LINKS, False}), ids="links={}".format)
def has_links(request, monkeypatch):
    """Windows' way of showing GDAL a header is tested everywhere."""
    monkeypatch.setattr(gdal, "HAS_LINKS", request.param)
    return request.param


def write_scene(folder, change=str, encoding="utf-8"):
    header = forms.envi(folder / "a.img", COUNTS, [450, 550, 650], "bil", ">", 7, **FIELDS)
    header.write_bytes(change(header.read_text()).encode(encoding))
    return header


def assert_is_the_scene(source):
    assert_array_equal(values_in(source), REFLECTANCE)
    assert (source.grid.transform, source.grid.crs) == (TRANSFORM, CRS)
    assert (source.sensor.wavelengths, source.sensor.used) == ([450, 550, 650], [0, 2])
    assert source.sensor.names == ["blue", "grün", "red"]


SAVED = {
    "a long line": (lambda t: t.replace("ENVI", LONG_LINE),),
    "a long list": (lambda t: t.replace(",\n 550", "," + "0" * 11_000 + "550"),),
    "no-break spaces": (lambda t: t.replace(" ", "\xa0"),),
    "no-break spaces in Windows-1252": (lambda t: t.replace(" ", "\xa0"), "cp1252"),
    "a byte-order mark": (lambda t: t.replace("\n", "\r\n"), "utf-8-sig"),
    "UTF-16": (str, "utf-16"),
    "carriage returns": (lambda t: t.replace("\n", "\r"),),
    "indents and tabs": (lambda t: t.replace("\n", "\n  ").replace(" =", "\t="),),
    "double spaces": (lambda t: t.replace(" ", "  "),),
    "a minus sign": (lambda t: t.replace("-9999", "\N{MINUS SIGN}9999"),),
    "braces around a number": (lambda t: t.replace("-9999", "{-9999}"),),
    "quotes": (lambda t: t.replace("bil", '"bil"').replace("-9999", "'-9999'"),),
    "lists on the next line": (lambda t: t.replace("= {", "=\n{"),),
    "numbers on the next line": (lambda t: t.replace("value = ", "value =\n  "),),
    "a NUL in a list": (lambda t: t.replace("ENVI", "ENVI\ndescription = {a\0}"),),
    "comments": (lambda t: "\n; Ours\n" + t.replace("9999", "9999 ; fill\n; bands = {9"),),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("is_fast", "01")
def test_a_header_means_the_same_however_it_is_saved(way, is_fast, tmp_path, monkeypatch):
    monkeypatch.setenv("RSDEPLOY_FAST_READERS", is_fast)
    source = open_source(write_scene(tmp_path, *SAVED[way]))
    assert_is_the_scene(source)
    assert source.files == (str(tmp_path / "a.img"), str(tmp_path / "a.hdr"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("{1, 0, 1}", "{1, 0, 1", "no closing brace for `bbl`"),
        ("value =", "value:", "no equals sign after `data ignore value`"),
        ("-9999", "-9999,0", "2 values in `data_ignore_value`"),
        ("ENVI\n", "", "a.hdr does not start with a line `ENVI`"),
        ("samples", "sample", "a.hdr lacks `samples`"),
        ("order = 1", "order = big", "`big` for `byte_order`"),
        ("500000", "500 000", "six numbers .* `map info`"),
        ("bbl = {1, 0, 1}", "data gain values = {1, 2}", "2 values in `data_gain_values`"),
    ],
)
def test_a_slip_in_a_header_is_named(old, new, words, tmp_path):
    with pytest.raises(RsdeployError, match=words):
        open_source(write_scene(tmp_path, lambda text: text.replace(old, new)))


def test_an_empty_or_absent_header_is_named(tmp_path):
    header = write_scene(tmp_path, lambda text: "")
    with pytest.raises(RsdeployError, match=r"a\.hdr is empty"):
        open_source(header)
    header.unlink()
    with pytest.raises(RsdeployError, match="has no header"):
        open_source((tmp_path / "a.img").rename(tmp_path / "a.bil"))


def test_a_header_that_cannot_be_tidied_for_gdal_is_not_misread(tmp_path, monkeypatch):
    monkeypatch.setenv("RSDEPLOY_FAST_READERS", "0")
    write_scene(tmp_path)
    rasterio.shutil.copy(tmp_path / "a.img", tmp_path / "a.vrt", driver="VRT")
    write_scene(tmp_path, lambda text: text.replace("byte order", "byte\xa0order"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("a.img", "a.hdr"):
            archive.write(tmp_path / name, name)
    for path in (tmp_path / "a.vrt", f"/vsizip/{tmp_path}/a.zip/a.img"):
        with pytest.raises(RsdeployError, match="misses `byte order`"):
            open_source(path)


def test_a_plain_header_needs_no_temporary_folder(tmp_path, monkeypatch, has_links):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert_is_the_scene(open_source(write_scene(tmp_path)))
    odd = write_scene(tmp_path, lambda text: text.replace("byte order", "byte\xa0order"))
    if has_links:
        with pytest.raises(RsdeployError, match="misses `byte order`"):
            open_source(odd)
    else:
        assert_is_the_scene(open_source(odd))


@pytest.mark.parametrize("change", [str, lambda text: text.replace("1}", "1")])
def test_a_picture_beside_a_header_is_read_as_a_picture(change, tmp_path):
    write_scene(tmp_path, change)
    picture = np.arange(20, dtype="u1").reshape(1, 4, 5)
    source = open_source(write_raster(tmp_path / "a.png", picture, driver="PNG"))
    assert_array_equal(values_in(source), picture)
    assert source.grid.transform == TRANSFORM


def test_labels_keep_their_class_names(tmp_path):
    header = forms.envi(tmp_path / "a.img", np.uint8([[[1, 2]]]), class_names="{none, forêt, eau}")
    header.write_bytes(header.read_text().replace("ENVI", LONG_LINE).encode("cp1252"))
    assert [entry.name for entry in classes_of(tmp_path / "a.img")] == ["forêt", "eau"]


def write_aux_xml(folder):
    bands = "".join(
        f'<PAMRasterBand band="{band}"><NoDataValue>-9999</NoDataValue><Offset>{band}</Offset>'
        f'<Scale>0.25</Scale><Description>B{band}</Description><Metadata><MDI key="wavelength">'
        f"{band}00</MDI></Metadata></PAMRasterBand>"
        for band in (1, 2, 3)
    )
    place = f"<SRS>{CRS}</SRS><GeoTransform>{str(TRANSFORM.to_gdal())[1:-1]}</GeoTransform>"
    (folder / "a.img.aux.xml").write_text(f"<PAMDataset>{place}{bands}</PAMDataset>")


@pytest.mark.parametrize("description", ["plain", "{très}"])
def test_aux_xml_says_what_the_header_does_not(description, tmp_path):
    write_aux_xml(tmp_path)
    source = open_source(forms.envi(tmp_path / "a.img", COUNTS, map_info=None, title=description))
    assert_allclose(values_in(source), REFLECTANCE + np.reshape([1, 2, 3], (3, 1, 1)))
    assert (source.sensor.wavelengths, source.sensor.names) == ([100, 200, 300], ["B1", "B2", "B3"])
    assert (source.grid.transform, source.grid.crs) == (TRANSFORM, CRS)


@pytest.mark.parametrize("field", [{"data_ignore_value": 3}, {"data_gain_values": "{2, 2, 2}"}])
def test_a_header_that_contradicts_aux_xml_is_refused(field, tmp_path):
    write_aux_xml(tmp_path)
    with pytest.raises(RsdeployError, match=r"a\.img\.aux\.xml .* differ on `data"):
        open_source(forms.envi(tmp_path / "a.img", COUNTS, **field))


def test_a_header_that_was_corrected_after_gdal_wrote_it_wins(tmp_path):
    write_raster(tmp_path / "a.img", COUNTS, driver="ENVI", nodata=-9999)
    assert "-9.999" in (tmp_path / "a.img.aux.xml").read_text()
    header = tmp_path / "a.hdr"
    header.write_text(header.read_text().replace("-9999", "3"))
    assert np.flatnonzero(np.isnan(values_in(open_source(header)))).tolist() == [3]


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "f4", "f8"])
@pytest.mark.parametrize("largest", [4, 9000])
def test_without_a_byte_order_only_little_endian_values_are_taken(dtype, largest, tmp_path):
    cube = np.random.default_rng(0).integers(0, largest, (3, 20, 50)).astype(dtype)
    header = forms.envi(tmp_path / "a.img", cube, byte_order=None)
    assert_array_equal(values_in(open_source(header)), cube)
    with pytest.raises(RsdeployError, match="look big-endian"):
        open_source(forms.envi(tmp_path / "a.img", cube, order=">", byte_order=None))


@pytest.mark.parametrize(
    "slip", [{"lines": 3}, {"samples": 49}, {"bands": 2}, {"data_type": 1}, {"data_type": None}]
)
def test_a_file_that_is_longer_than_its_header_says_is_refused(slip, tmp_path):
    with pytest.raises(RsdeployError, match="too long: 1,200 bytes"):
        open_source(forms.envi(tmp_path / "a.img", np.ones((3, 4, 50), "i2"), **slip))


def test_padding_after_the_file_or_around_its_lines_is_no_fault(tmp_path):
    header = forms.envi(tmp_path / "a.img", COUNTS, (), "bil", major_frame_offsets="{20, 2}")
    lines = (bytes(20) + line.tobytes() + bytes(2) for line in COUNTS.transpose(1, 0, 2))
    (tmp_path / "a.img").write_bytes(b"".join(lines) + bytes(7))
    assert_array_equal(values_in(open_source(header)), COUNTS)


@pytest.mark.parametrize("is_fast", "01")
def test_a_mosaic_of_files_with_different_scale_factors_is_refused(is_fast, tmp_path, monkeypatch):
    monkeypatch.setenv("RSDEPLOY_FAST_READERS", is_fast)
    sources = ""
    for left, factor in ((0, 100), (5, 10_000)):
        forms.envi(tmp_path / f"{left}.img", COUNTS[:1], reflectance_scale_factor=factor)
        sources += (
            f"<SimpleSource><SourceFilename>{tmp_path}/{left}.img</SourceFilename><SourceBand>1"
            '</SourceBand><SrcRect xOff="0" yOff="0" xSize="5" ySize="4"/>'
            f'<DstRect xOff="{left}" yOff="0" xSize="5" ySize="4"/></SimpleSource>'
        )
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="10" rasterYSize="4"><VRTRasterBand dataType="Int16" band="1">'
        f"{sources}</VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(RsdeployError, match="differ in `reflectance scale factor`"):
        open_source(tmp_path / "a.vrt")


@pytest.mark.parametrize("named", ["a.tif", "a.hdr"])
@pytest.mark.parametrize("place", [{}, {"crs": None, "transform": None}])
def test_a_header_beside_a_geotiff_applies(named, place, tmp_path):
    write_scene(tmp_path).with_suffix(".img").unlink()
    write_raster(tmp_path / "a.tif", COUNTS, **place)
    assert_is_the_scene(open_source(tmp_path / named))


def test_another_files_header_does_not_apply_to_a_geotiff(tmp_path):
    header = write_scene(tmp_path)
    assert_array_equal(values_in(open_source(write_raster(tmp_path / "a.tif", COUNTS))), COUNTS)
    shutil.copy(header, tmp_path / "b.hdr")
    with pytest.warns(RsdeployWarning, match="another size"):
        open_source(write_raster(tmp_path / "b.tif", COUNTS[:2]))


@pytest.mark.parametrize(("driver", "names"), [("ENVI", None), ("GTiff", [None, "red", None])])
def test_default_band_names_are_none(driver, names, tmp_path):
    with rasterio.open(write_raster(tmp_path / "a.img", COUNTS, driver=driver), "r+") as dataset:
        if names:
            dataset.descriptions = names
    assert open_source(tmp_path / "a.img").sensor.names == names
