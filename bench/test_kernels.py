"""The binary kernels against ONNX Runtime's float convolution, on the default model's layers."""

import time
from statistics import median

import numpy as np
import pytest
from onnx import TensorProto, helper, numpy_helper

from rsdeploy_runtime.core import Kernels, kernel_variants
from rsdeploy_runtime.model import Bundle, StageGraph, open_session
from tests.runtime.backends.steps import Signs, bind_kernel

BEST = [name for name, runs in kernel_variants().items() if runs][-1]
GOALS = {"1w1a": 8, "1w32a": 1.5}
# At 1w32a, a load and an add stand in for four multiply-adds. With AVX-512 the loads limit that.
BOUNDS = {"1w1a": 8, "1w32a": 0.62 if BEST == "avx512" else 1.2}


def binary_layers(bundle):
    """Each one's name, inputs, outputs, size, dilation and input side, within a cell."""
    manifest = Bundle.open(bundle).manifest
    graph = StageGraph(manifest.stages)
    for stage in graph.stages:
        side = manifest.cell[0] + 2 * graph.input_margin(stage)
        for call in stage.kernels:
            if call["kernel"] == "xnor_conv":
                outputs, size, _, planes = call["arrays"]["weights"]["shape"]
                name = f"{size}x{size}, dilation {call['dilation']}"
                yield name, 8 * planes, outputs, size, call["dilation"], side
            side -= 2 * call["reach"]


def float_convolution(values, weights, dilation):
    node = helper.make_node("Conv", ["x", "w"], ["y"], dilations=[dilation] * 2)
    x = helper.make_tensor_value_info("x", TensorProto.FLOAT, [1, *values.shape])
    y = helper.make_tensor_value_info("y", TensorProto.FLOAT, None)
    graph = helper.make_graph([node], "conv", [x], [y], [numpy_helper.from_array(weights, "w")])
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 18)])
    session = open_session(model.SerializeToString())
    return lambda: session.run(None, {"x": values[None]})


def binary_convolution(kernels, precision, values, weights, dilation):
    packed = np.packbits(weights.transpose(0, 2, 3, 1) > 0, axis=3, bitorder="little").copy()
    half, reach = np.full(len(weights), 0.5, "f"), (weights.shape[2] - 1) * dilation // 2
    layer = {
        "weights": packed,
        "dilation": dilation,
        "thresholds": half,
        "scale": half,
        "bias": half,
    }
    if precision == "1w32a":
        return bind_kernel(kernels, "sign_conv", [values], len(weights), reach, **layer)[0]
    signs = [Signs.of(values)]
    return bind_kernel(kernels, "xnor_conv", signs, len(weights), reach, signs=True, **layer)[0]


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


@pytest.mark.parametrize("precision", GOALS)
@pytest.mark.parametrize("variant", kernel_variants())
def test_kernel(benchmark, figure, bundle, variant, precision):
    if not kernel_variants()[variant]:
        pytest.skip(f"this CPU has no {variant}")
    random = np.random.default_rng(0)
    kernels = Kernels(variant)
    calls, totals, macs = [], np.zeros(2), 0
    for name, inputs, outputs, size, dilation, side in binary_layers(bundle()):
        values = random.choice(np.float32([-1, 1]), (inputs, side, side))
        weights = random.choice(np.float32([-1, 1]), (outputs, inputs, size, size))
        stock = float_convolution(values, weights, dilation)
        calls.append(binary_convolution(kernels, precision, values, weights, dilation))
        pairs = [(seconds(stock), seconds(calls[-1])) for _ in range(31)]
        theirs, ours = map(median, zip(*pairs, strict=True))
        totals += theirs, ours
        macs += weights.size * (side - (size - 1) * dilation) ** 2
        if variant == BEST:
            limits = {"at_least": BOUNDS[precision], "goal": GOALS[precision]}
            figure(f"{precision} {variant}, {name}", theirs / ours, "x", **limits)
    benchmark(lambda: [call() for call in calls])
    rates = f"{macs / totals[1] / 1e9:.0f} against {macs / totals[0] / 1e9:.0f} GMAC/s"
    figure(f"{precision} {variant}, all layers ({rates})", totals[0] / totals[1], "x")
