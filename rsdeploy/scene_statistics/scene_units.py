"""Gives the scenes that train one model one unit, by judging their values against each other."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from rsdeploy.labels import Survey, failing_alone
from rsdeploy.scene_statistics.band_ranges import BandRanges
from rsdeploy_runtime.core import (
    UNSTATED,
    InputError,
    PixelSample,
    Sensor,
    UnreadableError,
    ValueProfile,
    Verdict,
    brightness_level,
    judge_values,
    sample_pixels,
    with_verdicts,
)

_MOST_POOLED_PIXELS = 4096


def survey_sensors(survey: Survey, bands: BandRanges | None) -> dict[str, Sensor]:
    """Return the first scene's sensors, with just these bands and the usual pixel size."""
    first = survey.scenes[0]
    sensors = {name: source.sensor for name, source in first.sources.items()}
    sensors |= bands.narrowed(first) if bands else {}
    return {name: replace(sensor, pixel_size=survey.pixel_size) for name, sensor in sensors.items()}


def make_units_alike(
    survey: Survey,
    bands: BandRanges | None,
    resample: bool,
    trained: Mapping[str, Sensor] | None = None,
) -> None:
    """Convert each scene that follows another convention, and leave out each that none explains.

    They are judged against an earlier model's `trained` sensors, or else against each other.
    """
    sensors = trained or survey_sensors(survey, bands)
    if len(survey.members) < 2 and not trained:
        return
    samples: dict[str, dict[str, PixelSample]] = {name: {} for name in sensors}
    model, failed = f"a model of {survey.scenes[0].name}", dict[str, str]()
    model = "the earlier model" if trained else model
    for name, scene, *_ in survey.members:
        with failing_alone(failed, name, kind=UnreadableError):
            for key, source in scene.matched(sensors, model, resample).sources.items():
                samples[key][name] = sample_pixels(source)
        scene.close()
    verdicts = {}
    for name, sensor in sensors.items():
        stated = survey.scenes[0].stated.get(name, UNSTATED)
        verdicts[name] = (
            {scene: judge_values(sample, sensor, stated) for scene, sample in samples[name].items()}
            if trained
            else _verdicts(samples[name], sensor)
        )
    for index, member in enumerate(survey.members):
        by_sensor = {key: verdicts[key].get(member.name, Verdict()) for key in sensors}
        with failing_alone(failed, member.name):
            survey.members[index] = member._replace(scene=with_verdicts(member.scene, by_sensor))
    if len(failed) == len(survey.members):
        raise InputError(next(iter(failed.values())))
    survey.leave_out(failed)


def _verdicts(samples: Mapping[str, PixelSample], sensor: Sensor) -> dict[str, Verdict]:
    """Judge the scenes against the one of middle brightness, and then against all that passed."""
    levels = {name: brightness_level([sample.pixels]) for name, sample in samples.items()}
    ranked = sorted((name for name in levels if levels[name] > 0), key=levels.__getitem__)
    middle = (len(ranked) - 1) // 2
    alike = ranked[middle : middle + 1]
    verdicts = {name: Verdict() for name in ranked if name not in alike}
    while verdicts and (pooled := _described(sensor, (samples[name] for name in alike))):
        verdicts = {name: judge_values(samples[name], pooled) for name in verdicts}
        if not (passed := [name for name, verdict in verdicts.items() if not any(verdict)]):
            break
        alike += passed
        verdicts = {name: verdict for name, verdict in verdicts.items() if any(verdict)}
    return verdicts


def _described(sensor: Sensor, samples: Iterable[PixelSample]) -> Sensor | None:
    pixels, neighbours = map(np.hstack, zip(*samples, strict=True))
    step = -(-pixels.shape[1] // _MOST_POOLED_PIXELS)
    if not (profile := ValueProfile.of(pixels[:, ::step], neighbours[:, ::step])):
        return None
    values = np.ma.masked_invalid(pixels[:, ::step].astype(np.float64))
    mean, deviation = (moment.filled(0).tolist() for moment in (values.mean(1), values.std(1)))
    return replace(sensor, mean=mean, deviation=deviation, profile=profile)
