"""A bad argument in Python gives our error, which names it."""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import pytest

import rsdeploy
from rsdeploy import RsdeployError
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.core import Paths, checks_arguments
from tests.simulated import simulate


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"threads": 0}, "`threads` is 0"),
        ({"threads": 1.5}, "`threads` is 1.5. It must be a whole number"),
        ({"tile": "large"}, "`tile` is 'large'"),
        ({"output": ["a.tif"]}, r"`output` is \['a.tif'\]. It must be one path"),
        ({"output": "a\0.tif"}, "`output` is"),
        ({"hsi": 5}, "`hsi` is 5. It must be a path, an array"),
        ({"adaptation": np.zeros((2, 3, 4))}, "`adaptation` is array"),
        ({"sensor": "thermal=a.tif"}, "`sensor` is 'thermal=a.tif'. It must be a dictionary"),
        ({"min_confidence": "high"}, "`min_confidence` is 'high'"),
        ({"min_confidence": float("nan")}, "`min_confidence` is nan"),
        ({"max_memory": float("inf")}, "not a memory size"),
        ({"backend": None}, "`backend` is None"),
        ({"progress": True}, "`progress` is True"),
    ],
)
def test_of_a_command(default_model, tmp_path, change, cause):
    arguments = {**default_model.scene, "output": tmp_path / "map.tif"} | change
    with pytest.raises(RsdeployError, match=cause):
        rsdeploy.predict(default_model.bundle, **arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"hsi": np.zeros((20, 30))}, r"hsi array has shape \(20, 30\)"),
        ({"hsi": "cube.tif"}, "hsi array has shape"),
        ({"hsi": [[[1, 2]], [[1]]]}, "hsi array"),
        ({"hsi": np.zeros((24, 20, 30), complex)}, "type complex128"),
        ({"threads": 0}, "`threads` is 0"),
        ({"sensor": [1]}, "`sensor` is"),
    ],
)
def test_of_the_classifier(default_model, change, cause):
    with pytest.raises(RsdeployError, match=cause):
        Classifier.load(default_model.bundle).predict(**simulate((20, 30)).sensors | change)


def test_numpy_scalars_are_numbers(default_model):
    options = {"threads": np.int64(1), "min_confidence": np.float32(0.1)}
    result = Classifier.load(default_model.bundle).predict(**simulate((20, 30)).sensors, **options)
    assert result.labels.shape == (20, 30)


def test_subclasses_and_names_that_are_not_utf8_pass():
    class Name(str):
        pass

    @checks_arguments
    def command(hsi: Paths, sensor: Mapping[str, Paths], scale: float) -> bool:
        return True

    assert command([Name("a.tif")], {"thermal": "caf\udce9.tif"}, Fraction(1, 2))
    assert command("caf\udce9.tif", {}, 1)
