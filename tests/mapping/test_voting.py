"""The kernels that merge scenes, against NumPy and SciPy; and the order of passes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from rsdeploy.mapping.merging.passes import Pass, most_waiting, plan_passes
from rsdeploy.mapping.merging.scratch_file import ScratchFile
from rsdeploy_runtime.core import BallotFormat, cast_ballot, count_votes

SIDE, CLASSES = 128, 5
NODES = np.array(np.meshgrid(*[np.arange(0.0, SIDE + 1, 32)] * 2))


def random_scene(seed):
    """Familiarity, with a collar and some unseen pixels, and probabilities."""
    random = np.random.default_rng(seed)
    familiarity = random.uniform(0.05, 1, (SIDE, SIDE)).astype("f")
    familiarity[random.random(familiarity.shape) < 0.02] *= -1
    rows, columns = np.indices(familiarity.shape)
    familiarity[columns + seed * rows < 25 * (seed + 1)] = 0
    shares = random.dirichlet([0.3] * CLASSES, familiarity.shape).transpose(2, 0, 1)
    return familiarity, np.ascontiguousarray(shares * (familiarity > 0), "f")


def cast(kernels, familiarity, shares, mesh=NODES, corner=(0, 0)):
    ballot = np.empty(BallotFormat.HEAD + shares.size, "u2")
    places, support = np.empty((SIDE, SIDE), "i4"), np.empty((32, 32), "u2")
    arrays = familiarity, shares, places, ballot, support
    used, *_ = cast_ballot(kernels, mesh, corner, (SIDE, SIDE), *arrays)
    return ballot[:used], np.pad(support, 8), places


def count(kernels, ballots):
    states, best = np.empty((2, SIDE, SIDE), "u2")
    confidence, shares = np.empty((SIDE, SIDE), "f"), np.empty((CLASSES, SIDE, SIDE), "f")
    words, surroundings, _ = zip(*ballots, strict=True)
    count_votes(kernels, words, surroundings, CLASSES, states, best, confidence, shares)
    return best, confidence, shares


def plain_weights(familiarity):
    familiarity = familiarity.clip(0).astype(float)
    with np.errstate(divide="ignore"):
        closeness = np.pad(familiarity**0.5 / (1 + (1 / familiarity - 1) ** 0.25), 32)
    near, far = (ndimage.uniform_filter(closeness, 2 * n, mode="constant") for n in (8, 32))
    corners = (near * far + 1e-4)[32:161:4, 32:161:4] ** 8
    centres = (np.indices((SIDE, SIDE)) + 0.5) / 4
    return familiarity * ndimage.map_coordinates(corners, centres, order=1)


def test_votes_are_a_weighted_mean_in_any_order(kernels):
    scenes = [random_scene(seed) for seed in range(3)]
    ballots = [cast(kernels, *scene) for scene in scenes]
    best, confidence, shares = count(kernels, ballots)
    weights = np.array([plain_weights(familiarity) for familiarity, _ in scenes])
    has_votes = weights.any(axis=0)
    weights /= np.where(has_votes, weights.sum(axis=0), 1)
    familiarity, expected = (
        sum(w * s[n] for w, s in zip(weights, scenes, strict=True)) for n in (0, 1)
    )
    assert 0.9 < has_votes.mean() < 1
    assert_allclose(shares, expected, atol=1e-3)
    assert_allclose(confidence, expected.max(axis=0) * familiarity, atol=1e-3)
    assert_array_equal(best, np.where(has_votes, shares.argmax(axis=0), CLASSES))
    assert_array_equal(count(kernels, ballots[::-1])[2], shares)


def test_a_pixel_takes_the_one_under_its_centre(kernels):
    familiarity, shares = random_scene(1)
    turn, shift = (
        np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]]),
        np.array([20.2, -40.1])[:, None, None],
    )
    centres = np.indices((SIDE, SIDE))[::-1] + 0.5
    mesh, found = (np.tensordot(turn, points, 1) + shift for points in (NODES, centres))
    ballot = cast(kernels, familiarity, shares, mesh, corner=(-3, 5))
    columns, rows = np.floor(found).astype(int)
    is_inside = (rows >= 0) & (rows < SIDE - 3) & (columns >= 5) & (columns < SIDE)
    places = np.where(is_inside, (rows + 3) * SIDE + columns - 5, -1)
    assert_array_equal(ballot[2], places)
    expected = shares.reshape(CLASSES, -1)[:, places] * is_inside
    assert_allclose(count(kernels, [ballot])[2], expected, atol=1e-4)


def test_a_damaged_ballot_is_refused(kernels):
    words, *rest = cast(kernels, *random_scene(0))
    with pytest.raises(ValueError, match="damaged"):
        count(kernels, [(words[:-1], *rest)])


def cells(rows, columns):
    return np.array([(row, column) for row in rows for column in columns])


def test_few_ballots_wait_whatever_the_order_of_the_scenes():
    sizes = np.full((100, 402), 300_000)
    lines = [
        cells(range(100), range(2 * n, 2 * n + 4))
        for n in np.random.default_rng(0).permutation(200)
    ]
    assert most_waiting([Pass(*line) for line in enumerate(lines)], sizes) > 5e9
    passes = plan_passes(lines, sizes)
    assert (len(passes), most_waiting(passes, sizes)) == (200, 600 * 300_000)
    date = cells(range(100), range(100))
    passes = plan_passes([date] * 6, sizes)
    assert most_waiting(passes, sizes) <= 2e9
    voted = np.concatenate([turn.cells for turn in passes if turn.scene == 4])
    assert sorted(voted.tolist()) == date.tolist()


def test_the_scratch_file_uses_its_places_again(tmp_path):
    with (tmp_path / "scratch").open("w+b") as file:
        scratch, kept = ScratchFile(file), np.arange(12.0).reshape(3, 4)
        first = scratch.put([kept, kept[0].astype("u1")])
        for size in range(9000, 9100):
            words = np.arange(size, dtype="u2")
            assert_array_equal(scratch.take(scratch.put([words]))[0], words)
        assert [array.tolist() for array in scratch.take(first)] == [kept.tolist(), [0, 1, 2, 3]]
    assert (tmp_path / "scratch").stat().st_size < 25_000
