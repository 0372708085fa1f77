"""The SHA-256 digests that a manifest holds, in hexadecimal."""

import hashlib
import json
from pathlib import Path
from typing import Any


def checksum(content: bytes) -> str:
    """Return the digest of some bytes."""
    return hashlib.sha256(content).hexdigest()


def file_checksum(path: Path) -> str:
    """Return the digest of a file of any size."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    return digest.hexdigest()


def signed(data: dict[str, Any]) -> dict[str, Any]:
    """Return a manifest's JSON with the `manifest_checksum` of its other keys."""
    others = {key: value for key, value in data.items() if key != "manifest_checksum"}
    return others | {"manifest_checksum": checksum(json.dumps(others, sort_keys=True).encode())}
