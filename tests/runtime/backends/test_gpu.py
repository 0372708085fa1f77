"""Real engines are built here. They run through a test double, and on a GPU where there is one."""

import gc
import json
import math
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
from filelock import FileLock
from numpy.testing import assert_array_equal

import rsdeploy
from bench.data import bands_of, data_folder
from rsdeploy_runtime import Classifier, RsdeployError
from rsdeploy_runtime.backends import TensorRt, open_backend
from rsdeploy_runtime.backends.nvidia import driver
from rsdeploy_runtime.backends.nvidia.engine_builder import is_exact_in_half
from rsdeploy_runtime.core import Scene, Sensor
from rsdeploy_runtime.model import Bundle, WholeGraph, whole_graph
from rsdeploy_runtime.pipeline import DEFAULT_BUDGET, MB, MemoryEstimate
from rsdeploy_runtime.pipeline.operators.store import OperatorStore
from tests.conftest import CASES
from tests.runtime.backends import gpu_double as double
from tests.simulated import read_band, simulate, write_raster
from tests.test_released import STORED, is_stored

tensorrt_rtx = pytest.importorskip("tensorrt_rtx", reason="it installs on x86-64 Linux only")
WITH_OPERATORS = "mgen-1w32a"
FOUR_CELLS = simulate((160, 170), ("hsi",), seed=3, noise=3).sensors["hsi"]
SYSTEM = rsdeploy.inspect(system=True)["parts"]
without_a_gpu = pytest.mark.skipif(
    SYSTEM["tensorrt"]["works"], reason="needs a machine without a GPU"
)


@pytest.fixture
def gpu(monkeypatch):
    """The double. Its `load` makes a bundle's engines known to it."""
    fake, graphs = double.Driver(), {}

    def load(bundle):
        graph = bundle / WholeGraph(Bundle.open(bundle).manifest).file
        graphs[(bundle / "engines" / "model.engine").read_bytes()] = graph.read_bytes()

    fake.load = load
    monkeypatch.setattr(driver, "load_driver", lambda: fake)
    monkeypatch.setattr(tensorrt_rtx, "Runtime", double.tensorrt_runtime(fake, graphs))
    return fake


@pytest.fixture
def small_tiles(monkeypatch):
    """The double computes on the CPU, where a whole tile takes seconds."""
    monkeypatch.setattr(whole_graph, "_CELLS_IN_TILE", [(1, 1)])


@pytest.fixture
def cuda_provider(gpu, monkeypatch):
    def enable():
        monkeypatch.setattr(
            onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider"]
        )
        monkeypatch.setattr(onnxruntime, "InferenceSession", double.CudaSession)
        monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: gpu.calls.update(["preload"]))

    return enable


@pytest.fixture(scope="session")
def built(train_case):
    """Gives a case's bundle with its engine. Parallel test processes share them."""

    def build(case):
        trained = train_case(case)
        bundle = trained.bundle.with_name("built")
        with FileLock(f"{bundle}.lock"):
            if not bundle.exists():
                # One case takes precomputed operators, and those at 1w1a use half precision.
                if case == WITH_OPERATORS:
                    scene = write_raster(bundle.with_name("four-cells.tif"), FOUR_CELLS)
                    rsdeploy.export(trained.run, hsi=scene, format="tensorrt", output=bundle)
                else:
                    shutil.copytree(trained.bundle, bundle)
                    rsdeploy.compile(bundle, half=case.endswith("1w1a"), gpu_only=True)
        return bundle

    return build


@pytest.fixture
def compiled(built, gpu, tmp_path):
    gpu.load(built("1w1a"))
    return shutil.copytree(built("1w1a"), tmp_path / "bundle")


def assert_alike(found, expected):
    assert (found.labels == expected.labels).mean() >= 0.999
    assert np.isclose(found.confidence, expected.confidence, atol=1e-3).mean() >= 0.99


@pytest.mark.parametrize("case", CASES)
def test_each_model_builds_into_one_engine(built, case):
    engines = rsdeploy.inspect(built(case))["engines"]
    assert [path.name for path in built(case).rglob("*.engine")] == ["model.engine"]
    assert (engines["builder"], engines["version"]) == ("tensorrt_rtx", tensorrt_rtx.__version__)
    assert engines["count"] == 1


def test_both_back_ends_give_the_map_for_any_tile(compiled, gpu, cuda_provider, small_tiles):
    sensors = simulate((140, 300), seed=3, noise=3).sensors
    sensors["lidar"][:, 30:60, 100:150] = sensors["lidar"][:, :, 250:] = np.nan
    expected = Classifier.load(compiled, backend="native").predict(**sensors)
    automatic = Classifier.load(compiled)
    assert automatic.backend == "tensorrt"
    before = gpu.calls.copy()
    first = automatic.predict(**sensors, threads=3)
    assert_alike(first, expected)
    # Two of the six tiles have no data, and nothing is allocated for the others.
    made = {name: n for name, n in (gpu.calls - before).items() if name.startswith("cuMem")}
    assert made == {"cuMemcpyHtoDAsync": 4, "cuMemcpyDtoHAsync": 4}
    stream = automatic.stream()
    parts = [stream.push(**sensors), stream.finish()]
    assert_array_equal(np.concatenate([part.confidence for part in parts]), first.confidence)
    del automatic, stream
    gc.collect()
    assert (gpu.device, gpu.pinned, gpu.queues) == ({}, {}, {})
    cuda_provider()
    second = Classifier.load(compiled, backend="cuda").predict(**sensors, threads=1, tile=256)
    assert gpu.calls["preload"]
    assert_array_equal(second.labels, first.labels)
    assert_array_equal(second.confidence, first.confidence)


def test_a_sensor_may_be_left_off(cloudy, cuda_provider, small_tiles):
    sensors = cloudy.scene((60, 150), 3).sensors
    expected = Classifier.load(cloudy.bundle, backend="native").predict(sar=sensors["sar"])
    cuda_provider()
    classifier = Classifier.load(cloudy.bundle, backend="cuda")
    classifier.predict(**sensors)
    assert_alike(classifier.predict(sar=sensors["sar"]), expected)


@pytest.mark.parametrize(
    ("release", "name", "entry"),
    [p for p in STORED if p.values[1] == "iabc-1w1a" and not is_stored(*p.values, "model.onnx")],
)
def test_compile_gives_a_bundle_the_whole_graph_that_it_lacks(
    release, name, entry, gpu, cuda_provider, small_tiles, cli, tmp_path
):
    bundle = shutil.copytree(
        release / entry["bundle"], tmp_path / name, copy_function=shutil.copyfile
    )
    bundle.chmod(0o755)
    with pytest.raises(RsdeployError, match=r"has no model\.onnx.*rsdeploy compile"):
        Classifier.load(bundle, backend="cuda")
    assert "has no model.onnx" in cli("compile", bundle, "--gpu-only", without=["torch"]).stdout
    assert rsdeploy.compile(bundle, gpu_only=True)["count"] == 1
    assert json.loads((bundle / "manifest.json").read_text())["format_version"] == 1
    gpu.load(bundle)
    sensors = {sensor: bands_of(data_folder() / path) for sensor, path in entry["scene"].items()}
    expected = Classifier.load(bundle, backend="onnxruntime").predict(**sensors)
    assert_alike(Classifier.load(bundle, backend="tensorrt").predict(**sensors), expected)
    cuda_provider()
    assert_alike(Classifier.load(bundle, backend="cuda").predict(**sensors), expected)


def test_the_engine_takes_precomputed_operators_as_inputs(built, gpu, monkeypatch, tmp_path):
    bundle = built(WITH_OPERATORS)
    monkeypatch.setattr(whole_graph, "_CELLS_IN_TILE", [(2, 2)])
    sensors = {"hsi": FOUR_CELLS.copy()}
    scene = write_raster(tmp_path / "hsi.tif", FOUR_CELLS)
    gpu.load(bundle)
    expected = Classifier.load(bundle, backend="onnxruntime").predict(**sensors)
    report = rsdeploy.predict(bundle, hsi=scene, output=tmp_path / "map.tif")
    found = [report[key] for key in ("backend", "operators", "binary_arithmetic")]
    assert found == ["tensorrt", "precomputed", "float"]
    assert (read_band(tmp_path / "map.tif") == expected.labels).mean() >= 0.999
    classifier = Classifier.load(bundle, backend="tensorrt")
    assert_alike(classifier.predict(**sensors), expected)
    # Wrong operators change the result, so they are used; but not for other pixels.
    monkeypatch.setattr(
        OperatorStore,
        "_decode",
        lambda store, record: [np.zeros(*form) for form in store._cell_forms],
    )
    with pytest.raises(AssertionError):
        assert_alike(classifier.predict(**sensors), expected)
    sensors["hsi"][0, 5, 5] += 1
    assert_alike(classifier.predict(**sensors), expected)


@pytest.mark.parametrize("bands", [13, 33, 54, 73, 100, 116, 158, 300])
def test_a_tile_of_raw_bands_fits_the_default_budget(default_model, bands):
    manifest = Bundle.open(default_model.bundle).manifest
    whole = whole_graph.WholeGraph(replace(manifest, sensors={"hsi": Sensor(bands)}))
    scene = Scene.from_arrays({"hsi": np.broadcast_to(np.int16(1), (bands, 4000, 4000))})
    shapes = (*whole.inputs(whole.padded).values(), *whole.outputs(whole.padded).values())
    held = 80 * MB + 4 * sum(map(math.prod, shapes))
    planes = {"hsi": bands + 1}
    estimate = MemoryEstimate(scene, whole.tile, whole.reach, planes, held, 0, tiles=[whole.tile])
    assert estimate.plan(DEFAULT_BUDGET).layout.tile == whole.tile


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": "0.1"}, "their version is 0.1"),
        ({"target": "Orin"}, "their target is Orin"),
        ({"builder": "tensorrt"}, "their builder is tensorrt"),
        ({"stages": {}}, "from another graph"),
        (None, "model.engine is damaged"),
    ],
)
def test_a_stale_engine_never_runs(compiled, change, words):
    index = compiled / "engines" / "index.json"
    if change:
        index.write_text(json.dumps(json.loads(index.read_text()) | change))
    else:
        (compiled / "engines" / "model.engine").write_bytes(b"cut")
    with pytest.raises(RsdeployError, match=f"{words}.*rsdeploy compile"):
        Classifier.load(compiled, backend="tensorrt")
    assert Classifier.load(compiled).backend == "native"


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"is_full": True}, "cannot make a context"),
        ({"name": b"T4", "capability": (7, 5)}, "cannot run these engines on the T4"),
        ({"name": b"H100", "capability": (9, 0)}, "cannot run these engines on the H100"),
    ],
)
def test_auto_passes_over_a_gpu_that_cannot_run_the_engine(compiled, gpu, state, words):
    vars(gpu).update(state)
    with pytest.raises(RsdeployError, match=words):
        Classifier.load(compiled, backend="tensorrt")
    backend = open_backend("auto", Bundle.open(compiled))
    assert (backend.name, words in backend.notes[0]) == ("native", True)


def test_old_libraries_are_refused_by_name(default_model, cuda_provider, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", SimpleNamespace(__version__="8.6.2"))
    with pytest.raises(RsdeployError, match=r"8\.6\.2 is too old.*JetPack 6\.1"):
        rsdeploy.compile(default_model.bundle)
    cuda_provider()
    monkeypatch.setattr(onnxruntime, "__version__", "1.17.3")
    with pytest.raises(RsdeployError, match="cannot turn TF32 off"):
        Classifier.load(default_model.bundle, backend="cuda")


@pytest.mark.parametrize("case", ["1w1a", "thsgr-1w1a"])
def test_half_precision_touches_only_sums_of_signs(built, case):
    halved = rsdeploy.inspect(built(case))["engines"]["half"]
    tensorrt = TensorRt()
    builder = tensorrt_rtx.Builder(tensorrt.logger)
    network = builder.create_network(0)
    parser = tensorrt_rtx.OnnxParser(network, tensorrt.logger)
    assert parser.parse((built(case) / "model.onnx").read_bytes())
    for stage in halved:
        tensorrt.halve_convolutions(network, f"{stage}/")
    in_half = {
        (layer.name.split("/")[0], layer.type.name)
        for layer in map(network.get_layer, range(network.num_layers))
        if layer.num_inputs
        and layer.get_input(0).dtype.name == "HALF"
        and layer.type.name != "CAST"
    }
    assert in_half == {(stage, "CONVOLUTION") for stage in halved} != set()


def test_half_precision_is_refused_where_it_would_round(default_model, train_case):
    with pytest.raises(RsdeployError, match="this model has none"):
        rsdeploy.compile(train_case("32w32a-hsi").bundle, half=True)
    (stage,) = (s for s in Bundle.open(default_model.bundle).manifest.stages if s.name == "cnn")
    assert is_exact_in_half(stage)
    stage.kernels[0]["arrays"]["weights"]["shape"] = [64, 3, 3, 29]  # Sums of up to 2,088.
    assert not is_exact_in_half(stage)


@without_a_gpu
def test_without_a_gpu_auto_says_why_and_nothing_else_falls_back(built, train_case, cli, tmp_path):
    default_model = train_case("32w1a-lidar")
    compiled = shutil.copytree(built("32w1a-lidar"), tmp_path / "bundle")
    predict = ("predict", compiled, default_model.scene, "-o", "map.tif")
    for backend in ("cuda", "tensorrt"):
        refused = cli(*predict, "--backend", backend)
        assert (refused.returncode, len(refused.stderr.splitlines())) == (1, 1)
        assert "NVIDIA" in refused.stderr or "CUDA" in refused.stderr
    said = cli(*predict).stdout
    assert "native back end" in said
    assert "engines were not used" in said
    assert "cuda         no " in cli("inspect", "--system").stdout
    assert "Built one engine" in cli("compile", compiled, without=["torch", "onnx"]).stdout


@without_a_gpu
def test_the_real_gpu_wheel_is_not_allowed_to_run_on_the_cpu(default_model, cli, tmp_path):
    wheel = Path(__file__).parents[3] / "build" / "onnxruntime-gpu"
    if not wheel.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "run `make gpu-wheel` first"
        )
    real = (
        f"sys.path.insert(0, {str(wheel)!r}); import onnxruntime\n"
        "assert 'CUDAExecutionProvider' in onnxruntime.get_available_providers()\n"
    )
    # As on a machine that has a driver, but not the CUDA libraries.
    has_driver = "import rsdeploy_runtime.backends.cuda as cuda; cuda.Gpu = lambda: None"
    predict = ("predict", default_model.bundle, default_model.scene, "-o", "map.tif")
    for prelude, words in (
        (real, "--backend native"),
        (real + has_driver, "the GPU: Failed to load lib"),
    ):
        refused = cli(*predict, "--backend", "cuda", prelude=prelude)
        assert refused.returncode == 1
        assert words in refused.stderr.splitlines()[-1]
    assert not list(tmp_path.iterdir())
    assert "native back end" in cli(*predict, prelude=real).stdout


@pytest.mark.parametrize("backend", ["cuda", "tensorrt"])
def test_on_a_real_gpu(any_model, backend, tmp_path):
    if not SYSTEM[backend]["works"]:
        pytest.skip("needs an NVIDIA GPU")
    bundle = shutil.copytree(any_model.bundle, tmp_path / "bundle")
    if backend == "tensorrt":
        rsdeploy.compile(bundle, half=any_model.precision == "1w1a", gpu_only=True)
    sensors = simulate((600, 700), any_model.sensors, seed=3, noise=3).sensors
    native, ours = (
        Classifier.load(bundle, backend=b).predict(**sensors) for b in ("native", backend)
    )
    assert (native.labels == ours.labels).mean() >= 0.999
