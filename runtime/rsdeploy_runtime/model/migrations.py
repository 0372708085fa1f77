"""Brings a bundle of an earlier format to today's, as it is opened. No other module knows of those.

Format 1 has no `calibrated` and no `model.onnx`. Format 2 added the first and the stage
`familiarity`, 3 sensors of any name, 4 integer layers, `model.onnx` and `provenance`, and 5 each
sensor's `profile` and `pixel_size`. What a bundle lacks of these keeps its default. Format 6 added
a stage's `scale`, and states what all of them left implied. Format 7 added `sensor_sets`.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from rsdeploy_runtime.core import KNOWN_SENSORS, OTHER, MissingExtraError, checksum, new_files, warn
from rsdeploy_runtime.model.affine_stages import with_affine_kernels
from rsdeploy_runtime.model.checksums import signed
from rsdeploy_runtime.model.manifest import MANIFEST, Manifest
from rsdeploy_runtime.model.whole_graph import MODEL_GRAPH


def migrate_manifest(data: dict[str, Any], bundle: Path) -> None:
    """Change a manifest's JSON in place."""
    if data["format_version"] < 6:
        _state_what_was_implied(data, bundle)
    if data["format_version"] < 7:
        for entry in (entry for stage in data["stages"] for entry in stage["kernels"]):
            entry |= {"sets": 1} if entry["kernel"] == "familiarity" else {}


def _state_what_was_implied(data: dict[str, Any], bundle: Path) -> None:
    migrate_sensors(data["sensors"])
    for entry in data["classes"]:
        entry["name"] = str(entry["name"])  # `export_module` once kept a number.
    for stage in data["stages"]:
        stage["sensor"] = next((name for name in stage["inputs"] if name in data["sensors"]), None)
        for entry in stage["kernels"]:
            _migrate_kernel(entry)
    # Some operators have only hashes of the stored samples, which nothing computes any more.
    if data["operators"] and data["operators"].get("hashes") != "components":
        data["operators"] = None
        warn(
            f"The precomputed operators in {bundle} are of an older kind, so they are computed "
            "anew, with the same map. To store them again, export the run with its scene."
        )


def migrate_sensors(sensors: dict[str, Any]) -> None:
    """Give each sensor of a run or a bundle before format 6 the kind that its name implied."""
    for name, sensor in sensors.items():
        sensor["kind"] = KNOWN_SENSORS.get(name) or sensor.get("kind", OTHER)


def migrate_stages(
    manifest: Manifest, files: dict[str, bytes], version: int
) -> tuple[Manifest, dict[str, bytes]]:
    """Give a user's network of `BinaryBlock`s the kernels that export now finds for it."""
    if version < 6:
        with suppress(MissingExtraError):  # Without ONNX Runtime, a GPU can still run it.
            return with_affine_kernels(manifest, files)
    return manifest, files


def add_model_graph(bundle: Path, graph: bytes) -> None:
    """Store `model.onnx` in a bundle that lacks it. The manifest stays in its format."""
    data = json.loads((bundle / MANIFEST).read_bytes())
    data["checksums"][MODEL_GRAPH] = checksum(graph)
    contents = {MODEL_GRAPH: graph, MANIFEST: json.dumps(signed(data), indent=1).encode()}
    for name, content in contents.items():  # The manifest names the graph only once that is there.
        with new_files([bundle / name], [], overwrite=True) as (draft,):
            draft.write_bytes(content)


def _migrate_kernel(entry: dict[str, Any]) -> None:
    arrays = entry["arrays"]
    if entry["kernel"] == "max_pool_signs":
        entry["kernel"] = "max_pool"
    if entry["kernel"] in ("link_anchors", "familiarity"):
        entry["count"] = arrays["bias"]["shape"][0]
    if entry["kernel"] == "familiarity":
        entry.setdefault("outliers", 0)
    if "worth" in arrays:
        arrays["weight_scale"] = arrays.pop("worth")
