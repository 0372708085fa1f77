"""SHA-256 digests, in hexadecimal."""

import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

_FEW_BYTES = 1_000_000
_BUILT_IN = "_sha2" if sys.version_info >= (3, 12) else "_sha256"


def checksum(content: bytes) -> str:
    """Return the digest of some bytes."""
    return str(_library_for(len(content)).sha256(content).hexdigest())


def file_checksum(path: Path) -> str:
    """Return the digest of a file of any size."""
    digest = _library_for(path.stat().st_size).sha256()
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    return str(digest.hexdigest())


def _library_for(size: int) -> Any:
    """Return `hashlib` only for many bytes. It is faster, but its OpenSSL takes 4 MB of memory."""
    if size < _FEW_BYTES:
        with suppress(ImportError):  # Some builds of Python leave all hashing to OpenSSL.
            return import_module(_BUILT_IN)
    return import_module("hashlib")
