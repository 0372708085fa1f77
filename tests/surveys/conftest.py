from types import SimpleNamespace

import numpy as np
import pytest

import rsdeploy
from tests.simulated import read_band, simulate


@pytest.fixture(scope="session")
def survey(train_case, tmp_path_factory):
    """A scene that takes a second or so, and its uninterrupted map."""
    folder = tmp_path_factory.mktemp("survey")
    scene = simulate((310, 330), noise=3)
    bundle = train_case("1w1a").bundle
    scene.sensors = {name: np.tile(bands, (1, 7, 5)) for name, bands in scene.sensors.items()}
    paths = scene.write(folder, tiled=True)
    rsdeploy.predict(bundle, **paths, output=folder / "map.tif", confidence=folder / "sure.tif")
    maps = {name: read_band(folder / f"{name}.tif") for name in ("map", "sure")}
    return SimpleNamespace(bundle=bundle, paths=paths, **maps)
