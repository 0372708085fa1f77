"""Trains, exports and maps as a user would, and prints tables of what comes out."""

import json
import subprocess
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import rsdeploy
from bench.data import bands_of
from rsdeploy_runtime import RsdeployWarning
from rsdeploy_runtime.core import Array

MOST_SECONDS, MOST_BYTES = 180, 1.5e9
"""What training the default model may take."""


def run_timed(*command: object) -> dict[str, float]:
    """The command's `seconds` and `peak_memory_bytes`, measured from outside."""
    launcher = [sys.executable, "-S", Path(__file__).with_name("timed.py")]
    finished = subprocess.run([*launcher, *map(str, command)], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


def trained(folder: Path, **options: Any) -> dict[str, Any]:
    """The metrics, time and memory of `train`. It leaves `bundle`, or finds it from before."""
    result = folder / "result.json"
    if not result.exists():
        folder.mkdir(parents=True, exist_ok=True)
        if "config" in options:
            (folder / "config.json").write_text(json.dumps(options["config"]))
            options["config"] = folder / "config.json"
        pairs = [("sensor", f"{name}={path}") for name, path in options.pop("sensor", {}).items()]
        pairs += [(name.rstrip("_").replace("_", "-"), value) for name, value in options.items()]
        words = [word for name, value in pairs for word in (f"--{name}", value)]
        command = sys.executable, "-m", "rsdeploy", "train", "-o", folder / "run", "--overwrite"
        work = run_timed(*command, *words)
        rsdeploy.export(folder / "run", output=folder / "bundle", overwrite=True)
        metrics = json.loads((folder / "run" / "metrics.json").read_text())
        result.write_text(json.dumps(metrics | work))
    return json.loads(result.read_text())


class Map(NamedTuple):
    """What `predict` made, reported and warned of."""

    labels: Array
    confidence: Array
    report: dict[str, Any]
    warnings: list[str]


def mapped(folder: Path, **options: Any) -> Map:
    """A scene through the bundle in this folder."""
    files = {"output": folder / "map.tif", "confidence": folder / "confidence.tif"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RsdeployWarning)
        report = rsdeploy.predict(folder / "bundle", **files, **options, overwrite=True)
    messages = [str(each.message) for each in caught if each.category is RsdeployWarning]
    return Map(*(bands_of(path)[0] for path in files.values()), report, messages)


def print_row(*cells: object) -> None:
    """A line of a Markdown table. Fractions get one decimal."""
    print("|", *(f"{c:.1f} |" if isinstance(c, float) else f"{c} |" for c in cells), flush=True)


def print_header(titles: Iterable[str]) -> None:
    """The start of a Markdown table."""
    titles = list(titles)
    print()
    print_row(*titles)
    print("|---" * len(titles) + "|")


def missed(targets: Mapping[str, bool]) -> list[str]:
    """The names of the targets that do not hold."""
    return [name for name, holds in targets.items() if not holds]
