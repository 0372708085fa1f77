"""Labels spread over their own field, and no further."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsdeploy
from rsdeploy.training.teacher.random_walk import RandomWalk
from rsdeploy.training.teacher.spreading import nearby_odds
from tests.simulated import write_raster


def test_the_first_stop_is_that_of_stepping_on_and_on():
    random = np.random.default_rng(0)
    walk = RandomWalk(random.normal(size=(6, 7, 2)), random.random((6, 7)) > 0.1, 1.0)
    stops, values = random.random(42) > 0.8, random.random((42, 3), "f")
    expected = np.zeros_like(values)
    for _ in range(300):
        expected = np.where(stops[:, None], values, 0.9 * walk.mean_after(1, expected))
    assert_allclose(walk.at_first_stop(stops, values, 10), expected, atol=1e-5)


def test_a_plot_speaks_for_its_field_and_not_for_others():
    fields = np.repeat([0, 2, 0], 15)[None, :, None] + np.zeros((15, 1, 1), "f")
    labels = np.zeros((15, 45, 2), bool)
    labels[6:9, 6:9, 1] = True
    leaky = RandomWalk(fields, np.ones((15, 45), bool), 4.0)
    odds = nearby_odds(leaky, fields.reshape(-1, 1).astype("f"), labels.reshape(-1, 2))
    odds = odds.reshape(labels.shape)
    assert (odds[..., 0] == 1).all()
    assert odds[:, :12, 1].min() > 20**0.5
    assert odds[:, 17:28, 1].max() < 1.005  # Near, but unlike the plot.
    assert odds[:, 35:, 1].max() < odds[:, :12, 1].min() / 2  # Like it, but far.


@pytest.mark.parametrize(("is_patchwork", "spreads"), [(False, True), (True, False)])
def test_labels_do_not_spread_where_like_ground_holds_other_classes(
    tmp_path, is_patchwork, spreads
):
    """Classes differ faintly, under a strong gradient. Plots lie in wide fields, or touch."""
    random, side = np.random.default_rng(0), 3 if is_patchwork else 12
    truth = np.kron(random.integers(1, 5, (48 // side,) * 2), np.ones((side, side), np.uint8))
    cube = 0.04 * (truth == np.arange(1, 5)[:, None, None]) + np.linspace(0, 1, 48)
    cube += random.normal(0, 0.03 if is_patchwork else 0.002, cube.shape)
    is_plot = is_patchwork or (np.indices(truth.shape) % 12 // 4 == 1).all(axis=0)
    rsdeploy.train(
        hsi=write_raster(tmp_path / "hsi.tif", cube.astype(np.float32)),
        labels=write_raster(tmp_path / "labels.tif", np.uint8(truth * is_plot)),
        output=tmp_path / "run",
        epochs=1,
    )
    record = json.loads((tmp_path / "run/settings.json").read_text())["training"]
    assert record["teacher"]["spreads_labels"] is spreads
