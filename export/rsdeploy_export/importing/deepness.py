"""Reads the metadata of a model that was made for Deepness, a plugin for QGIS.

The plugin divides every value by 255. It then subtracts `standardization_mean` and divides by
`standardization_std`, if the model has them.
"""

import ast
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import onnx

from rsdeploy_export.importing.scaling import InputScaling, finite_numbers
from rsdeploy_runtime.core import Array, InputError, spell_option

_MEAN, _STD = "standardization_mean", "standardization_std"
_TELLING_KEYS = {_MEAN, _STD, "seg_thresh", "seg_small_segment", "tiles_size", "tiles_overlap"}
_OTHER_TYPES = ("regressor", "detector", "superresolution", "recognition")
_WHITE = 255
_FAR, _NARROW = 3, 0.05  # In the deviations of the model's training data.

_Value = TypeVar("_Value")


class DeepnessMetadata:
    """What a model's file says of it. For other models than Deepness's, every answer is None."""

    def __init__(self, model: onnx.ModelProto, path: Path) -> None:
        entries = {entry.key: entry.value for entry in model.metadata_props}
        kind = entries.get("model_type", "").strip("\"' ").lower()
        if kind in _OTHER_TYPES:
            raise InputError(
                f"{path} is a {kind} model by its metadata, and gives no class for each pixel. "
                "Give a segmentation model."
            )
        # Other tools write `model_type` or `class_names` too, and scale in other ways.
        is_for_deepness = (
            kind == "segmentor"
            or bool(_TELLING_KEYS & entries.keys())
            or {"class_names", "resolution"} <= entries.keys()
        )
        self._entries, self._path = entries if is_for_deepness else {}, path

    def scaling(self, pixels: Array) -> InputScaling | None:
        """Return the plugin's scaling. A scene whose typical `pixels` it cannot fit is refused."""
        if not self._entries:
            return None
        fix = (
            f"state what the model takes with {spell_option('input_mean')} and "
            f"{spell_option('input_std')}"
        )
        mean, std = self._read(_MEAN, finite_numbers), self._read(_STD, _positive)
        if (mean is None) != (std is None):
            raise InputError(
                f"{self._path} has only one of `{_MEAN}` and `{_STD}` in its metadata, so its "
                f"scaling is not known. Add the other, or {fix}."
            )
        origin = f"the Deepness metadata of {self._path}"
        if mean is None or std is None:
            scaling, is_standard = InputScaling(np.zeros(1), np.full(1, _WHITE), origin), False
        else:
            scaling = InputScaling(_WHITE * mean, _WHITE * std, origin)
            # Its author may have folded other units than 8 bits into the two.
            distance = abs(pixels.mean() - scaling.mean.mean()) / scaling.std.mean()
            is_standard = distance < _FAR and pixels.std() / scaling.std.mean() > _NARROW
        brightest = np.percentile(pixels, 99)
        if not (2 < brightest <= _WHITE or is_standard):
            raise InputError(
                f"{self._path} is a Deepness model, whose scaling is for values from 0 to 255, but "
                f"the scene's reach about {brightest:.4g}. Give an 8-bit scene, or {fix}."
            )
        return scaling

    def class_names(self) -> list[str] | None:
        """Return the names of the model's outputs, in order."""
        return self._read("class_names", _names)

    def threshold(self) -> float | None:
        """Return the least probability at which the plugin gives a pixel a class."""
        return self._read("seg_thresh", _probability) or None

    def pixel_size(self) -> float | None:
        """Return the side of the pixels that the model was trained on, in metres."""
        return self._read("resolution", lambda centimetres: _positive(centimetres).item() / 100)

    def _read(self, key: str, convert: Callable[[Any], _Value]) -> _Value | None:
        if key not in self._entries:
            return None
        try:
            return convert(_parsed(self._entries[key]))
        except (ValueError, TypeError, SyntaxError, LookupError, AttributeError) as error:
            raise InputError(
                f"{self._path} has `{' '.join(self._entries[key].split())[:60]}` as `{key}` in its "
                "metadata, which Deepness does not define. Correct that entry, or remove it."
            ) from error


def _parsed(text: str) -> Any:
    """Read JSON, or else a Python literal such as `{0: 'road'}`, as the plugin does."""
    try:
        return json.loads(text)
    except ValueError:
        return ast.literal_eval(text)


def _positive(value: Any) -> Array:
    if not ((numbers := finite_numbers(value)) > 0).all():
        raise ValueError(value)
    return numbers


def _probability(value: Any) -> float:
    if not 0 <= float(value) < 1:
        raise ValueError(value)
    return float(value)


def _names(value: Any) -> list[str]:
    """List names that come in order, or by number, maybe in a dictionary for each output."""
    names = value[0] if isinstance(value, list) and isinstance(value[0], dict) else value
    if not isinstance(names, list):
        names = [names[number] for number in sorted(names.keys(), key=int)]
    return [" ".join(str(name).split()) for name in names]
