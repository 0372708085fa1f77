"""Shows GDAL a file under another name, beside a header of our writing. Nothing is copied."""

import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory

from rasterio.io import MemoryFile

HAS_LINKS = os.name != "nt"
"""Whether stand-ins are symbolic links, which Windows grants only to administrators."""

VIRTUAL_FILE_LOCK = threading.RLock()
"""To be held for each use of the other kind of stand-in, whose state GDAL's threads share."""


@contextmanager
def linked_folder(files: Sequence[Path], written: Mapping[str, bytes]) -> Iterator[str]:
    """Yield a temporary folder with links to the files, and with the `written` ones by name."""
    with TemporaryDirectory(prefix="rsdeploy-envi-") as folder:
        for file in files:
            Path(folder, file.name).symlink_to(file.absolute())
        for name, content in written.items():
            Path(folder, name).write_bytes(content)
        yield folder


@contextmanager
def virtual_folder(files: Sequence[Path], written: Mapping[str, bytes]) -> Iterator[str]:
    """Yield such a folder in GDAL's memory, of its "sparse files". What was opened stays valid."""
    with VIRTUAL_FILE_LOCK, ExitStack() as stack:
        targets = {file.name: (str(file.absolute()), file.stat().st_size) for file in files}
        for name, content in written.items():
            targets[name] = stack.enter_context(MemoryFile(content)).name, len(content)
        folder = f"rsdeploy-{os.urandom(8).hex()}"
        for name, (target, size) in targets.items():
            stack.enter_context(MemoryFile(_sparse_file(target, size), folder, name))
        yield f"/vsisparse//vsimem/{folder}"


def _sparse_file(target: str, size: int) -> bytes:
    """Return the XML of a file whose only region is all of another."""
    return (
        f"<VSISparseFile><Length>{size}</Length><SubfileRegion>"
        f'<Filename relative="0">{escape(target, quote=False)}</Filename>'
        "<DestinationOffset>0</DestinationOffset><SourceOffset>0</SourceOffset>"
        f"<RegionLength>{size}</RegionLength></SubfileRegion></VSISparseFile>"
    ).encode()
