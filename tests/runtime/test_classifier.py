"""The promises about maps, on every case of model."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rsdeploy.models import Run
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime import Classifier, RsdeployError
from rsdeploy_runtime.core import Scene
from rsdeploy_runtime.model import Bundle
from tests.simulated import CLASS_IDS, simulate

BACKENDS = ["native", "onnxruntime"]
# Every pixel agrees with PyTorch as a rule. But float sums come in another order, so one value at a
# threshold may round the other way, and change the classes of its superpixel.
AGREEMENT = 0.999


def torch_map(folder, sensors):
    run = Run.load(folder)
    scene = Scene.from_arrays(sensors).matched(run.settings.sensors, "the model")
    index = TorchRunner(run.model.staged()).classify(scene, scene.grid.window)
    return np.array([*CLASS_IDS, 0])[index]


def test_it_classifies_a_scene_that_it_has_not_seen(any_model):
    scene = simulate((150, 140), any_model.sensors, seed=7)
    result = Classifier.load(any_model.bundle).predict(**scene.sensors)
    assert (result.labels == scene.truth).mean() > 0.8
    right = result.labels == scene.truth
    assert 1 >= result.confidence[right].mean() > result.confidence[~right].mean() > 0.25


def test_pytorch_and_both_back_ends_agree(any_model):
    sensors = simulate((140, 150), any_model.sensors, seed=3, noise=3).sensors
    sensors = {name: bands.astype(np.float32) for name, bands in sensors.items()}
    sensors[any_model.sensors[-1]][:2, 60:75, 120:135] = np.nan
    # A cube's one missing band is filled in, with numbers that are not whole.
    sensors[any_model.sensors[0]][0, 20:35, 30:45] = np.nan
    expected = torch_map(any_model.run, sensors)
    native, stock = (
        Classifier.load(any_model.bundle, backend=b).predict(**sensors) for b in BACKENDS
    )
    assert (native.labels == expected).mean() >= AGREEMENT
    assert (stock.labels == expected).mean() >= AGREEMENT
    assert np.isclose(native.confidence, stock.confidence, atol=1e-3).mean() >= AGREEMENT


def test_every_kernel_variant_gives_pytorchs_map(default_model, variant, monkeypatch):
    monkeypatch.setenv("RSDEPLOY_KERNELS", variant)
    sensors = simulate(seed=3, noise=3).sensors
    labels = Classifier.load(default_model.bundle).predict(**sensors).labels
    assert (labels == torch_map(default_model.run, sensors)).mean() >= AGREEMENT


@pytest.mark.parametrize("backend", BACKENDS)
def test_tiles_and_threads_are_invisible(any_model, backend):
    sensors = simulate((131, 263), any_model.sensors, seed=4, noise=3).sensors
    classifier = Classifier.load(any_model.bundle, backend=backend)
    first = classifier.predict(**sensors, tile=1, threads=3)
    second = classifier.predict(**sensors, tile=4096, threads=1)
    assert_array_equal(first.labels, second.labels)
    assert_array_equal(first.confidence, second.confidence)


@pytest.mark.parametrize("shape", [(1, 1), (1, 307), (293, 1), (2, 3), (127, 129), (257, 389)])
@pytest.mark.parametrize("backend", BACKENDS)
def test_scenes_of_awkward_sizes(default_model, backend, shape):
    sensors = simulate(shape, seed=5, noise=3).sensors
    classifier = Classifier.load(default_model.bundle, backend=backend)
    first = classifier.predict(**sensors)
    assert (first.labels == torch_map(default_model.run, sensors)).mean() >= AGREEMENT
    for tile, threads in [(17, 1), (200, 2), (1000, 4)]:
        other = classifier.predict(**sensors, tile=tile, threads=threads)
        assert_array_equal(other.labels, first.labels)
        assert_array_equal(other.confidence, first.confidence)


@pytest.mark.parametrize("case", ["1w1a", "mgen-1w1a", "thsgr-1w1a"])
def test_cells_leave_no_seam(train_case, case):
    bundle, sensors = train_case(case).bundle, simulate((1000, 1000), seed=6, noise=4).sensors
    labels = Classifier.load(bundle).predict(**sensors).labels
    for lines in (labels, labels.T):
        changes = (lines[1:] != lines[:-1]).mean(axis=1)
        is_edge = np.arange(1, len(lines)) % Bundle.open(bundle).manifest.cell[0] == 0
        assert 0 < changes[is_edge].mean() <= 1.5 * changes[~is_edge].mean()


@pytest.mark.parametrize("backend", BACKENDS)
def test_no_data_gets_no_class_and_its_value_does_not_leak(any_model, backend):
    sensors, first = simulate((100, 400), any_model.sensors, seed=8).sensors, any_model.sensors[0]
    classifier = Classifier.load(any_model.bundle, backend=backend)
    hole = np.zeros((100, 400), bool)
    hole[20:50, 30:40] = hole[:, 128:384] = hole[0, 0] = True
    whole, results = classifier.predict(**sensors), []
    if Bundle.open(any_model.bundle).manifest.sensor_sets:  # The others might fill the hole.
        sensors |= {name: np.where(hole, np.nan, sensors[name]) for name in any_model.sensors[1:]}
    for filler in (-9999, 30000):
        bands = np.ma.array(np.where(hole, filler, sensors[first]).astype(sensors[first].dtype))
        bands[1, hole] = np.ma.masked
        results.append(classifier.predict(**sensors | {first: bands}))
    results.append(classifier.predict(**sensors | {first: np.where(hole, np.inf, sensors[first])}))
    for result in results:
        assert_array_equal(result.labels == classifier.nodata, hole)
        assert_array_equal(result.confidence == 0, hole)
        assert_array_equal(result.confidence, results[0].confidence)
    assert (results[0].labels == whole.labels)[~hole].mean() > 0.93


def test_an_arrays_type_and_layout_do_not_matter(default_model):
    sensors, classifier = simulate(seed=9).sensors, Classifier.load(default_model.bundle)
    expected, cube = classifier.predict(**sensors), sensors["hsi"]
    pixel_by_pixel = np.ascontiguousarray(cube.transpose(1, 2, 0)).transpose(2, 0, 1)
    for other in (cube.astype(">i2"), cube.astype(float), cube.astype(np.int64), pixel_by_pixel):
        result = classifier.predict(hsi=other, lidar=sensors["lidar"])
        assert_allclose(result.confidence, expected.confidence, atol=0)


def test_threads_may_share_a_classifier(default_model):
    classifier = Classifier.load(default_model.bundle)
    scenes = [simulate((140, 140), seed=seed).sensors for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda sensors: classifier.predict(**sensors), scenes))
    for sensors, result in zip(scenes, results, strict=True):
        assert_array_equal(result.labels, classifier.predict(**sensors).labels)


def test_arrays_of_the_wrong_shape_are_refused(default_model):
    sensors, classifier = simulate().sensors, Classifier.load(default_model.bundle)
    for lidar, message in [
        (sensors["lidar"][0], r"\(bands, rows, columns\)"),
        (sensors["lidar"][:1], "has 1 band"),
        (sensors["lidar"][:, 1:], "95 rows"),
        (None, "needs hsi and lidar"),
    ]:
        with pytest.raises(RsdeployError, match=message):
            classifier.predict(hsi=sensors["hsi"], lidar=lidar)
