"""What earlier releases stored still gives their maps, and what they offered is still there.

Each release has a folder in `released/`, beside the test data. `stored.json` lists its runs,
bundles and adaptations, and `surface.txt` its options, arguments and result keys.
"""

import inspect
import json
import os
import re
from functools import reduce
from pathlib import Path
from types import UnionType
from typing import Union, get_args, get_origin, get_type_hints, is_typeddict

import msgspec
import pytest
from typer.main import get_command

import rsdeploy
import rsdeploy_export
import rsdeploy_runtime
from bench.data import data_folder, labels_of, scene_files
from rsdeploy.cli import build_app
from rsdeploy.models import configure
from rsdeploy_runtime.model import Bundle
from tests.simulated import read_band

RELEASES = sorted(path.parent for path in data_folder().parent.glob("released/*/stored.json"))
STORED = [
    pytest.param(release, name, entry, id=f"{release.name}-{name}")
    for release in RELEASES
    for name, entry in json.loads((release / "stored.json").read_text()).items()
]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def is_stored(release, name, entry, file):
    return (release / entry["bundle"] / file).exists()


@pytest.mark.skipif(os.environ.get("CI") != "true", reason="only CI must have the releases")
def test_the_releases_are_there():
    assert len(RELEASES) >= 2


@pytest.mark.parametrize(("release", "name", "entry"), STORED)
def test_what_was_stored_gives_its_map(release, name, entry, tmp_path):
    options = {"sensor": {name: data_folder() / path for name, path in entry["scene"].items()}}
    if "adaptation" in entry:
        options["adaptation"] = release / entry["adaptation"]
    bundles = [release / entry["bundle"]]
    if "run" in entry:
        bundles.append(tmp_path / "bundle")
        rsdeploy.export(release / entry["run"], output=bundles[-1])
    for bundle in bundles:
        for backend in ("native", "onnxruntime"):
            made = tmp_path / "map.tif"
            report = rsdeploy.predict(
                bundle, **options, backend=backend, output=made, overwrite=True
            )
            assert (read_band(made) == read_band(release / name / "map.tif")).mean() >= 0.999
            assert (report["unfamiliar_share"] is None) or report["calibrated"]
            if backend == "native" and name in ("own-module", "iabc-1w1a"):
                assert (report["binary_arithmetic"], report["backend_note"]) == ("packed", None)
            if backend == "native" and (bundle / "operators/model.onnx").exists():
                assert report["operators"] == "precomputed"


@pytest.mark.parametrize(("release", "name", "entry"), STORED)
def test_a_stored_bundle_keeps_its_digest(release, name, entry):
    """Unfinished maps and a cluster's workers know a bundle by it."""
    stored = json.loads((release / entry["bundle"] / "manifest.json").read_text())
    assert Bundle.open(release / entry["bundle"]).digest == stored["manifest_checksum"]


def surface(release):
    return (release / "surface.txt").read_text().splitlines()


def is_offered(line):
    if option := re.fullmatch(r"rsdeploy (\w+) (-\S+)", line):
        command = get_command(build_app()).commands[option[1]]
        names = [name for parameter in command.params for name in parameter.opts]
        return option[2] in (
            *names,
            *get_command(build_app()).context_settings["help_option_names"],
        )
    path, argument = re.fullmatch(r"([\w.]+)(?:\((\w+)\))?", line).groups()
    first, *rest = path.split(".")
    roots = {module.__name__: module for module in (rsdeploy, rsdeploy_export, rsdeploy_runtime)}
    owner = reduce(getattr, rest[:-1], roots.get(first) or getattr(rsdeploy_runtime, first))
    if argument:
        return argument in inspect.signature(getattr(owner, rest[-1])).parameters
    return hasattr(owner, rest[-1]) or rest[-1] in getattr(owner, "__annotations__", {})


@each_release
def test_every_option_and_argument_is_still_offered(release):
    lines = [line for line in surface(release) if not line.startswith("result of")]
    assert len(lines) > 100
    assert [line for line in lines if not is_offered(line)] == []


def keys_of(value, prefix=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{prefix}.{key}"
            yield from keys_of(inner, f"{prefix}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from keys_of(inner, f"{prefix}[]")


def is_of_type(value, kind):
    """A TypedDict must have all its required keys, and no others than it declares."""
    origin, inner = get_origin(kind), get_args(kind)
    if is_typeddict(kind):
        hints = get_type_hints(kind)
        has_keys = isinstance(value, dict) and kind.__required_keys__ <= {*value} <= {*hints}
        return has_keys and all(is_of_type(each, hints[key]) for key, each in value.items())
    if origin in (Union, UnionType):
        return any(is_of_type(value, each) for each in inner)
    if origin in (list, dict) and isinstance(value, origin):
        return all(is_of_type(v, inner[-1]) for v in (value if origin is list else value.values()))
    try:
        msgspec.convert(float(value) if isinstance(value, float) else value, kind)  # NumPy's too.
    except msgspec.ValidationError:
        return False
    return True


def test_every_result_key_is_still_given_and_typed(real_data, tmp_path):
    scene = scene_files("muufl", tmp_path)
    known, unseen = (labels_of("muufl/random10", part) for part in ("train", "test"))
    run, bundle, made, spread = (tmp_path / n for n in ("run", "bundle", "map.tif", "spread.tif"))
    results = {
        "train": rsdeploy.train(**scene, labels=known, test_labels=unseen, epochs=1, output=run),
        "train confused": rsdeploy.train(
            lidar=scene["lidar"], labels=known, epochs=1, output=tmp_path / "lidar"
        ),
        "export": rsdeploy.export(run, output=bundle),
        "predict": rsdeploy.predict(bundle, **scene, labels=unseen, output=made),
        "evaluate": rsdeploy.evaluate(made, labels=unseen),
        "inspect bundle": rsdeploy.inspect(bundle),
        "inspect file": rsdeploy.inspect(scene["hsi"]),
        "propagate": rsdeploy.propagate(**scene, labels=known, output=spread),
        "sample": rsdeploy.sample(made, points=50, output=tmp_path / "points.gpkg"),
        "polygons": rsdeploy.polygons(made, output=tmp_path / "map.gpkg"),
    }
    given = {f"result of {name}: {key}" for name, own in results.items() for key in keys_of(own)}
    given = {line.replace("train confused", "train") for line in given}
    offered = {line for release in RELEASES for line in surface(release)}
    assert {line for line in offered if line.startswith("result of")} - given == set()
    for name, result in results.items():
        function = getattr(rsdeploy, name.split()[0])
        assert is_of_type(result, get_type_hints(function)["return"]), name


@pytest.mark.parametrize(("release", "name", "entry"), [p for p in STORED if "run" in p.values[2]])
def test_every_setting_of_a_stored_run_is_accepted_or_in_the_changelog(
    release, name, entry, tmp_path
):
    stored = json.loads((release / entry["run"] / "settings.json").read_text())
    changelog = (Path(__file__).parents[1] / "CHANGELOG.md").read_text()
    renamed = re.findall(r"`(\w+)`", changelog.partition("### Settings")[2].partition("###")[0])
    settings = stored["architecture"] | stored["training"]["recipe"]
    if stored["format_version"] < 3:
        settings = {name: value for name, value in settings.items() if name not in renamed}
    (tmp_path / "config.json").write_text(json.dumps(settings))
    _, recipe = configure(stored["model"], stored["preset"], tmp_path / "config.json")
    assert recipe.learning_rate == settings["learning_rate"]
