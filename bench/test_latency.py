"""One cell, from raw bands in memory to labels, on one thread."""

import timeit

import numpy as np
import pytest

from bench.scenes import muufl
from rsdeploy_runtime import Classifier


@pytest.mark.parametrize(("precision", "lead"), [("1w1a", 1.5), ("1w32a", 1.1), ("32w32a", 1)])
def test_tile_latency(figure, bundle, precision, lead):
    cell = {s: np.pad(muufl(s), [(0, 0), (0, 28), (0, 28)], "symmetric") for s in ("hsi", "lidar")}
    seconds = {}
    for backend in ("native", "onnxruntime"):
        classifier = Classifier.load(bundle(precision), backend=backend)
        rounds = timeit.repeat(
            lambda c=classifier: c.predict(**cell, threads=1), repeat=31, number=1
        )
        seconds[backend] = np.median(rounds)
        figure(f"128 x 128 tile, {precision}, {backend}", 1e3 * seconds[backend], "ms")
    ratio = seconds["onnxruntime"] / seconds["native"]
    figure(f"128 x 128 tile, {precision}: the engine's lead", ratio, "x", at_least=lead)
