"""A simulated camera of 640 pixels x 270 bands, line by line on one thread."""

import json
import subprocess
import sys

from bench.camera import BANDS, LINES_A_SECOND


def test_camera(benchmark, figure, bundle):
    command = [sys.executable, "-m", "bench.camera", bundle(bands=BANDS), "100000"]
    found = json.loads(benchmark.pedantic(subprocess.check_output, (command,), rounds=1))
    figure("Camera: lines a second", found["rate"], at_least=LINES_A_SECOND)
    figure("Camera: delay", found["lines"], "lines", at_most=192)
    figure("Camera: longest delay at 300 lines a second", found["seconds"], "s")
    figure("Camera: memory after 100,000 lines", found["late"] / 1e6, "MB")
    figure("Camera: that against 2,000 lines", found["late"] / found["early"], "x", at_most=1.02)
