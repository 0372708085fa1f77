"""Haze is no change: `change` leaves out the areas that are unlike the training labels."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine
from rasterio.windows import Window

import rsdeploy
from rsdeploy import RsdeployError, RsdeployWarning
from rsdeploy_runtime.io import stored_tags
from tests.mapping.test_resume import interrupt_at
from tests.maps.change.dates import FOREST, GRASS, URBAN, changed, probabilities, write_date
from tests.simulated import TRANSFORM, read_band, simulate, write_raster

TAG = "RSDEPLOY_FAMILIARITY"
BEFORE = np.full((150, 300), FOREST)
HAZE, CLEARING, ODD_ROOF = np.s_[20:110, 190:280], np.s_[30:130, 10:90], np.s_[60:68, 120:128]


@pytest.fixture(autouse=True)
def both_dates(in_an_empty_folder):
    after, familiarity = BEFORE.copy(), np.ones(BEFORE.shape)
    after[HAZE], after[CLEARING], after[ODD_ROOF] = URBAN, GRASS, URBAN
    # Half of the pixels under haze happen to look like some class.
    familiarity[HAZE] = np.random.default_rng(0).choice([0.1, 1], (90, 90))
    familiarity[ODD_ROOF] = 0.01
    write_date("a.tif", probabilities(BEFORE))
    write_date("b.tif", probabilities(after), familiarity=familiarity)


def test_haze_gets_no_class_and_real_change_is_mapped():
    with pytest.warns(RsdeployWarning, match=r"^In b\.tif, .* got no class.*classify_all"):
        result, names = changed()
    assert (names[HAZE] == "").all()
    assert (names[CLEARING] == "forest to grassland").all()
    assert (names[ODD_ROOF] == "forest to urban").all()
    assert (names[:, :144] != "").all()
    assert result["unfamiliar_pixels"] == (names == "").sum()


def test_a_date_that_is_all_haze_is_refused_unless_the_user_knows_better(cli):
    write_date("b.tif", probabilities(BEFORE * 0 + URBAN), familiarity=0.6)
    done = cli("change", "a.tif", "b.tif", "-o", "change.tif")
    assert done.returncode == 1
    assert "In b.tif, 100.0% of the ground is unlike" in done.stderr
    done = cli("change", "a.tif", "b.tif", "-o", "change.tif", "--classify-all")
    assert "changed (100.00%)" in done.stdout


def test_another_season_is_refused_but_a_flood_on_familiar_ground_is_mapped():
    after, familiarity = BEFORE * 0 + URBAN, np.ones(BEFORE.shape)
    familiarity[HAZE] = 0.5
    write_date("b.tif", probabilities(after), familiarity=familiarity)
    with pytest.raises(RsdeployError, match=r"In b\.tif, .* 100% of the rest .* same season"):
        changed()
    assert not Path("change.tif").exists()
    write_date("b.tif", probabilities(after))
    with pytest.warns(RsdeployWarning, match="100% of the ground is called changed"):
        assert (changed()[1] == "forest to urban").all()


@pytest.mark.filterwarnings("ignore::rsdeploy.RsdeployWarning")
def test_haze_stays_in_its_place_in_any_tiles_either_date_and_a_cut_file():
    names = changed()[1]
    assert (changed(tile=128)[1] == names).all()
    assert ((changed("b.tif", "a.tif")[1] == "") == (names == "")).all()
    with rasterio.open("b.tif") as whole:
        place = TRANSFORM * Affine.translation(100, 10)
        write_raster("cut.tif", whole.read(window=Window(100, 10, 200, 140)), transform=place)
        with rasterio.open("cut.tif", "r+") as cut:
            cut.descriptions = whole.descriptions
            cut.update_tags(**whole.tags())
    assert (changed(after="cut.tif")[1] == names)[10:, 100:].all()


def test_a_damaged_tag_is_refused():
    with rasterio.open("b.tif", "r+") as dataset:
        dataset.update_tags(**{TAG: dataset.tags()[TAG].replace('"side": 16', '"side": 0')})
    with pytest.raises(RsdeployError, match=r"of b\.tif is damaged"):
        changed()


@pytest.mark.filterwarnings("ignore::rsdeploy.RsdeployWarning")
def test_predict_records_haze_however_it_runs(default_model, tmp_path):
    scene = simulate((150, 300), seed=3)

    def predict(name, **options):
        files = {"output": f"map-{name}.tif", "probabilities": f"{name}.tif", "classify_all": True}
        rsdeploy.predict(default_model.bundle, **scene.write(tmp_path) | files | options)
        return stored_tags(f"{name}.tif")[TAG]

    predict("clear")
    scene.sensors["hsi"][..., 200:] += np.int16(np.linspace(1800, 0, 24))[:, None, None]
    tag = predict("hazy")
    assert predict("unsure", min_confidence=0.5, min_area="9px", cog=True, tile=128) == tag
    options = {**scene.write(tmp_path), "output": "map-resumed.tif", "probabilities": "resumed.tif"}
    options |= {"classify_all": True, "tile": 128, "resume": True}
    with pytest.raises(KeyboardInterrupt):
        rsdeploy.predict(default_model.bundle, **options, progress=interrupt_at(0.7))
    assert rsdeploy.predict(default_model.bundle, **options)["resumed_pixels"]
    assert stored_tags("resumed.tif")[TAG] == tag
    copies = [scene.write(tmp_path / copy) for copy in "xy"]
    predict("merged", **{sensor: [copy[sensor] for copy in copies] for sensor in scene.sensors})
    for name in ("hazy", "merged"):
        names = changed("clear.tif", f"{name}.tif")[1]
        assert (names[:, 200:] == "").all()
        assert (names[:, :144] == "unchanged").all()
    assert read_band("map-hazy.tif").all()
