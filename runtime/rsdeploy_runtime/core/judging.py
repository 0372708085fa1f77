"""Judges a scene's values against a model's training, once and before any work."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rsdeploy_runtime.core.errors import InputError, warn
from rsdeploy_runtime.core.scene import Scene
from rsdeploy_runtime.core.sensors import Sensor
from rsdeploy_runtime.core.values.checks import LEAST_PIXELS, judge_values
from rsdeploy_runtime.core.values.judge import Verdict
from rsdeploy_runtime.core.values.probing import sample_pixels
from rsdeploy_runtime.core.values.stated import UNSTATED


def in_trained_units(
    scene: Scene,
    trained: Mapping[str, Sensor],
    model: str,
    resample: bool = False,
    uncut: Scene | None = None,
) -> Scene:
    """Return the scene with just the model's bands, in the units of its training, or refuse it.

    Where so little is left of a scene that probes miss it, they sample the `uncut` one.
    """
    matched = scene.matched(trained, model, resample)
    converted = with_conversions(scene, matched, trained, model, resample, uncut)
    return matched if converted is scene else converted.matched(trained, model, resample)


def with_conversions(
    scene: Scene,
    matched: Scene,
    trained: Mapping[str, Sensor],
    model: str,
    resample: bool = False,
    uncut: Scene | None = None,
) -> Scene:
    """Return the scene with the conversions that its `matched` bands need, or refuse it."""
    verdicts = {}
    for name, source in matched.sources.items():
        sample = sample_pixels(source)
        if uncut and uncut is not scene and sample.pixels.shape[1] < LEAST_PIXELS:
            sample = sample_pixels(uncut.matched(trained, model, resample).sources[name])
        verdicts[name] = judge_values(sample, trained[name], scene.stated.get(name, UNSTATED))
    return with_verdicts(scene, verdicts)


def with_verdicts(scene: Scene, verdicts: Mapping[str, Verdict]) -> Scene:
    """Refuse a scene with a fault, or else return it with its conversions and warn of them."""
    for name, (_, fault) in verdicts.items():
        if fault:
            raise InputError(f"{scene.sources[name].name} {fault}")
    conversions = {name: conversion for name, (conversion, _) in verdicts.items() if conversion}
    for name, conversion in conversions.items():
        warn(
            f"{scene.sources[name].name} holds {conversion.has}, and was converted to "
            f"{conversion.needs}, as in training."
        )
    return replace(scene, conversions=conversions) if conversions else scene


def empty_band(scene: Scene, trained: Mapping[str, Sensor]) -> str | None:
    """Return why no pixel got a class, if one of the model's bands alone has no data."""
    for name, source in scene.sources.items():
        pixels = sample_pixels(source).pixels
        if pixels.size and (empty := np.flatnonzero(np.isnan(pixels).all(axis=1))).size:
            return (
                f"No pixel got a class: {source.name} has no data in "
                f"{trained[name].describe_band(empty[0])} of the model. Train without that band, "
                "with --bands."
            )
    return None


def empty_map_error(scene: Scene, trained: Mapping[str, Sensor]) -> InputError:
    """Return the error for a scene, with just the model's bands, of which no pixel had data."""
    return InputError(
        empty_band(scene, trained)
        or f"No pixel of {scene.name} has data in enough bands and sensors, so there is no map. "
        "Check the nodata values, and any --area or --exclude."
    )
