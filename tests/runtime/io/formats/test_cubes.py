"""Cubes in every form, and files that must be refused."""

import gzip
import math
import struct
import tempfile
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp
from scipy import io

import rsdeploy
from bench.data import pixels_of
from rsdeploy_runtime import Classifier, RsdeployError, RsdeployWarning
from rsdeploy_runtime.backends import NativeProjector, chunked_projector, open_backend
from rsdeploy_runtime.core import (
    Buffer,
    InputError,
    Scene,
    Sensor,
    Window,
    load_kernels,
    match_bands,
    nanometres,
)
from rsdeploy_runtime.io import ShapeHints, open_source
from rsdeploy_runtime.io.fast.hdf5_chunks import read_slices
from rsdeploy_runtime.model import Bundle, PlanFile, StageGraph
from tests.runtime.io import forms
from tests.simulated import TRANSFORM, read_band, simulate, write_raster


def values_of(path, **expected):
    source = open_source(path, ShapeHints(**expected))
    return source.read(source.grid.window, Buffer()).values().reshape(-1, *source.grid.shape)


def counts(cube):
    return (cube * 10_000).round().astype(np.int16)


def extra_bands(folder, cube, nm):
    junk = np.full((2, *cube.shape[1:]), np.nan, "f")
    return forms.geotiff(
        folder / "a.tif", np.concatenate([junk[:1], cube, junk[1:]]), [380, *nm, 1100]
    )


SAME = {
    "bigtiff": lambda f, c, nm: forms.geotiff(
        f / "a.tif", c, nm, bigtiff="YES", tiled=True, compress="lzw"
    ),
    "vrt": lambda f, c, nm: forms.vrt(f / "a.vrt", c, nm),
    "bsq by header": lambda f, c, nm: forms.envi(f / "é 1.dat", c, nm),
    "bil big-endian": lambda f, c, nm: forms.envi(f / "a", c, nm, "bil", ">", 13).with_suffix(""),
    "bip": lambda f, c, nm: forms.envi(f / "a.img", c, nm / 1000, "bip", header=f / "a.img.hdr"),
    "micrometres": lambda f, c, nm: forms.geotiff(f / "a.tif", c, nm / 1000, "Micrometers"),
    "reversed": lambda f, c, nm: forms.geotiff(f / "a.tif", c[::-1], nm[::-1]),
    "extra bands": extra_bands,
    "npy": lambda f, c, nm: forms.npy(f / "a.npy", c),
    "npy bands last": lambda f, c, nm: forms.npy(
        f / "a.npy", c.transpose(1, 2, 0).astype(">f8", order="F")
    ),
    "matlab 5": lambda f, c, nm: forms.matlab5(
        f / "a.mat", cube=c.transpose(1, 2, 0), gt=c[0], wavelengths=nm
    ),
    "matlab 7.3": lambda f, c, nm: (
        f"{forms.matlab73(f / 'a.mat', a=c.T, b=c.transpose(1, 2, 0))}:b"
    ),
    "neon": lambda f, c, nm: forms.neon(f / "a.h5", c, nm),
    "emit": lambda f, c, nm: forms.emit(f / "a.nc", c, nm),
    "netcdf": lambda f, c, nm: forms.netcdf(f / "a.nc", c),
}
NEAR = {
    "scale and offset": lambda f, c, nm: forms.geotiff(
        f / "a.tif", (counts(c) + 2000).astype("u2"), nm, scale=1e-4, offset=-0.2
    ),
    "envi factor": lambda f, c, nm: forms.envi(
        f / "a.dat", counts(c), nm, reflectance_scale_factor=10000
    ),
    "neon factor": lambda f, c, nm: forms.neon(f / "a.h5", counts(c), nm, 10_000),
}


@pytest.mark.parametrize("form", [*SAME, *NEAR])
@pytest.mark.filterwarnings("error::rsdeploy_runtime.RsdeployWarning")
def test_muufl_in_any_form_gives_the_clean_map(muufl, form, tmp_path):
    hsi = (SAME | NEAR)[form](tmp_path, muufl.arrays["hsi"], muufl.wavelengths)
    rsdeploy.predict(muufl.bundle, hsi=hsi, lidar=muufl.scene["lidar"], output=tmp_path / "map.tif")
    found = read_band(tmp_path / "map.tif")
    if form in SAME:
        assert_array_equal(found, muufl.map)
    else:
        # Rounding to counts changes about 1% of the map by itself, however the file is read.
        rounded = muufl.arrays | {"hsi": counts(muufl.arrays["hsi"]) / np.float32(10_000)}
        assert (found == Classifier.load(muufl.bundle).predict(**rounded).labels).mean() >= 0.99
        assert (found == muufl.map).mean() >= 0.98
    if form.split()[0] in ("bsq", "neon", "emit", "netcdf"):
        assert rsdeploy.inspect(tmp_path / "map.tif")["transform"] == list(TRANSFORM)[:6]


def test_another_sensor_is_resampled_only_on_request(muufl, tmp_path):
    finer = np.linspace(muufl.wavelengths[0] - 2, muufl.wavelengths[-1] + 2, 601)
    cube = np.apply_along_axis(
        lambda s: np.interp(finer, muufl.wavelengths, s), 0, muufl.arrays["hsi"]
    )
    scene = {"hsi": forms.geotiff(tmp_path / "a.tif", cube, finer), "lidar": muufl.scene["lidar"]}
    with pytest.raises(RsdeployError, match="--resample"):
        rsdeploy.predict(muufl.bundle, **scene, output=tmp_path / "map.tif")
    rsdeploy.predict(muufl.bundle, **scene, output=tmp_path / "map.tif", resample=True)
    assert (read_band(tmp_path / "map.tif") == muufl.map).mean() > 0.95


@pytest.mark.parametrize("bands", [9, 50, 150])
@pytest.mark.parametrize("dtype", ["i2", "i4"])
def test_resampling_within_the_projection_equals_resampling_first(muufl, bands, dtype, tmp_path):
    nm = np.linspace(muufl.wavelengths[0] - 2, muufl.wavelengths[-1] + 2, bands)
    cube = counts(muufl.arrays["hsi"][np.arange(bands) * 64 // bands, :9]).astype(dtype)
    cube = np.concatenate([cube, cube[:1], np.full_like(cube[:1], -9999)])  # Beyond what is needed.
    cube[4, 2, 3] = -9999  # Among 9 bands the gap is too wide to be filled.
    cube[:, 2, 5] = -9999
    path = forms.geotiff(tmp_path / "a.tif", cube, [*nm, 1200, 1300], scale=1e-4, nodata=-9999)
    bundle = Bundle.open(muufl.bundle)
    trained = bundle.manifest.sensors["hsi"]
    scene = Scene({"hsi": open_source(path)})
    source = scene.matched({"hsi": trained}, "it", resample=True).sources["hsi"]
    samples = source.read(source.grid.window, Buffer())
    stage = StageGraph(bundle.manifest.stages).projections["hsi"]
    found, expected = np.empty((2, stage.channels + 1, 900), "f")
    NativeProjector(PlanFile(bundle), "hsi", load_kernels())(samples, found)
    bind = open_backend("onnxruntime", bundle).bind
    chunked_projector(stage, bind, len(trained.used_bands))(samples, expected)
    assert np.flatnonzero(found[-1] == 0).tolist() == ([203, 205] if bands == 9 else [205])
    assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("<i2", {}),
        (">f4", {"shuffle": True}),
        ("<f8", {"fletcher32": True}),
        ("u1", {"scaleoffset": 0}),
    ],
)
def test_gzip_chunks_are_what_h5py_reads(dtype, options, tmp_path):
    cube = np.random.default_rng(0).integers(200, size=(70, 90, 30)).astype(dtype)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset(
            "a", cube.shape, dtype, chunks=(32, 40, 13), compression="gzip", fillvalue=7, **options
        )
        data[:64] = cube[:64]  # The last chunks stay unwritten.
        for window in Window(0, 0, 70, 90).split((25, 61)):
            where = *window.slices, slice(None)
            assert_array_equal(read_slices(data, where), data[where])
        start = data.id.get_chunk_info(0).byte_offset
    with (tmp_path / "a.h5").open("r+b") as file:
        file.seek(start + 50)
        file.write(bytes(50))
    with pytest.raises(RsdeployError, match=r"Cannot read .*a\.h5"):
        values_of(f"{tmp_path}/a.h5:bands-last")


@pytest.mark.parametrize(
    ("sensor", "change", "words"),
    [
        ("hsi", lambda a: a * 10_000, "holds reflectance x 10,000, and was converted"),
        ("hsi", lambda a: np.where(np.arange(100) < 30, -9999, a), "is filled with -9999"),
        (
            "hsi",
            lambda a: np.where(np.arange(64)[:, None, None] == 4, np.inf, a),
            "lacks band 5 .* filled",
        ),
        (
            "hsi",
            lambda a: np.where(np.arange(64)[:, None, None] // 4 == 1, np.inf, a),
            "no data in band 5",
        ),
    ],
)
def test_what_was_made_of_odd_values_is_told(muufl, sensor, change, words):
    with pytest.warns(RsdeployWarning, match=words):
        Classifier.load(muufl.bundle).predict(
            **muufl.arrays | {sensor: change(muufl.arrays[sensor])}
        )


@given(
    shape=st.tuples(st.integers(1, 5), st.integers(2, 70), st.integers(2, 70)),
    dtype=st.sampled_from(list(forms.ENVI_TYPES)),
    order=st.sampled_from("<>"),
    form=st.sampled_from(
        ["bsq", "bil", "bip", "first C", "first F", "last C", "last F", "5", "7.3"]
    ),
    data=st.data(),
)
def test_any_window_of_any_layout_is_what_was_written(shape, dtype, order, form, data):
    cube = np.random.default_rng(0).integers(200, size=shape).astype(dtype)
    rows, columns = (
        sorted(data.draw(st.sets(st.integers(0, n), min_size=2, max_size=2))) for n in shape[1:]
    )
    window, last = Window(rows[0], columns[0], rows[1], columns[1]), cube.transpose(1, 2, 0)
    with tempfile.TemporaryDirectory() as folder:
        if form[0] == "b":
            path = forms.envi(
                Path(folder, "a.raw"), cube, (), form, order, data.draw(st.integers(0, 9))
            )
        elif form[0].isdigit():
            path = (forms.matlab5 if form == "5" else forms.matlab73)(Path(folder, "a.mat"), x=last)
            path = f"{path}:x:bands-last"
        else:
            array = (last if form[0] == "l" else cube).astype(order + dtype, order=form[-1])
            path = f"{forms.npy(Path(folder, 'a.npy'), array)}:bands-{form[:-2]}"
        with closing(open_source(path)) as source:
            found = source.read(window, Buffer()).values()
    assert_array_equal(found, window.within(cube, Window.at(0, 0, shape[1:])).reshape(shape[0], -1))


def test_envi_rotation_ignore_value_and_bad_bands(tmp_path):
    cube = np.int16([[[1, -9999], [3, 4]]] * 3)
    fields = {
        "map_info": f"{{{forms.MAP_INFO}, rotation=42}}",
        "data_ignore_value": -9999,
        "bbl": "{1.0, 0.0, 1.0}",
    }
    header = forms.envi(
        tmp_path / "a.bsq",
        cube,
        band_names="{400 Nanometers, 500 Nanometers, 600 Nanometers}",
        **fields,
    )
    described = rsdeploy.inspect(header)
    cosine, sine = (2 * f(math.radians(42)) for f in (math.cos, math.sin))
    assert_allclose(described["transform"], [cosine, sine, 500_000, sine, -cosine, 3_360_000])
    assert (described["used"], described["wavelengths"]) == ([0, 2], [400, 500, 600])
    assert_array_equal(values_of(header)[0], [[1, np.nan], [3, 4]])


def test_neon_and_emit_mark_their_bad_bands(tmp_path):
    cube, nm = np.ones((3, 4, 5), "f"), np.array([1300, 1400, 1500])
    for path in (
        forms.neon(tmp_path / "a.h5", cube, nm),
        forms.emit(tmp_path / "a.nc", cube, nm, [1, 0, 1]),
    ):
        assert open_source(path).sensor.used == [0, 2]
    with h5py.File(tmp_path / "a.nc", "r+") as file:
        file["location/glt_x"][0, 0] = 0
    assert np.isnan(values_of(tmp_path / "a.nc")[0]).nonzero() == (0, 0)


def test_empty_constant_and_bad_bands_are_dropped_and_blank_nothing(tmp_path):
    scene = simulate((40, 50), ["hsi"])
    cube, labels = scene.sensors["hsi"], write_raster(tmp_path / "l.tif", scene.truth)
    cube[2], cube[4] = -9999, 7
    hsi = forms.envi(
        tmp_path / "a.dat", cube, data_ignore_value=-9999, bbl=forms.listed([0] + [1] * 23)
    )
    assert rsdeploy.train(hsi=hsi, labels=labels, output=tmp_path / "run", epochs=8)[
        "dropped_bands"
    ] == {"hsi": [1, 3, 5]}
    rsdeploy.export(tmp_path / "run", output=tmp_path / "bundle")
    scores = rsdeploy.predict(
        tmp_path / "bundle", hsi=hsi, output=tmp_path / "map.tif", labels=labels
    )["scores"]
    assert (scores["unclassified_pixels"], scores["overall_accuracy"] > 0.8) == (0, True)


def test_the_real_samples(real_data):
    folder = real_data / "formats"
    line = values_of(folder / "Radiometric_8x2_1x1.hdr")
    assert_array_equal(
        line, np.fromfile(folder / "Radiometric_8x2_1x1.dat", "<f4").reshape(363, 1, 384)
    )
    assert nanometres(open_source(folder / "Radiometric_8x2_1x1.dat").sensor)[0] == 379.87
    old = io.loadmat(folder / "muufl_72band_v5.mat")
    assert_array_equal(
        values_of(folder / "muufl_72band_v5.mat"), old["hsi_img_sub"].transpose(2, 0, 1)
    )
    assert (
        open_source(folder / "muufl_72band_v5.mat").sensor.wavelengths
        == old["wavelengths"].ravel().tolist()
    )
    band = values_of(folder / "muufl_v73.mat", role="spectra")[30].ravel()
    assert np.corrcoef(band, pixels_of(real_data / "muufl" / "hsi.tif")[:, 30])[0, 1] > 0.99
    assert values_of(folder / "muufl_full_labels.mat", role="labels").shape == (1, 325, 220)
    assert rsdeploy.inspect(folder / "rotated.tif")["transform"][1] != 0
    assert rsdeploy.inspect(folder / "simple.laz")["bands"] == 1
    with pytest.raises(RsdeployError, match="header without its data"):
        open_source(next(folder.glob("ang*.hdr")))


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    return path


def text(path):
    path.write_text("Dear colleague, the scene is on the other disk.\n" * 20)
    return path


def absurd_tiff(folder):
    content = write_raster(folder / "a.tif", np.ones((1, 9, 9), "u1")).read_bytes()
    width = struct.pack("<HHII", 256, 4, 1, 2_000_000_000)
    (folder / "a.tif").write_bytes(content.replace(struct.pack("<HHII", 256, 3, 1, 9), width))
    return folder / "a.tif"


def absurd_vrt(folder):
    band = '<VRTRasterBand dataType="Byte" band="1"/>'
    (folder / "a.vrt").write_text(
        f'<VRTDataset rasterXSize="900000" rasterYSize="900000">{band}</VRTDataset>'
    )
    return folder / "a.vrt"


CUBE = np.random.default_rng(0).random((6, 30, 40), "f")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda f: (forms.envi(f / "a.dat", CUBE), cut(f / "a.dat"))[0], "too short"),
        (lambda f: forms.envi(f / "a.dat", CUBE, lines=2_000_000_000), "header"),
        (lambda f: forms.envi(f / "a.dat", CUBE, bands=900_000_000), "header"),
        (lambda f: forms.envi(f / "a.dat", CUBE, bbl="{1, 0}"), "2 values in `bbl`"),
        (lambda f: forms.envi(f / "a.dat", CUBE, [400, 500]), "2 values in `wavelength`"),
        (lambda f: cut(write_raster(f / "a.tif", CUBE)), "Copy it again|whole raster"),
        (absurd_tiff, "limits are|Copy it again|whole raster"),
        (absurd_vrt, "limits are"),
        (lambda f: cut(forms.npy(f / "a.npy", CUBE)), "whole"),
        (lambda f: cut(forms.matlab5(f / "a.mat", x=CUBE)), "whole"),
        (lambda f: cut(forms.matlab73(f / "a.mat", x=CUBE)), "whole"),
        (lambda f: forms.npy(f / "a.npy", CUBE), "bands-first or .*bands-last"),
        (lambda f: forms.npy(f / "a.npy", np.array([{}])), "Cannot read"),
        (
            lambda f: forms.matlab5(f / "a.mat", x=CUBE, y=CUBE),
            r"several arrays: x \(6 x 30 x 40\), y",
        ),
        (lambda f: f"{forms.matlab5(f / 'a.mat', x=CUBE)}:z", "no image `z`"),
        (lambda f: forms.netcdf(f / "a.nc", CUBE).removesuffix(":cube"), "several arrays"),
        *(
            (lambda f, s=s: text(f / f"a.{s}"), "Cannot read")
            for s in ("tif", "mat", "npy", "h5", "nc", "las", "laz")
        ),
    ],
)
def test_a_bad_or_ambiguous_file_is_refused_by_name(make, words, tmp_path):
    path = make(tmp_path)
    with pytest.raises(RsdeployError, match=words) as refusal:
        values_of(path)
    assert str(tmp_path / "a") in str(refusal.value)
    assert "\n" not in str(refusal.value)


def cut_raw(folder, driver, name):
    cut(write_raster(folder / name, CUBE, driver=driver))
    return folder / name


def cut_behind_a_vrt(folder):
    forms.envi(folder / "a.dat", CUBE)
    rasterio.shutil.copy(folder / "a.dat", folder / "a.vrt", driver="VRT")
    return cut(folder / "a.dat").with_suffix(".vrt")


def gzipped(folder):
    forms.envi(folder / "a.dat", CUBE, file_compression=1)
    (folder / "a.dat").write_bytes(gzip.compress((folder / "a.dat").read_bytes()))
    assert_array_equal(values_of(folder / "a.dat"), CUBE)
    return cut(folder / "a.dat")


@pytest.mark.parametrize("make", [cut_behind_a_vrt, gzipped, lambda f: cut_raw(f, "EHdr", "a.bil")])
def test_no_cut_raw_file_is_read_as_zeros(make, tmp_path):
    path = make(tmp_path)
    with pytest.raises(RsdeployError, match="too short"):
        values_of(path)


def test_a_corrected_header_wins_over_gdals_copy_of_the_old_one(tmp_path):
    forms.envi(tmp_path / "a.dat", CUBE, reflectance_scale_factor=10)
    with rasterio.open(tmp_path / "a.dat") as dataset:
        dataset.stats()
    info = "{UTM, 11, 21, 500000, 3360000, 2, 2, 16, North, WGS-84, rotation=30}"
    header = forms.envi(tmp_path / "a.dat", CUBE, reflectance_scale_factor=4, map_info=info)
    assert_array_equal(values_of(header), CUBE / 4)
    assert_allclose(open_source(header).grid.transform * (10, 20), (500_000, 3_360_000))


def test_wavelengths_settle_the_axes_of_a_cube_in_a_matlab_struct(tmp_path):
    fields = {"Data": CUBE, "info": {"wavelength": 400.0 + np.arange(40), "camera": "x"}}
    path = forms.matlab5(tmp_path / "a.mat", hsi=fields)
    assert_array_equal(values_of(path, role="hsi", bands=6), CUBE.transpose(2, 0, 1))


def test_an_alpha_band_is_a_mask(tmp_path):
    bands = np.ones((6, 2, 2), np.uint16)
    bands[5, 0, 1] = 0
    with rasterio.open(write_raster(tmp_path / "a.tif", bands), "r+") as dataset:
        dataset.colorinterp = [*dataset.colorinterp[:5], ColorInterp.alpha]
    assert open_source(tmp_path / "a.tif").sensor.bands == 5
    assert_array_equal(values_of(tmp_path / "a.tif")[0], [[1, np.nan], [1, 1]])


def test_another_camera_with_as_many_bands_is_not_the_same(tmp_path):
    source = open_source(forms.geotiff(tmp_path / "a.tif", CUBE[:4], [560, 660, 730, 840]))
    with pytest.raises(RsdeployError, match="475 nm"):
        match_bands(source, Sensor(4, [475, 560, 660, 840]), "it")


@pytest.mark.parametrize(
    ("sensor", "change", "words"),
    [
        ("hsi", lambda a: a / 100, "no known convention explains"),
        ("lidar", lambda a: a + np.array([300, 0])[:, None, None], "height above ground"),
    ],
)
def test_far_values_are_refused_with_the_likely_cause(muufl, sensor, change, words):
    with pytest.raises(InputError, match=words):
        Classifier.load(muufl.bundle).predict(
            **muufl.arrays | {sensor: change(muufl.arrays[sensor])}
        )
