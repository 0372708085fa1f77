"""Makes a Python environment that holds rsdeploy, apart from QGIS's own packages."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rsdeploy_qgis.system.drafts import remove_folder
from rsdeploy_qgis.system.errors import PluginError
from rsdeploy_qgis.system.process import Listener, child_variables, run_program

PYTORCH_CPU_INDEX = "https://download.pytorch.org/whl/cpu"

_PYTHON_TEST = (
    "import ensurepip, sqlite3, ssl, sys, venv; sys.exit(sys.version_info < (3, 10) "
    "or sys.maxsize < 2**32)"
)
_TORCH_VERSION = "from importlib import metadata; print(metadata.version('torch'))"
_PIP_OPTIONS = ("--no-input", "--disable-pip-version-check", "--only-binary=:all:")


def program_in(environment: Path, name: str) -> Path:
    """Return where an environment keeps a program."""
    return environment / (f"Scripts/{name}.exe" if sys.platform == "win32" else f"bin/{name}")


def python_candidates(scratch: Path) -> list[str]:
    """List this computer's Pythons. QGIS's is the last, as upgrading QGIS may remove it.

    `sys.executable` is of no use: on Windows and macOS it is QGIS itself.
    """
    found = [  # QGIS's PATH lacks the folders of Python's installers.
        *_matching(os.environ.get("LOCALAPPDATA"), "Programs/Python/Python3*/python.exe"),
        *_matching(os.environ.get("PROGRAMFILES"), "Python3*/python.exe"),
        *_matching("/Library/Frameworks/Python.framework", "Versions/3.*/bin/python3"),
        *_matching("/opt/homebrew", "bin/python3"),
    ]
    path = child_variables(os.environ, scratch)["PATH"]
    found += filter(None, (shutil.which(name, path=path) for name in ("python3", "python", "py")))
    found += _matching(sys.base_prefix, "python.exe") + _matching(sys.base_prefix, "bin/python3")
    return list(dict.fromkeys(found))


def _matching(root: str | None, pattern: str) -> list[str]:
    return sorted(map(str, Path(root).glob(pattern))) if root else []


def choose_python(candidates: Sequence[str], scratch: Path, listener: Listener) -> str:
    """Return the first Python that can make the environment."""
    for python in candidates:
        try:
            run_program([python, "-I", "-c", _PYTHON_TEST], scratch, listener)
        except PluginError:
            if listener.is_cancelled():
                raise
        else:
            return python
    raise PluginError(
        f"No 64-bit Python 3.10 or later with venv was found{' in ' if candidates else ''}"
        f"{', '.join(candidates)}. Install one from python.org, or python3-venv on Debian and "
        "Ubuntu. If you have one, name it under Advanced Parameters."
    )


def make_environment(
    folder: Path, python: str, wheels: Path, torch_index: str, scratch: Path, listener: Listener
) -> None:
    """Install rsdeploy from a wheel, or from the one of a folder that suits this computer.

    If that fails or is cancelled, any earlier environment in `folder` stays as it was.
    """
    own_python = str(program_in(folder, "python"))

    def run(*command: str) -> list[str]:
        return run_program(command, scratch, listener)

    def pip(action: str, *arguments: str) -> None:
        run(own_python, "-I", "-X", "utf8", "-m", "pip", action, *_PIP_OPTIONS, *arguments)

    with _replacing(folder):
        listener.progress("Making the environment", 2)
        run(python, "-I", "-m", "venv", str(folder))
        wheel = wheels
        if wheels.is_dir():  # Never from an index, where anyone might hold our name.
            source = "--no-index", "--no-deps", f"--find-links={wheels.as_uri()}"
            pip("download", *source, f"--dest={scratch}", "rsdeploy")
            (wheel,) = scratch.glob("rsdeploy-*.whl")
        torch = []
        if sys.platform == "linux":  # Elsewhere, the usual build is the one for the CPU.
            listener.progress("Installing PyTorch", 10)
            pip("install", "--no-deps", f"--index-url={torch_index}", "torch")
            version = run(own_python, "-I", "-c", _TORCH_VERSION)[-1]
            if not version.endswith("+cpu"):
                raise PluginError(
                    f"pip chose PyTorch {version}, which would bring gigabytes of CUDA. Name an "
                    "index of CPU builds, and take other indexes out of pip's settings."
                )
            torch = [f"torch=={version}"]
        listener.progress("Installing rsdeploy and its libraries", 40)
        pip("install", f"rsdeploy[train] @ {wheel.as_uri()}", *torch)
        listener.progress("Trying it", 95)
        run(own_python, "-I", "-c", "import rasterio, torch")
        run(str(program_in(folder, "rsdeploy")), "--version")


@contextmanager
def _replacing(folder: Path) -> Iterator[None]:
    """Keep the old environment aside meanwhile. A new one cannot be made elsewhere and moved."""
    aside = folder.with_name(f"{folder.name}-old")
    if folder.exists():
        remove_folder(aside)
        try:
            folder.rename(aside)
        except OSError as error:
            raise PluginError(
                f"Cannot replace {folder}: {error.strerror}. Wait until rsdeploy has finished."
            ) from error
    try:
        yield
    except BaseException:
        remove_folder(folder)
        if aside.exists():
            aside.rename(folder)
        raise
    remove_folder(aside)
