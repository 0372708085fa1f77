import json

import numpy as np
import onnx
import pytest

import rsdeploy
from rsdeploy.models import Run
from rsdeploy_export import bundling
from rsdeploy_export.layers import ConvBlock
from rsdeploy_export.staged import TorchRunner
from rsdeploy_export.verifying import verify_bundle
from rsdeploy_runtime import RsdeployError
from rsdeploy_runtime.model import Bundle


def graphs(bundle):
    return {path.stem: onnx.load(path) for path in (bundle / "stages").iterdir()}


def test_a_bundle_is_standard_onnx_and_json_with_no_trace_of_this_machine(any_model):
    files = [path for path in any_model.bundle.rglob("*") if path.is_file()]
    assert {path.suffix for path in files if path.name != "plan.bin"} == {".json", ".onnx"}
    for path in files:
        assert b".py" not in path.read_bytes()
    for model in graphs(any_model.bundle).values():
        assert {node.domain for node in model.graph.node} == {""}
        assert not model.functions


def test_costs_match_a_count_by_hand(default_model):
    described = rsdeploy.inspect(default_model.bundle)
    features = 2 * (12 + 2) + 2 * 3
    projection, anchors = 24 * 12 + 2 * 2, 2 * 8 * 16
    # Weights on coarse pixels, which each stand for four, and then those on every pixel.
    stems = np.array([features * 32 + features * 8 + (8 + 12 + 2) * 32, (12 + 2) * 32])
    heads, binary = np.array([64 * 4, 48 * 4]), np.array([2 * 9 * 32 * 32 + 32 * 32, 64 * 16])
    uses = [1 / 4, 1]
    assert described["costs"]["binary"] == {
        "macs_per_pixel": binary @ uses,
        "bops_per_pixel": binary @ uses,
        "weight_bytes": binary.sum() // 8,
    }
    assert described["costs"]["integer"] == {
        "macs_per_pixel": projection + (stems + heads) @ uses,
        "bops_per_pixel": projection * 16 * 16 + (stems * 8 * 8 + heads * 8) @ uses,
        "weight_bytes": 2 * projection + stems.sum() + heads.sum(),
    }
    assert described["costs"]["float"]["bops_per_pixel"] == anchors / 4 * 32 * 32
    learned = (binary + stems + heads) @ uses + projection + anchors / 4
    assert described["binary_share"] == binary @ uses / learned > 0.75
    assert described["macs_per_pixel"] > learned


def test_the_middle_layers_have_the_precision_that_was_asked_for(any_model):
    layers = rsdeploy.inspect(any_model.bundle)["layers"]
    names = ("cnn.1", "cnn.2", "gcn", "fine.mixed", "hidden", "modulator.gate", "feed_forward.1")
    middle = [layer for layer in layers if layer["name"] in names]
    assert {f"{c['weight_bits']}w{c['activation_bits']}a" for c in middle} == {any_model.precision}


def test_binary_weights_are_stored_once_at_one_bit(default_model):
    blocks = Run.load(default_model.run).model.layers["cnn"].modules()
    weights = sum(block.weight.numel() for block in blocks if isinstance(block, ConvBlock))
    stored = graphs(default_model.bundle)["cnn"].graph.initializer
    packed = [tensor for tensor in stored if tensor.data_type == onnx.TensorProto.UINT8]
    assert sum(len(tensor.raw_data) for tensor in packed) == weights // 8
    assert (default_model.bundle / "stages" / "cnn.onnx").stat().st_size < weights
    manifest = json.loads((default_model.bundle / "manifest.json").read_text())
    assert all(stage["kernels"] for stage in manifest["stages"] if stage["operator"] == "onnx")


def test_export_fails_if_the_bundle_disagrees_with_pytorch(default_model, tmp_path, monkeypatch):
    write = bundling.write_bundle

    def write_and_then_change_the_model(folder, model, *rest):
        bundle = write(folder, model, *rest)
        model.layers["head"].bias[0] += 3 / model.layers["head"].scale.flatten()[0]
        return bundle

    monkeypatch.setattr("rsdeploy.commands.export.write_bundle", write_and_then_change_the_model)
    with pytest.raises(RsdeployError, match="differs from the model"):
        rsdeploy.export(default_model.run, output=tmp_path / "bundle")
    assert not list(tmp_path.iterdir())


def test_a_small_sample_may_differ_by_what_one_sign_changes(default_model, monkeypatch):
    run, bundle = Run.load(default_model.run), Bundle.open(default_model.bundle)
    sample = {name: bands[:, :30, :40] for name, bands in run.samples[0].items()}
    classify = TorchRunner.classify

    def agreement_with(changed):
        def change_some(*arguments):
            classes = classify(*arguments)
            classes[0, :changed] = (classes[0, :changed] + 1) % 4
            return classes

        monkeypatch.setattr(TorchRunner, "classify", change_some)
        return verify_bundle(bundle, run.model.staged(), [sample], "the run")

    assert agreement_with(5)["native"] == pytest.approx(1 - 5 / 1200, abs=0.002)
    with pytest.raises(RsdeployError, match="of 1200 sample pixels"):
        agreement_with(20)
