"""Sets of sensors, the holes that training makes, and the teacher's imputation."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from rsdeploy.training.sensors.dropout import with_holes
from rsdeploy.training.sensors.imputation import Imputer
from rsdeploy.training.sensors.sets import SensorSets, candidate_sets


def test_holes_leave_every_pixel_a_set_that_is_enough():
    random, sets = np.random.default_rng(0), SensorSets(("a", "b", "c"), [("a", "b"), ("c",)])
    present = np.ones((3, 400, 400), bool)
    present[2, :100], present[:, 390:] = False, False
    holed = with_holes(sets, present, random)
    assert_array_equal(sets.covers(holed), sets.covers(present))
    assert not (holed & ~present).any()
    assert 0.05 < (holed != present).any(axis=0).mean() < 0.3


def test_of_many_sensors_the_sets_that_occur_are_validated_too():
    names = tuple("abcdef")
    present = np.array([[True, True, False, False, True, False]] * 3).T
    sets = candidate_sets(names, present)
    assert [len(chosen) for chosen in sets] == [5] * 6 + [3] + [1] * 6
    assert ("a", "b", "e") in sets


def test_imputation_equals_a_regression_on_the_sensors_that_are_there():
    random = np.random.default_rng(0)
    first, second = random.normal(size=(2, 500, 3))
    third = first @ random.normal(size=(3, 4)) + second[:, :1] + 7
    holed = [first[:50], np.full((50, 3), np.nan), np.full((50, 4), np.nan)]
    filled = Imputer([first, second, third])(holed)
    assert_array_equal(filled[0], first[:50])
    assert_allclose(filled[2], LinearRegression().fit(first, third).predict(first[:50]), atol=1e-4)
