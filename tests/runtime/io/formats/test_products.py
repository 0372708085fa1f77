"""Simulated products, laid out as their publishers' specifications say."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.crs import CRS
from rasterio.transform import Affine

from rsdeploy_runtime import RsdeployError, RsdeployWarning
from rsdeploy_runtime.io import DatasetPath
from rsdeploy_runtime.io.formats.registry import is_product
from tests.runtime.io.formats.in_windows import read

pytestmark = pytest.mark.filterwarnings("error::rsdeploy_runtime.RsdeployWarning")

UTM = CRS.from_epsg(32633)
S2_METRES = {"B01": 60, "B02": 10, "B08": 10, "B8A": 20, "B12": 20}
S2_IDS = {"B01": 0, "B02": 1, "B08": 7, "B8A": 8, "B12": 12}


def place(metres):
    return Affine(metres, 0, 465_000, 0, -metres, 5_080_000)


def counts(*shape, seed=0, dtype="u2"):
    return np.random.default_rng(seed).integers(1100, 9000, shape).astype(dtype)


def image(path, cube, metres=30, driver="GTiff", **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    profile = {"dtype": cube.dtype, "crs": UTM, "transform": place(metres), **options}
    with rasterio.open(path, "w", driver, *cube.shape[::-1], **profile) as file:
        file.write(cube)
    return path


def tags(fields):
    return "".join(f"<{k}>{tags(v) if isinstance(v, dict) else v}</{k}>" for k, v in fields.items())


def sentinel2(folder, level, baseline, has_offsets):
    """The product's folder, and its reflectance at 10 m."""
    safe, expected, listed = folder / f"S2B_MSI{level}.SAFE", [], ""
    lossless = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}
    for band, metres in S2_METRES.items():
        stored = counts(1, 120 // metres, 120 // metres, seed=S2_IDS[band])
        stored[0, : 60 // metres, : 60 // metres] = 0
        stored[0, -1, -1] = 65535 if band == "B8A" else 2000
        name = f"R{metres}m/T33_{band}_{metres}m" if level == "L2A" else f"T33_{band}"
        listed += f"<IMAGE_FILE>GRANULE/G/IMG_DATA/{name}</IMAGE_FILE>"
        image(safe / f"GRANULE/G/IMG_DATA/{name}.jp2", stored, metres, **lossless)
        shift = 1000 + S2_IDS[band] if has_offsets else 0
        values = np.where(stored % 65535, (stored - float(shift)) / 10_000, np.nan)[0]
        expected.append(np.kron(values, np.ones((metres // 10,) * 2)))
    others = ["QI_DATA/MSK_DETFOO_B02", "IMG_DATA/T33_TCI"]
    for name in others + ["IMG_DATA/R60m/T33_B02_60m", "IMG_DATA/R20m/T33_SCL_20m"] * (
        level == "L2A"
    ):
        image(safe / f"GRANULE/G/{name}.jp2", counts(1, 2, 2), 60, **lossless)
    offset, factor = ("BOA_ADD", "BOA_") if level == "L2A" else ("RADIO_ADD", "")
    bands = "".join(
        f'<Spectral_Information bandId="{n}">{tags({"Wavelength": {"CENTRAL": 400 + n}})}'
        "</Spectral_Information>"
        + f'<{offset}_OFFSET band_id="{n}">{-1000 - n}</{offset}_OFFSET>'
        * has_offsets
        for n in range(13)
    )
    fields = {
        "PROCESSING_BASELINE": baseline,
        "Granule": listed,
        "AOT_QUANTIFICATION_VALUE": 1000,
        f"{factor}QUANTIFICATION_VALUE": 10_000,
        "Special_Values": {"SPECIAL_VALUE_TEXT": "SATURATED", "SPECIAL_VALUE_INDEX": 65535},
        "Spectral_Information_List": bands,
    }
    text = (
        f'<n1:User_Product xmlns:n1="urn:psd">{tags({"n1:General_Info": fields})}</n1:User_Product>'
    )
    (safe / f"MTD_MSI{level}.xml").write_text(text)
    return safe, np.array(expected)


@pytest.mark.parametrize(
    ("level", "baseline"), [("L2A", "05.10"), ("L1C", "04.00"), ("L2A", "02.14")]
)
def test_sentinel2(level, baseline, tmp_path):
    safe, expected = sentinel2(tmp_path, level, baseline, baseline >= "04")
    packed = shutil.make_archive(tmp_path / "download", "zip", tmp_path, safe.name)
    for path in (safe, safe / f"MTD_MSI{level}.xml", packed):
        assert is_product(DatasetPath(str(path)))
        source, values = read(path)
        assert_allclose(values, expected, atol=1e-6)
        assert (source.grid.crs, source.grid.transform) == (UTM, place(10))
        assert source.sensor.names == list(S2_METRES)
        assert source.sensor.wavelengths == [400 + n for n in S2_IDS.values()]
        assert all(Path(file).is_file() for file in source.files)
    assert not is_product(DatasetPath(str(tmp_path)))


def test_an_incomplete_sentinel2_product_says_what_it_lacks(tmp_path):
    safe, expected = sentinel2(tmp_path, "L1C", "05.00", has_offsets=False)
    next(safe.rglob("T33_B12.jp2")).unlink()
    with pytest.warns(RsdeployWarning) as caught:
        assert_allclose(read(safe)[1], expected[:-1] - 0.1, atol=1e-6)
    assert ("files of B12" in str(caught[0]), "no offsets" in str(caught[1])) == (True, True)
    shutil.rmtree(safe / "GRANULE")
    with pytest.raises(RsdeployError, match="no images of its bands"):
        read(safe)
    (safe / "MTD_MSIL1C.xml").write_text("<cut>")
    with pytest.raises(RsdeployError, match="not whole XML"):
        read(safe)


def test_an_unlisted_sentinel2_offset_is_not_taken_from_counts_too_low_for_it(tmp_path):
    safe, expected = sentinel2(tmp_path, "L2A", "05.00", has_offsets=False)
    blue = next(safe.rglob("T33_B02_10m.jp2"))
    blue.unlink()
    image(blue.with_suffix(".tif"), np.full((1, 12, 12), 300, "u2"), 10)
    with pytest.warns(RsdeployWarning, match="none is taken"):
        values = read(safe)[1]
    assert_allclose(values[:, 7, 7], [expected[0, 7, 7], 0.03, *expected[2:, 7, 7]], atol=1e-6)


def landsat(folder, name, sensor, numbers, form):
    """The counts of the bands with these numbers. Level 2 repeats the keys of Level 1."""
    is_surface, stored = "_L2" in name, counts(len(numbers), 6, 8)
    stored[0, 0, 0] = 0
    files = {f"FILE_NAME_BAND_{n}": f"{name}{'_SR' * is_surface}_B{n}.TIF" for n in numbers}
    for file, band in zip(files.values(), stored, strict=True):
        image(folder / file, band[None])
    image(folder / f"{name}_QA_PIXEL.TIF", np.full_like(stored[:1], 21824))  # Clear land.
    for other in ("ST_B10", "ST_B6") if is_surface else ("B8", "B10"):
        image(folder / f"{name}_{other}.TIF", stored[:1])

    def scaling(*terms):
        named = list(zip(("MULT", "ADD"), terms, strict=True))
        return {f"REFLECTANCE_{key}_BAND_{n}": value for n in numbers for key, value in named}

    groups = {
        "PRODUCT_CONTENTS": {"PROCESSING_LEVEL": name[5:9], **files},
        "IMAGE_ATTRIBUTES": {"SENSOR_ID": sensor, "SUN_ELEVATION": "30.0"},
        **(
            {"LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": scaling("2.75e-05", "-0.2")}
            if is_surface
            else {}
        ),
        "LEVEL1_PROCESSING_RECORD": {"PROCESSING_LEVEL": "L1TP", "FILE_NAME_BAND_1": "gone.TIF"},
        "LEVEL1_RADIOMETRIC_RESCALING": scaling("2.0000E-05", "-0.100000"),
    }
    lines = ["GROUP = LANDSAT_METADATA_FILE"]
    for group, fields in groups.items():
        lines += [f"  GROUP = {group}", *(f'    {k} = "{v}"' for k, v in fields.items())]
        lines += [f"  END_GROUP = {group}"]
    whole = {"LANDSAT_METADATA_FILE": groups}
    texts = {"txt": "\r\n".join(lines), "xml": tags(whole), "json": json.dumps(whole)}
    (folder / f"{name}_MTL.{form}").write_text(texts[form])
    return np.where(stored, stored, np.nan)


@pytest.mark.parametrize(
    ("name", "sensor", "numbers", "form", "fourth"),
    [
        ("LC09_L2SP_190028", "OLI_TIRS", range(1, 8), "txt", 655),
        ("LE07_L2SP_190028", "ETM", (1, 2, 3, 4, 5, 7), "xml", 835),
        ("LT05_L2SR_190028", "TM", (1, 2, 3, 4, 5, 7), "json", 830),
        ("LC08_L1TP_190028", "OLI_TIRS", (*range(1, 8), 9), "txt", 655),
    ],
)
def test_landsat(name, sensor, numbers, form, fourth, tmp_path):
    folder = tmp_path / name
    stored = landsat(folder, name, sensor, numbers, form)
    expected = stored * 2.75e-5 - 0.2 if "_L2" in name else (stored * 2e-5 - 0.1) / 0.5
    for path in (folder, folder / f"{name}_MTL.{form}", shutil.make_archive(folder, "tar", folder)):
        source, values = read(path)
        assert_allclose(values, expected, atol=1e-6)
        assert source.sensor.names == [f"B{n}" for n in numbers]
        assert (round(source.sensor.wavelengths[3]), source.grid.transform) == (fourth, place(30))


@pytest.mark.parametrize(("line_end", "encoding"), [("\r", "utf-8-sig"), ("\r\n", "utf-16")])
def test_landsat_metadata_means_the_same_however_it_is_saved(line_end, encoding, tmp_path):
    stored = landsat(tmp_path, "LC08_L1TP", "OLI", [1, 2], "txt")
    metadata = tmp_path / "LC08_L1TP_MTL.txt"
    metadata.write_text(metadata.read_text(), encoding, newline=line_end)
    assert_allclose(read(tmp_path)[1], (stored * 2e-5 - 0.1) / 0.5, atol=1e-6)


def mss(folder, name, numbers, **fields):
    """Writes a product with a gain of 0.001 times each band's number, and returns its counts."""
    stored = np.random.default_rng(0).integers(1, 255, (4, 6, 8), "u1")
    for number, band in zip(numbers, stored, strict=True):
        image(folder / f"{name}_B{number}.TIF", band[None], 60)
    fields = {
        "SENSOR_ID": "MSS",
        "SUN_ELEVATION": 90,
        **{f"FILE_NAME_BAND_{n}": f"{name}_B{n}.TIF" for n in numbers},
        **{f"REFLECTANCE_MULT_BAND_{n}": n / 1000 for n in numbers},
        **{f"REFLECTANCE_ADD_BAND_{n}": 0 for n in numbers},
        **fields,
    }
    (folder / f"{name}_MTL.xml").write_text(tags({"FILE": {"PRODUCT_CONTENTS": fields}}))
    return stored


@pytest.mark.parametrize(
    ("name", "first", "fields"),
    [
        ("scene", 4, {"SPACECRAFT_ID": "LANDSAT_3"}),
        ("scene", 1, {"SPACECRAFT_ID": "LANDSAT_4"}),
        ("LM02_L1GS_001004", 4, {}),
        ("LM10070191977282", 4, {}),
        ("LM05_L1GS_001001", 1, {}),
    ],
)
def test_the_numbers_of_mss_bands_follow_the_spacecraft(name, first, fields, tmp_path):
    numbers = np.arange(first, first + 4)
    stored = mss(tmp_path, name, numbers, **fields)
    source, values = read(tmp_path)
    assert source.sensor.wavelengths == [550, 650, 750, 950]
    assert_allclose(values, stored * numbers[:, None, None] / 1000, rtol=1e-6)


@pytest.mark.parametrize("has_file", [True, False])
@pytest.mark.parametrize(
    "mark", [{"PRESENT_BAND_4": "M"}, {"RADIANCE_MULT_BAND_4": "NULL"}, {"PRESENT_BAND_4": "N"}]
)
def test_mss_is_read_without_a_band_that_is_marked_missing(mark, has_file, tmp_path):
    stored = mss(tmp_path, "LM01_L1GS", (4, 5, 6, 7), REFLECTANCE_MULT_BAND_4="NULL", **mark)
    if not has_file:
        (tmp_path / "LM01_L1GS_B4.TIF").unlink()
    with pytest.warns(RsdeployWarning, match="marks B4 as missing"):
        source, values = read(tmp_path)
    assert (source.sensor.names, source.sensor.wavelengths) == (["B5", "B6", "B7"], [650, 750, 950])
    assert_allclose(values, stored[1:] * np.array([5, 6, 7])[:, None, None] / 1000, rtol=1e-6)


def test_two_products_in_a_folder_and_a_cut_archive_are_refused(tmp_path):
    for name in ("LC08_L2SP_1", "LC08_L2SP_2"):
        landsat(tmp_path / "both", name, "OLI", [1, 2], "txt")
    with pytest.raises(RsdeployError, match="holds 2 products"):
        read(tmp_path / "both")
    assert read(tmp_path / "both/LC08_L2SP_2_MTL.txt")[0].sensor.bands == 2
    packed = Path(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "both"))
    packed.write_bytes(packed.read_bytes()[:-99])
    with pytest.raises(RsdeployError, match=r"a\.zip.*Download it again"):
        read(packed)


@pytest.mark.parametrize(
    ("suffix", "dtype", "fill", "offset"), [("TIF", "i2", -32768, 0), ("BSQ", "u2", 0, 0.04)]
)
def test_enmap(suffix, dtype, fill, offset, tmp_path):
    name, stored = "ENMAP01-____L2A-DT0001", counts(3, 6, 8, dtype=dtype)
    stored[:, 0, 0] = stored[1, 3, 3] = fill
    folder, gains = tmp_path / name, np.array([1e-4, 2e-4, 3e-4])
    driver = "GTiff" if suffix == "TIF" else "ENVI"
    cube = image(folder / f"{name}-SPECTRAL_IMAGE.{suffix}", stored, driver=driver)
    image(folder / f"{name}-QL_PIXELMASK.TIF", stored)
    with rasterio.open(cube, "r+") as file:
        file.scales = gains  # They must not apply twice.
    bands = "".join(
        f'<bandID number="{n + 1}">'
        + tags({"wavelengthCenterOfBand": 420 + n, "GainOfBand": gain, "OffsetOfBand": offset})
        + "</bandID>"
        for n, gain in enumerate(gains)
    )
    metadata = folder / f"{name}-METADATA.XML"
    specific = {"bandCharacterisation": bands, "backgroundValue": fill}
    metadata.write_text(tags({"level_X": {"specific": specific}}))
    expected = np.where(stored == fill, np.nan, stored * gains[:, None, None] + offset)
    for path in (folder, metadata, cube, shutil.make_archive(folder, "zip", tmp_path, name)):
        source, values = read(path)
        assert_allclose(values, expected, atol=1e-6)
        assert (source.sensor.wavelengths, source.grid.transform) == ([420, 421, 422], place(30))
    image(cube, stored[:2], driver=driver)
    with pytest.raises(RsdeployError, match="has 2 bands, but its metadata describes 3"):
        read(folder)


def desis(folder, stored, gains, offsets):
    """Writes a product whose metadata lists its bands backwards, and returns its files' prefix."""
    prefix = folder / "DESIS-HSI-L1C-DT0707652640_011-20220404T193259-V0220"
    image(Path(f"{prefix}-SPECTRAL_IMAGE.tif"), stored)
    keys = ("bandNumber", "wavelengthCenterOfBand", "gainOfBand", "offsetOfBand")
    rows = [(n + 1, 401 + 2.5 * n, gains[n], offsets[n]) for n in reversed(range(len(stored)))]
    specific = {
        "interiorOrientation": {"band": {"bandNumber": 1}},
        "bandCharacterisation": "".join(
            tags({"band": dict(zip(keys, row, strict=True))}) for row in rows
        ),
        "backgroundValue": -32768,
    }
    Path(f"{prefix}-METADATA.xml").write_text(tags({"hsi_doc": {"specific": specific}}))
    return prefix


def test_desis(tmp_path):
    stored, folder = counts(3, 6, 8, dtype="i2"), tmp_path / "DESIS"
    stored[:, 0, 0] = -32768
    gains, offsets = np.array([[2e-4, 3e-4, 4e-4], [0.5, 0.25, -0.1]])
    prefix = desis(folder, stored, gains, offsets)
    expected = np.where(stored < 0, np.nan, (stored.T * gains + offsets).T)
    packed = shutil.make_archive(folder, "zip", folder)
    for path in (folder, f"{prefix}-METADATA.xml", f"{prefix}-SPECTRAL_IMAGE.tif", packed):
        source, values = read(path)
        assert_allclose(values, expected, atol=1e-6)
        assert source.sensor.wavelengths == [401, 403.5, 406]
    Path(f"{prefix}-METADATA.xml").write_text("<another_mission/>")
    with pytest.raises(RsdeployError, match="lists no bands as EnMAP's or DESIS's"):
        read(folder)


def geolocation(group, suffix=""):
    rows, columns = np.indices((6, 8))
    group[f"Geolocation Fields/Latitude{suffix}"] = 46 - rows / 100
    group[f"Geolocation Fields/Longitude{suffix}"] = 14 + columns / 100


def last_point(grid):
    return pytest.approx((grid.gcps[-1].row, grid.gcps[-1].col, grid.gcps[-1].x, grid.gcps[-1].y))


@pytest.mark.parametrize("level", ["L1", "L2C", "L2D"])
def test_prisma(level, tmp_path):
    vnir, swir = counts(6, 4, 8), counts(6, 3, 8, seed=1)
    vnir[0, :, 0] = swir[0, :, 0] = swir[2, 0, 2] = 0
    with h5py.File(tmp_path / "PRS.he5", "w") as file:
        swath = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO")
        swath["Data Fields/VNIR_Cube"], swath["Data Fields/SWIR_Cube"] = vnir, swir
        geolocation(swath, "_VNIR" * (level == "L1"))
        file.attrs.update(
            List_Cw_Vnir=[0, 970, 600, 400],
            List_Cw_Vnir_Flags=[0, 1, 0, 1],
            List_Cw_Swir=[2400, 950, 0],
            List_Cw_Swir_Flags=[1, 1, 0],
            Epsg_Code=32633,
            Product_ULcorner_easting=465_015,
            Product_ULcorner_northing=5_079_985,
            Product_LRcorner_easting=465_225,
        )
        if level == "L1":
            file.attrs.update(
                ScaleFactor_Vnir=100, Offset_Vnir=0, ScaleFactor_Swir=50, Offset_Swir=2
            )
            vnir, swir = vnir / 100, swir / 50 - 2
        else:
            file.attrs.update(
                L2ScaleVnirMin=0, L2ScaleVnirMax=1, L2ScaleSwirMin=0.1, L2ScaleSwirMax=0.6
            )
            vnir, swir = vnir / 65535, 0.1 + swir * 0.5 / 65535
    expected = np.array([vnir[:, 3], vnir[:, 2], swir[:, 1], vnir[:, 1], swir[:, 0]])
    expected[:, 0, 0] = np.nan
    source, values = read(tmp_path / "PRS.he5")
    assert_allclose(values, expected, rtol=1e-6)
    assert source.sensor.wavelengths == [400, 600, 950, 970, 2400]
    assert source.sensor.used == [0, 2, 3, 4]
    if level == "L2D":
        assert (source.grid.crs, source.grid.transform) == (UTM, place(30))
    else:
        assert last_point(source.grid) == (5.5, 7.5, 14.07, 45.95)


@pytest.mark.parametrize(
    ("kind", "field"), [("GRIDS", "surface_reflectance"), ("SWATHS", "toa_radiance")]
)
def test_tanager(kind, field, tmp_path):
    stored, empty = counts(3, 6, 8, dtype="f4"), np.zeros((6, 8), "u1")
    stored[:, 0, 0], empty[5, 7] = -9999, 1
    with h5py.File(path := tmp_path / "scene.h5", "w") as file:
        group = file.create_group(f"HDFEOS/{kind}/HYP")
        fields = group.create_group("Data Fields")
        fields[field], fields["surface_reflectance_uncertainty"] = stored, stored / 9
        fields["nodata_pixels"], fields["beta_cloud_mask"] = empty, 1 - empty
        fields[field].attrs.update(wavelengths=[400, 1400, 2400], good_wavelengths=[1, 0, 1])
        group.attrs["epsg_code"] = 32633
        geolocation(group)
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            "GROUP=GRID_1\n\tUpperLeftPointMtrs=(465000.00,5080000.00)\n"
            "\tLowerRightMtrs=(465240.00,5079820.00)\nEND_GROUP=GRID_1\n"
        )
    source, values = read(path)
    assert_array_equal(values, np.where((stored < 0) | (empty == 1), np.nan, stored))
    assert (source.sensor.wavelengths, source.sensor.used) == ([400, 1400, 2400], [0, 2])
    clouds, flags = read(f"{path}:beta_cloud_mask")
    assert_array_equal(flags[0], 1 - empty)
    if kind == "GRIDS":
        assert (source.grid.crs, source.grid.transform, clouds.grid) == (
            UTM,
            place(30),
            source.grid,
        )
    else:
        assert last_point(source.grid) == (5.5, 7.5, 14.07, 45.95)


def test_stray_metadata_makes_no_product_and_a_packed_one_says_so(tmp_path):
    folder = image(tmp_path / "scenes/a.tif", counts(2, 6, 8)).parent
    for name in ("metadata.xml", "LC08_MTL.txt", "PRS_L2D.he5"):
        (folder / name).touch()
    assert not is_product(DatasetPath(str(folder)))
    with pytest.raises(RsdeployError, match="Unpack it"):
        read(shutil.make_archive(folder, "zip", folder))
