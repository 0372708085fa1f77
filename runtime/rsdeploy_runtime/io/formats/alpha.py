"""Tells a true alpha band from a measurement that is tagged as one, as NAIP's near infrared is."""

from collections.abc import Callable, Iterator

import numpy as np

from rsdeploy_runtime.core import Array, Buffer, Shape, Window

_LATTICE, _SIDE, _ENOUGH_WINDOWS = 7, 32, 5
_STRIDE = 17  # It has no factor in common with the lattice, and so scatters the windows.


def true_alphas(
    read: Callable[[Window, Buffer], Array], shape: Shape, tagged: list[int]
) -> list[int]:
    """Return the tagged bands that have their greatest value in most pixels that are not 0.

    A feathered edge is a small part of a scene, and no measurement is saturated in most of one.
    """
    samples, buffer = [], Buffer()
    for window in _scattered_windows(shape):
        pixels = read(window, buffer)[tagged].reshape(len(tagged), -1)
        if (pixels > 0).any():
            samples.append(pixels)
        if len(samples) == _ENOUGH_WINDOWS:
            break
    if not samples:
        return tagged
    shown = (values[values > 0] for values in np.hstack(samples))
    return [
        band
        for band, values in zip(tagged, shown, strict=True)
        if 2 * np.count_nonzero(values == values.max(initial=0)) >= values.size
    ]


def _scattered_windows(shape: Shape) -> Iterator[Window]:
    count = _LATTICE**2
    for step in range(count):
        places = divmod((count // 2 + step * _STRIDE) % count, _LATTICE)
        top, left = (
            max(side - _SIDE, 0) * place // (_LATTICE - 1)
            for side, place in zip(shape, places, strict=True)
        )
        yield Window.at(top, left, (_SIDE, _SIDE)) & Window.at(0, 0, shape)
