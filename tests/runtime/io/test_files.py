"""Reading rasters as they are stored, and writing outputs safely."""

import zipfile

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from rasterio.control import GroundControlPoint

import rsdeploy
from rsdeploy.mapping import LocalRunner, MapJob
from rsdeploy_runtime import Classifier, RsdeployError
from rsdeploy_runtime.core import Buffer, Window, new_files, new_folder, sensor_inputs
from rsdeploy_runtime.io import RasterSource
from rsdeploy_runtime.model import Bundle, StageGraph
from tests.simulated import CRS, TRANSFORM, read_band, simulate, write_raster

LAYOUTS = {
    "striped": {},
    "tiled": {"tiled": True, "blockxsize": 64, "blockysize": 48},
    "tiled-by-band": {"tiled": True, "interleave": "band"},
    "striped-by-band": {"interleave": "band"},
    "deflate": {"tiled": True, "compress": "deflate"},
    "striped-lzw": {"compress": "lzw", "blockysize": 7},
    "one-strip": {"compress": "deflate", "blockysize": 270},
    "big-endian": {"endianness": "big", "tiled": True},
    "envi": {"driver": "ENVI", "interleave": "bil"},
}


@pytest.fixture(scope="module")
def scene():
    return simulate((270, 530), seed=2, noise=3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_arrays_map_and_is_read_once(
    default_model, scene, layout, tmp_path, monkeypatch
):
    paths = {
        n: write_raster(tmp_path / f"{n}.img", a, **LAYOUTS[layout])
        for n, a in scene.sensors.items()
    }
    decoded, direct, read, stored_rows = [], [], RasterSource.read, RasterSource.stored_rows

    def counting_reads(source, window, buffer):
        decoded.append(window.area)
        return read(source, window, buffer)

    def counting_rows(source, window):
        rows = stored_rows(source, window)
        direct.append(window.area * bool(rows) * (window.area > 1))  # The planner asks for a pixel.
        return rows

    def start_counting(*arguments, prepare=LocalRunner.prepare):
        monkeypatch.setattr(RasterSource, "read", counting_reads)
        monkeypatch.setattr(RasterSource, "stored_rows", counting_rows)
        return prepare(*arguments)

    monkeypatch.setattr(LocalRunner, "prepare", start_counting)  # The checks are over by then.
    outputs = {"output": tmp_path / "map.tif", "confidence": tmp_path / "sure.tif"}
    rsdeploy.predict(default_model.bundle, **paths, **outputs, tile=256)
    expected = Classifier.load(default_model.bundle).predict(**scene.sensors)
    assert_array_equal(read_band(outputs["output"]), expected.labels)
    assert_array_equal(read_band(outputs["confidence"]), expected.confidence)
    whole = Window(0, 0, 270, 530)
    if any(direct):  # The engine reads plain rows itself, with each tile's margins.
        assert not decoded
        margin = StageGraph(Bundle.open(default_model.bundle).manifest.stages).margin
        tiles = whole.split((256, 256))
        assert sum(direct) == 2 * sum((tile.grown(margin) & whole).area for tile in tiles)
    else:
        assert sum(decoded) == 2 * whole.area


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_truncated_file_is_refused(default_model, scene, layout, tmp_path):
    paths = {
        n: write_raster(tmp_path / f"{n}.img", a, **LAYOUTS[layout])
        for n, a in scene.sensors.items()
    }
    content = paths["hsi"].read_bytes()
    paths["hsi"].write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(RsdeployError, match=r"hsi\.img"):
        rsdeploy.predict(default_model.bundle, **paths, output=tmp_path / "new" / "map.tif")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_nodata_masks_scale_and_offset(default_model, backend, tmp_path):
    scene = simulate(seed=2)
    expected = Classifier.load(default_model.bundle).predict(**scene.sensors).labels
    cube, lidar = scene.sensors["hsi"] * np.int16(2) - np.int16(100), scene.sensors["lidar"]
    cube[5:7, :4], lidar[:, -3:] = -9999, -3.4e38  # One band alone would be filled.
    paths = {
        "hsi": write_raster(tmp_path / "hsi.tif", cube, nodata=-9999),
        "lidar": write_raster(tmp_path / "lidar.tif", lidar, nodata=-3.4e38),
    }
    missing = np.zeros(expected.shape, bool)
    missing[:, :2] = True
    with rasterio.open(paths["hsi"], "r+") as dataset:
        dataset.scales, dataset.offsets = [0.5] * dataset.count, [50] * dataset.count
        dataset.write_mask(~missing)
    missing[:4] = missing[-3:] = True
    rsdeploy.predict(default_model.bundle, **paths, output=tmp_path / "map.tif", backend=backend)
    labels = read_band(tmp_path / "map.tif")
    assert_array_equal(labels == 0, missing)
    assert (labels == expected)[~missing].mean() > 0.99


def test_a_map_is_a_tiled_compressed_geotiff_on_the_scenes_grid(default_model, tmp_path):
    rsdeploy.predict(default_model.bundle, **default_model.scene, output=tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as dataset:
        assert (dataset.crs, dataset.transform, dataset.shape) == (CRS, TRANSFORM, (96, 112))
        assert (dataset.count, dataset.nodata, dataset.dtypes) == (1, 0, ("uint8",))
        assert (dataset.block_shapes, dataset.compression.name) == ([(128, 128)], "deflate")
        assert len({dataset.colormap(1)[number] for number in (0, 1, 2, 5, 9)}) == 5
        assert dataset.tags(1)["CLASS_9"] == "class 9"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.tif", "map.tif.aux.xml"]


def write_vrt(path, sources, shape, extra=""):
    """One band from each (file, band, type). `extra` goes into every band."""
    bands = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{index}">{vrt_source(file, band)}{extra}'
        "</VRTRasterBand>"
        for index, (file, band, kind) in enumerate(sources, start=1)
    )
    size = f'rasterYSize="{shape[0]}" rasterXSize="{shape[1]}"'
    path.write_text(f"<VRTDataset {size}>{bands}</VRTDataset>")
    return path


def vrt_source(file, band):
    place = f"<SourceFilename>{file}</SourceFilename><SourceBand>{band}</SourceBand>"
    return f"<SimpleSource>{place}</SimpleSource>"


def test_bands_of_two_types_with_masks_of_their_own(tmp_path):
    height = write_raster(tmp_path / "height.tif", np.float32([[0.5, 1.5, 2.5]]))
    counts = write_raster(tmp_path / "counts.tif", np.int16([[-7, 8, 9]]))
    mask = write_raster(tmp_path / "mask.tif", np.uint8([[255, 0, 255]]))
    extra = (
        f'<MaskBand><VRTRasterBand dataType="Byte">{vrt_source(mask, 1)}</VRTRasterBand></MaskBand>'
    )
    bands = [(height, 1, "Float32"), (counts, 1, "Int16")]
    source = RasterSource(write_vrt(tmp_path / "both.vrt", bands, (1, 3), extra))
    values = source.read(source.grid.window, Buffer()).values()
    assert_array_equal(values, [[0.5, np.nan, 2.5], [-7, np.nan, 9]])


def test_the_blocks_that_gdal_really_decodes_are_known(tmp_path):
    pixels = np.zeros((2, 2100, 600), np.uint8)
    strip = write_raster(tmp_path / "strip.tif", pixels, compress="deflate", blockysize=2100)
    assert RasterSource(strip).decoded_bytes == pixels.size
    striped = write_raster(tmp_path / "striped.tif", pixels, compress="deflate", blockysize=4)
    vrt = write_vrt(tmp_path / "view.vrt", [(striped, 1, "Byte")], pixels.shape[1:])
    assert RasterSource(vrt).block == (4, 600)


def test_an_input_behind_a_vrt_or_in_an_archive_is_never_replaced(default_model, tmp_path):
    scene = simulate().write(tmp_path)
    inner = write_vrt(
        tmp_path / "a.vrt", [(scene["lidar"], b, "Float32") for b in (1, 2)], (96, 112)
    )
    outer = write_vrt(tmp_path / "b.vrt", [(inner, b, "Float32") for b in (1, 2)], (96, 112))
    with zipfile.ZipFile(tmp_path / "cube.zip", "w") as archive:
        archive.write(scene["hsi"], "hsi.tif")
    paths = {"hsi": f"/vsizip/{tmp_path}/cube.zip/hsi.tif", "lidar": outer}
    for target in (scene["lidar"], tmp_path / "cube.zip"):
        with pytest.raises(RsdeployError, match="would replace an input"):
            rsdeploy.predict(default_model.bundle, **paths, output=target, overwrite=True)
    rsdeploy.predict(default_model.bundle, **paths, output=tmp_path / "map.tif")
    assert (read_band(tmp_path / "map.tif") == simulate().truth).mean() > 0.9


@pytest.mark.parametrize("layout", ["striped", "deflate"])
def test_the_checks_read_no_more_of_a_larger_scene(
    default_model, scene, layout, tmp_path, monkeypatch
):
    read, counts = RasterSource.read, []

    def counting_reads(source, window, buffer):
        counts[-1].append(window.area)
        return read(source, window, buffer)

    monkeypatch.setattr(RasterSource, "read", counting_reads)
    for repeats in (3, 6):  # A smaller scene is read whole.
        arrays = {n: np.tile(a, (1, repeats, repeats)) for n, a in scene.sensors.items()}
        paths = {
            n: write_raster(tmp_path / f"{n}.tif", a, **LAYOUTS[layout]) for n, a in arrays.items()
        }
        counts.append([])
        with MapJob(sensor_inputs(**paths)).open(Bundle.open(default_model.bundle)):
            assert 0 < sum(counts[-1]) < 2 * 270 * 530 / 4
    assert len(counts[0]) == len(counts[1])


def test_ground_control_points_reach_the_map(default_model, tmp_path):
    points = [
        GroundControlPoint(row, column, 5e5 + 2 * column, 4e6 - 2 * row)
        for row, column in np.eye(3, 2) * 50
    ]
    scene = simulate().write(tmp_path, transform=None, gcps=points)
    rsdeploy.predict(default_model.bundle, **scene, output=tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as dataset:
        found, crs = dataset.gcps
    assert ([(p.x, p.y) for p in found], crs) == ([(p.x, p.y) for p in points], CRS)


def test_an_old_mask_goes_with_its_map_but_only_on_request(tmp_path):
    (tmp_path / "map.tif.msk").write_text("old")
    with (
        pytest.raises(RsdeployError, match="--overwrite"),
        new_files([tmp_path / "map.tif"], [], False),
    ):
        pass
    with new_files([tmp_path / "map.tif"], [], True) as (draft,):
        draft.write_text("new")
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]


def test_a_failure_keeps_the_old_outputs(tmp_path):
    (tmp_path / "run").mkdir()
    for old in (tmp_path / "map.tif", tmp_path / "run" / "weights"):
        old.write_text("old")

    def fail():
        with (
            new_files([tmp_path / "map.tif"], [], True) as (file,),
            new_folder(tmp_path / "run", [], True, ["weights"]) as folder,
        ):
            file.write_text("new")
            (folder / "weights").write_text("new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["old", "old"]
    assert len(list(tmp_path.iterdir())) == 2


def test_overwrite_never_deletes_a_folder_of_other_things(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(RsdeployError, match=r"thesis\.tex"), new_folder(tmp_path, [], True, ["x"]):
        pass
    assert (tmp_path / "thesis.tex").exists()
