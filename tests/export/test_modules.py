"""Users' own networks."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from rsdeploy_export import BinaryBlock, export_module
from rsdeploy_runtime import Classifier, RsdeployError
from rsdeploy_runtime.model import Bundle, PlanFile

CUBE = np.random.default_rng(0).normal(0.3, 1, (5, 200, 200)).astype(np.float32)


class Wrapped(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.first, self.second = nn.Conv2d(5, 3, 3, padding=1), nn.Conv2d(3, 3, 3, padding=1)
        self.function, self.mix = function, nn.Linear(3, 3)

    def forward(self, bands):
        return self.function(self, self.first(bands))


def u_net(self, x):
    return x + functional.interpolate(self.second(functional.max_pool2d(x, 4)), scale_factor=4.0)


def binary():
    blocks = BinaryBlock(5, 24, first=True), BinaryBlock(24, 16, 3, dilation=2)
    return nn.Sequential(*blocks, nn.Conv2d(16, 3, 1))


@pytest.mark.parametrize(
    ("make", "reach", "shrink"),
    [
        (lambda: Wrapped(lambda self, x: self.second(x.relu())), 2, 0),
        (
            lambda: nn.Sequential(
                nn.Conv2d(5, 4, 5, dilation=3), nn.BatchNorm2d(4), nn.Conv2d(4, 3, 1)
            ),
            6,
            6,
        ),
        (lambda: Wrapped(u_net), 8, 0),
        (lambda: Wrapped(lambda self, x: self.mix(x.movedim(1, 3)).movedim(3, 1).softmax(1)), 1, 0),
        (binary, 2, 2),
    ],
    ids=["padded", "dilated", "strided", "linear and softmax", "binary"],
)
def test_the_map_is_the_modules_own_on_the_whole_scene(make, reach, shrink, tmp_path):
    torch.manual_seed(0)
    module = make()
    summary = export_module(
        module,
        hsi=CUBE[:4],
        lidar=CUBE[4:],
        classes={7: "a", 3: "b", 9: "c"},
        output=tmp_path / "b",
    )
    assert summary["reach"] == reach
    assert module.training
    with torch.no_grad():
        expected = np.pad(
            np.array([7, 3, 9])[module.eval()(torch.from_numpy(CUBE)[None])[0].argmax(0)], shrink
        )
    found = Classifier.load(tmp_path / "b").predict(hsi=CUBE[:4], lidar=CUBE[4:]).labels
    assert (found == expected)[reach:-reach, reach:-reach].mean() >= 0.999
    kernels = [
        call["kernel"]
        for stage in Bundle.open(tmp_path / "b").manifest.stages
        for call in stage.kernels
    ]
    assert ("xnor_conv" in kernels) == (make is binary) == (summary["binary_share"] > 0.5)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda self, x: x * x.mean((2, 3), keepdim=True).sigmoid(), "more than 144 away"),
        (lambda self, x: functional.instance_norm(x), "more than 144 away"),
        (lambda self, x: x + torch.linspace(0, 1, x.shape[3]), "where a pixel lies"),
        (lambda self, x: x / x.shape[3], "where a pixel lies"),
        (lambda self, x: functional.dropout(x), "other scores each time"),
        (lambda self, x: functional.max_pool2d(x, 2), "one output for each pixel"),
        (lambda self, x: x.flatten(2), "must return one tensor"),
        (lambda self, x: self.first(x), "fails on an image"),
        (lambda self, x: x[:, :2], "gives 2 scores"),
    ],
)
def test_what_would_depend_on_the_tile_is_refused(function, words, tmp_path):
    with pytest.raises(RsdeployError, match=words):
        export_module(Wrapped(function), hsi=CUBE, classes="abc", output=tmp_path / "bundle")
    assert not list(tmp_path.iterdir())


def test_probabilities_stay_the_confidence(tmp_path):
    module = nn.Sequential(nn.Conv2d(5, 3, 1), nn.Softmax(dim=1))
    export_module(module, hsi=CUBE, classes="abc", output=tmp_path / "b")
    expected = module(torch.from_numpy(CUBE)[None])[0].amax(0).detach().numpy()
    assert np.allclose(
        Classifier.load(tmp_path / "b").predict(hsi=CUBE).confidence, expected, atol=1e-4
    )


class Lambda(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, bands):
        return self.function(bands)


def with_blocks(*, front=(), middle=(), head=None):
    blocks = BinaryBlock(5, 16, 3, first=True), *middle, BinaryBlock(16, 16, 3)
    return nn.Sequential(
        *front, nn.Sequential(*blocks), *(head or [nn.Conv2d(16, 3, 3, padding=1)])
    )


def mixed_head():
    spread = nn.Conv2d(16, 8, 3, dilation=2), nn.BatchNorm2d(8)
    return [*spread, nn.ReLU(), nn.AvgPool2d(3, 1), nn.Conv2d(8, 3, 1), nn.LogSoftmax(1)]


@pytest.mark.parametrize(
    ("make", "foreign_stage"),
    [
        (lambda: with_blocks(front=[Lambda(lambda x: x / 1e4), nn.BatchNorm2d(5)]), None),
        (lambda: with_blocks(middle=[nn.Dropout2d(), nn.MaxPool2d(3, 1)], head=mixed_head()), None),
        (lambda: with_blocks(front=[Lambda(lambda x: x.clamp(max=9000))]), "network1"),
        (lambda: with_blocks(front=[Lambda(lambda x: x.where(x != 7, 0))]), "network1"),
        (
            lambda: with_blocks(head=[nn.Conv2d(16, 8, 1), nn.GELU(), nn.Conv2d(8, 3, 1)]),
            "network3",
        ),
        (lambda: with_blocks(head=[BinaryBlock(16, 3, 3), nn.MaxPool2d(3, 1)]), "network4"),
    ],
    ids=["scaled", "pools and ReLU", "clamped", "one special value", "GELU", "a final pool"],
)
def test_blocks_run_in_the_engine_if_the_other_layers_are_affine(make, foreign_stage, tmp_path):
    torch.manual_seed(0)
    module, cube = make(), np.uint16(CUBE.clip(-4) * 500 + 4000)
    with torch.no_grad():
        for _ in range(60):  # The batch norms learn the scene.
            module(torch.from_numpy(np.float32(cube[:, :40, :40]))[None])
        expected = module.eval()(torch.from_numpy(np.float32(cube))[None])[0].argmax(0).numpy() + 1
    reach = export_module(
        module, hsi=cube[:4], lidar=cube[4:], classes="abc", output=tmp_path / "b"
    )["reach"]
    assert PlanFile(Bundle.open(tmp_path / "b")).foreign_stage == foreign_stage
    found = Classifier.load(tmp_path / "b").predict(hsi=cube[:4], lidar=cube[4:]).labels
    border = reach - (len(found) - len(expected)) // 2
    expected = expected[border : len(expected) - border, border : len(expected) - border]
    assert len(np.unique(expected)) > 1
    assert (found[reach:-reach, reach:-reach] == expected).mean() >= 0.999


def test_a_softmax_after_blocks_stays_the_confidence_even_of_small_logits(tmp_path):
    torch.manual_seed(0)
    head = nn.Conv2d(16, 3, 1)
    module = nn.Sequential(BinaryBlock(5, 16, first=True), head, nn.Softmax(1)).eval()
    with torch.no_grad():
        head.weight *= 0.2
        head.bias[:] = 0.5  # So the logits look like probabilities.
        expected = module(torch.from_numpy(CUBE)[None])[0].max(0).values
    export_module(module, hsi=CUBE, classes="abc", output=tmp_path / "b")
    found = Classifier.load(tmp_path / "b").predict(hsi=CUBE).confidence
    assert np.median(np.abs(found - expected.numpy())) < 1e-5


@pytest.mark.parametrize(
    "layers",
    [
        lambda: [nn.Conv2d(16, 16, 3, dilation=d) for d in (1, 2, 4, 8, 16, 35)],
        lambda: [
            nn.Conv2d(16, 64, 1),
            nn.ReLU(),
            nn.AvgPool2d(5, 1),
            nn.Conv2d(64, 64, 1, groups=64),
            nn.ReLU(),
            nn.Conv2d(64, 16, 1),
        ],
    ],
    ids=["far", "channel by channel"],
)
def test_layers_that_would_make_a_huge_kernel_get_none(layers, tmp_path):
    module = nn.Sequential(BinaryBlock(5, 16, first=True), *layers(), nn.Conv2d(16, 3, 1))
    export_module(module, hsi=CUBE, classes="abc", output=tmp_path / "b")
    assert PlanFile(Bundle.open(tmp_path / "b")).foreign_stage
