import numpy as np
import pytest
from sklearn import metrics

import rsdeploy
from tests.simulated import write_raster


def test_figures_equal_scikit_learns(tmp_path):
    random = np.random.default_rng(0)
    truth = random.choice(np.uint8([0, 1, 2, 7, 9]), (300, 40))
    noise = random.choice(np.uint8([0, 1, 2, 3, 7]), truth.shape)
    said = np.where((random.random(truth.shape) < 0.7) & (truth != 9), truth, noise)
    scores = rsdeploy.evaluate(
        write_raster(tmp_path / "map.tif", said, nodata=0),
        labels=write_raster(tmp_path / "labels.tif", truth.astype(np.float32)),
    )
    truth, said, ids = truth[truth > 0], said[truth > 0], [1, 2, 3, 7, 9]
    recall = metrics.recall_score(truth, said, labels=[1, 2, 7, 9], average="macro")
    assert scores["overall_accuracy"] == pytest.approx(metrics.accuracy_score(truth, said))
    assert scores["average_accuracy"] == pytest.approx(recall)
    assert scores["kappa"] == pytest.approx(metrics.cohen_kappa_score(truth, said))
    assert scores["confusion_matrix"] == metrics.confusion_matrix(truth, said, labels=ids).tolist()
    assert scores["unclassified_pixels"] == (said == 0).sum() > 0
    for key, measure in (("precision", metrics.precision_score), ("recall", metrics.recall_score)):
        expected = measure(truth, said, labels=ids, average=None, zero_division=np.nan)
        found = [np.nan if entry[key] is None else entry[key] for entry in scores["classes"]]
        assert found == pytest.approx(expected, nan_ok=True)
