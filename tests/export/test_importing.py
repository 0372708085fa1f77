"""Users' patch classifiers and ONNX files."""

import warnings

import numpy as np
import onnx
import pytest
import torch
from onnx import helper, numpy_helper
from torch import nn
from torch.nn import functional

import rsdeploy
from rsdeploy.cli import build_app
from rsdeploy_export import BinaryBlock, export_module
from rsdeploy_export.graph_builder import value_info
from rsdeploy_export.graphs import export_graphs
from rsdeploy_export.importing import PatchLayer, adapt_inputs
from rsdeploy_runtime import Classifier, RsdeployError
from rsdeploy_runtime.model import open_session
from tests.simulated import write_raster

CUBE = np.random.default_rng(0).normal(0.3, 1, (12, 70, 90)).astype(np.float32)
NUMBERS = np.array([7, 3, 9])


class Net(nn.Module):
    def __init__(self, function, **layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleDict(layers)

    def forward(self, *inputs):
        return self.function(self.layers, *inputs)


def cube_cnn(padding=0):
    """3-D layers, a pool, and then a 2-D layer on the bands that are left."""
    return nn.Sequential(
        nn.Conv3d(1, 4, (5, 3, 3), stride=(2, 1, 1), padding=(1, padding, padding)),
        nn.BatchNorm3d(4),
        nn.ReLU(),
        nn.MaxPool3d(2),
        nn.Flatten(1, 2),
        nn.Conv2d(8, 8, 2),
        nn.Flatten(),
        nn.Dropout(),
        nn.Linear(8 * (2 + padding) ** 2, 3),
    )


def mlp():
    return nn.Sequential(nn.Linear(12, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, 3))


def u_net():
    def forward(layers, x):
        fine = layers.down(x).relu()
        coarse = layers.middle(functional.max_pool2d(fine, 2)).relu()
        return layers.up(torch.cat([fine, functional.interpolate(coarse, fine.shape[2:])], 1))

    sizes = {"down": (12, 6), "middle": (6, 6), "up": (12, 3)}
    return Net(forward, **{name: nn.Conv2d(*each, 3, padding=1) for name, each in sizes.items()})


def seeded(make):
    """With batch norms that do something, and no bias that makes one class win everywhere."""
    torch.manual_seed(0)
    module = make().eval().requires_grad_(False)
    for name, tensor in module.state_dict().items():
        if "running" in name:
            tensor.uniform_(0.5, 1)
        elif name.endswith("weight") and tensor.ndim > 1:
            tensor -= tensor.mean(tuple(range(1, tensor.ndim)), keepdim=True)
        elif name.endswith("bias"):
            tensor *= 0.1
    return module


def patches_of(image, side):
    """Each pixel's, with the edges mirrored."""
    padded = np.pad(image, [(0, 0), *[(side // 2, (side - 1) // 2)] * 2], "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (side, side), (1, 2))
    return torch.tensor(windows.transpose(1, 2, 0, 3, 4).reshape(-1, len(image), side, side))


def save(module, path, *shapes, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        examples = tuple(torch.zeros(shape) for shape in shapes)
        torch.onnx.export(module, examples, path, **{"dynamo": False, **options})
    return path


@pytest.fixture
def files(tmp_path):
    (tmp_path / "classes.csv").write_text("id,name\n7,a\n3,b\n9,c\n")
    scene = write_raster(tmp_path / "hsi.tif", CUBE)
    return {"hsi": scene, "classes": tmp_path / "classes.csv", "output": tmp_path / "bundle"}


@pytest.mark.parametrize("source", ["module", "file"])
@pytest.mark.parametrize(
    ("make", "shape", "patch", "not_dense"),
    [
        (cube_cnn, (1, 12, 9, 9), 9, None),
        (lambda: cube_cnn(padding=1), (1, 12, 9, 9), 9, "its Conv pads the patch"),
        (mlp, (12,), 1, None),
        (u_net, (12, 32, 32), None, None),
    ],
    ids=["3-D", "padded 3-D", "MLP", "U-Net"],
)
def test_the_map_is_pytorchs(source, make, shape, patch, not_dense, files, tmp_path):
    module = seeded(make)
    if source == "module":
        names = dict(zip(NUMBERS, "abc", strict=True))
        facts = export_module(module, hsi=CUBE, patch=patch, classes=names, output=files["output"])
        summary = facts
    else:  # PyTorch's newer exporter puts the weights beside the file.
        path = save(module, tmp_path / "net.onnx", (1, *shape), dynamo=make is cube_cnn)
        summary = rsdeploy.export(path, **files)
        facts = summary["imported"]
    assert (facts["patch"], facts["not_dense"]) == (patch, not_dense)
    assert summary["costs"]["float"]["macs_per_pixel"] >= 12 * 16
    if patch:
        scores = module(patches_of(CUBE, patch).reshape(-1, *shape)).T.reshape(3, *CUBE.shape[1:])
    else:
        margin = facts["reach"]
        padded = functional.pad(torch.tensor(CUBE)[None], [margin] * 4, "reflect")
        scores = module(padded)[0, :, margin:-margin, margin:-margin]
    expected = NUMBERS[scores.argmax(0)]
    assert np.bincount(expected.ravel()).max() < 0.9 * expected.size
    alone = open_session((files["output"] / "model.onnx").read_bytes())
    assert (alone.run(["labels"], {"hsi": CUBE[None]})[0] == expected).mean() >= 0.999
    assert (Classifier.load(files["output"]).predict(hsi=CUBE).labels == expected).mean() >= 0.999
    if source == "file" and not_dense:
        pytest.importorskip("tensorrt_rtx")
        assert rsdeploy.compile(files["output"], gpu_only=True)["count"] == 1


def linear(inputs):
    return nn.Linear(inputs, 3)


# A network, its input's shape, and why it is not dense.
ARCHITECTURES = {
    "strides, an even side": (
        lambda: nn.Sequential(
            nn.Conv2d(12, 4, 3, 2), nn.PReLU(4), nn.AvgPool2d(2), nn.Flatten(), linear(16)
        ),
        (12, 12, 12),
        None,
    ),
    "bands last": (
        lambda: Net(
            lambda n, x: n.b(n.a(x.movedim(3, 1)).movedim(1, 3).flatten(1)).softmax(1),
            a=nn.Conv2d(12, 4, 3),
            b=linear(36),
        ),
        (5, 5, 12),
        None,
    ),
    "bands as the last of three dimensions": (
        lambda: nn.Sequential(nn.Conv3d(1, 2, (3, 2, 7)), nn.Flatten(), linear(2 * 3 * 4 * 6)),
        (1, 5, 5, 12),
        None,
    ),
    "a skip, the middle pixel and a global pool": (
        lambda: Net(
            lambda n, x: n.b(
                torch.cat([(n.a(x) + x[..., 1:-1, 1:-1]).mean((2, 3)), x[..., 3, 3]], 1)
            ),
            a=nn.Conv2d(12, 12, 3, groups=3),
            b=linear(24),
        ),
        (12, 7, 7),
        None,
    ),
    "a global pool in three dimensions": (
        lambda: nn.Sequential(nn.Conv3d(1, 3, 3), nn.ELU(), nn.AdaptiveAvgPool3d(1)),
        (1, 12, 5, 5),
        None,
    ),
    "signs": (
        lambda: nn.Sequential(
            BinaryBlock(12, 8, first=True).fold(),
            BinaryBlock(8, 8, 3).fold(),
            nn.Flatten(),
            linear(8),
        ),
        (12, 3, 3),
        None,
    ),
    "a pool that overhangs": (
        lambda: nn.Sequential(nn.MaxPool2d(2, ceil_mode=True), nn.Flatten(), linear(48)),
        (12, 3, 3),
        "its MaxPool pads",
    ),
    "a position encoding": (
        lambda: Net(lambda n, x: n.a((x + torch.arange(3.0)).relu().flatten(1)), a=linear(108)),
        (12, 3, 3),
        "its Add differs from place to place",
    ),
    "squeeze and excitation": (
        lambda: Net(lambda n, x: n.a((x * x.mean((2, 3), True)).flatten(1)), a=linear(108)),
        (12, 3, 3),
        "its Mul joins maps",
    ),
    "one dimension": (
        lambda: nn.Sequential(nn.Conv1d(1, 2, 5), nn.Flatten(), linear(16)),
        (1, 12),
        "its Conv has 1 dimension",
    ),
    "a batch of one": (
        lambda: Net(lambda n, x: n.a(x[0].sin().sum((1, 2)))[None], a=linear(12)),
        (12, 3, 3),
        "its Sin",
    ),
}


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_a_patch_network_is_dense_just_where_that_is_exact(name, tmp_path):
    make, shape, not_dense = ARCHITECTURES[name]
    module = seeded(make)
    model = onnx.load(save(module, tmp_path / "net.onnx", (1, *shape), opset_version=18))
    adapted = adapt_inputs(model, name, {"hsi": 12}, None)
    layer = PatchLayer(adapted, lambda side: torch.randn(1, 12, side, side))
    assert (layer.not_dense or "dense").startswith(not_dense or "dense")
    image = CUBE[:, :19, :21]
    padded = np.pad(image, [(0, 0), *[(layer.reach, layer.reach)] * 2], "reflect")
    graph = export_graphs({"net": layer}, {"net": {"bands": padded.shape}})["net"]
    (found,) = open_session(graph.SerializeToString()).run(None, {"bands": padded[None]})
    patches = patches_of(image, adapted.patch)
    patches = patches.movedim(1, 3) if "last" in name else patches
    expected = torch.cat([module(each.reshape(1, *shape)).flatten(1) for each in patches])
    np.testing.assert_allclose(found[0].reshape(3, -1).T, expected, atol=1e-4)


def test_a_file_may_take_each_sensor_by_name(files, capsys, tmp_path):
    def forward(layers, lidar, hsi):
        return layers.a(torch.cat([lidar.amax((2, 3)), hsi], 1))

    module, shapes = seeded(lambda: Net(forward, a=linear(13))), ((1, 1, 5, 5), (1, 12))
    free = {"lidar": {0: "batch", 2: "side", 3: "side"}, "hsi": {0: "batch"}}
    save(module, tmp_path / "net.onnx", *shapes, input_names=list(free), dynamic_axes=free)
    files["lidar"] = write_raster(tmp_path / "lidar.tif", 3 * CUBE[:1, ::-1])
    with pytest.raises(RsdeployError, match="Pass its training size as --patch"):
        rsdeploy.export(tmp_path / "net.onnx", **files)
    options = [f"--{name}={path}" for name, path in files.items()]
    build_app()(
        ["export", str(tmp_path / "net.onnx"), *options, "--patch=3"], standalone_mode=False
    )
    said = capsys.readouterr().out
    assert "patches of 3 x 3 pixels, and runs as one dense pass" in said
    scores = module(patches_of(3 * CUBE[:1, ::-1], 3), patches_of(CUBE, 1).flatten(1))
    found = Classifier.load(files["output"]).predict(hsi=CUBE, lidar=3 * CUBE[:1, ::-1]).labels
    assert (found.ravel() == NUMBERS[scores.argmax(1)]).mean() >= 0.999


def write_linear(path, bands=12, classes=3, location=None, domain=""):
    weights = numpy_helper.from_array(np.eye(bands, classes, dtype="f"), "weights")
    if location:
        onnx.external_data_helper.set_external_data(weights, location)
        weights.ClearField("raw_data")
    nodes = [
        helper.make_node("Constant", [], ["w"], value=weights),
        helper.make_node("MatMul", ["x", "w"], ["y"], domain=domain),
    ]
    ends = [value_info("x", [None, bands])], [value_info("y", [None, classes])]
    opsets = [helper.make_opsetid(name, 13) for name in {"", domain}]
    model = helper.make_model(helper.make_graph(nodes, "net", *ends), opset_imports=opsets)
    path.write_bytes(model.SerializeToString())


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ({"location": "../weights.bin"}, {}, "outside its folder"),
        ({"location": "link.bin"}, {}, "outside its folder"),
        ({"location": "missing.bin"}, {}, "Copy that file beside it"),
        ({"domain": "com.example"}, {}, "not a standard one"),
        ({"bands": 10}, {}, "any x 10, which does not fit the scene's 12 bands"),
        ({"classes": 4}, {}, "gives 4 scores, but 3 classes"),
        ({}, {"patch": 5}, "Leave out --patch 5"),
        ({}, {"classes": None}, "--classes CSV"),
        (None, {}, "as an ONNX model"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused(model, options, words, files, tmp_path):
    path = tmp_path / "models" / "net.onnx"
    path.parent.mkdir()
    np.eye(12, 3, dtype="f").tofile(tmp_path / "weights.bin")
    path.with_name("link.bin").symlink_to(tmp_path / "weights.bin")
    path.write_text("not a model") if model is None else write_linear(path, **model)
    with pytest.raises(RsdeployError, match=words) as refusal:
        rsdeploy.export(path, **files | options)
    assert str(path) in str(refusal.value)
    assert not files["output"].exists()


def test_a_module_that_takes_no_such_patch_is_refused(tmp_path):
    with pytest.raises(RsdeployError, match=r"fails on patches of \(batch, 12, 5, 5\)"):
        export_module(cube_cnn(), hsi=CUBE, patch=5, classes="abc", output=tmp_path / "bundle")
