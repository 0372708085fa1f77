"""A bundle's `engines/`. They belong to one machine, so they stand outside the manifest."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypedDict

from rsdeploy_runtime.backends.nvidia.engine_builder import TensorRt, is_exact_in_half
from rsdeploy_runtime.backends.nvidia.gpu_backend import whole_graph
from rsdeploy_runtime.core import (
    InputError,
    UnavailableError,
    checksum,
    new_folder,
    one_line,
    spell_command,
)
from rsdeploy_runtime.model import Bundle

_FOLDER, _INDEX, _ENGINE = "engines", "index.json", "model.engine"


class Engines(TypedDict):
    """A bundle's TensorRT engine.

    Attributes:
        builder: With `version`, the package that built it.
        target: The GPU that it runs on.
        half: The stages in half precision.
        count: 1, or 0 if none was built.
        bytes: Its size.
    """

    builder: str
    version: str
    target: str
    half: list[str]
    count: int
    bytes: int


def has_engines(bundle: Bundle) -> bool:
    """Tell whether an engine was ever built."""
    return (bundle.path / _FOLDER).is_dir()


def build_engines(bundle: Bundle, half: bool, progress: Callable[[int, int], None]) -> Engines:
    """Build the engine of the whole graph, in place of any that is there."""
    graph, stages = whole_graph(bundle), bundle.manifest.stages
    halved = [stage.name for stage in stages if half and is_exact_in_half(stage)]
    if half and not halved:
        raise InputError(
            "--half applies only to layers that it leaves exact, and this model has none. "
            "Leave it out, or train at 1w1a."
        )
    tensorrt = TensorRt()
    progress(0, 1)
    engine = tensorrt.build(graph, bundle.read(graph.file), halved)
    index = {**tensorrt.describe(), "half": halved, "stages": _checksums(bundle, engine)}
    with new_folder(bundle.path / _FOLDER, [], True, (_INDEX, "*.engine")) as folder:
        (folder / _ENGINE).write_bytes(engine)
        (folder / _INDEX).write_text(json.dumps(index, indent=1) + "\n", encoding="utf-8")
    return _summary(index, bundle.path / _FOLDER)


def describe_engines(bundle: Bundle) -> Engines | None:
    """Describe the bundle's engine, if it has one."""
    try:
        return _summary(_index(bundle), bundle.path / _FOLDER)
    except (OSError, ValueError, KeyError, TypeError):
        return None


def read_engine(bundle: Bundle) -> tuple[TensorRt, bytes]:
    """Read the engine, if it is from this graph, this TensorRT and this GPU."""
    if not has_engines(bundle):
        raise stale_engines(bundle, "there are none")
    try:
        index = _index(bundle)
        tensorrt = TensorRt()
        for key, now in tensorrt.describe().items():
            if index[key] != now:
                raise stale_engines(
                    bundle, f"their {key} is {index[key]}, but this machine's is {now}"
                )
        engine = (bundle.path / _FOLDER / _ENGINE).read_bytes()
        if index["stages"] != _checksums(bundle, engine):
            raise stale_engines(bundle, f"{_ENGINE} is damaged, or from another graph")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise stale_engines(bundle, f"they are damaged ({one_line(error)})") from error
    return tensorrt, engine


def stale_engines(bundle: Bundle, cause: str) -> UnavailableError:
    """Make the error for engines that must not run."""
    return UnavailableError(
        f"The TensorRT engines of {bundle.path} cannot run: {cause}. "
        f"Build them on this machine with `rsdeploy compile {spell_command(bundle.path)}`."
    )


def _index(bundle: Bundle) -> dict[str, Any]:
    return dict(json.loads((bundle.path / _FOLDER / _INDEX).read_bytes()))


def _checksums(bundle: Bundle, engine: bytes) -> dict[str, Any]:
    graph = bundle.manifest.checksums[whole_graph(bundle).file]
    return {"model": {"graph": graph, "engine": checksum(engine)}}


def _summary(index: dict[str, Any], folder: Path) -> Engines:
    size = sum(path.stat().st_size for path in folder.glob("*.engine"))
    return Engines(
        builder=index["builder"],
        version=index["version"],
        target=index["target"],
        half=index["half"],
        count=len(index["stages"]),
        bytes=size,
    )
