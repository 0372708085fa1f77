"""What counts as change, against simulated ground whose truth is known."""

import numpy as np
import pytest

from rsdeploy import RsdeployWarning
from rsdeploy.maps import Transitions
from rsdeploy.maps.change.decision import REACH, decide
from rsdeploy.maps.change.evidence import Evidence, weigh
from rsdeploy_runtime.core import Window
from tests.maps.change.dates import (
    COVERS,
    FOREST,
    GRASS,
    URBAN,
    WATER,
    changed,
    fields,
    probabilities,
    true_names,
    write_date,
)
from tests.simulated import read_band


def compared(before, after, names=COVERS, **model):
    for seed, (path, cover) in enumerate((("a.tif", before), ("b.tif", after))):
        write_date(path, probabilities(cover, len(names), seed=seed, **model), names)
    return changed()


def maps_differ():
    return (read_band("map-of-a.tif") != read_band("map-of-b.tif")).mean()


@pytest.mark.parametrize("lead", [2, 5, 200])
def test_clean_changes_keep_their_outlines_however_sure_the_model_is(lead):
    before = np.full((90, 150), FOREST)
    before[60:, 100:] = GRASS
    after = before.copy()
    after[10:16, 10:16] = after[:6, -6:] = after[54:60, 120:126] = after[30:33, 10:90] = GRASS
    after[45:85, 20:60], after[55:70, 30:45], after[70:80, 90:110] = WATER, URBAN, URBAN
    result, names = compared(before, after, lead=lead)
    assert (names == true_names(before, after)).all()
    assert result["changed_pixels"] == (before != after).sum()


@pytest.mark.parametrize("shift", [(0, 1), (1, 1), (-1, 1)])
@pytest.mark.parametrize("size", [0.8, 6])
def test_a_shift_of_one_pixel_is_no_change(shift, size):
    ground = fields((102, 102), size=size)
    ground[40], ground[:, 50:52] = URBAN, WATER
    result, _ = compared(ground[1:-1, 1:-1], np.roll(ground, shift, (0, 1))[1:-1, 1:-1])
    assert maps_differ() > 0.05
    assert result["changed_pixels"] == 0


@pytest.mark.parametrize(("covers", "lead"), [(2, 3), (4, 3.5), (33, 4.5)])
def test_noise_is_no_change_and_hides_none(covers, lead):
    names = [f"taxon {number}" for number in range(covers)]
    before = fields((150, 150), covers, size=10)
    result, _ = compared(before, before, names, lead=lead, noise=1.2)
    assert maps_differ() > 0.06
    assert result["changed_share"] < 0.003
    after = before.copy()
    after[40:90, 30:100] = (before[40:90, 30:100] + 1) % covers
    found = compared(before, after, names, lead=lead, noise=1.2)[1]
    assert (found == true_names(before, after, names))[before != after].mean() > 0.85


def test_a_date_that_is_only_less_sure_is_no_change():
    ground = fields((100, 100))
    write_date("a.tif", probabilities(ground, lead=9))
    write_date("b.tif", probabilities(ground, lead=1, noise=0.4))
    assert changed()[0]["changed_share"] < 0.003


@pytest.mark.parametrize("earlier", [(0.55, 0.45), (0.99, 0.01)])
def test_a_near_tie_is_no_change(earlier):
    before = probabilities(np.full((80, 80), FOREST))
    after = before.copy()
    before[:, :30], after[:, :30] = (
        np.float32(shares)[:, None, None] for shares in ([*earlier, 0, 0], [0.45, 0.55, 0, 0])
    )
    write_date("a.tif", before), write_date("b.tif", after)
    assert maps_differ() > 0.3
    assert changed()[0]["changed_pixels"] == 0


@pytest.mark.parametrize("rows", [70, 100])
def test_a_scene_where_most_has_changed(rows):
    before = fields((100, 100), size=12)
    after = before.copy()
    after[:rows] = (before[:rows] + 2) % 4
    with pytest.warns(RsdeployWarning, match="of the ground is called changed"):
        found = compared(before, after, noise=1)[1]
    assert (found == true_names(before, after)).mean() > 0.97


def test_a_decision_reaches_no_further_than_stated():
    before = fields((140, 140), size=4)
    after = np.where(fields(before.shape, 3, seed=1, size=4), before, (before + 1) % 4)
    dates = (probabilities(c, lead=2.2, noise=1, seed=n) for n, c in enumerate((before, after)))
    evidence, whole = weigh(*dates)[0], Window(0, 0, 140, 140)
    numbers = decide(evidence, 150, Transitions(COVERS))
    assert 0.02 < (numbers > 1).mean() < 0.5
    for tile in whole.split((17, 23)):
        around = tile.grown(REACH) & whole
        part = Evidence(*(around.within(plane, whole) for plane in evidence))
        decided = tile.within(decide(part, 150, Transitions(COVERS)), around)
        assert (decided == tile.within(numbers, whole)).all()
