"""One cycle of gradient descent."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from rsdeploy.models import Model, Recipe
from rsdeploy.training.batches import Batches
from rsdeploy.training.schedule import Schedule
from rsdeploy.training.target_table import NO_DATA
from rsdeploy_export.layers import ConvBlock
from rsdeploy_export.network import Network
from rsdeploy_runtime.core import Array

_FINAL_SHARPNESS = 4.0
_SURE = 0.9
_LABEL_WEIGHT, _CORRECTION_WEIGHT = 2.0, 0.3
# In a round of corrections: the lead that a class's score must have, and the weight of lacking it.
_CORRECTION_MARGIN, _ANSWER_MARGIN = 1.0, 0.2
_CORRECTION_PUSH, _ANSWER_PUSH = 30.0, 20.0
_LARGEST_KEPT_BLOCK = 33_000_000


class _Adam:
    """PyTorch's fused Adam or AdamW. Its optimizer classes take most of a second to import."""

    def __init__(self, parameters: Sequence[Tensor], recipe: Recipe) -> None:
        self._parameters, self._recipe = [*parameters], recipe
        self._means, self._squares = ([*map(torch.zeros_like, parameters)] for _ in range(2))
        self._steps = [parameter.new_zeros(()) for parameter in parameters]

    def step(self, loss: Tensor, learning_rate: float) -> None:
        for parameter in self._parameters:
            parameter.grad = None
        loss.backward()
        gradients = [p.grad for p in self._parameters if p.grad is not None]
        with torch.no_grad():
            adam(
                self._parameters,
                gradients,
                self._means,
                self._squares,
                [],
                self._steps,
                fused=True,
                decoupled_weight_decay=not self._recipe.l2,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=learning_rate,
                weight_decay=self._recipe.l2 or self._recipe.weight_decay,
                eps=1e-8,
                maximize=False,
            )


def _cross_entropy(scores: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    losses = -(wanted * scores.log_softmax(dim=1)).sum(dim=1)
    return (losses * weights).sum() / weights.sum().clamp(min=1e-9)


def summed_loss(
    scores: Sequence[Tensor], wanted: Tensor, weights: Tensor, smoothing: float
) -> Tensor:
    """Sum each output's cross-entropy with the wanted probabilities, over weighted pixels."""
    wanted = wanted * (1 - smoothing) + smoothing / wanted.shape[1]
    return torch.stack([_cross_entropy(output, wanted, weights) for output in scores]).sum()


def _margin_loss(
    scores: Tensor, classes: Tensor, is_correction: Tensor, is_answer: Tensor
) -> Tensor:
    """Return by how much pixels' classes fail to lead. Those that lead pull on no weight.

    So corrections are learnt with the least change to the rest of the map.
    """
    own = scores.gather(1, classes[:, None])[:, 0]
    rival = scores.scatter(1, classes[:, None], -torch.inf).amax(dim=1)
    lack = (rival - own + torch.where(is_correction, _CORRECTION_MARGIN, _ANSWER_MARGIN)).relu()
    return (lack * (_CORRECTION_PUSH * is_correction + _ANSWER_PUSH * is_answer)).mean()


def _row_weights(batches: Batches) -> Array:
    """Return the weight in the loss of each row of the table of targets."""
    balanced = batches.counts.clip(min=1) ** -float(batches.recipe.class_balance)
    mean = np.average(balanced, weights=batches.counts + 1e-9)
    weights = np.full(len(batches.targets.table), batches.recipe.distillation, np.float32)
    weights[: len(balanced)] = _LABEL_WEIGHT * balanced / mean
    weights[len(balanced) : 2 * len(balanced)] = _CORRECTION_WEIGHT
    return weights


def fit(
    model: Model[Any],
    float_copy: Model[Any] | None,
    batches: Batches,
    schedule: Schedule,
    device: torch.device,
    on_step: Callable[[int], None],
) -> float:
    """Train by the schedule, leave the model on the CPU, and return its loss near the end."""
    recipe = batches.recipe
    model.to(device, memory_format=torch.channels_last).train()  # type: ignore[call-overload]
    answer = None if float_copy is None else Network(float_copy.to(device).eval().staged())
    optimizer = _Adam([*model.parameters()], recipe)
    table = torch.from_numpy(batches.targets.table).to(device)
    weights = torch.from_numpy(_row_weights(batches)).to(device)
    blocks = [module for module in model.modules() if isinstance(module, ConvBlock)]
    for block in blocks if batches.plain else ():
        block.norm.eval()  # Batches are full of corrections, which would skew its statistics.
    # glibc keeps freed memory up to twice the largest block that it has seen freed. Without this
    # it returns each step's tensors to the system, and loses time faulting them back in.
    np.empty(_LARGEST_KEPT_BLOCK, np.uint8)
    sureness, best_classes = table.max(dim=1)
    is_answer = torch.arange(len(table), device=device) >= 2 * batches.targets.classes
    is_sure = is_answer & (sureness > _SURE)
    losses, step = [], 0
    while step < schedule.steps:
        for block in blocks:
            block.sharpness = 1 + (_FINAL_SHARPNESS - 1) * (step + 0.5) / schedule.steps
        drawn, targets = batches.draw()
        features = {n: tensor.to(device) for n, tensor in drawn.items()}
        targets = targets.to(device)
        scores = model(features)
        rows = targets.clamp(min=0)
        wanted = table[rows].float().movedim(-1, 1)
        loss = summed_loss(scores, wanted, weights[rows] * (targets >= 0), recipe.label_smoothing)
        losses.append(loss.detach())
        if plain := batches.plain:
            kinds = batches.targets.is_correction(rows[:plain]), is_answer[rows[:plain]]
            loss = loss + _margin_loss(scores[0][:plain], best_classes[rows[:plain]], *kinds)
        if answer is not None:
            with torch.no_grad():
                wanted = answer(features)[0].softmax(dim=1)
            departure = _cross_entropy(scores[0], wanted, targets != NO_DATA)
            loss = loss + recipe.distillation * departure
        optimizer.step(loss, recipe.learning_rate * schedule.rate(step))
        kinds = is_sure[rows], batches.targets.is_correction(rows)
        schedule.observe(step, scores[0].max(dim=1).indices != best_classes[rows], kinds)
        on_step(step := step + 1)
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
