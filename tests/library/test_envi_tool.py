"""`rsdeploy-envi` against `rsdeploy predict`."""

import shutil

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import rsdeploy
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.io import open_source
from tests.conftest import CASES
from tests.library.conftest import EMULATORS
from tests.library.envi_files import save_adaptation, write_envi, write_scene
from tests.runtime.io.envi_places import PLACES, PLACES_BEYOND_GDAL, UNCLEAR_PLACES, assert_is_at
from tests.simulated import CLASS_IDS, TRANSFORM, read_band, simulate

OUTPUTS = ("-o", "map.img", "--confidence", "sure.img", "--overwrite")


@pytest.fixture
def compare(envi, tmp_path):
    """Both programs must give the same labels and confidence. Returns the labels."""

    def check(bundle, scene, *words, build="test-sanitized", rounding=0, **options):
        paths = {"output": tmp_path / "map.tif", "confidence": tmp_path / "sure.tif"}
        rsdeploy.predict(bundle, **scene, **paths, **options, backend="native", overwrite=True)
        envi(bundle, scene, *OUTPUTS, *words, build=build)
        for path in paths.values():
            assert_allclose(read_band(path.with_suffix(".img")), read_band(path), 0, rounding)
        labels = read_band(paths["output"])
        assert len(np.unique(labels)) > 2
        return labels

    return check


@pytest.mark.parametrize("case", [name for name, case in CASES.items() if "edge" in case])
def test_every_model_and_precision_gives_predicts_map(case, train_case, compare, tmp_path):
    trained = train_case(case)
    sensors = simulate((50, 45), trained.sensors, seed=2, noise=3).sensors
    compare(trained.bundle, write_scene(tmp_path, sensors, "bip"))


@pytest.mark.parametrize("build", ["test-sanitized", "test-neon"])
@pytest.mark.parametrize("given", [["sar"], ["hsi", "lidar", "sar"]])
def test_sensors_may_be_missing(build, given, cloudy, compare, envi, tmp_path):
    sensors = cloudy.scene((50, 45), 2).sensors
    sensors["hsi"][:, 10:30] = np.nan
    scene = write_scene(tmp_path, sensors)
    assert compare(cloudy.bundle, {name: scene[name] for name in given}, build=build)[10:30].all()
    refused = envi(cloudy.bundle, {"lidar": scene["lidar"]}, *OUTPUTS, check=False)
    assert b"needs hsi data" in refused.stderr


def test_a_paper_preset_names_the_stage_that_cannot_run(train_case, envi, tmp_path):
    scene = write_scene(tmp_path, simulate((9, 9), ["sar"]).sensors)
    refused = envi(train_case("1w1a-paper-sar").bundle, scene, *OUTPUTS, check=False)
    assert b"has the stage `sar.hog`" in refused.stderr


@pytest.mark.parametrize("build", EMULATORS)
@pytest.mark.parametrize("case", ["1w1a", "mgen-1w1a", "thsgr-1w1a", "mgen-32w1a"])
def test_arm_gives_predicts_map(build, case, train_case, compare, tmp_path):
    trained = train_case(case)
    sensors = simulate((36, 40), trained.sensors, seed=2, noise=3).sensors
    compare(trained.bundle, write_scene(tmp_path, sensors), build=build)


@pytest.mark.parametrize(
    ("dtype", "interleave", "fields"),
    [
        (">i2", "bsq", {"header_offset": 7, "data_ignore_value": -9999}),
        ("<u2", "bip", {"data_gain_values": [0.3] * 24, "data_offset_values": [-7.5] * 24}),
        ("<u2", "bil", {"data_gain_values": np.linspace(0.2, 0.4, 24), "data_ignore_value": 0}),
        ("u1", "bil", {"reflectance_scale_factor": 0.04, "data_ignore_value": 0}),
        (">f4", "bip", {"data_gain_values": [1e4] * 24, "data_ignore_value": -1}),
        (">f8", "bsq", {"data_ignore_value": -9999}),
        ("<i4", "bil", {"reflectance_scale_factor": 1024, "data_ignore_value": 0}),
        (">u4", "bip", {}),
        ("<i8", "bil", {"byte_order": None}),
        ("<u2", "bip", {"byte_order": None, "remark": "first\nand second line"}),
        ("<f4", "bsq", {"byte_order": None}),
    ],
)
def test_the_header_is_read_as_predict_reads_it(
    dtype, interleave, fields, default_model, compare, tmp_path
):
    sensors = simulate((40, 210), noise=3).sensors
    gains = fields.get("data_gain_values", [1 / fields.get("reflectance_scale_factor", 1)])
    cube = (sensors["hsi"] / np.reshape(gains, (-1, 1, 1))).clip(1e-3).astype(dtype)
    nodata = fields.get("data_ignore_value")
    if nodata is not None:  # A hole, a dead element, the outer bands, and too many bands.
        cube[:, 5:9, 20:30] = cube[7, :, 200] = cube[0, 20] = cube[-1, 21] = nodata
        cube[3:12, 30, :9] = nodata
    scene = write_scene(tmp_path, sensors)
    write_envi(scene["hsi"], cube, interleave, **fields)
    # The tool makes floats of 32-bit integers and then scales them; `predict` scales them first.
    rounding = 1e-5 if dtype == "<i4" else 0
    labels = compare(default_model.bundle, scene, "--threads", "3", rounding=rounding)
    assert labels[:20, 200].all()
    assert labels[20:22, :200].all()
    assert nodata is None or not (labels[5:9, 20:30].any() or labels[30, :9].any())


def test_an_adaptation_and_a_minimum_confidence(default_model, compare, tmp_path):
    sensors = simulate((40, 50), noise=3).sensors
    scene = write_scene(tmp_path, sensors)
    plain = compare(default_model.bundle, scene)
    file = save_adaptation(tmp_path / "flight.npz")
    words = "--adaptation", file, "--min-confidence", "0.5"
    labels = compare(default_model.bundle, scene, *words, adaptation=file, min_confidence=0.5)
    assert 0 < (labels == 0).mean() < 1
    assert (labels != plain)[labels > 0].any()


def test_raw_lines_from_standard_input(train_case, envi, tmp_path):
    bundle, cube = train_case("32w32a-hsi").bundle, simulate((40, 50), ["hsi"]).sensors["hsi"]
    dark = np.random.default_rng(0).integers(50, 90, (48, 1, 50), np.int16)
    counts = 2 * np.stack([cube - 9, cube + 9], axis=1).reshape(48, 40, 50) + dark
    files = {
        "hsi": write_envi(tmp_path / "camera.hdr", counts, "bip", lines=0),
        "dark": write_envi(tmp_path / "dark.hdr", np.hstack([dark - 1, dark + 1])),
        "white": write_envi(tmp_path / "white.hdr", dark + 2),
    }
    lines = (tmp_path / "camera.dat").read_bytes()
    (tmp_path / "camera.dat").unlink()
    words = bundle, files, "--stdin", "--binning", "2", *OUTPUTS
    assert b"ends inside line 40" in envi(*words, input=lines[:-1], check=False).stderr
    assert not [*tmp_path.glob("map*")]
    envi(*words, input=lines)
    expected = Classifier.load(bundle).predict(hsi=cube).confidence
    assert_array_equal(read_band(tmp_path / "sure.img"), expected)


@pytest.mark.parametrize("references", [["dark"], ["white"], ["dark", "white"]], ids=str)
@pytest.mark.parametrize("reference_factor", [None, 40])
def test_a_headers_scale_applies_before_the_references(
    references, reference_factor, train_case, envi, tmp_path
):
    bundle, cube = train_case("32w32a-hsi").bundle, simulate((20, 30), ["hsi"]).sensors["hsi"]
    dark = 70.0 * ("dark" in references)
    levels = {"dark": np.full(cube.shape, dark), "white": np.full(cube.shape, dark + 5000)}
    scaling = {"reflectance_scale_factor": 8, "data_offset_values": [-80] * 24}
    stored = ((cube + dark) * 8 + 80).astype("f")
    files = {"hsi": write_envi(tmp_path / "cube.hdr", stored, **scaling)}
    for name in references:  # One without a scale is stored as the cube is.
        stored = levels[name] * reference_factor if reference_factor else levels[name] * 8 + 80
        header = tmp_path / f"{name}.hdr"
        files[name] = write_envi(header, stored, reflectance_scale_factor=reference_factor)
    envi(bundle, files, *OUTPUTS, *(["--scale", "5000"] if "white" in references else []))
    expected = Classifier.load(bundle).predict(hsi=cube)
    assert_array_equal(read_band(tmp_path / "map.img"), expected.labels)
    assert_allclose(read_band(tmp_path / "sure.img"), expected.confidence, atol=1e-3)


def test_suffixes_in_capitals(default_model, compare, envi, tmp_path):
    scene = write_scene(tmp_path, simulate((20, 30), noise=3).sensors)
    for path in [*tmp_path.iterdir()]:
        path.rename(path.with_suffix(path.suffix.upper()))
    scene = {"hsi": scene["hsi"].with_suffix(".HDR"), "lidar": scene["lidar"].with_suffix(".DAT")}
    compare(default_model.bundle, scene)
    refused = envi(default_model.bundle, scene, "-o", "hsi.img", "--overwrite", check=False)
    assert b"hsi.HDR is an input" in refused.stderr


def test_wavelengths_in_band_names_find_the_bands(compare, tmp_path):
    scene = simulate((40, 50), ["hsi"])
    cube, names = scene.sensors["hsi"], [f"B{n} ({400 + 20.5 * n} Nanometers)" for n in range(24)]
    hsi = write_envi(tmp_path / "a.hdr", cube, band_names=names)
    labels = write_envi(tmp_path / "labels.hdr", scene.truth[None].astype("u1"))
    rsdeploy.train(hsi=hsi, labels=labels, output=tmp_path / "run", epochs=4)
    rsdeploy.export(tmp_path / "run", output=tmp_path / "bundle")
    reordered = write_envi(tmp_path / "b.hdr", cube[::-1], band_names=names[::-1])
    compare(tmp_path / "bundle", {"hsi": reordered})


def test_the_map_lies_where_predict_puts_it_also_for_gdal(train_case, envi, tmp_path):
    bundle, cube = train_case("32w32a-hsi").bundle, simulate((4, 4), ["hsi"]).sensors["hsi"]
    for way, (fields, system, transform) in (PLACES | PLACES_BEYOND_GDAL).items():
        print(way)
        envi(bundle, {"hsi": write_envi(tmp_path / "a.hdr", cube, **fields)}, *OUTPUTS)
        assert_is_at(open_source(tmp_path / "map.img").grid, system, transform)
        if way in PLACES:
            with rasterio.open(tmp_path / "map.img") as made:
                assert_is_at(made, system, transform)
    for fields, words in UNCLEAR_PLACES.values():
        scene = {"hsi": write_envi(tmp_path / "a.hdr", cube, **fields)}
        assert words in envi(bundle, scene, *OUTPUTS, check=False).stderr.decode()


def test_the_map_has_its_place_classes_and_provenance(default_model, envi, tmp_path):
    envi(default_model.bundle, write_scene(tmp_path, simulate((20, 20)).sensors), "-o", "map.img")
    bundle = rsdeploy.inspect(default_model.bundle)
    with rasterio.open(tmp_path / "map.img") as made:
        assert (made.transform, made.crs.to_epsg(), made.nodata) == (TRANSFORM, 32616, 0)
        colors = ["#" + bytes(made.colormap(1)[n][:3]).hex() for n in CLASS_IDS]
        assert (
            made.tags(ns="ENVI")["model_labels_checksum"] == bundle["provenance"]["labels_checksum"]
        )
    assert colors == [entry["color"] for entry in bundle["classes"]]
    named = {
        entry["id"]: entry["name"] for entry in rsdeploy.inspect(tmp_path / "map.img")["classes"]
    }
    assert named.items() >= {entry["id"]: entry["name"] for entry in bundle["classes"]}.items()


def test_mistakes_get_one_line_and_change_nothing(default_model, envi, tmp_path):
    sensors = simulate((20, 20)).sensors
    scene, cube = write_scene(tmp_path, sensors), sensors["hsi"]
    stale = shutil.copytree(default_model.bundle, tmp_path / "stale")
    (stale / "manifest.json").write_text("{}")
    (tmp_path / "old.img").touch()
    (tmp_path / "k.dat.aux.xml").write_text("<PAMDataset><Scale>0.1</Scale></PAMDataset>")
    turned = "{UTM, 1, 1, 500000, 3360000, 2, 2, 16, North, WGS-84, rotation=30}"
    cubes = {
        "longer than its header": write_envi(tmp_path / "h.hdr", cube, samples=19),
        "look big-endian": write_envi(tmp_path / "i.hdr", cube.astype(">i2"), byte_order=None),
        "j.hdr. Put both on one grid": write_envi(tmp_path / "j.hdr", cube, map_info=turned),
        "as `data gain values`": write_envi(tmp_path / "k.hdr", cube),
        "has other pixels than": write_envi(tmp_path / "a.hdr", cube[:, :10]),
        "one grid": write_envi(tmp_path / "b.hdr", cube, map_info="{Arbitrary, 1, 1, 5, 3, 2, 2}"),
        "23 bands, but the bundle needs 24": write_envi(tmp_path / "c.hdr", cube[1:]),
        "shorter than its header": write_envi(tmp_path / "d.hdr", cube, lines=21),
        "count of values in `wavelength`": write_envi(tmp_path / "e.hdr", cube, wavelength=[1, 2]),
        "Band 1 of hsi is marked as bad": write_envi(tmp_path / "f.hdr", cube, bbl=range(24)),
        "No pixel has data": write_envi(tmp_path / "g.hdr", 0 * cube, data_ignore_value=0),
    }
    cases = {words: (default_model.bundle, scene | {"hsi": path}) for words, path in cubes.items()}
    cases |= {
        "needs lidar": (default_model.bundle, {"hsi": scene["hsi"]}),
        "trained without": (default_model.bundle, scene | {"sar": scene["lidar"]}),
        "hsi.hdr is an input": (default_model.bundle, scene, "-o", "hsi.img", "--overwrite"),
        "old.img exists": (default_model.bundle, scene, "-o", "old.img"),
        "two outputs": (default_model.bundle, scene, "--confidence", "map.sure"),
        "whole number": (default_model.bundle, scene, "--threads", "1.5"),
        "another manifest.json": (stale, scene),
        "Cannot read nowhere": ("nowhere", scene),
    }
    before = {*tmp_path.iterdir()}
    for words, arguments in cases.items():
        done = envi("-o", "map.img", *arguments, check=False)
        assert (done.returncode, done.stderr.count(b"\n")) == (1, 1), done.stderr
        assert words in done.stderr.decode()
    assert {*tmp_path.iterdir()} == before


@pytest.mark.parametrize("build", ["test-sanitized", "test-neon"])
def test_unseen_ground_gets_no_class_as_in_predict(default_model, compare, build, tmp_path):
    sensors = simulate().sensors
    sensors["hsi"][:, 20:50, 30:70] += 12_000
    scene = write_scene(tmp_path, sensors)
    assert np.count_nonzero(compare(default_model.bundle, scene, build=build) == 0) == 30 * 40
    words = default_model.bundle, scene, "--classify-all"
    assert compare(*words, build=build, classify_all=True).all()


def test_a_scene_in_another_unit_gives_no_map(default_model, envi, tmp_path):
    sensors = simulate().sensors
    scene = write_scene(tmp_path, sensors | {"hsi": sensors["hsi"] * np.float32(50)})
    done = envi(default_model.bundle, scene, *OUTPUTS, check=False)
    assert (done.returncode, b"--scale and --offset" in done.stderr) == (1, True)
    assert not (tmp_path / "map.img").exists()
