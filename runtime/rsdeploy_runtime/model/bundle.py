"""A bundle on disk, with its checksums."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from rsdeploy_runtime.core import (
    BundleError,
    InputError,
    PathLike,
    Sensor,
    checksum,
    file_checksum,
    is_draft,
    one_line,
    require_sensors,
    spell_sensor,
)
from rsdeploy_runtime.model.checksums import signed
from rsdeploy_runtime.model.manifest import FORMAT_VERSION, MANIFEST, Manifest
from rsdeploy_runtime.model.migrations import migrate_manifest, migrate_stages
from rsdeploy_runtime.model.validation import checked_manifest
from rsdeploy_runtime.model.whole_graph import MODEL_GRAPH, OPERATOR_GRAPH

PLAN_FILE = "plan.bin"
BUNDLE_CONTENTS = (
    MANIFEST,
    PLAN_FILE,
    MODEL_GRAPH,
    OPERATOR_GRAPH,
    "stages/*.onnx",
    "stages/*.bin",
    "operators/*.bin",
    "engines/*.engine",
    "engines/index.json",
    "qonnx/*.onnx",
    "stac-item.json",
)

_Content = TypeVar("_Content")


@dataclass(frozen=True)
class Bundle:
    """A checked bundle, in today's form.

    Attributes:
        files: The contents of `stages/`. The rest stays on disk.
        digest: The checksum of its stored manifest, and so of every file that it lists.
    """

    path: Path
    manifest: Manifest
    files: dict[str, bytes]
    digest: str = ""

    @property
    def title(self) -> str:
        """What to call it in a message."""
        return "the model" if is_draft(self.path) else f"the bundle {self.path}"

    def sensors_for(self, given: Mapping[str, Any]) -> dict[str, Sensor]:
        """Return the model's sensors that are given. `given` has what to call each one's data.

        Sensors that it was trained without are refused, and so are too few of its own.
        """
        manifest = self.manifest
        if manifest.can_do_with(given):
            present = {name: sensor for name, sensor in manifest.sensors.items() if name in given}
            require_sensors(given, present, self.title)
            return present
        lacking = [[name for name in names if name not in given] for names in manifest.sensor_sets]
        needed = min(lacking, key=len, default=[])
        if manifest.sensors.keys() >= given.keys() and needed:
            raise InputError(
                f"With only {' and '.join(given)}, {self.title} was not validated to within 10 "
                f"points of its accuracy. Add {' and '.join(map(spell_sensor, needed))}."
            )
        require_sensors(given, manifest.sensors, self.title)
        return manifest.sensors

    @classmethod
    def open(cls, folder: PathLike) -> "Bundle":
        path = Path(folder)
        if not (path / MANIFEST).is_file():
            cause = f"it has no {MANIFEST}" if path.is_dir() else "there is no such folder"
            raise BundleError(
                f"{path} is not a bundle: {cause}. Make one with `rsdeploy export RUN -o BUNDLE`."
            )
        manifest, version, digest = _read_manifest(path)
        names = {stage.graph for stage in manifest.stages if stage.operator == "onnx"}
        names |= {name for name in manifest.checksums if name.startswith("stages/")}
        files = {name: _read(path, name, Path.read_bytes) for name in sorted(names)}
        for name in (*files, *(manifest.checksums.keys() - files.keys())):
            found = checksum(files[name]) if name in files else _read(path, name, file_checksum)
            if found != manifest.checksums.get(name):
                raise damaged_bundle(path, f"{name} does not match its checksum")
        return cls(path, *migrate_stages(manifest, files, version), digest)

    def read(self, name: str) -> bytes:
        """Read a file that the manifest lists, and check it again."""
        content = _read(self.path, name, Path.read_bytes)
        if checksum(content) != self.manifest.checksums[name]:
            raise damaged_bundle(self.path, f"{name} does not match its checksum")
        return content

    def saved(self, **changes: Any) -> "Bundle":
        """Write the bundle with these changes to its manifest, and return it as it now is."""
        manifest = replace(self.manifest, **changes)
        for name, content in self.files.items():
            (self.path / name).parent.mkdir(exist_ok=True)
            (self.path / name).write_bytes(content)
        data = signed({"format_version": FORMAT_VERSION, **asdict(manifest)})
        (self.path / MANIFEST).write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")
        return replace(self, manifest=manifest, digest=data["manifest_checksum"])


def damaged_bundle(path: Path, cause: str) -> BundleError:
    """Make the error for a bundle that cannot be what was exported."""
    return BundleError(f"The bundle {path} is damaged: {cause}. Copy or export it again.")


def _read_manifest(path: Path) -> tuple[Manifest, int, str]:
    """Return the manifest in today's form, with the version and the checksum of the stored one."""
    try:
        data = json.loads(_read(path, MANIFEST, Path.read_bytes), parse_int=_exact_integer)
        version, digest = data["format_version"], data["manifest_checksum"]
        if version > FORMAT_VERSION:
            raise BundleError(
                f"The bundle {path} has format version {version}, newer than this release reads "
                f"({FORMAT_VERSION}). Upgrade rsdeploy."
            )
        if digest != signed(data)["manifest_checksum"]:
            raise damaged_bundle(path, f"{MANIFEST} does not match its checksum")
        json.dumps(data, ensure_ascii=False).encode()  # Refuses half of a Unicode character.
        migrate_manifest(data, path)
        return checked_manifest(data), version, digest
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else one_line(error)[:200]
        raise damaged_bundle(path, f"{MANIFEST} is not a valid manifest ({cause})") from error


def _exact_integer(digits: str) -> int:
    if abs(number := int(digits)) > 2**53:
        raise ValueError(f"the number {digits[:30]} is too large")
    return number


def _read(path: Path, name: str, read: Callable[[Path], _Content]) -> _Content:
    if Path(name).anchor or ".." in Path(name).parts:
        raise damaged_bundle(path, f"it names {name}, which lies outside it")
    try:
        if not (path / name).is_file():
            raise OSError("there is no such file")
        return read(path / name)
    except OSError as error:
        raise damaged_bundle(path, f"cannot read {name} ({one_line(error)})") from error
