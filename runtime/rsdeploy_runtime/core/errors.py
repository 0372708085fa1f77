"""Every error that a user can cause. Each message names the file, the cause and the fix."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

from rsdeploy_runtime.core.shell import spell_command

_CPU_TORCH_INDEX = "https://download.pytorch.org/whl/cpu"
_NOTED: ContextVar[dict[str, None] | None] = ContextVar("noted_warnings", default=None)


class RsdeployError(Exception):
    """The root of all errors. The command line prints these without a traceback."""


class InputError(RsdeployError):
    """A scene, label file, run or setting cannot be used."""


class UnreadableError(InputError):
    """A file's bytes are damaged, or of another kind."""

    file = ""

    @classmethod
    def of(cls, file: object, error: BaseException, fix: str) -> "UnreadableError":
        made = cls(f"Cannot read {file}: {one_line(error)}. {fix}")
        made.file = str(file)
        return made


class BundleError(RsdeployError):
    """A bundle is missing, damaged or too new, or could not be made."""


class OutputError(RsdeployError):
    """An output cannot be written."""


class BudgetError(RsdeployError):
    """The memory budget is too small."""


class UnavailableError(RsdeployError):
    """A back end does not work on this machine."""


class MissingExtraError(UnavailableError):
    """An optional dependency is not installed."""


class RsdeployWarning(UserWarning):
    """Something that a user should know, though the work went on."""


def warn(message: str) -> None:
    """Issue an `RsdeployWarning`, once in a command. The command line prints it as one line."""
    if (noted := _NOTED.get()) is not None:
        if message in noted:
            return
        noted[message] = None
    warnings.warn(message, RsdeployWarning, stacklevel=2)


@contextmanager
def noting_warnings() -> Iterator[None]:
    """Keep this context's warnings for `noted_warnings`, whatever Python's filters do to them."""
    outer = _NOTED.get()  # A command that runs others shares their warnings.
    token = _NOTED.set({} if outer is None else outer)
    try:
        yield
    finally:
        _NOTED.reset(token)


def noted_warnings() -> list[str]:
    """List the warnings so far, each once."""
    return list(_NOTED.get() or ())


def install_command(extra: str) -> str:
    """Return the command that adds an extra here, however rsdeploy itself was installed."""
    # PyPI's PyTorch for Linux brings gigabytes of CUDA.
    index = f" --extra-index-url {_CPU_TORCH_INDEX}" if extra == "train" else ""
    return f'{spell_command(sys.executable)} -m pip install "rsdeploy[{extra}]"{index}'


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{error.name} is not installed. Run: {install_command(extra)}"
        ) from error


def one_line(error: BaseException) -> str:
    """Quote a library's account of a failure, from its root cause, in one line."""
    while error.__cause__ is not None:
        error = error.__cause__
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()).rstrip(".")
