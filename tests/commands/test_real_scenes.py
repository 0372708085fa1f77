"""The default model on real data. bench/accuracy.py has the full table.

A comment gives the value on one machine. Another CPU trains as another seed does, so the bounds
leave room for that.
"""

import json

import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import cohen_kappa_score

import rsdeploy
from bench.data import bands_of, calibration_error, labels_of
from bench.robustness import AMAZON_CLASSES, amazon_labels
from bench.runs import mapped
from bench.scenes import write_labels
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
    assert accuracy(classifier.predict(**arrays).labels, truth) >= 96.5  # 97.2


def test_confidence_is_calibrated(case):
    classifier, arrays, truth = case
    result = classifier.predict(**arrays)
    is_right = result.labels == truth
    assert calibration_error(result.confidence[truth > 0], is_right[truth > 0]) < 0.03  # 0.012


@pytest.mark.parametrize("padding", range(40, 128, 25))
def test_cell_edges_across_muufl_change_the_map_no_more_than_a_shift_does(case, padding):
    classifier, arrays, _ = case
    plain = classifier.predict(**arrays).labels

    def changed(before):
        labels = classifier.predict(**mirrored(arrays, before, 0)).labels
        return (labels[before:, before:] != plain).mean()

    # Within one cell of 128, with the superpixels' lattice of 8 at the same place.
    assert changed(padding) <= changed(16 + padding % 8) + 0.002  # The two differ by 0.0001.


def test_no_seam_in_mirrored_muufl(case):
    classifier, arrays, _ = case
    # The mirror axes are odd and cell edges even, so they never meet.
    labels = classifier.predict(**mirrored(arrays, 37, 1400)).labels
    for lines in (labels, labels.T):
        changes = (lines[1:] != lines[:-1]).mean(axis=1)
        is_edge = np.arange(1, len(lines)) % 128 == 0
        assert changes[is_edge].mean() <= 1.5 * changes[~is_edge].mean()  # 1.13, over 12 edges


def train_briefly(folder, **options):
    (folder / "brief.toml").write_text("updates = 400")
    rsdeploy.train(**options, config=folder / "brief.toml", output=folder / "run")
    rsdeploy.export(folder / "run", output=folder / "bundle")


def test_thin_lines_stay_and_an_unknown_class_gets_no_confidence(real_data, tmp_path):
    truth, water, amazon = amazon_labels(), AMAZON_CLASSES.index("water") + 1, real_data / "amazon"
    known = truth * (truth != water)
    labels = write_labels(tmp_path / "labels.tif", known, amazon / "scene.tif")
    train_briefly(tmp_path, hsi=amazon / "scene.tif", labels=labels)
    is_sure = mapped(tmp_path, hsi=amazon / "scene.tif").confidence > 0.9
    assert is_sure[truth == water].mean() <= 0.05  # 0
    assert is_sure[known > 0].mean() > 0.9  # 0.97
    lines = bands_of(amazon / "lines_test.tif")[0]
    said = mapped(tmp_path, hsi=amazon / "lines.tif").labels
    assert accuracy(said, lines * (lines != water)) >= 90  # 98.2


def test_a_later_date_is_mapped_and_a_cloudy_one_gets_a_warning(real_data, tmp_path):
    labels, dates = labels_of("slovenia/blocks", "train"), real_data / "slovenia"
    train_briefly(tmp_path, hsi=dates / "2015-07-11.tif", labels=labels)
    same, later, cloudy = (
        mapped(tmp_path, hsi=dates / f"2015-{day}.tif") for day in ("07-11", "08-30", "07-31")
    )
    known = read_band(labels)
    assert cohen_kappa_score(known[known > 0], later.labels[known > 0]) > 0.5  # 0.59
    assert not same.warnings
    (advice,) = cloudy.warnings
    assert "If that is thin cloud, leave it out" in advice


def test_the_demo(cli, tmp_path):
    finished = cli("demo", "-o", "démo dir")
    assert finished.returncode == 0, finished.stderr
    assert "Training" in finished.stderr
    folder = tmp_path / "démo dir"
    scores = rsdeploy.evaluate(folder / "map.tif", labels=folder / "test.tif")
    assert scores["overall_accuracy"] > 0.97  # 0.985
    assert f"{scores['overall_accuracy']:.2%}" in finished.stdout
    assert not (read_band(folder / "train.tif") * 1.0 * read_band(folder / "test.tif")).any()
    # The layers' sizes fix this. The scene's 200 bands make the 16-bit projection a quarter of all.
    share = json.loads((folder / "report.json").read_text())["binary_share"]
    assert share == pytest.approx(0.578, abs=0.001)
    with Image.open(folder / "map.png") as picture:
        assert len(picture.getcolors(1 << 24)) > 1000
