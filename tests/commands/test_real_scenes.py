"""The default model on real data. bench/accuracy.py has the full table."""

import json

import numpy as np
import pytest
from PIL import Image

import rsdeploy
from bench.data import calibration_error, labels_of
from rsdeploy_runtime import Classifier
from tests.simulated import read_band


@pytest.fixture
def case(muufl):
    """A classifier, the scene's arrays, and its test labels."""
    return (
        Classifier.load(muufl.bundle),
        muufl.arrays,
        read_band(labels_of("muufl/random10", "test")),
    )


def accuracy(labels, truth):
    return 100 * (labels == truth)[truth > 0].mean()


def mirrored(arrays, before, after):
    return {
        n: np.pad(a, [(0, 0), *[(before, after)] * 2], mode="symmetric") for n, a in arrays.items()
    }


def test_muufl_accuracy(case):
    classifier, arrays, truth = case
    assert accuracy(classifier.predict(**arrays).labels, truth) >= 95


def test_confidence_is_calibrated(case):
    classifier, arrays, truth = case
    result = classifier.predict(**arrays)
    assert (
        calibration_error(result.confidence[truth > 0], (result.labels == truth)[truth > 0]) < 0.05
    )


@pytest.mark.parametrize("padding", [61, 78, 99])
def test_cell_edges_across_muufl_cost_no_accuracy(case, padding):
    classifier, arrays, truth = case
    crossed = classifier.predict(**mirrored(arrays, padding, 0)).labels[padding:, padding:]
    assert accuracy(crossed, truth) > accuracy(classifier.predict(**arrays).labels, truth) - 0.5


def test_no_seam_in_mirrored_muufl(case):
    classifier, arrays, _ = case
    # The mirror axes are odd and cell edges even, so they never meet.
    labels = classifier.predict(**mirrored(arrays, 37, 1400)).labels
    for lines in (labels, labels.T):
        changes = (lines[1:] != lines[:-1]).mean(axis=1)
        is_edge = np.arange(1, len(lines)) % 128 == 0
        assert changes[is_edge].mean() <= 1.5 * changes[~is_edge].mean()


def test_the_demo(cli, tmp_path):
    finished = cli("demo", "-o", "démo dir")
    assert finished.returncode == 0, finished.stderr
    assert "Training, round" in finished.stderr
    folder = tmp_path / "démo dir"
    scores = rsdeploy.evaluate(folder / "map.tif", labels=folder / "test.tif")
    assert scores["overall_accuracy"] > 0.97
    assert f"{scores['overall_accuracy']:.2%}" in finished.stdout
    assert not (read_band(folder / "train.tif") * 1.0 * read_band(folder / "test.tif")).any()
    assert json.loads((folder / "report.json").read_text())["binary_share"] > 0.8
    with Image.open(folder / "map.png") as picture:
        assert len(picture.getcolors(1 << 24)) > 1000
