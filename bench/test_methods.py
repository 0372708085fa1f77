"""The speed of propagation and adaptation."""

import sys

import numpy as np

import rsdeploy
from bench.conftest import SIDE
from bench.scenes import muufl, write_mirrored
from bench.shadows import shaded


def test_propagation(race, figure, scene, work, tmp_path):
    shapes, commands = ((10_000, 1000), (1000, 1000)), []
    for shape in shapes:
        labels = write_mirrored(work / f"labels-{shape[0]}.tif", [muufl("random10_train")], shape)
        sensors = [word for sensor, path in scene(shape).items() for word in (f"--{sensor}", path)]
        outputs = "-o", tmp_path / "map.tif", "--overwrite"
        commands.append(
            (sys.executable, "-m", "rsdeploy", "propagate", *sensors, "--labels", labels, *outputs)
        )
    seconds, peaks = race(*commands, rounds=1)
    for shape, spent, peak in zip(shapes, seconds, peaks, strict=True):
        figure(
            f"`propagate`, {shape[0]:,} rows",
            np.prod(shape) / spent / 1e6,
            "Mpixel/s",
            at_least=0.1,  # No ratio, and a busy host halves it.
        )
        figure(f"`propagate`, {shape[0]:,} rows, memory", peak / 1e6, "MB", at_most=512)
    figure("`propagate`, ten times the pixels: time", seconds[0] / seconds[1], "x", at_most=11)


def test_adapting_while_predicting(race, figure, predict, bundle, scene, work, tmp_path):
    cube, is_shaded, _ = shaded(0)
    paths = scene() | {
        "hsi": write_mirrored(
            work / "shaded.tif", [(cube * 10_000).round().astype("i2")], (SIDE, SIDE)
        )
    }
    mask = write_mirrored(work / "mask.tif", [is_shaded[None].astype("u1")], (SIDE, SIDE))
    fitted = rsdeploy.adapt(**paths, mask=mask, save=tmp_path / "a.npz")
    figure("`adapt`: sampling and fitting", fitted["fit_seconds"], "s", at_most=10)
    plain = predict(bundle(), paths)
    (adapted, unadapted), _ = race(
        (*plain, "--adaptation", tmp_path / "a.npz", "--mask", mask), plain, rounds=7
    )
    # Adapting a pixel takes longer than classifying it: each band follows a curve of its own.
    name = "`predict --adaptation`, 35% simulated shadow"
    figure(name, adapted / unadapted, "x", at_most=2.3, goal=1.25)
