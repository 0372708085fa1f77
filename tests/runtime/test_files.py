"""Reading rasters as they are stored, and writing outputs safely."""

from collections import Counter

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

import rsdeploy
from rsdeploy_runtime import Classifier, RsdeployError
from rsdeploy_runtime.outputs import new_files, new_folder
from rsdeploy_runtime.scenes.sources import RasterSource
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
    pixels, read = Counter(), RasterSource.read

    def counting(source, window, buffer):
        pixels.update([(source.name, window)])
        return read(source, window, buffer)

    monkeypatch.setattr(RasterSource, "read", counting)
    outputs = {"output": tmp_path / "map.tif", "confidence": tmp_path / "sure.tif"}
    rsdeploy.predict(default_model.bundle, **paths, **outputs)
    expected = Classifier.load(default_model.bundle).predict(**scene.sensors)
    assert_array_equal(read_band(outputs["output"]), expected.labels)
    assert_array_equal(read_band(outputs["confidence"]), expected.confidence)
    assert sum(window.area * count for (_, window), count in pixels.items()) == 2 * 270 * 530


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
    cube[5, :4], lidar[:, -3:] = -9999, -3.4e38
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
