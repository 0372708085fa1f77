from dataclasses import replace

import numpy as np
import pytest

from rsdeploy.scene_statistics import BandRanges
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import Scene


def used(text):
    scene = Scene.from_arrays({"lidar": np.ones((1, 1, 1)), "hsi": np.ones((6, 1, 1))})
    cube = scene.sources["hsi"]
    cube.sensor = replace(cube.sensor, wavelengths=[0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
    return BandRanges(text).narrowed(scene)["hsi"].used


@pytest.mark.parametrize(
    ("text", "bands"),
    [
        ("1-2,5", [0, 1, 4]),
        (" 5 \N{EN DASH} 6, 1 ", [0, 4, 5]),
        ("450-700nm", [1, 2, 3]),
        ("300-400, 790 - 2500 nm", [0, 4, 5]),
        ("505nm,690nm", [1, 3]),
    ],
)
def test_bands_by_number_and_by_wavelength(text, bands):
    assert used(text) == bands


@pytest.mark.parametrize("text", ["", "red", "3-1", "0-3", "400-900", "1.5", "1000-2000nm", "1-"])
def test_other_text_is_refused(text):
    with pytest.raises(RsdeployError, match="bands"):
        used(text)
