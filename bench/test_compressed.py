"""The whole command on compressed files, beside a linear classifier that reads through rasterio.

Both scenes are real pixels, mirrored, with simulated noise: mirrored pixels alone would compress
far better than real ones. They have a Cloud Optimized GeoTIFF's tiles, but not its overviews, which
neither side reads.
"""

import os

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import rsdeploy
from bench.conftest import COG_TILES, peer
from bench.data import bands_of, data_folder, labels_of
from bench.scenes import write_mirrored

SIDE = 10_980
LAYOUT = {"compress": "deflate", "predictor": 2, "num_threads": 2, **COG_TILES}


def sentinel2():
    """The twelve bands of a Level-2A product, which lacks B10, as counts; their split and noise."""
    reflectance = np.delete(bands_of(data_folder() / "slovenia/2015-07-11.tif"), 10, axis=0)
    return (reflectance * 10_000).round().astype(np.uint16), "slovenia/blocks", 8


def orthomosaic():
    """Likewise for a drone's three 8-bit bands."""
    colours = bands_of(data_folder() / "weedmap/scene.tif")
    return colours.clip(0, 250).astype(np.uint8), "weedmap/plots", 1


def prepare(folder, pixels, side):
    """Return a bundle, the linear classifier's weights, and the scene. Existing ones are kept."""
    cube, split, noise = pixels()
    labels = bands_of(labels_of(split, "train"))
    folder.mkdir(exist_ok=True)
    if not (folder / "run").exists():
        small = write_mirrored(folder / "small.tif", [cube], cube.shape[1:])
        train = write_mirrored(folder / "train.tif", [labels], cube.shape[1:])
        # Speed does not depend on the weights.
        rsdeploy.train(hsi=small, labels=train, output=folder / "run", epochs=10)
    rsdeploy.export(folder / "run", output=folder / "bundle", overwrite=True)
    is_known = labels[0] > 0
    linear = LinearDiscriminantAnalysis().fit(cube[:, is_known].T, labels[0, is_known])
    np.savez(folder / "linear.npz", np.float32(linear.coef_.T), np.float32(linear.intercept_))
    scene = write_mirrored(folder / f"{side}.tif", [cube], (side, side), noise, **LAYOUT)
    os.sync()
    return folder / "bundle", folder / "linear.npz", scene


@pytest.mark.parametrize(
    ("name", "pixels", "least"),
    [("A Sentinel-2 tile", sentinel2, 0.65), ("An orthomosaic", orthomosaic, 0.45)],
)
def test_against_the_linear_classifier(race, figure, predict, work, tmp_path, name, pixels, least):
    bundle, weights, scene = prepare(work / pixels.__name__, pixels, SIDE)
    linear = peer("linear_by_blocks", weights, scene, tmp_path / "map.raw")
    (ours, theirs), _ = race(predict(bundle, {"hsi": scene}), linear, rounds=3)
    figure(f"{name}, compressed", SIDE**2 / ours / 1e6, "Mpixel/s")
    figure(f"{name}: the linear classifier", SIDE**2 / theirs / 1e6, "Mpixel/s")
    figure(f"{name}: against the linear classifier", theirs / ours, "x", at_least=least, goal=1)
