"""`model.onnx`, as someone without rsdeploy runs it."""

import json
import shutil
import subprocess
import sys

import numpy as np
import onnx
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rsdeploy_export.graph_builder import GraphBuilder, value_info
from rsdeploy_export.whole_graph.superpixels import add_operator
from rsdeploy_runtime import Classifier
from rsdeploy_runtime import model as stages
from rsdeploy_runtime.core import load_kernels
from rsdeploy_runtime.model import open_session
from tests.runtime.backends.steps import run_stage
from tests.simulated import CLASS_IDS, simulate

ALONE = """
import sys
sys.modules.update(dict.fromkeys(["rsdeploy", "rsdeploy_export", "rsdeploy_runtime", "onnx"]))
import numpy, onnxruntime
outputs = onnxruntime.InferenceSession("model.onnx").run(None, dict(numpy.load("scene.npz")))
numpy.savez("outputs.npz", *outputs)
"""


def feeds(sensors):
    return {name: np.float32(bands)[None] for name, bands in sensors.items()}


def test_the_file_alone_gives_the_map(any_model, tmp_path):
    onnx.checker.check_model(
        shutil.copy(any_model.bundle / "model.onnx", tmp_path), full_check=True
    )
    scene = feeds(simulate((203, 270), any_model.sensors, seed=3, noise=3).sensors)
    scene[any_model.sensors[-1]][..., 50:80, 90:130] = np.nan
    np.savez(tmp_path / "scene.npz", **scene)
    done = subprocess.run([sys.executable, "-I", "-c", ALONE], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    (labels,), (probabilities,) = np.load(tmp_path / "outputs.npz").values()
    classifier, arrays = Classifier.load(any_model.bundle), {n: b[0] for n, b in scene.items()}
    expected, every = (classifier.predict(**arrays, classify_all=each) for each in (False, True))
    assert (labels == expected.labels).mean() >= 0.999
    assert_array_equal(labels == 0, expected.labels == 0)
    assert np.isclose(probabilities.max(axis=0), every.confidence, atol=1e-3).mean() >= 0.99


@pytest.mark.parametrize("case", ["1w1a", "mgen-32w32a"])
def test_any_size_works_and_the_metadata_tells_how_to_tile(train_case, case):
    trained = train_case(case)
    session = open_session((trained.bundle / "model.onnx").read_bytes())
    told = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert [entry["id"] for entry in told["classes"]] == list(CLASS_IDS)
    sensors = simulate((30, 400), trained.sensors, seed=3, noise=3).sensors
    for rows, columns in ((1, 1), (2, 37), (30, 400)):
        part = {name: bands[:, :rows, :columns] for name, bands in sensors.items()}
        labels, whole = session.run(None, feeds(part))
        assert (labels[0] == Classifier.load(trained.bundle).predict(**part).labels).mean() > 0.998
    start, reach = 3 * told["step"], told["reach"]
    _, tile = session.run(None, feeds({n: b[..., start:333] for n, b in sensors.items()}))
    assert np.isclose(tile, whole[..., start:333], atol=1e-4)[..., reach:-reach].mean() > 0.999


def test_binary_weights_stay_packed(default_model):
    def packed(*files):
        tensors = (tensor for file in files for tensor in onnx.load(file).graph.initializer)
        return {t.raw_data for t in tensors if t.data_type == onnx.TensorProto.UINT8}

    whole, parts = default_model.bundle / "model.onnx", [*default_model.bundle.glob("stages/*")]
    assert packed(whole) == packed(*parts) != set()
    stored = map(onnx.numpy_helper.to_array, onnx.load(whole).graph.initializer)
    signs = [array.shape for array in stored if array.size > 64 and (abs(array) == 1).all()]
    assert signs == [(256, 8)]  # The table that unpacks a byte, and no weights.


@pytest.mark.parametrize("step", [4, 5, 6])
def test_the_operators_on_superpixels_equal_the_kernels(step):
    def both(stage, *inputs):
        expected = run_stage(load_kernels(), stage, inputs)
        given = feeds({f"input{index}": each for index, each in enumerate(inputs)})
        add = GraphBuilder()
        output = add_operator(add, stage, list(given), sum(map(len, inputs)))
        declared = [value_info(name, each.shape) for name, each in given.items()]
        model = add.model("operator", declared, {output: value_info("output", [None] * 4)})
        (found,) = open_session(model.SerializeToString()).run(None, given)
        assert_allclose(found[0], expected, atol=1e-5)
        return expected

    random = np.random.default_rng(step)
    guide = random.normal(size=(3, 14 * step, 16 * step)).astype(np.float32)
    valid = np.float32(random.random((1, *guide.shape[1:])) > 0.1)
    valid[:, 5 * step : 8 * step, 5 * step + 1 : 9 * step] = 0
    segments = stages.segment_stage(
        "segments", [stages.Stage("guide", "onnx", [], 3)], "valid", step, 2, 0.7
    )
    corners, values = both(segments, guide, valid), stages.Stage("values", "onnx", [], 3)
    pixels = guide[:, 2 * step : -2 * step, 2 * step : -2 * step]
    both(stages.segment_mean_stage("means", values, segments), pixels, corners)
    both(stages.adjacency_stage("links", segments), corners)
    nodes = both(stages.node_mean_stage("nodes", values, segments), pixels, corners)
    inner = corners[:, step:-step, step:-step]
    both(stages.node_spread_stage("spread", values, segments), nodes, inner)
