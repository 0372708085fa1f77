"""Tells which job wrote a raster, by the identity in its tags."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from rsdeploy.mapping.journal import other_job_error
from rsdeploy_runtime.io import stored_tags

_TAG = "RSDEPLOY_JOB"


def identity_tags(identity: Mapping[str, str]) -> dict[str, str]:
    """Return the tags that mark a raster as this job's."""
    return {_TAG: json.dumps(identity)}


def finished_files(
    paths: Iterable[Path], identity: Mapping[str, str], may_overwrite: bool
) -> list[Path]:
    """Return the files that this very job has finished, and refuse another job's."""
    stored = {path: _stored_identity(path) for path in paths}
    for path, found in stored.items():
        if found and found != identity and not may_overwrite:
            raise other_job_error(path, found, identity)
    return [path for path, found in stored.items() if found == identity]


def is_our_map(path: Path) -> bool:
    """Tell whether `predict` wrote this raster."""
    return bool(_stored_identity(path))


def _stored_identity(path: Path) -> dict[str, str]:
    try:
        return dict(json.loads(stored_tags(path).get(_TAG, "{}")))
    except (ValueError, TypeError):
        return {}
