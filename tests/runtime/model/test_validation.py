"""A manifest that was edited, and given the right checksum again, ends in a map or in our error."""

import copy
import json
import os
import random
import shutil
from collections import Counter, defaultdict

import pytest

import rsdeploy
from rsdeploy import RsdeployError
from rsdeploy_runtime.core import checksum
from tests.simulated import read_band, simulate

EDITS = int(os.environ.get("RSDEPLOY_MANIFEST_EDITS", 60))
ODD_VALUES = (None, True, -1, 0, 1, 3, 10**6, 2**70, 0.5, 1e300, "", "x", "../x", [], [1], {}, [{}])


def places(value, path=()):
    inner = value.items() if isinstance(value, dict) else enumerate(value)
    for key, each in inner:
        yield (*path, key)
        if isinstance(each, dict | list):
            yield from places(each, (*path, key))


def edited(manifest, draw):
    """One value changed. Every field is as likely as any other, however often it occurs."""
    manifest, by_field = copy.deepcopy(manifest), defaultdict(list)
    for place in places(manifest):
        by_field[tuple(key for key in place if isinstance(key, str))].append(place)
    *path, last = draw.choice(draw.choice(list(by_field.values())))
    owner = manifest
    for key in path:
        owner = owner[key]
    old, names = owner[last], [stage["name"] for stage in manifest["stages"]]
    near = {
        bool: lambda: [not old],
        int: lambda: [old + 1, old - 1, old + 8, 2 * old, old // 2],
        str: lambda: draw.sample(names, 3),
        list: lambda: [old[1:], old[:-1], old[::-1], old + old[:1]],
    }.get(type(old), list)()
    if draw.random() < 0.1:
        del owner[last]
    else:
        owner[last] = draw.choice(near if near and draw.random() < 0.6 else ODD_VALUES)
    return manifest, (*path, last)


def save(bundle, manifest):
    signed = checksum(json.dumps(manifest, sort_keys=True).encode())
    (bundle / "manifest.json").write_text(json.dumps(manifest | {"manifest_checksum": signed}))


@pytest.fixture
def copied(train_case, tmp_path):
    def make(case, with_operators=False):
        trained, bundle = train_case(case), tmp_path / "bundle"
        scene = simulate((40, 50), trained.sensors).write(tmp_path)
        if with_operators:
            rsdeploy.export(trained.run, **scene, output=bundle)
        else:
            shutil.copytree(trained.bundle, bundle)
        manifest = json.loads((bundle / "manifest.json").read_text())
        del manifest["manifest_checksum"]
        return bundle, manifest, scene

    return make


@pytest.mark.parametrize(
    ("case", "with_operators"), [("1w1a", False), ("mgen-1w1a", True), ("thsgr-1w1a", False)]
)
def test_any_edit_ends_in_a_map_or_in_our_error(copied, tmp_path, case, with_operators):
    bundle, manifest, scene = copied(case, with_operators)
    outcomes, made = Counter(), tmp_path / "map.tif"
    for seed in range(EDITS):
        changed, edit = edited(manifest, random.Random(seed))
        save(bundle, changed)
        backend = "native" if seed % 4 else "onnxruntime"
        try:
            rsdeploy.inspect(bundle)
            rsdeploy.predict(bundle, **scene, backend=backend, output=made, overwrite=True)
        except RsdeployError:
            outcomes["error"] += 1
        except Exception as error:
            raise AssertionError(f"seed {seed}: {edit}") from error
        else:
            assert read_band(made).shape == (40, 50)
            outcomes["map"] += 1
    assert min(outcomes["map"], outcomes["error"]) > EDITS / 20


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cell": [100, 128]}, "`cell` must be multiples of 16"),
        ({"cell": [2**20, 2**20]}, "one cell would take over 4 GB"),
        ({"temperature": 0}, r"float. > 1e-06 - at `\$\.temperature"),
        ({"classes": []}, "classes need distinct ids"),
        ({"sensors": {}}, "it has no sensor"),
    ],
)
def test_the_error_names_the_field(copied, change, cause):
    bundle, manifest, _ = copied("1w1a")
    save(bundle, manifest | change)
    with pytest.raises(RsdeployError, match=f"bundle is damaged.*{cause}.*export it again"):
        rsdeploy.inspect(bundle)
