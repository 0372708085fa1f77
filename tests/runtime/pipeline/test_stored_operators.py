"""Superpixels and graphs that were computed ahead of time."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rsdeploy
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.core import Window
from rsdeploy_runtime.model import Bundle
from rsdeploy_runtime.pipeline.operators.store import OperatorStore
from tests.simulated import read_band, simulate


# Records hold margins too. IABC has two bits a pixel, and MGEN that and links at six scales.
@pytest.mark.parametrize(("case", "bytes_a_pixel"), [("1w1a", 0.7), ("mgen-1w1a", 7.5)])
def test_they_serve_just_the_pixels_that_they_came_from(train_case, case, bytes_a_pixel, tmp_path):
    model = train_case(case)
    scene = simulate((200, 600), seed=1, noise=3)
    bundle = tmp_path / "bundle"
    paths = scene.write(tmp_path / "a")
    size = rsdeploy.export(model.run, **paths, output=bundle)["operator_bytes"]
    assert 0 < size < bytes_a_pixel * 200 * 600

    def predict(paths, **options):
        maps = tmp_path / "stored.tif", tmp_path / "plain.tif"
        options |= {**paths, "overwrite": True}
        rsdeploy.predict(model.bundle, output=maps[1], **options)
        report = rsdeploy.predict(bundle, output=maps[0], **options)
        assert_array_equal(*map(read_band, maps))
        return report["operators"], any("segments" in stage for stage in report["stage_seconds"])

    assert predict(paths) == predict(paths, tile=500) == ("precomputed", False)
    assert predict(paths, backend="onnxruntime") == ("computed", True)
    assert predict(scene.write(tmp_path / "b", tiled=True, interleave="band")) == (
        "precomputed",
        False,
    )
    scene.sensors["hsi"][7, 20, 30] += np.int16(1)
    assert predict(scene.write(tmp_path / "c")) == ("mixed", True)
    assert predict(simulate((200, 600), seed=2).write(tmp_path / "d")) == ("computed", True)
    assert predict(model.scene) == ("computed", True)


def test_a_model_without_superpixels_has_none(train_case, tmp_path):
    model = train_case("thsgr-1w1a")
    with pytest.raises(RsdeployError, match="nothing to precompute"):
        rsdeploy.export(model.run, **model.scene, output=tmp_path / "bundle")


def test_a_broken_record_is_named(default_model, tmp_path):
    manifest, cell = Bundle.open(default_model.bundle).manifest, Window(0, 0, 128, 128)
    store = OperatorStore(Bundle(tmp_path, manifest, {}), cell)
    store.add(cell, 0, b"damaged")
    with pytest.raises(RsdeployError, match=r"cells\.bin is damaged"):
        store.read(cell)
