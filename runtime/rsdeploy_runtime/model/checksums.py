"""The checksum that a manifest holds of itself."""

import json
from typing import Any

from rsdeploy_runtime.core import checksum


def signed(data: dict[str, Any]) -> dict[str, Any]:
    """Return a manifest's JSON with the `manifest_checksum` of its other keys."""
    others = {key: value for key, value in data.items() if key != "manifest_checksum"}
    return others | {"manifest_checksum": checksum(json.dumps(others, sort_keys=True).encode())}
