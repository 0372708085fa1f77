"""A PyTorch patch classifier as an ONNX model."""

import torch
from torch import Tensor, nn

from rsdeploy_export.graphs import export_onnx
from rsdeploy_export.importing.band_axis import FIRST
from rsdeploy_export.importing.layouts import Adapted, adapt_inputs
from rsdeploy_export.reach import MODEL_ERRORS, Function
from rsdeploy_runtime.core import InputError, one_line

_BATCH = 7  # Unlike most other sizes, so that it is easy to find in the graph.


class _Reshaped(nn.Module):
    def __init__(self, module: nn.Module, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.module, self.shape = module, shape

    def forward(self, patches: Tensor) -> Tensor:
        scores: Tensor = self.module(patches.reshape(-1, *self.shape).clone())
        return scores.reshape(len(patches), -1)


@torch.no_grad()
def adapt_patch_module(module: nn.Module, bands: int, patch: int) -> tuple[Adapted, Function]:
    """Return a module's graph, and the module itself as a function of the same patches."""
    name, example = type(module).__name__, torch.ones(_BATCH, bands, patch, patch)
    shapes: list[tuple[int, ...]] = [(bands, patch, patch), (1, bands, patch, patch)]
    shapes = [(bands,), *shapes, (1, bands)] if patch == 1 else shapes
    causes = []
    for shape in shapes:
        try:
            scores = module(example.reshape(-1, *shape).clone())
        except (*MODEL_ERRORS, IndexError) as error:
            causes.append(one_line(error)[:200])
            continue
        are_floats = isinstance(scores, Tensor) and scores.is_floating_point()
        if are_floats and scores.shape[:1] == (_BATCH,) and scores.squeeze().ndim < 3:
            reshaped = _Reshaped(module, shape).eval()
            model = export_onnx(reshaped, (example,))
            return adapt_inputs(model, name, {"all": bands}, patch, FIRST), reshaped
        causes.append("it does not return one tensor of scores, as (batch, classes)")
    raise InputError(
        f"{name} fails on patches of (batch, {', '.join(map(str, shapes[0]))}): {causes[0]}. "
        "Check `patch` and the bands; for a fully convolutional module, leave `patch` out."
    )
