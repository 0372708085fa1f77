"""Graphs that are recorded from a layer's `forward`, against that `forward`."""

import onnx
import pytest
import torch
from numpy.testing import assert_allclose

from rsdeploy_export.graphs import export_graphs
from rsdeploy_export.layers import Layer
from rsdeploy_runtime.model import open_session


class Function(Layer):
    def __init__(self, function):
        super().__init__(3)
        self.forward = function


def graph_of(function):
    return export_graphs({"out": Function(function)}, {"out": dict.fromkeys("ab", (3, 5, 7))})[
        "out"
    ]


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: (1 - a) / 3 + 2 / (b.abs() + 1) - a.square() * (-b).exp(),
        lambda a, b: torch.maximum(a, b).clamp(max=1) - torch.minimum(a, b).clamp(min=-1),
        lambda a, b: torch.where((a > 0) & ~(b <= a) | (a == 1), a, 0.25),
        lambda a, b: (a != b) * a + (a.long() < 0.5).float() + (b >= 1) * 2,
        lambda a, b: a.amin(1, True) + a.amax(-1, True) + b.mean(1, True) + (b > 0).sum(1, True),
        lambda a, b: a[..., 1:-1, :-2] * b[:, -1, None, 2:, 2:],
        lambda a, b: (
            a.topk(2, dim=1).values * (b.argmax(1, True) == torch.arange(2).view(-1, 1, 1))
        ),
        lambda a, b: a,
    ],
)
def test_a_graph_equals_its_forward(function):
    graph = graph_of(function)
    onnx.checker.check_model(graph, full_check=True)
    # Halves, so that comparisons meet ties.
    a, b = torch.randint(-4, 5, (2, 1, 3, 5, 7), generator=torch.Generator().manual_seed(0)) / 2
    (found,) = open_session(graph.SerializeToString()).run(None, {"a": a.numpy(), "b": b.numpy()})
    assert_allclose(found, function(a, b).numpy(), atol=1e-5)


STRAY = torch.ones(1)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda a, b: a.cumsum(1), "cumsum.* has no writer"),
        (lambda a, b: a.add_(b), "add_.* has no writer"),
        (lambda a, b: a if b[0, 0, 0, 0] > 0 else b, "has no writer"),
        (lambda a, b: a * STRAY, "neither input nor buffer"),
        (lambda a, b: a * a.topk(1, dim=1).indices, "neither input nor buffer"),
        (lambda a, b: torch.add(a, b, alpha=2), "alpha"),
        (lambda a, b: a[..., ::2], "_slice"),
    ],
)
def test_what_would_be_recorded_wrongly_is_refused(function, words):
    with pytest.raises((NotImplementedError, TypeError), match=words):
        graph_of(function)


def test_exporting_a_run_does_not_load_pytorchs_exporter(default_model, cli):
    done = cli("export", default_model.run, "-o", "bundle", without=["onnxscript", "torch._dynamo"])
    assert done.returncode == 0, done.stderr
