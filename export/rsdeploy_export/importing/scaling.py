"""The scaling that a model expects of its input."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rsdeploy_export.layers import Layer
from rsdeploy_runtime.core import Array, InputError, spell_option


class InputScaling(NamedTuple):
    """A model takes (value - mean) / std. Each has one number, or one for every band.

    Attributes:
        origin: What states it, for messages.
    """

    mean: Array
    std: Array
    origin: str

    def __str__(self) -> str:
        mean, std = (
            f"{numbers[0]:g}" if np.ptp(numbers) == 0 else f"[{_listed(numbers)}]"
            for numbers in (self.mean, self.std)
        )
        centred = f"(value - {mean})" if self.mean.any() else "value"
        return f"{centred} / {std}, according to {self.origin}"


class ScaledBands(Layer):
    """Applies an `InputScaling`."""

    mean: Tensor
    std: Tensor

    def __init__(self, scaling: InputScaling, bands: int) -> None:
        super().__init__(bands)
        for name, numbers in (("mean", scaling.mean), ("std", scaling.std)):
            if len(numbers) not in (1, bands):
                raise InputError(
                    f"There are {len(numbers)} numbers for the {name} in {scaling.origin}, but the "
                    f"model gets {bands} bands. Give {spell_option(f'input_{name}')} one number, "
                    "or one for each band."
                )
            self.register_buffer(name, torch.tensor(numbers, dtype=torch.float32).view(-1, 1, 1))

    def forward(self, bands: Tensor) -> Tensor:
        return (bands - self.mean) / self.std


def stated_scaling(
    input_mean: ArrayLike | None, input_std: ArrayLike | None
) -> InputScaling | None:
    """Read the two arguments, which hold numbers or text with commas. None if neither is given."""
    given = {"input_mean": input_mean, "input_std": input_std}
    options = [spell_option(name) for name, value in given.items() if value is not None]
    if not options:
        return None
    mean = _numbers("input_mean", 0 if input_mean is None else input_mean)
    std = _numbers("input_std", 1 if input_std is None else input_std)
    if not (std > 0).all():
        raise InputError(f"{spell_option('input_std')} is {_listed(std)}. It must be above 0.")
    return InputScaling(mean, std, " and ".join(options))


def finite_numbers(value: Any) -> Array:
    """Return one or more numbers as an array. Raise ValueError or TypeError for anything else."""
    numbers = np.asarray(value, float).ravel()
    if not numbers.size or not np.isfinite(numbers).all():
        raise ValueError(value)
    return numbers


def _numbers(argument: str, value: ArrayLike) -> Array:
    try:
        return finite_numbers(value.split(",") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise InputError(
            f"{spell_option(argument)} is `{value!s}`. Give one number, or one for each band, like "
            "58.4,57.1,57.4."
        ) from None


def _listed(numbers: Array) -> str:
    return ", ".join(f"{number:g}" for number in numbers)
