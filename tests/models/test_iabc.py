import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph
from torch.nn import functional

from rsdeploy.models import BandStatistics, Run
from rsdeploy.models.components import fit_components
from rsdeploy.models.iabc.fusion import fit_fusion, fused_graph, locality_projection
from rsdeploy.models.iabc.network import Iabc
from rsdeploy.training.loop import summed_loss
from rsdeploy_export.layers import PRECISIONS, AnchorGraph, ConvBlock, Projection, parts
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Scene, Sensor, Window
from tests.simulated import simulate


def project(cube, components, is_radar=False, method="pca"):
    projection = Projection(len(cube), components, is_radar=is_radar)
    fit_components(projection, BandStatistics.of([cube], is_radar), method=method)
    return projection(torch.from_numpy(cube)[None])[0].flatten(1).numpy()


def test_components_are_scikit_learns_principal_components():
    cube = simulate().sensors["hsi"].astype(np.float32)
    pixels = cube.reshape(len(cube), -1).T
    expected = PCA(3, whiten=True).fit_transform((pixels - pixels.mean(0)) / pixels.std(0))
    assert_allclose(np.abs(project(cube, 3)), np.abs(expected.T), atol=1e-2)


def test_ranking_by_noise_finds_a_faint_pattern_under_loud_noise():
    random = np.random.default_rng(0)
    pattern = np.sin(np.indices((60, 60))[0] / 5)
    loud = random.normal(size=(1, 60, 60)) * 5
    cube = (loud + pattern * np.array([1, -1, 1, -1])[:, None, None]).astype(np.float32)
    assert abs(np.corrcoef(project(cube, 1, method="mnf")[0], pattern.ravel())[0, 1]) > 0.99
    assert abs(np.corrcoef(project(cube, 1)[0], pattern.ravel())[0, 1]) < 0.2


def test_radar_power_and_decibels_give_the_same_components():
    power = simulate(sensors=["sar"]).sensors["sar"]
    linear, decibels = (project(cube, 2, is_radar=True) for cube in (power, 10 * np.log10(power)))
    assert_allclose(np.abs(linear), np.abs(decibels), atol=1e-3)


def test_the_fused_graph_keeps_the_edges_that_every_group_has():
    points = np.random.default_rng(0).normal(size=(200, 5))

    def neighbours(part, count):
        directed = kneighbors_graph(part, count).toarray() > 0
        return directed | directed.T

    kept = neighbours(points[:, :2], 10) & neighbours(points[:, 1:], 10) | neighbours(points, 1)
    distances = cdist(points, points)
    expected = kept * np.exp(-distances / distances[kept].mean())
    assert_allclose(fused_graph(points, [slice(2), slice(1, 5)]), expected)


def test_fusion_takes_the_smallest_generalised_eigenvalues():
    points = np.random.default_rng(0).normal(size=(200, 5))
    affinity = fused_graph(points, [slice(2)])
    degrees = np.diag(affinity.sum(axis=1))
    left, right = points.T @ (degrees - affinity) @ points, points.T @ degrees @ points
    smallest = np.sort(np.linalg.eigvals(np.linalg.solve(right, left)).real)[:2]
    quotients = [q @ left @ q / (q @ right @ q) for q in locality_projection(points, affinity, 2)]
    assert_allclose(quotients, smallest, rtol=1e-3)


def test_fusion_ignores_a_constant_feature():
    points = np.random.default_rng(0).normal(size=(200, 5)) * [1, 1, 1, 1, 0] + 3
    weights, bias = fit_fusion(points, [slice(2), slice(5)], 3)
    assert_allclose((points @ weights.T + bias).std(axis=0), 1, rtol=1e-6)


def test_a_pixel_is_convolved_with_its_nearest_anchors():
    random = np.random.default_rng(0)
    anchors, pixels, edges = (random.normal(size=shape) for shape in ((9, 4), (30, 4), (9, 9)))
    adjacency = np.abs(edges + edges.T) * (edges + edges.T > 1) * (1 - np.eye(9))
    layer = AnchorGraph(4, 9, links=3)
    layer.freeze(torch.tensor(anchors).float(), torch.tensor(adjacency).float())
    found = layer(torch.tensor(pixels.T).float()[None, :, None])[0, :, 0].T

    degrees = (adjacency + np.eye(9)).sum(axis=1)
    propagated = (adjacency + np.eye(9)) / np.sqrt(np.outer(degrees, degrees)) @ anchors
    distances = cdist(pixels, anchors, "sqeuclidean")
    links = np.maximum(np.sort(distances)[:, 3:4] - distances, 0)
    assert ((links > 0).sum(axis=1) == 3).all()
    links /= links.sum(axis=1, keepdims=True)
    assert_allclose(found, pixels / 2 + links / np.sqrt(2 * degrees) @ propagated, atol=2e-3)


@pytest.mark.parametrize(("preset", "side", "stride"), [("paper", 7, 2), ("edge", 7, 1)])
@pytest.mark.parametrize("precision", ["32w32a", "1w1a"])
def test_the_dense_pass_equals_a_strided_network_on_each_patch(preset, side, stride, precision):
    torch.manual_seed(0)
    model = Iabc(Iabc.presets[preset][0], {"lidar": Sensor(1)}, 3, PRECISIONS[precision]).eval()
    stem, cnn = model.layers["cnn_stem"], model.layers["cnn"]
    image = torch.randn(1, stem.weight.shape[1], 14, 15)
    dense = cnn(stem(image))[0].flatten(1).T

    patches = functional.unfold(image, side)[0].T.reshape(-1, image.shape[1], side, side)
    for layer in [stem, *parts(cnn)]:
        if isinstance(layer, ConvBlock):
            layer.dilation = 1
            patches = layer(patches)
        else:
            patches = functional.max_pool2d(patches, 3, stride=stride)
    assert patches.shape[2:] == (1, 1)
    assert_allclose(dense, patches.flatten(1), atol=1e-5)


def test_the_loss_is_the_sum_of_three_cross_entropies():
    torch.manual_seed(0)
    scores, targets = torch.randn(3, 2, 4, 5, 5), torch.randint(-2, 4, (2, 5, 5))
    weights = torch.rand(4)
    known = targets.clamp(min=-1)
    expected = sum(functional.cross_entropy(s, known, weights, ignore_index=-1) for s in scores)
    rows = targets.clamp(min=0)
    wanted = functional.one_hot(rows, 4).movedim(-1, 1)
    found = summed_loss(list(scores), wanted, weights[rows] * (targets >= 0), 0.0)
    assert_allclose(found, expected, rtol=1e-5)


def test_the_heads_are_mixed_by_learned_weights_and_the_anchors_count(default_model):
    model, scene = Run.load(default_model.run).model, Scene.from_arrays(simulate().sensors)
    heads, branches = model.layers["head"], torch.randn(2, 1, 32, 3, 3)
    with torch.no_grad():
        mixed, cnn, gcn = heads(*branches)
        assert_allclose(mixed, heads.mix[0] * cnn + heads.mix[1] * gcn, atol=1e-6)
    assert heads.mix.tolist() != [0.5, 0.5]
    whole = TorchRunner(model.staged()).outputs(scene, Window(0, 0, 32, 32))[0]
    model.layers["graph"].messages.zero_()
    without = TorchRunner(model.staged()).outputs(scene, Window(0, 0, 32, 32))[0]
    assert np.abs(without - whole).max() > 0.01
