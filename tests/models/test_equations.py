"""MGEN's and THSGR's equations against plain NumPy, and that each component counts."""

import itertools
import json

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from torch.nn import functional

import rsdeploy
from rsdeploy.models import Run
from rsdeploy.models.heads import MeanForwardHead
from rsdeploy_export.layers import (
    FloatConv,
    GraphAttention,
    Product,
    SalientGraph,
    Sliding,
    node_mean,
    node_spread,
)
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Scene, Window
from tests.runtime.backends.steps import run_kernel_of, run_operator
from tests.simulated import simulate

RANDOM, STEP, SIDE = np.random.default_rng(0), 4, 88
GRID = SIDE // STEP + 1


def batch(array):
    return torch.from_numpy(np.float32(array))[None]


@pytest.fixture
def graph(kernels):
    """Real superpixels: their corners, the dense Q of pixels x nodes, and the dense adjacency."""
    guide = np.float32(np.random.default_rng(1).normal(size=(2, SIDE + 16, SIDE + 16)))
    valid = np.ones((1, SIDE + 16, SIDE + 16), "f")
    valid[0, 40:52, 40:52] = 0
    corners = run_operator(kernels, "segment", STEP, guide, valid, iterations=2)
    rows, columns = np.indices((SIDE, SIDE)) // STEP
    nodes = np.where(corners[0] < 4, (rows + corners[0] // 2) * GRID + columns + corners[0] % 2, -1)
    touching = np.zeros((GRID**2 + 1,) * 2)
    for first, second in ((nodes[1:], nodes[:-1]), (nodes[:, 1:], nodes[:, :-1])):
        touching[first, second] = touching[second, first] = 1
    np.fill_diagonal(touching, 0)
    return corners, nodes.reshape(-1, 1) == np.arange(GRID**2), touching[:-1, :-1]


def test_mgen_encoder_and_decoder_are_products_with_q(kernels, graph):
    """Equations 1, 3 and 15."""
    (corners, q, _), values = graph, np.float32(RANDOM.normal(size=(3, SIDE, SIDE)))
    nodes = np.float32(values.reshape(3, -1) @ (q / q.sum(axis=0).clip(1))).reshape(3, GRID, GRID)
    native = run_operator(kernels, "node_mean", STEP, values, corners)
    for found in (native, node_mean(batch(values), batch(corners), STEP)[0]):
        assert_allclose(found, nodes[:, 1:-1, 1:-1], atol=1e-5)
    native = run_operator(kernels, "node_spread", STEP, nodes, corners)
    for found in (native, node_spread(batch(nodes), batch(corners), STEP)[0]):
        assert_allclose(found, (nodes.reshape(3, -1) @ q.T).reshape(values.shape), atol=1e-6)


def planes_of(adjacency, occupied):
    """A dense adjacency as 25 planes, with whether a node has pixels in the middle."""
    looped = (adjacency + np.diag(occupied)).reshape((GRID,) * 4)
    planes = np.zeros((25, GRID, GRID), "f")
    looped = np.pad(looped, [(0, 0), (0, 0), (2, 2), (2, 2)])
    for row, column in np.ndindex(GRID, GRID):
        planes[:, row, column] = looped[row, column, row : row + 5, column : column + 5].ravel()
    return planes


def test_mgen_adjacency_links_superpixels_that_touch(kernels, graph):
    """Equation 4."""
    corners, q, adjacency = graph
    native = run_operator(kernels, "adjacency", STEP, corners)
    assert not q.any(axis=0).all()
    assert_array_equal(native, planes_of(adjacency, q.any(axis=0))[:, 2:-2, 2:-2])


def test_mgen_long_and_short_range_attention(kernels, graph):
    """Equations 11 to 14."""
    (_, q, adjacency), values = graph, np.float32(RANDOM.normal(size=(9, GRID, GRID)))
    keys, far, near = np.split(values.reshape(9, -1).T, 3, axis=1)
    attention, occupied, eye = expit(keys @ keys.T), q.any(axis=0), np.eye(GRID**2)
    places = np.indices((GRID, GRID)).reshape(2, -1)
    long_range = (
        attention * (np.abs(places[:, None] - places[..., None]).max(axis=0) <= 3) * occupied + eye
    )
    looped = adjacency + np.diag(occupied)
    root = looped.sum(axis=1).clip(1) ** -0.5
    short_range = root[:, None] * (attention * looped + eye) * root
    mixed = np.hstack(
        [long_range / long_range.sum(axis=1, keepdims=True) @ far + far, short_range @ near + near]
    )
    expected = np.maximum(mixed, 0).T.reshape(6, GRID, GRID)[:, 3:-3, 3:-3]
    planes, layer = planes_of(adjacency, occupied), GraphAttention(3, 3, 3, 3, False)
    native = run_kernel_of(kernels, layer, values, planes)
    for found in (native, layer(batch(values), batch(planes))[0]):
        assert_allclose(found, expected, atol=1e-4)


def test_fusion_and_modulation_are_elementwise_products():
    """MGEN's equation 16, and THSGR's 20."""
    factors = RANDOM.normal(size=(3, 8, 4, 4))
    assert_allclose(Product(8)(*map(batch, factors))[0], factors.prod(axis=0), rtol=1e-5)


def test_thsgr_sliding_layers_are_a_3d_convolution():
    """Equations 1 to 5."""
    cube, weights = torch.randn(1, 2, 9, 6, 7), torch.randn(4, 2, 3, 3, 3)
    layer = Sliding(FloatConv(weights.transpose(1, 2).flatten(1, 2), torch.zeros(4)), 6, 4, 4)
    expected = np.zeros((4, 4, 4, 5))
    for depth, row, column in np.ndindex(4, 4, 5):
        part = cube[0, :, 2 * depth : 2 * depth + 3, row : row + 3, column : column + 3]
        expected[depth, :, row, column] = np.einsum("oidyx,idyx->o", weights, part)
    assert_allclose(
        layer(cube.transpose(1, 2).flatten(1, 2))[0], expected.reshape(16, 4, 5), atol=1e-4
    )
    assert_allclose(
        functional.conv3d(cube, weights, stride=(2, 1, 1))[0].transpose(0, 1), expected, atol=1e-4
    )


def test_thsgr_graph_encoder_equals_one_patch_at_a_time(kernels):
    """Equations 10 to 17."""
    layer, values = SalientGraph(3, 2, 2, True), np.float32(RANDOM.normal(size=(5, 7, 20)))
    weight, bias = (p.detach().numpy() for p in layer.reweigh.parameters())
    expected, valid = np.zeros((12, 3, 16)), np.ones((1, 7, 20), "f")
    for row, column in np.ndindex(3, 16):
        patch = values[:, row : row + 5, column : column + 5].reshape(5, -1)
        nodes = patch[:3] @ expit(patch[3:]).T / 5
        attended = softmax(nodes @ nodes.T, axis=1) @ nodes
        convolved = attended * (weight @ attended + bias[:, None]) @ expit(nodes.T @ nodes)
        expected[:, row, column] = np.concatenate([attended, convolved]).ravel()
    native = run_kernel_of(kernels, layer, values, valid)
    for found in (native, layer(batch(values), batch(valid))[0].detach()):
        assert_allclose(found, expected, atol=1e-4)


def test_thsgr_mean_forward_freezes_the_batchs_mean():
    """Equation 27."""
    head, values = MeanForwardHead(4, 4, 3, 0.0, False), torch.randn(5, 4, 2, 2) + 3
    weight, bias = (p.detach().numpy().squeeze() for p in head.linear.parameters())
    averaged = (values.numpy() + values.numpy().mean(axis=(0, 2, 3), keepdims=True)) / 2
    expected = np.einsum("ci,biyx->bcyx", weight, averaged) + bias[:, None, None]
    for _ in range(200):
        trained = head(values)
    assert_allclose(trained.detach(), expected, atol=1e-5)
    assert_allclose(head.eval().fold()(values[:1]), expected[:1], atol=1e-4)


@pytest.mark.parametrize("case", ["1w1a", "mgen-1w1a", "thsgr-1w1a"])
def test_every_stage_affects_the_output_and_training_runs_the_same_stages(train_case, case):
    model = Run.load(train_case(case).run).model
    scene = Scene.from_arrays(simulate(noise=3).sensors)
    window = Window(0, 0, 48, 48)
    whole, familiarity = TorchRunner(model.staged()).outputs(scene, window)
    runner = TorchRunner(model.staged(), {n: f.margin for n, f in model.network.features.items()})
    features = runner.run(runner.project(scene, window))
    with torch.no_grad():
        trained = model(
            {name: torch.from_numpy(features[name])[None] for name in model.network.features}
        )
    unrounded = model.staged()
    unrounded.layers["fine.head"] = model.stages.layers["fine.head"]
    unrounded.layers["head"] = model.stages.layers["head"]
    assert_allclose(trained[0][0], TorchRunner(unrounded).outputs(scene, window)[0], atol=1e-4)
    # Export also rounds the head's weights to 7 bits, which moves a score by a percent or two.
    assert np.abs(trained[0][0].numpy() - whole).max() < 0.03 * np.abs(whole).max()
    for name in model.staged().layers:
        if name.startswith("sensors.") and name != "sensors.scores":  # Only holes would show them.
            continue
        staged = model.staged()
        layer = staged.layers[name]
        fill = torch.zeros_like if "valid" in name else torch.ones_like  # Its masks are all 1.
        staged.layers[name] = lambda *inputs, layer=layer, fill=fill: fill(layer(*inputs))
        outputs = TorchRunner(staged).outputs(scene, window)
        change = outputs[1] - familiarity if name == "familiarity" else outputs[0] - whole
        assert np.abs(change).max() > 0.01, name


ABLATIONS = {
    "iabc": [{"attributes": False, "fused_channels": 0, "cnn": []}, {"gcn": []}],
    "mgen": [{"steps": [8], "long_range": 0, "skip": 0}, {"steps": [6], "short_range": 0}],
    "thsgr": [{"nodes": 0, "modulator": False, "mean_forward": False}],
}


@pytest.mark.parametrize(
    ("model", "preset", "settings"),
    [
        *itertools.chain(*([(m, "edge", s) for s in each] for m, each in ABLATIONS.items())),
        ("mgen", "paper", {}),
        ("thsgr", "paper", {"crop": 4}),
    ],
)
def test_ablations_and_paper_presets_train_and_export(model, preset, settings, tmp_path):
    scene = simulate((16, 20), ["hsi", "sar"] if preset == "paper" else ["lidar"])
    (tmp_path / "c.json").write_text(json.dumps({model: settings}))
    options = {"model": model, "preset": preset, "config": tmp_path / "c.json", "epochs": 1}
    labels = tmp_path / "labels.npy"
    np.save(labels, 1 + (np.indices((16, 20))[1] > 9))
    rsdeploy.train(**scene.write(tmp_path), labels=labels, output=tmp_path / "run", **options)
    architecture = Run.load(tmp_path / "run").settings.architecture
    assert all(architecture.get(key, value) == value for key, value in settings.items())
    assert (
        min(rsdeploy.export(tmp_path / "run", output=tmp_path / "bundle")["agreement"].values())
        > 0.99
    )
