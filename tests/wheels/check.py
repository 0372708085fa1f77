"""Runs under `make test-wheels`: the wheels in dist/, against this checkout's build from source."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import rsdeploy
from bench.data import data_folder
from rsdeploy_runtime.core import kernel_variants
from tests.simulated import read_band
from tests.test_released import STORED
from tests.wheels.mach_o import ARM64, MachO

ROOT = Path(__file__).parents[2]
BUILT = ROOT / "build" / "wheels"
LINUX, AARCH64 = "manylinux_2_28_x86_64", "manylinux_2_28_aarch64"
WINDOWS, MACOS = "win_amd64", "macosx_13_0_arm64"
PYTHONS = ("3.10", "3.11", "3.12", "3.13", "3.14")


def wheel(platform):
    (path,) = ROOT.glob(f"dist/rsdeploy-*-cp310-abi3-{platform}.whl")
    return path


def modules(platform):
    with zipfile.ZipFile(wheel(platform)) as archive:
        names = [name for name in archive.namelist() if name.endswith((".so", ".pyd"))]
        return {Path(name).name: archive.read(name) for name in names}


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def fetch_python(folder, version, platform="linux-64"):
    run(
        *("micromamba", "create", "--yes", "--no-pyc", "--channel", "conda-forge"),
        *("--platform", platform, "--prefix", folder, f"python={version}"),
    )
    return folder / "bin" / "python"


def install(python, folder, requirement):
    """Install into a new environment that is alone on the path. Return how to run `rsdeploy`."""
    run(python, "-m", "venv", folder)
    without_compiler = os.environ | {"PATH": str(folder / "bin")}
    pip = ("pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt")
    run(*pip, "--only-binary=:all:", requirement, env=without_compiler)
    return lambda *words, **more: run(
        "rsdeploy", *words, env=without_compiler | more, cwd=folder.parent
    )


@pytest.fixture
def folder(tmp_path):
    """Environments are large, so none is kept."""
    yield tmp_path
    shutil.rmtree(tmp_path)


def require_same_map(command, bundle, scene, folder, adaptation=None, **variables):
    sensors = [word for name, path in scene.items() for word in ("--sensor", f"{name}={path}")]
    options = ["--adaptation", adaptation] if adaptation else []
    made, expected = folder / "wheel.tif", folder / "source.tif"
    command("predict", bundle, *sensors, *options, "-o", made, "--overwrite", **variables)
    rsdeploy.predict(bundle, sensor=scene, adaptation=adaptation, output=expected, overwrite=True)
    assert len(np.unique(read_band(expected))) > 1
    assert np.array_equal(read_band(made), read_band(expected)), bundle


def require_released_maps(command, folder, names=None):
    for release, name, entry in (each.values for each in STORED):
        if names is None or name in names:
            scene = {sensor: data_folder() / path for sensor, path in entry["scene"].items()}
            adaptation = release / entry["adaptation"] if "adaptation" in entry else None
            require_same_map(command, release / entry["bundle"], scene, folder, adaptation)


@pytest.mark.parametrize("platform", [LINUX, AARCH64])
def test_a_linux_wheel_needs_no_more_than_its_tag_says(platform):
    report = run(BUILT / "tools/bin/auditwheel", "show", wheel(platform))
    needed = re.search(
        r'consistent with the following platform tag: "manylinux_2_(\d+)_',
        report.replace("\n", " "),
    )
    assert int(needed[1]) <= 28
    assert not any(str(BUILT).encode() in content for content in modules(platform).values())


@pytest.mark.parametrize("version", PYTHONS)
def test_the_plain_install_predicts_on_every_python(version, default_model, folder):
    command = install(fetch_python(folder / "python", version), folder / "env", wheel(LINUX))
    assert command("--version").split()[-1] == wheel(LINUX).name.split("-")[1]
    system = json.loads(command("inspect", "--system", "--json"))
    assert system["python"].startswith(f"{version}.")
    assert system["kernels"] == kernel_variants()
    assert not system["parts"]["training"]["works"]
    for variant in (name for name, is_supported in kernel_variants().items() if is_supported):
        bundle, scene = default_model.bundle, default_model.scene
        require_same_map(command, bundle, scene, folder, RSDEPLOY_KERNELS=variant)


def test_the_plain_install_runs_every_released_bundle(real_data, folder):
    assert STORED
    require_released_maps(install(sys.executable, folder / "env", wheel(LINUX)), folder)


def test_the_train_install_runs_the_demo(folder):
    install(sys.executable, folder / "env", f"{wheel(LINUX)}[train]")("demo")
    assert (folder / "rsdeploy-demo" / "map.png").exists()


def test_the_aarch64_wheel_gives_the_same_maps_under_qemu(default_model, folder):
    python = fetch_python(folder / "python", "3.10", "linux-aarch64")
    platforms = [f"--platform=manylinux_2_{minor}_aarch64" for minor in range(17, 29)]
    run(
        *(sys.executable, "-m", "pip", "install", "--no-compile", "--only-binary=:all:"),
        *(*platforms, "--platform=manylinux2014_aarch64", "--python-version=3.10"),
        *("--target", folder / "packages", wheel(AARCH64)),
    )
    oldest_glibc = BUILT / "gcc/aarch64-conda-linux-gnu/sysroot"
    variables = os.environ | {"PYTHONPATH": str(folder / "packages")}

    def command(*words):
        emulated = ("qemu-aarch64", "-L", oldest_glibc, python, "-m", "rsdeploy")
        return run(*emulated, *words, env=variables, cwd=folder)

    system = json.loads(command("inspect", "--system", "--json"))
    assert (system["machine"], system["parts"]["native"]["detail"]) == ("aarch64", "neon kernels")
    require_same_map(command, default_model.bundle, default_model.scene, folder)
    require_released_maps(command, folder, ["iabc-1w1a", "mgen-1w1a-operators", "thsgr-1w1a"])


def test_the_windows_modules_need_only_their_python_and_windows():
    """`make test-windows` runs this wheel."""
    needed = {
        name: set(re.findall(rb"(?<=\0)(?!api-ms-win-crt|_native)([\w.-]+)\.dll(?=\0)", content))
        for name, content in modules(WINDOWS).items()
    }
    assert needed == {
        "_native.cp310-win_amd64.pyd": {b"KERNEL32", b"python310"},
        "_native.cp311-win_amd64.pyd": {b"KERNEL32", b"python311"},
        "_native.pyd": {b"KERNEL32", b"python3"},
    }


@pytest.mark.parametrize("name", ["cpython-310-darwin", "cpython-311-darwin", "abi3"])
def test_a_macos_module_is_signed_and_holds_the_neon_kernels(name):
    content = modules(MACOS)[f"_native.{name}.so"]
    module = MachO(content)
    assert (module.processor, module.oldest_macos()) == (ARM64, (13, 0))
    assert module.libraries() == ["/usr/lib/libSystem.B.dylib"]
    assert {name.lstrip("_")[:2] for name in module.unresolved()} == {"Py"}
    assert module.is_signed_ad_hoc()
    assert not MachO(content.replace(b"\0neon\0", b"\0noen\0")).is_signed_ad_hoc()
    # The portable kernels have neither a fused multiply-add of floats nor a dot product of bytes.
    operations = {word & 0xFFE0FC00 for word in module.instructions()}
    assert {0x4E20CC00, 0x4E809400} <= operations
