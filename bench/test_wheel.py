"""The Linux wheel of `make wheels`, beside this checkout's build from source."""

import subprocess
import venv
from pathlib import Path

import pytest

WHEELS = sorted(Path(__file__).parents[1].glob("dist/rsdeploy-*-manylinux*_x86_64.whl"))
pytestmark = pytest.mark.skipif(not WHEELS, reason="`make wheel-linux` has not run")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A new environment with the wheel and no extra."""
    folder = tmp_path_factory.mktemp("wheel")
    venv.create(folder, with_pip=True)
    subprocess.run([folder / "bin/pip", "install", "--quiet", WHEELS[-1]], check=True)
    return folder


@pytest.mark.parametrize("model", ["iabc", "mgen", "thsgr"])
def test_its_speed(installed, race, figure, predict, bundle, scene, model):
    from_source = predict(bundle(model=model), scene())
    from_wheel = installed / "bin/rsdeploy", *from_source[1:]
    (wheel, source), _ = race(from_wheel, from_source, rounds=9)
    figure(f"The wheel's time for {model}, against source", wheel / source, "x", at_most=1.05)
