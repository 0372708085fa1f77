import csv

import numpy as np
import pytest
from scipy import ndimage

import rsdeploy
from rsdeploy.labels import LabelRaster
from rsdeploy.labels.splits import split_labels
from rsdeploy.models import configure
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core.sources import ArraySource
from tests.simulated import simulate, write_raster


def test_it_writes_a_table_and_a_plot_and_carries_on(tmp_path):
    scene, folder = simulate((40, 50), ["lidar"]), tmp_path / "out"
    options = {**scene.write(tmp_path), "labels": write_raster(tmp_path / "l.tif", scene.truth)}
    options |= {
        "output": folder,
        "models": "iabc",
        "precisions": "1w1a",
        "epochs": 8,
        "split": "random:0.3",
    }
    (first,) = rsdeploy.compare(**options, seeds=1)["rows"]
    weights = folder / "runs/iabc-1w1a-seed0/run/weights.safetensors"
    written = weights.stat().st_mtime_ns
    (row,) = rsdeploy.compare(**options, seeds=2)["rows"]
    assert (weights.stat().st_mtime_ns, row["overall_accuracies"][0]) == (
        written,
        first["overall_accuracy"],
    )
    assert row["overall_accuracy_spread"] == pytest.approx(
        np.std(row["overall_accuracies"], ddof=1)
    )
    (stored,) = csv.DictReader((folder / "results.csv").read_text().splitlines())
    assert float(stored["overall_accuracy"]) == row["overall_accuracy"] > 0.6
    assert (folder / "results.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(RsdeployError, match="differs in `epochs`"):
        rsdeploy.compare(**options | {"epochs": 2})
    with pytest.raises(RsdeployError, match="differs in `scale`"):
        rsdeploy.compare(**options, seeds=1, scale=0.3048)


@pytest.mark.parametrize("split", ["random:0.1", "per-class:7", "blocks"])
def test_splits(split):
    truth = simulate().truth
    whole = LabelRaster(ArraySource(truth[None], "labels"))
    train, test = (part.read(whole.grid.window) for (part,) in split_labels([whole], split))
    assert not ((train >= 0) & (test >= 0)).any()
    counts = [((train == n).sum(), (truth == n).sum()) for n in np.unique(truth)]
    if split == "blocks":
        assert not (ndimage.binary_dilation(train >= 0, np.ones((5, 5))) & (test >= 0)).any()
        assert all(0.3 < own / total < 0.7 for own, total in counts)
    else:
        assert (np.maximum(train, test) == truth).all()
        assert all(
            own == (7 if split == "per-class:7" else round(total / 10)) for own, total in counts
        )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("raduis = 3", "Did you mean `radius`"),
        ("radius = 'far'", "whole number"),
        ("steps = []", "`steps`"),
        ("= =", "Cannot read"),
    ],
)
def test_a_bad_config(tmp_path, text, words):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(RsdeployError, match=words):
        configure("mgen", "edge", tmp_path / "c.toml")
