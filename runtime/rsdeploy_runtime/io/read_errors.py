"""Turns a library's failure on a file into an error that names the file and a fix."""

from collections.abc import Iterator
from contextlib import contextmanager

from rsdeploy_runtime.core import InputError, UnreadableError

CHECK_KIND = "Check that it is whole, and of the kind that its name says."
CHECK_RASTER = "Check that it is a whole raster, and its header."
DOWNLOAD_AGAIN = "Download it again."


def missing_file(name: object) -> InputError:
    """Return the error for a path that leads nowhere. Windows' shells expand no wildcard."""
    fix = (
        "In place of a wildcard, name the folder, or each file"
        if "*" in str(name)
        else "Check the path"
    )
    return InputError(f"{name} does not exist. {fix}.")


@contextmanager
def reading_file(name: object, *failures: type[Exception], fix: str = CHECK_KIND) -> Iterator[None]:
    """Raise any of these `failures` as an `UnreadableError`."""
    try:
        yield
    except failures as error:
        raise UnreadableError.of(name, error, fix) from error
