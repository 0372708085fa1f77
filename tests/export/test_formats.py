"""QONNX and STAC, each checked by its own package."""

import json

import numpy as np
import pytest
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.core.onnx_exec import execute_onnx
from qonnx.util.inference_cost import inference_cost

import rsdeploy
from rsdeploy.models import Run
from rsdeploy_export.qonnx import write_qonnx
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.core import Scene, Window
from rsdeploy_runtime.model import Bundle, StageGraph
from tests.simulated import CLASS_IDS, simulate


@pytest.mark.parametrize("case", ["1w1a", "1w32a-three-sensors", "mgen-1w1a", "thsgr-1w1a"])
def test_qonnx_gives_our_map_from_the_same_features(train_case, case, tmp_path):
    trained = train_case(case)
    staged, bundle = Run.load(trained.run).model.staged(), Bundle.open(trained.bundle)
    files = write_qonnx(Bundle(tmp_path, bundle.manifest, bundle.files), staged.fixed)
    sensors = simulate(staged.cell, trained.sensors, seed=3, noise=3).sensors
    runner = TorchRunner(staged, StageGraph(staged.stages).margins)
    tensors = runner.run(runner.project(Scene.from_arrays(sensors), Window.at(0, 0, staged.cell)))
    for name in files:
        model = ModelWrapper(str(tmp_path / name))
        assert not model.get_nodes_by_op_type("Where")
        outputs = execute_onnx(
            model, {value.name: tensors[value.name][None].copy() for value in model.graph.input}
        )
        for key, found in outputs.items():
            assert np.isclose(found[0], tensors[key], atol=1e-3).mean() > 0.99
    ours = Classifier.load(trained.bundle).predict(**sensors).labels
    assert (
        np.array(CLASS_IDS)[outputs[staged.stages[-1].name][0].argmax(axis=0)] == ours
    ).mean() >= 0.999


def test_qonnx_counts_our_operations(default_model, tmp_path):
    summary = rsdeploy.export(default_model.run, format="qonnx", output=tmp_path / "bundle")
    (name,) = summary["qonnx"]
    theirs = inference_cost(str(tmp_path / "bundle" / name), discount_sparsity=False)["total_cost"]
    # It counts over the cell with each layer's margin, where we count for one pixel.
    sides = {"cnn.1": 140, "cnn.2": 132, "gcn": 132, "fine.mixed": 128}
    layers = [c for c in rsdeploy.inspect(tmp_path / "bundle")["layers"] if c["kind"] == "binary"]
    assert theirs["op_mac_BIPOLAR_BIPOLAR"] == sum(
        c["macs_per_pixel"] * sides[c["name"]] ** 2 for c in layers
    )
    assert theirs["mem_w_BIPOLAR"] == 8 * summary["costs"]["binary"]["weight_bytes"]


def test_the_stac_item_is_valid(default_model):
    schema = pytest.importorskip("stac_model.schema", reason="stac-model needs Python 3.11")
    from pystac.validation import validate_dict

    data = json.loads((default_model.bundle / "stac-item.json").read_text())
    properties = schema.MLModelProperties.model_validate(data["properties"])
    assert [len(each.bands) for each in properties.input] == [24, 2]
    assert [each.value for each in properties.output[0].classes] == list(CLASS_IDS)
    assert schema.SCHEMA_URI in data["stac_extensions"]
    validate_dict(data, extensions=[])  # The core schema, which pystac has with it.
    assert (default_model.bundle / data["assets"]["model"]["href"]).exists()
