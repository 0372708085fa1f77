"""Accuracy on separated ground against the speed of the whole command, beside the fastest peers.

All learn MUUFL `blocks`, are scored on its test labels, and are timed on the scene mirrored. It
leaves `accuracy-and-speed.png` in the work folder.
"""

import shutil

import joblib
import numpy as np
from matplotlib.figure import Figure
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.neural_network import MLPClassifier
from xgboost import XGBClassifier

import rsdeploy
from bench.baselines import new_forest
from bench.conftest import SIDE, peer
from bench.data import bands_of, labels_of, scene_files
from bench.quantised import write_quantised
from bench.runs import run_timed, trained
from bench.scenes import SCALES, muufl, write_mirrored
from rsdeploy_runtime.io import open_quietly

SLOW_SIDE = 1500  # For the peers that would take minutes.
LINEAR, OURS = "Linear classifier in NumPy", "rsdeploy IABC"


def our_commands(work, predict, tmp_path):
    """Each one's command, accuracy and side."""
    small, labels = scene_files("muufl", work), labels_of("muufl/blocks", "train")

    def entry(bundle, side, backend="auto"):
        options = {"labels": labels_of("muufl/blocks", "test"), "backend": backend}
        scores = rsdeploy.predict(
            bundle, **small, **options, output=tmp_path / "small.tif", overwrite=True
        )["scores"]
        paths = {
            s: write_mirrored(work / f"scaled-{s}-{side}.tif", [muufl(s)], (side, side))
            for s in small
        }
        for sensor, path in paths.items():
            with open_quietly(path, "r+") as dataset:
                dataset.scales = [1 / SCALES[sensor]] * dataset.count
        return predict(bundle, paths, "--backend", backend), 100 * scores["overall_accuracy"], side

    commands, folder = {}, work / "accuracy/muufl/blocks"
    for model in ("iabc", "mgen", "thsgr"):
        trained(folder / f"{model}0", **small, labels=labels, model=model, seed=0)
        commands[f"rsdeploy {model.upper()}"] = entry(folder / f"{model}0/bundle", SIDE)
    trained(folder / "float", **small, labels=labels, precision="32w32a")
    int8 = write_quantised(folder / "float/run", folder / "float/bundle", tmp_path / "int8")
    return commands | {"Float IABC as int8, in ONNX Runtime": entry(int8, SIDE, "onnxruntime")}


def their_commands(work, tmp_path):
    """Likewise."""
    cube = np.concatenate([muufl("hsi"), muufl("lidar")])
    train, test = (bands_of(labels_of("muufl/blocks", part))[0] for part in ("train", "test"))
    known, unseen = cube[:, train > 0].T, cube[:, test > 0].T
    ids, classes = np.unique(train[train > 0], return_inverse=True)
    mean, deviation = known.mean(axis=0), known.std(axis=0)
    envi, rows = work / "stacked.bip", np.pad(np.arange(100), (0, SIDE - 100), "symmetric")
    with envi.open("wb") as file:
        file.writelines(cube[:, row, rows].T.tobytes() for row in rows)

    def accuracy(said):
        return 100 * np.mean(ids[said] == test[test > 0])

    commands = {}
    linear = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    for name, model in {
        LINEAR: linear,
        "MLP in NumPy": MLPClassifier([64], random_state=0),
    }.items():
        model.fit((known - mean) / deviation, classes)
        matrices = [model.coef_.T] if model is linear else model.coefs_
        biases = [model.intercept_] if model is linear else model.intercepts_
        arrays = [array for layer in zip(matrices, biases, strict=True) for array in layer]
        arrays[:2] = arrays[0] / deviation[:, None], arrays[1] - mean / deviation @ arrays[0]
        np.savez(weights := tmp_path / f"{len(commands)}.npz", *map(np.float32, arrays))
        said = model.predict((unseen - mean) / deviation)
        commands[name] = peer("network", weights, envi, tmp_path / "map.raw"), accuracy(said), SIDE
    stacked = write_mirrored(work / f"stacked-{SLOW_SIDE}.tif", [cube], (SLOW_SIDE, SLOW_SIDE))
    boosted = XGBClassifier(random_state=0)
    for name, model in {"Random forest": new_forest(), "XGBoost": boosted}.items():
        joblib.dump(model.fit(known, classes), tmp_path / name)
        command = peer("trees", tmp_path / name, stacked, tmp_path / "trees.tif")
        commands[name] = command, accuracy(model.predict(unseen)), SLOW_SIDE
    return commands


def test_accuracy_against_speed(race, figure, predict, work, tmp_path):
    entries = our_commands(work, predict, tmp_path) | their_commands(work, tmp_path)
    close = OURS, LINEAR, "MLP in NumPy"
    files = [work / f"scaled-{sensor}-{SIDE}.tif" for sensor in SCALES]
    (*raced, reading), _ = race(*(entries[name][0] for name in close), peer("read_bytes", *files))
    seconds, points = dict(zip(close, raced, strict=True)), {}
    for name, (command, accuracy, side) in entries.items():
        spent = seconds.get(name) or min(run_timed(*command)["seconds"] for _ in range(2))
        points[name] = side**2 / spent / 1e6, accuracy
        figure(f"{name}, {accuracy:.1f}% right", points[name][0], "Mpixel/s")
    figure("A plain read() of the files", SIDE**2 / reading / 1e6, "Mpixel/s")
    # It does one matrix product, and neither starts GDAL nor compresses its map. On a shared host
    # its time varies more than ours: this ratio has been from 0.7 to 1.1.
    ratio = seconds[LINEAR] / seconds[OURS]
    figure("Against the linear classifier", ratio, "x", at_least=0.6, goal=1)
    figure("Against the forest", points[OURS][0] / points["Random forest"][0], "x", at_least=40)
    for model, least in (("MGEN", 0.6), ("THSGR", 0.55)):
        ratio = points[f"rsdeploy {model}"][0] / points[OURS][0]
        figure(f"{model} against IABC", ratio, "x", at_least=least)
    draw(points, work / "accuracy-and-speed.png")
    shutil.rmtree(tmp_path)


def draw(points, path):
    picture = Figure(figsize=(7.5, 4), dpi=110, layout="constrained")
    axes = picture.subplots()
    apart = {OURS: ((0, -17), "center"), "rsdeploy THSGR": ((-8, -3), "right")}
    for name, place in points.items():
        colour = "#1a7f37" if name.startswith("rsdeploy") else "#57606a"
        axes.plot(*place, "o", color=colour, markersize=10 if name == OURS else 6)
        shift, side = apart.get(name, ((0, 9), "center"))
        offset = {"xytext": shift, "textcoords": "offset points"}
        axes.annotate(name, place, **offset, ha=side, color=colour, fontsize=9)
    axes.set(xscale="log", xlabel="Million pixels a second: the whole command, 66 bands, two cores")
    axes.set(ylabel="Overall accuracy, %", title="MUUFL, on ground apart from the labels")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(0.17, 0.15)
    axes.grid(alpha=0.3, which="both")
    picture.savefig(path)
