import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rsdeploy
from bench.data import labels_of, scene_files
from rsdeploy.propagation import beliefs
from rsdeploy.propagation.graph import build_graph
from rsdeploy_runtime import RsdeployError
from tests.simulated import read_band, simulate, write_raster


def small_graph(radius):
    """Two sensors, of which the second covers the left half. One pixel has neither."""
    values = np.float32(np.random.default_rng(0).normal(size=(2, 2, 5, 6)))
    valid = np.ones((2, 5, 6), bool)
    valid[1, :, 3:] = valid[:, 4, 5] = False
    sensors = [np.vstack([v * ok, ok[None]]) for v, ok in zip(values, valid, strict=True)]
    graph = build_graph(sensors, [1.5 * 2.0, 1.5 * 3.0], 4.0, radius)
    return graph, values.reshape(2, 2, -1), valid.reshape(2, -1)


@pytest.mark.parametrize("radius", [1.5, 2.9])
def test_the_graph_is_equation_1_on_the_strongest_edges(radius, variant, monkeypatch):
    monkeypatch.setenv("RSDEPLOY_KERNELS", variant)
    graph, values, valid = small_graph(radius)
    places, expected = np.indices((5, 6)).reshape(2, -1).T, np.zeros((30, 30))
    for i, j in np.ndindex(30, 30):
        shared, distance = valid[:, i] & valid[:, j], np.square(places[i] - places[j]).sum()
        if shared.any() and 0 < distance <= radius**2:
            spectral = np.square(values[shared][..., i] - values[shared][..., j]).sum()
            expected[i, j] = np.exp(-spectral / (1.5 * shared @ [2, 3]) - distance / 4)
    expected *= expected >= np.sort(expected)[:, -8:-7]
    expected = np.maximum(expected, expected.T)
    root = np.sqrt(expected.sum(axis=1).clip(1e-30))
    assert_allclose(graph.weights.toarray(), expected / root / root[:, None], atol=1e-6)


@pytest.mark.parametrize(("iterations", "tolerance"), [(400, 1e-5), (beliefs.ITERATIONS, 1e-3)])
def test_beliefs_are_the_closed_form_solution_of_equation_2(iterations, tolerance):
    (graph, *_), random, centring = small_graph(2.5), np.random.default_rng(1), beliefs.identity(3)
    matrices = {}
    for pair in [(1, 1), (1, 3), (3, 3)]:
        matrix = (
            centring @ np.cov(random.normal(size=(3, 4))) @ centring * (-1 if pair == (3, 3) else 1)
        )
        matrices[pair] = matrices[pair[::-1]] = matrix / np.linalg.norm(matrix, 2)
    indices = np.where(random.random(30) < 0.3, random.integers(3, size=30), -1)
    prior = (indices[:, None] == np.arange(3)) - (indices[:, None] >= 0) / 3
    system = np.eye(90)
    for (s, t), matrix in matrices.items():
        weights = graph.weights.toarray() * np.outer(graph.types == s, graph.types == t)
        system -= 0.9 * np.kron(matrix, weights)
        system += 0.81 * np.kron(matrix @ matrix.T, np.diag(np.square(weights).sum(axis=1)))
    expected = np.linalg.solve(system, prior.T.ravel()).reshape(3, 30).T
    assert_allclose(
        beliefs.propagate_beliefs(graph, indices, 3, matrices, 0.9, iterations) / beliefs.PRIOR,
        expected,
        atol=tolerance,
    )


def test_only_estimated_compatibility_solves_a_checkerboard(cli, tmp_path):
    random, truth = np.random.default_rng(0), np.uint8(1 + np.indices((60, 60)).sum(axis=0) % 2)
    is_seed = random.random(truth.shape) < 0.1
    files = {"hsi": np.float32(random.normal(size=(8, 60, 60))), "labels": truth * is_seed}
    files = {name: write_raster(tmp_path / f"{name}.tif", bands) for name, bands in files.items()}
    said = cli("propagate", files, "--radius", 1.1, "-o", "a.tif", without=["torch"])
    assert "-0.50" in said.stdout, said.stderr
    rsdeploy.propagate(**files, radius=1.1, compatibility="identity", output=tmp_path / "b.tif")
    estimated, identity = (
        (read_band(tmp_path / n) == truth)[~is_seed].mean() for n in ("a.tif", "b.tif")
    )
    assert estimated >= 0.95
    assert identity <= 0.55


@pytest.mark.parametrize("share", [0.02, 0.001])
def test_tiles_hardly_show(share, tmp_path):
    scene = simulate((250, 256), noise=2)
    files = {
        **scene.write(tmp_path),
        "labels": write_raster(tmp_path / "l.tif", scene.some_labels(share)),
    }
    for tile in (128, 256):
        rsdeploy.propagate(**files, tile=tile, output=tmp_path / f"{tile}.tif")
    assert (read_band(tmp_path / "128.tif") == read_band(tmp_path / "256.tif")).mean() >= 0.995


def test_unreached_and_unsure_pixels_get_no_class(tmp_path):
    scene = simulate((60, 200), noise=2)
    scene.sensors["lidar"][:, 50:] = np.nan
    seeds = scene.some_labels(0.05) * (np.arange(200) < 60)
    files = {**scene.write(tmp_path), "labels": write_raster(tmp_path / "l.tif", seeds)}
    summary = rsdeploy.propagate(**files, output=tmp_path / "a.tif", confidence=tmp_path / "c.tif")
    rsdeploy.propagate(**files, output=tmp_path / "b.tif", min_confidence=0.9)
    whole, sure, confidence = (read_band(tmp_path / f"{name}.tif") for name in "abc")
    assert whole[:, :80].all()
    assert not whole[:, 100:].any()
    assert_array_equal(sure, whole * (confidence >= 0.9))
    assert_array_equal(sure[seeds > 0], seeds[seeds > 0])
    assert (sure == scene.truth)[sure > 0].mean() > (whole == scene.truth)[whole > 0].mean()
    assert ["hsi", "hsi+lidar"] in [entry["types"] for entry in summary["compatibility"]]
    with pytest.raises(RsdeployError, match=r"--max-memory \d+MB"):
        rsdeploy.propagate(**files, output=tmp_path / "d.tif", max_memory="10MB")


def test_a_label_raster_of_one_strip_counts_against_the_budget(tmp_path):
    seeds = np.zeros((4000, 4000), np.uint16)
    seeds[5, 5:7] = 1, 2
    cube = write_raster(tmp_path / "hsi.tif", simulate().sensors["hsi"])

    def least_megabytes(**layout):
        labels = write_raster(tmp_path / "labels.tif", seeds, compress="deflate", **layout)
        with pytest.raises(RsdeployError, match="too little") as refusal:
            rsdeploy.propagate(hsi=cube, labels=labels, output=tmp_path / "a.tif", max_memory="1MB")
        return int(re.search(r"(\d+)MB or more", str(refusal.value))[1])

    assert least_megabytes(blockysize=4000) - least_megabytes(tiled=True) > seeds.nbytes / 1e6


@pytest.mark.parametrize(
    ("split", "least"),
    [
        ("muufl/random10", 95),
        ("muufl/blocks", 80),
        ("indian_pines/random10", 97.7),
        ("indian_pines/blocks", 56),
    ],
)
def test_real_scenes(real_data, split, least, tmp_path):
    rsdeploy.propagate(
        **scene_files(split.split("/")[0], tmp_path),
        labels=labels_of(split, "train"),
        output=tmp_path / "m.tif",
    )
    assert (
        100
        * rsdeploy.evaluate(tmp_path / "m.tif", labels=labels_of(split, "test"))["overall_accuracy"]
        >= least
    )
