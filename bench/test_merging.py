"""One map of many simulated scenes, against a map of each."""

import json

import pytest
from rasterio.transform import Affine

from bench.scenes import link_at

CORNER = Affine(1, 0, 294_000, 0, -1, 3_360_000)
LINE = 4000, 250
DEFLATE = {"compress": "deflate", "blockxsize": 512, "blockysize": 512}
# Each has its scenes' shape, their places in pixels, and their files' layout.
SURVEYS = {
    "200 lines": (LINE, [Affine.translation(175 * n, 125 * n) for n in range(200)], {}),
    "20 rotated lines": (
        (4000, 600),
        [Affine.rotation(20 + n % 3) * Affine.translation(420 * n, 0) for n in range(20)],
        {},
    ),
    "4 dates": ((4000, 4000), [Affine.identity()] * 4, {}),
    "4 dates, DEFLATE": ((4000, 4000), [Affine.identity()] * 4, DEFLATE),
}


@pytest.fixture
def survey(scene, tmp_path):
    """A folder for each sensor, in which one scene lies at each of these places."""

    def make(name, shape, places, layout):
        folders = {}
        for sensor, path in scene(shape, **layout).items():
            folder = folders[sensor] = tmp_path / name / sensor
            folder.mkdir(parents=True)
            for index, place in enumerate(places):
                link_at(folder / f"{index:03}.tif", path, CORNER * place)
        return folders

    return make


@pytest.mark.parametrize("name", SURVEYS)
def test_one_map_against_a_map_of_each(race, figure, predict, bundle, survey, tmp_path, name):
    folders = survey("scenes", *SURVEYS[name])
    commands = (predict(bundle(), folders, output=output) for output in ("map.tif", "maps"))
    (merged, each), (peak, _) = race(*commands, rounds=3)
    pixels = json.loads((tmp_path / "report.json").read_text())["pixels"]
    figure(f"{name}: the union", pixels / 1e6, "Mpixel")
    figure(f"{name}: one map against a map of each", merged / each, "x", at_most=1.3)
    figure(f"{name}: memory", peak / 1e6, "MB", at_most=512)


def test_empty_ground(race, figure, predict, bundle, survey, tmp_path):
    def two_scenes(name, apart):
        places = [Affine.identity(), Affine.translation(*apart)]
        folders = survey(name, (4000, 4000), places, {})
        return predict(bundle(), folders, "--confidence", tmp_path / "confidence.tif")

    (far, near), _ = race(two_scenes("far", (28_000, 28_000)), two_scenes("near", (4200, 0)))
    figure("Two scenes in a gigapixel, against side by side", far / near, "x", at_most=1.1)
