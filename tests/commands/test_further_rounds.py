"""Training that builds on another model: `--from` and `--teacher`."""

import json

import numpy as np
import pytest
import torch
from torch import nn

import rsdeploy
from rsdeploy.models import Run
from rsdeploy.training.batches import Batches
from rsdeploy_export import export_module
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.core import InputError, OutputError
from tests.simulated import CLASS_IDS, read_band, simulate, write_raster

QUARRY, MISTAKE = np.s_[10:24, 12:26], np.s_[40:45, 50:55]


def simulate_with_quarry():
    scene = simulate((64, 72), ["hsi"])
    scene.sensors["hsi"][(slice(12), *QUARRY)] += 500
    return scene


@pytest.fixture(scope="module")
def first(made_once):
    """A first round, which has no label on the quarry."""

    def options(folder):
        scene = simulate_with_quarry()
        labels = scene.some_labels(0.03)
        labels[QUARRY] = labels[MISTAKE] = 0
        paths = scene.write(folder)
        (folder / "classes.csv").write_text("id,name,color\n1,a,#102030\n2,b\n5,c\n9,d\n")
        return {
            **paths,
            "labels": write_raster(folder / "labels.tif", labels),
            "classes": folder / "classes.csv",
            "epochs": 50,
        }

    return made_once("first-round", options)


def classes_of(run):
    return json.loads((run / "settings.json").read_text())["classes"]


@pytest.mark.parametrize("gives_earlier_labels", [True, False])
def test_corrections_and_a_new_class_stay_and_little_else_changes(
    first, gives_earlier_labels, tmp_path
):
    scene = simulate_with_quarry()
    before = Classifier.load(first / "bundle").predict(**scene.sensors, classify_all=True).labels
    added = np.zeros_like(scene.truth)
    added[MISTAKE] = other = next(n for n in CLASS_IDS if n not in scene.truth[MISTAKE])
    added[12:15, 14:17] = added[19:22, 20:23] = 12
    labels = [first / "labels.tif"] * gives_earlier_labels + [
        write_raster(tmp_path / "added.tif", added)
    ]
    result = rsdeploy.map(
        hsi=first / "hsi.tif", labels=labels, from_=first / "run", output=tmp_path / "second"
    )
    after, is_untouched = read_band(tmp_path / "second/map.tif"), np.ones(added.shape, bool)
    is_untouched[QUARRY] = is_untouched[MISTAKE] = False
    assert (after[MISTAKE] == other).mean() > 0.9
    assert (after[QUARRY] == 12).mean() > 0.8
    assert (after == before)[is_untouched].mean() > 0.95
    assert classes_of(tmp_path / "second/run")[:4] == classes_of(first / "run")

    changes = result["training"]["changes"]
    assert changes["corrections"] == np.count_nonzero((added > 0) & (before != added))
    assert changes["corrections_kept"] == np.count_nonzero(
        (added > 0) & (before != added) & (after == added)
    )
    for entry in changes["classes"]:
        assert entry["hectares_after"] == pytest.approx(
            (after == entry["id"]).sum() * 4e-4, abs=0.02
        )
    assert (changes["held_out"] is not None) == gives_earlier_labels
    assert "Since the earlier model" in (tmp_path / "second/report.html").read_text()


def test_a_small_batch_still_shows_the_corrections(first, tmp_path, monkeypatch):
    scene, config = simulate_with_quarry(), tmp_path / "small.toml"
    config.write_text("batch = 4")
    added = np.zeros_like(scene.truth)
    added[MISTAKE] = next(n for n in CLASS_IDS if n not in scene.truth[MISTAKE])
    labels, shown, draw = write_raster(tmp_path / "added.tif", added), [], Batches.draw

    def watched_draw(batches):
        features, targets = draw(batches)
        shown.append(bool(batches.targets.is_correction(targets).any()))
        return features, targets

    monkeypatch.setattr(Batches, "draw", watched_draw)
    options = {"labels": labels, "config": config, "epochs": 20, "output": tmp_path / "run"}
    rsdeploy.train(hsi=first / "hsi.tif", from_=first / "run", **options)
    assert len(shown) >= 10
    assert all(shown)


def test_corrections_alone_state_no_accuracy_and_leave_the_confidence(first, cli, tmp_path):
    scene = simulate_with_quarry()
    before = Classifier.load(first / "bundle").predict(**scene.sensors)
    added = np.zeros_like(scene.truth)
    for patch in (MISTAKE, np.s_[52:55, 10:13], np.s_[30:33, 60:63]):
        added[patch] = next(n for n in CLASS_IDS if n not in scene.truth[patch])
    labels = write_raster(tmp_path / "added.tif", added)
    done = cli("map", {"hsi": first / "hsi.tif", "labels": labels, "from": first}, "-o", "second")
    assert "The accuracy was not measured" in done.stdout
    metrics = json.loads((tmp_path / "second/run/metrics.json").read_text())
    assert (metrics["validation"], metrics["calibrated"]) == (None, True)
    after = Classifier.load(tmp_path / "second/bundle").predict(**scene.sensors)
    assert after.confidence.mean() == pytest.approx(before.confidence.mean(), abs=0.05)


def test_the_command_line_compares_both_rounds_on_the_test_labels(first, cli, tmp_path):
    scene = simulate_with_quarry()
    before = Classifier.load(first / "bundle").predict(**scene.sensors).labels
    options = {"hsi": first / "hsi.tif", "labels": first / "labels.tif", "from": first}
    done = cli(
        "train",
        options,
        "--test-labels",
        write_raster(tmp_path / "test.tif", scene.truth),
        "--epochs",
        2,
        "-o",
        "run",
    )
    assert done.returncode == 0, done.stderr
    assert (
        f"4,608 test pixels, accuracy went from {(before == scene.truth).mean():.1%}" in done.stdout
    )
    assert "Hectares before" in done.stdout


def test_a_scene_of_one_class_can_be_corrected(first, tmp_path):
    scene, labels = simulate((64, 72), ["hsi"]), np.zeros((12, 12), np.uint8)
    commonest = labels[3:6, 3:6] = np.bincount(scene.truth.ravel()).argmax()
    cube = scene.sensors["hsi"][:, scene.truth == commonest][:, :144].reshape(-1, 12, 12)
    metrics = rsdeploy.train(
        hsi=write_raster(tmp_path / "hsi.tif", cube),
        labels=write_raster(tmp_path / "labels.tif", labels),
        from_=first / "run",
        epochs=1,
        output=tmp_path / "run",
    )
    pixels = {entry["id"]: entry["pixels_after"] for entry in metrics["changes"]["classes"]}
    assert pixels[commonest] == 144
    # The next round must know that more than this one patch stands behind the model.
    before, now = (Run.load(run / "run").labels["groups"][0] for run in (first, tmp_path))
    assert now == before + 1


def test_ground_that_a_new_class_makes_known_counts_as_changed(first, tmp_path):
    cube, labels = simulate_with_quarry().sensors["hsi"], np.zeros((64, 72), np.uint8)
    cube[::2, 30:60, 10:40] += 4000
    labels[35:38, 15:18] = labels[50:53, 30:33] = 12
    assert not Classifier.load(first / "bundle").predict(hsi=cube).labels[30:60, 10:40].any()
    changes = rsdeploy.train(
        hsi=write_raster(tmp_path / "hsi.tif", cube),
        labels=write_raster(tmp_path / "labels.tif", labels),
        from_=first / "run",
        epochs=1,
        output=tmp_path / "run",
    )["changes"]
    assert sum(c["pixels_after"] - c["pixels_before"] for c in changes["classes"]) > 800
    assert changes["changed_share"] > 800 / labels.size


def test_a_correction_under_cloud_keeps_the_other_sets_of_sensors(cloudy, tmp_path):
    scene, labels = cloudy.scene((40, 40), 1), np.zeros((40, 40), np.uint8)
    scene.sensors["hsi"][:, :12, :12], labels[4:7, 4:7] = np.nan, scene.truth[5, 5]
    rsdeploy.train(
        **scene.write(tmp_path),
        labels=write_raster(tmp_path / "labels.tif", labels),
        from_=cloudy.run,
        epochs=1,
        output=tmp_path / "run",
    )
    assert ["hsi"] in [entry.sensors for entry in Run.load(tmp_path / "run").settings.sensor_sets]


def test_a_teacher_without_labels_finds_the_little_data_of_a_wide_scene(first, tmp_path):
    cube = np.full((24, 600, 600), -1, np.int16)
    cube[:, 100:124, 100:124] = simulate_with_quarry().sensors["hsi"][:, 30:54, 30:54]
    metrics = rsdeploy.train(
        hsi=write_raster(tmp_path / "hsi.tif", cube, nodata=-1, tiled=True),
        teacher=first / "bundle",
        epochs=1,
        output=tmp_path / "run",
        report=tmp_path / "report.html",
    )
    assert metrics["teacher_agreement"]["pixels"]
    page = (tmp_path / "report.html").read_text()
    assert not [word for word in ("cross-validation", "Groups", "held out") if word in page]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "mgen"}, "`model` cannot change"),
        ({"bands": "1-5"}, "`bands` cannot change"),
        ({"lidar": "any.tif"}, "trained without"),
        ({"teacher": "any"}, "both name a model"),
        ({"labels": None}, "No labels were given"),
    ],
)
def test_what_an_earlier_run_cannot_take_is_refused(first, options, cause, tmp_path):
    given = {"hsi": first / "hsi.tif", "labels": first / "labels.tif", "from_": first / "run"}
    with pytest.raises(InputError, match=cause):
        rsdeploy.train(**given | options, output=tmp_path / "run")


def test_the_earlier_run_is_never_replaced(first):
    with pytest.raises(OutputError):
        rsdeploy.train(
            hsi=first / "hsi.tif",
            labels=first / "labels.tif",
            from_=first / "run",
            output=first / "run",
            overwrite=True,
        )


def test_a_student_learns_a_users_network_without_labels(tmp_path):
    """The network's classes are not in the order of their numbers, and the engine cannot run it."""
    scene = simulate((80, 96), ["hsi"])
    cube = np.float32(scene.sensors["hsi"])
    means = np.array([cube[:, scene.truth == number].mean(axis=1) for number in CLASS_IDS[::-1]])
    centred, nearest = (means - means.mean(axis=0)) / 300**2, nn.Conv2d(len(cube), 4, 1)
    centred -= (
        np.outer(centred @ means.mean(axis=0), means.mean(axis=0))
        / np.square(means.mean(axis=0)).sum()
    )
    nearest.weight.data = torch.tensor(centred)[..., None, None]
    nearest.bias.data = torch.tensor(-(centred * means).sum(axis=1) / 2)
    network = nn.Sequential(nearest, nn.Softplus(0.1), nn.AvgPool2d(3, 1))
    names = dict(zip(CLASS_IDS[::-1], "dcba", strict=True))
    export_module(network, hsi=cube, classes=names, output=tmp_path / "teacher")
    with pytest.raises(rsdeploy.RsdeployError, match="--teacher"):
        rsdeploy.compile(tmp_path / "teacher")

    path = write_raster(tmp_path / "hsi.tif", cube)
    metrics = rsdeploy.train(
        hsi=path, teacher=tmp_path / "teacher", epochs=40, output=tmp_path / "run"
    )
    rsdeploy.export(tmp_path / "run", output=tmp_path / "student")
    student, teacher = (Classifier.load(tmp_path / name) for name in ("student", "teacher"))
    assert student.classes == names
    other = np.float32(simulate((80, 96), ["hsi"], seed=1).sensors["hsi"])
    agreement = np.mean(student.predict(hsi=other).labels == teacher.predict(hsi=other).labels)
    assert agreement > 0.9
    assert metrics["teacher_agreement"]["share"] == pytest.approx(agreement, abs=0.05)
    assert 0 < metrics["teacher_agreement"]["pixels"] < cube[0].size / 4
    assert not rsdeploy.predict(tmp_path / "student", hsi=path, output=tmp_path / "map.tif")[
        "backend_note"
    ]

    labels = write_raster(tmp_path / "labels.tif", np.where(scene.truth == 1, 3, scene.truth))
    with pytest.raises(InputError, match="number 3, that the teacher"):
        rsdeploy.train(
            hsi=path, labels=labels, teacher=tmp_path / "teacher", output=tmp_path / "other"
        )


def test_names_are_not_taken_for_new_classes_of_a_model_without_names(default_model, tmp_path):
    (tmp_path / "points.csv").write_text("x,y,class\n500011,3359991,water\n500051,3359951,forest\n")
    with pytest.raises(InputError, match="Name its numbers in --classes"):
        rsdeploy.train(
            **default_model.scene,
            labels=tmp_path / "points.csv",
            from_=default_model.run,
            output=tmp_path / "run",
        )
