"""One cycle of gradient descent."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from rsdeploy.models.base import Model
from rsdeploy.training.batches import NO_DATA, Batches
from rsdeploy_export.layers.binary import ConvBlock
from rsdeploy_export.network import Network

_FINAL_SHARPNESS = 2.0
_WARM_UP = 0.1
_LARGEST_KEPT_BLOCK = 33_000_000


def label_loss(
    scores: Sequence[Tensor], targets: Tensor, class_weights: Tensor, smoothing: float
) -> Tensor:
    """The sum of each output's cross-entropy on the labelled pixels."""
    is_labelled = targets >= 0
    weights = class_weights[targets.clamp(min=0)] * is_labelled
    wanted = functional.one_hot(targets.clamp(min=0), len(class_weights)).movedim(-1, 1)
    wanted = wanted * (1 - smoothing) + smoothing / len(class_weights)
    return torch.stack([_cross_entropy(output, wanted, weights) for output in scores]).sum()


def _cross_entropy(scores: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    losses = -(wanted * scores.log_softmax(dim=1)).sum(dim=1)
    return (losses * weights).sum() / weights.sum().clamp(min=1e-9)


def fit(
    model: Model[Any],
    teacher: Model[Any] | None,
    batches: Batches,
    steps: int,
    device: torch.device,
    on_step: Callable[[int], None],
) -> float:
    """Train for `steps` batches, and leave the model on the CPU. Returns its loss near the end."""
    recipe = batches.recipe
    model.to(device, memory_format=torch.channels_last).train()  # type: ignore[call-overload]
    answer = None if teacher is None else Network(teacher.to(device).eval().staged())
    optimizer: torch.optim.Optimizer = (
        torch.optim.Adam(model.parameters(), weight_decay=recipe.l2, fused=True)
        if recipe.l2
        else torch.optim.AdamW(model.parameters(), weight_decay=recipe.weight_decay, fused=True)
    )
    class_weights = torch.from_numpy(batches.counts).clamp(min=1).to(device) ** -recipe.balance
    blocks = [module for module in model.modules() if isinstance(module, ConvBlock)]
    # glibc keeps freed memory up to twice the largest block that it has seen freed. Without this
    # it returns each step's tensors to the system, and loses time faulting them back in.
    np.empty(_LARGEST_KEPT_BLOCK, np.uint8)
    losses = []
    for step in range(steps):
        done = (step + 0.5) / steps
        rate = min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP))
        optimizer.param_groups[0]["lr"] = recipe.learning_rate * rate
        for block in blocks:
            block.sharpness = 1 + (_FINAL_SHARPNESS - 1) * done
        drawn, targets = batches.draw()
        features = {n: tensor.to(device) for n, tensor in drawn.items()}
        targets = targets.to(device)
        scores = model(features)
        loss = label_loss(scores, targets, class_weights, recipe.label_smoothing)
        losses.append(loss.detach())
        if answer is not None:
            with torch.no_grad():
                wanted = answer(features).softmax(dim=1)
            loss = loss + recipe.distillation * _cross_entropy(
                scores[0], wanted, targets != NO_DATA
            )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        on_step(step + 1)
    model.cpu().eval()
    return float(torch.stack(losses[-50:]).mean())


@contextmanager
def repeatable(seed: int, device: torch.device) -> Iterator[None]:
    """Seed PyTorch and choose deterministic algorithms, and give the caller its own state back."""
    devices = [device] if device.type == "cuda" else []
    cudnn = torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False)
    with torch.random.fork_rng(devices), cudnn:
        torch.manual_seed(seed)
        yield
