"""One cell, from raw bands in memory to labels, on one thread."""

import numpy as np
import pytest

from bench.scenes import muufl
from rsdeploy_runtime import Classifier


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
@pytest.mark.parametrize("precision", ["1w1a", "1w32a", "32w32a"])
def test_tile_latency(benchmark, figure, bundle, precision, backend):
    classifier = Classifier.load(bundle(precision), backend=backend)
    cell = {s: np.pad(muufl(s), [(0, 0), (0, 28), (0, 28)], "symmetric") for s in ("hsi", "lidar")}
    benchmark(classifier.predict, **cell, threads=1)
    figure(f"128 x 128 tile, {precision}, {backend}", 1e3 * benchmark.stats["median"], "ms")
