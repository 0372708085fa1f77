"""The stated accuracy, its interval and the calibration, where the truth is known."""

import json

import numpy as np
import pytest
from rasterio.transform import Affine
from scipy import special

import rsdeploy
from rsdeploy.labels import describe_classes
from rsdeploy.training.calibration import fit_temperature
from rsdeploy.training.stated_accuracy import HeldOut, state_accuracy
from rsdeploy.training.teacher.blend import Blend
from rsdeploy_runtime import Classifier
from tests.simulated import TRANSFORM, read_band, simulate, write_raster


def stated(classes, is_right, groups, shares=(0.5, 0.5)):
    held = HeldOut(classes, np.where(is_right, classes, 1 - classes), is_right * 1.0, groups)
    counts = np.array([len(set(groups[classes == index])) for index in (0, 1)])
    return state_accuracy(held, describe_classes([1, 2], {}), counts, np.array(shares), 0.0)


def test_classes_count_by_their_mapped_area_and_not_by_their_labels():
    classes = np.arange(200) % 2
    result = stated(classes, classes == 0, np.arange(200), shares=(0.9, 0.1))
    assert result["overall_accuracy"] == pytest.approx(0.9, abs=0.005)


def test_the_interval_holds_the_truth_when_whole_plots_are_right_or_wrong():
    random, groups = np.random.default_rng(0), np.repeat(np.arange(30), 25)
    draws = ((random.random(30) < 0.8)[groups] for _ in range(200))
    low, high = np.transpose([stated(groups % 2, each, groups)["interval"] for each in draws])
    assert np.mean((low <= 0.8) & (high >= 0.8)) >= 0.9
    assert np.mean(high - low) < 0.35


def test_few_groups_widen_the_interval_however_many_pixels_they_have():
    pixels = np.arange(4000)
    widths = [np.ptp(stated(pixels % 2, pixels < 3600, pixels % n)["interval"]) for n in (4, 400)]
    assert widths[0] > 0.5 > 0.1 > widths[1]


def test_the_temperature_undoes_overconfidence():
    logits = 2 * np.random.default_rng(0).normal(size=(500, 4))
    chances = special.softmax(logits, axis=1).max(axis=1)
    assert fit_temperature(3 * logits, chances, np.full(500, 1 / 500)) == pytest.approx(3, 0.01)


def test_the_blend_favours_the_member_that_is_right():
    random = np.random.default_rng(0)
    classes, votes = random.integers(3, size=300), random.dirichlet([1, 1, 1], (2, 3, 300))
    votes[:, 1] = 0.7 * votes[:, 1] + 0.3 * np.eye(3)[classes]
    weights = np.full(300, 1 / 300, "f")
    many, few = (Blend.fit(votes.astype("f"), classes, weights, n).members[1] for n in (300, 4))
    assert many > 0.8 > few > 1 / 3


def test_classes_that_only_their_place_tells_apart_are_stated_at_chance(tmp_path):
    """Each plot has a look of its own, so a pixel's neighbour in training would give it away."""
    random, whole = np.random.default_rng(0), np.ones((8, 8))
    cube = np.kron(random.normal(size=(8, 10, 10)), whole) + random.normal(0, 0.1, (8, 80, 80))
    labels = np.kron(random.integers(1, 3, (10, 10)), np.pad(whole[:4, :4], 2)).astype(np.uint8)
    metrics = rsdeploy.train(
        hsi=write_raster(tmp_path / "hsi.tif", cube.astype(np.float32)),
        labels=write_raster(tmp_path / "labels.tif", labels),
        output=tmp_path / "run",
        epochs=5,
    )
    low, high = metrics["validation"]["interval"]
    assert low < 0.5 < high < 0.75


def test_the_student_learns_a_scene_without_labels(tmp_path):
    """Three labels of each class lie in one scene, and the stated accuracy holds on the other."""
    (tmp_path / "hsi").mkdir()
    scenes = {name: simulate((64, 64), ["hsi"], seed) for seed, name in enumerate("ab")}
    labels, random = np.zeros((64, 64), np.uint8), np.random.default_rng(0)
    for number in np.unique(scenes["a"].truth):
        labels.flat[random.choice(np.flatnonzero(scenes["a"].truth == number), 3)] = number
    for index, (name, scene) in enumerate(scenes.items()):
        place = {"transform": TRANSFORM * Affine.translation(100 * index, 0)}
        write_raster(tmp_path / f"hsi/{name}.tif", scene.sensors["hsi"], **place)
    run, bundle = tmp_path / "run", tmp_path / "bundle"
    path = write_raster(tmp_path / "labels.tif", labels)
    metrics = rsdeploy.train(hsi=tmp_path / "hsi", labels=path, output=run, epochs=100)
    record = json.loads((run / "settings.json").read_text())["training"]
    assert record["teacher"]["taught_pixels"] == 2 * 64 * 64
    rsdeploy.export(run, output=bundle)
    said = Classifier.load(bundle).predict(**scenes["b"].sensors).labels
    low, high = metrics["validation"]["interval"]
    assert max(low, 0.85) < (said == scenes["b"].truth).mean() < high


def test_a_student_that_learnt_nothing_does_not_state_its_teacher_s_accuracy(tmp_path):
    scene, config = simulate(sensors=["hsi"]), tmp_path / "frozen.toml"
    config.write_text("learning_rate = 1e-9")
    labels = write_raster(tmp_path / "labels.tif", scene.some_labels())
    options = {"labels": labels, "config": config, "epochs": 1, "output": tmp_path / "result"}
    validation = rsdeploy.map(**scene.write(tmp_path), **options)["training"]["validation"]
    accuracy = np.mean(read_band(tmp_path / "result" / "map.tif") == scene.truth)
    assert validation["teacher_accuracy"] > 0.9
    assert accuracy < 0.6
    assert validation["overall_accuracy"] == pytest.approx(accuracy, abs=0.1)
