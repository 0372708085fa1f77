"""A simulated camera of 640 pixels x 270 bands, line by line on one thread."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from bench.camera import BANDS, LINES_A_SECOND, camera_lines

ROOT = Path(__file__).parents[1]


def test_camera(benchmark, figure, bundle):
    command = [sys.executable, "-m", "bench.camera", bundle(bands=BANDS), "100000"]
    found = json.loads(benchmark.pedantic(subprocess.check_output, (command,), rounds=1))
    figure("Camera: lines a second", found["rate"], at_least=LINES_A_SECOND)
    figure("Camera: delay", found["lines"], "lines", at_most=64)
    figure("Camera: longest delay at 300 lines a second", found["seconds"], "s")
    figure("Camera: memory after 100,000 lines", found["late"] / 1e6, "MB")
    figure("Camera: that against 2,000 lines", found["late"] / found["early"], "x", at_most=1.02)


@pytest.fixture(scope="session")
def library(work):
    """The folder of an installed C library, with `camera.c` built against it."""
    cmake, build, prefix = Path(sys.executable).with_name("cmake"), work / "build", work / "prefix"
    libraries = f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lrsdeploy"
    for command in (
        (cmake, "-S", ROOT, "-B", build, "-DCMAKE_INSTALL_LIBDIR=lib"),
        (cmake, "--build", build),
        (cmake, "--install", build, "--prefix", prefix, "--strip"),
        (
            "cc",
            "-O2",
            ROOT / "bench/camera.c",
            "-o",
            prefix / "camera",
            f"-I{prefix}/include",
            *libraries,
        ),
    ):
        subprocess.run(command, check=True, capture_output=True)
    return prefix


def test_library_size(figure, library):
    figure(
        "C library: stripped",
        (library / "lib/librsdeploy.so").stat().st_size / 1e6,
        "MB",
        at_most=3,
    )


@pytest.mark.parametrize("model", ["iabc", "mgen", "thsgr"])
def test_library(benchmark, figure, bundle, library, model):
    counts, lidar = camera_lines()
    lines = counts[:10].tobytes() + lidar[:, :10].transpose(1, 0, 2).astype("f").tobytes()
    is_default, name = model == "iabc", f"C library, {model}"
    command = (
        library / "camera",
        bundle(bands=BANDS, model=model),
        "100000" if is_default else "10000",
        "1",
    )
    # The first start after a build reads the library from disk.
    subprocess.run([*command[:2], "3000", "1"], input=lines, check=True, capture_output=True)
    found = json.loads(
        benchmark.pedantic(subprocess.check_output, (command,), {"input": lines}, rounds=1)
    )
    figure(f"{name}: lines a second", found["rate"], at_least=LINES_A_SECOND)
    figure(f"{name}: median push", 1e3 * found["p50"], "ms")
    figure(f"{name}: 99th percentile of a push", 1e3 * found["p99"], "ms")
    figure(f"{name}: delay", found["lines"], "lines", at_most=64 if is_default else None)
    figure(f"{name}: ready after", 1e3 * found["ready"], "ms", at_most=50 if is_default else None)
    figure(f"{name}: peak memory", found["late"] / 1e6, "MB", at_most=32 if is_default else 64)
    figure(f"{name}: that against early on", found["late"] / found["early"], "x", at_most=1.02)
