"""What users' models take and give: scaling, the place of the bands, and kinds of output."""

import json
import re

import numpy as np
import onnx
import pytest
import torch
from torch import nn
from torch.nn import functional

import rsdeploy
from rsdeploy.cli import build_app
from rsdeploy_export import export_module
from rsdeploy_runtime import Classifier, RsdeployError, RsdeployWarning
from rsdeploy_runtime.model import open_session
from tests.export.test_importing import Net, patches_of, save, seeded
from tests.simulated import write_raster

PICTURE = np.random.default_rng(0).integers(20, 200, (3, 40, 48), np.uint8)
IMAGE = torch.tensor(PICTURE[None], dtype=torch.float32)
GREEN = PICTURE[1].astype(np.float32)


def logits(image):
    return (image - torch.tensor([109.7, 85.5, 110.2]).view(3, 1, 1)) / 20


def green(image):
    return logits(image)[:, 1:2]


def two_classes(logit):
    return torch.cat([torch.zeros_like(logit), logit], 1)


def write_model(folder, function, shape=(1, 3, 32, 32), layers=None, metadata=None, **options):
    """An ONNX file of a function of the input, or of `layers` and the input."""
    net = Net(function, **layers) if layers else Net(lambda _, x: function(x))
    options.setdefault("dynamic_axes", {"x": {2: "rows", 3: "columns"}} if shape[3:] else None)
    path = save(net.eval(), folder / "net.onnx", shape, input_names=["x"], **options)
    model = onnx.load(path)
    onnx.helper.set_model_props(model, {k: json.dumps(v) for k, v in (metadata or {}).items()})
    onnx.save(model, path)
    return path


def export(path, names="ab", picture=PICTURE, **options):
    """The summary of the export, and the bundle's result on its example scene."""
    if names:
        rows = "".join(f"{number},{name}\n" for number, name in enumerate(names, start=1))
        options["classes"] = path.with_name("classes.csv")
        options["classes"].write_text(f"id,name\n{rows}")
    scene, bundle = write_raster(path.with_name("scene.tif"), picture), path.with_name("bundle")
    summary = rsdeploy.export(path, hsi=scene, output=bundle, **options)
    return summary["imported"], Classifier.load(bundle).predict(hsi=picture)


def assert_follows(result, probabilities):
    """The map has the likeliest class, and the confidence is that class's probability."""
    confidence, best = probabilities[0].max(0)
    assert len(best.unique()) == probabilities.shape[1]
    assert (result.labels == best.numpy() + 1).mean() >= 0.999
    least = 1 / probabilities.shape[1]
    np.testing.assert_allclose(result.confidence, confidence.clamp(min=least), atol=0.005)


def with_background(shares):
    return torch.cat([1 - shares.amax(1, True), shares], 1)


BINARY = two_classes(green(IMAGE)).softmax(1)
SOFTMAX, SIGMOIDS = logits(IMAGE).softmax(1), logits(IMAGE).sigmoid()

# What a model computes, and each class's probability.
OUTPUTS = {
    "one sigmoid": (lambda x: green(x).sigmoid(), BINARY),
    "one logit": (green, BINARY),
    "one sigmoid without its axis": (lambda x: green(x).sigmoid()[:, 0], BINARY),
    "the logarithm of one sigmoid": (lambda x: green(x).sigmoid().log(), BINARY),
    "a mask": (lambda x: green(x) > 0, BINARY.round()),
    "logits between 0 and 1": (
        lambda x: logits(x) / 20 + 0.5,
        (logits(IMAGE) / 20).softmax(1),
    ),
    "log-probabilities": (lambda x: logits(x).log_softmax(1), SOFTMAX),
    "per cent": (lambda x: 100 * logits(x).softmax(1), SOFTMAX),
    "a softmax, classes last": (lambda x: logits(x).softmax(1).movedim(1, 3), SOFTMAX),
    "a softmax without its background": (lambda x: logits(x).softmax(1)[:, 1:], SOFTMAX),
    "a sigmoid for each class": (lambda x: logits(x).sigmoid(), SIGMOIDS),
    "sigmoids and a background": (lambda x: logits(x).sigmoid(), with_background(SIGMOIDS)),
    "an ArgMax": (lambda x: logits(x).argmax(1), SOFTMAX),
    "an ArgMax as floats": (lambda x: logits(x).softmax(1).argmax(1, True).float(), SOFTMAX),
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_files_outputs_give_its_classes_and_its_confidence(name, tmp_path):
    function, probabilities = OUTPUTS[name]
    _, result = export(write_model(tmp_path, function), "abcd"[: probabilities.shape[1]])
    assert_follows(result, probabilities)
    alone = open_session((tmp_path / "bundle/model.onnx").read_bytes())
    (shares,) = alone.run(["probabilities"], {"hsi": IMAGE.numpy()})
    np.testing.assert_allclose(shares[0].max(0), result.confidence, atol=1e-4)


@pytest.mark.parametrize("name", ["one sigmoid", "one logit", "a sigmoid for each class"])
@pytest.mark.parametrize("patch", [None, 3])
def test_so_do_a_modules(name, patch, tmp_path):
    function, probabilities = OUTPUTS[name]
    middle = (slice(None), 0 if name.startswith("one") else slice(None), 1, 1)
    module = Net(lambda _, x: function(x)[middle] if patch else function(x))
    classes = "abc"[: probabilities.shape[1]]
    export_module(module, hsi=PICTURE, classes=classes, patch=patch, output=tmp_path / "b")
    assert_follows(Classifier.load(tmp_path / "b").predict(hsi=PICTURE), probabilities)


def test_so_does_the_one_sigmoid_of_a_pixel_classifier(tmp_path):
    path = write_model(tmp_path, lambda x: ((x[:, 1] - 85.5) / 20).sigmoid(), (1, 3))
    facts, result = export(path)
    assert (facts["outputs"], facts["has_background"]) == ("probabilities", True)
    assert_follows(result, BINARY)


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
@pytest.mark.parametrize("is_binary", [False, True])
def test_probabilities_that_are_resized_stay_probabilities(mode, is_binary, tmp_path):
    def function(image):
        coarse = functional.avg_pool2d(image, 2)
        shares = green(coarse).sigmoid() if is_binary else logits(coarse).softmax(1)
        return functional.interpolate(shares, scale_factor=2.0, mode=mode)

    _, result = export(write_model(tmp_path, function), "ab" if is_binary else "abc")
    shares = function(IMAGE)
    shares = (with_background(shares) if is_binary else shares)[0].clamp(min=0)
    expected = (shares / shares.sum(0)).amax(0)
    np.testing.assert_allclose(result.confidence[4:-4, 4:-4], expected[4:-4, 4:-4], atol=1e-3)


@pytest.mark.parametrize(
    ("function", "names", "words"),
    [
        (green, "abc", "one score, which tells two classes apart, not 3"),
        (logits, "abcd", "gives 3 scores, but 4 classes"),
        (lambda x: logits(x).argmax(1) + 1, "abc", "gives class numbers"),
        (lambda x: (logits(x) - 6).sigmoid(), "abc", "finds none of its classes .* one more class"),
    ],
)
def test_outputs_that_do_not_fit_the_classes_are_refused(function, names, words, tmp_path):
    with pytest.raises(RsdeployError, match=words):
        export(write_model(tmp_path, function), names)
    assert not (tmp_path / "bundle").exists()


def scaled_model(folder, mean=0.0, std=1.0, metadata=None):
    """It gives the probabilities `BINARY`, if it gets (value / 255 - mean) / std."""
    mean, std = (torch.tensor(each).view(-1, 1, 1) for each in (mean, std))
    return write_model(folder, lambda x: green((x * std + mean) * 255).sigmoid(), metadata=metadata)


MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
STANDARDISED = {"standardization_mean": MEAN, "standardization_std": STD}
SEGMENTOR = {"model_type": "Segmentor"}


@pytest.mark.parametrize(
    ("scaling", "metadata"),
    [
        ((MEAN, STD), SEGMENTOR | STANDARDISED),
        ((MEAN, STD), STANDARDISED),
        ((), SEGMENTOR),
        ((), {"class_names": {0: "a", 1: "b"}, "resolution": 50}),
        ((0.0, 1 / 255), {"model_type": "unet", "class_names": ["a", "b"]}),
    ],
    ids=["standardised", "no type", "only by 255", "names and resolution", "another tool's"],
)
def test_the_scaling_in_deepness_metadata_is_applied(scaling, metadata, tmp_path):
    assert_follows(export(scaled_model(tmp_path, *scaling, metadata=metadata))[1], BINARY)


def test_a_stated_scaling_replaces_that_of_the_metadata(tmp_path):
    path = scaled_model(tmp_path, MEAN, STD, SEGMENTOR)
    mean, std = 255 * np.array(MEAN), ",".join(str(255 * each) for each in STD)
    assert_follows(export(path, input_mean=mean, input_std=std)[1], BINARY)


def test_a_module_may_state_its_scaling(tmp_path):
    module, bundle = Net(lambda _, x: green(x * 50 + 100)), tmp_path / "bundle"
    export_module(module, hsi=PICTURE, classes="ab", input_mean=100, input_std=50, output=bundle)
    assert_follows(Classifier.load(bundle).predict(hsi=PICTURE), BINARY)


def test_deepness_names_the_classes_and_sets_the_threshold(tmp_path):
    metadata = SEGMENTOR | {"class_names": [{0: "roof"}], "seg_thresh": 0.8}
    _, result = export(scaled_model(tmp_path, metadata=metadata), names=None)
    assert (result.labels == 1 + (BINARY[0, 1].numpy() > 0.8)).all()
    manifest = json.loads((tmp_path / "bundle/manifest.json").read_text())
    assert [each["name"] for each in manifest["classes"]] == ["background", "roof"]


def test_a_table_in_another_order_is_matched_by_the_names_in_the_metadata(tmp_path):
    path = scaled_model(tmp_path, metadata=SEGMENTOR | {"class_names": {0: "_rest", 1: "roof"}})
    _, result = export(path, ["Roof", "other"])
    assert (result.labels == np.where(GREEN > 85, 1, 2)).all()


@pytest.mark.parametrize(
    ("metadata", "options", "words"),
    [
        ({"model_type": "Regressor"}, {}, "is a regressor model"),
        ({"standardization_mean": MEAN}, {}, "only one of"),
        (STANDARDISED | {"standardization_std": [0, 1, 1]}, {}, "as `standardization_std`"),
        (STANDARDISED | {"standardization_mean": [0.4, 0.5]}, {}, "2 numbers for the mean"),
        (STANDARDISED, {"picture": PICTURE.astype(np.uint16) * 40}, "values from 0 to 255"),
        (SEGMENTOR, {"picture": PICTURE / np.float32(255)}, "values from 0 to 255"),
        (SEGMENTOR | {"class_names": dict(enumerate("abc"))}, {"names": "xay"}, "in that order"),
        ({}, {"input_std": 0}, "must be above 0"),
        ({}, {"input_mean": "half"}, "Give one number"),
    ],
)
def test_metadata_or_a_scaling_that_cannot_be_right_is_refused(metadata, options, words, tmp_path):
    with pytest.raises(RsdeployError, match=words):
        export(scaled_model(tmp_path, metadata=metadata), **options)


def test_a_scene_with_far_other_pixels_than_the_metadata_states_is_refused(tmp_path):
    def function(image):
        return green(255 * functional.avg_pool2d(image, 3, 1, 1))

    with pytest.raises(RsdeployError, match=r"pixel size of 0\.05 m"):
        export(write_model(tmp_path, function, metadata=SEGMENTOR | {"resolution": 5}))


def test_one_class_everywhere_is_refused_with_a_fix_that_works(tmp_path, capsys):
    path = scaled_model(tmp_path)
    with pytest.raises(RsdeployError, match=r"one class everywhere .* another scaling") as refusal:
        export(path)
    assert not (tmp_path / "bundle").exists()
    divisor = re.search(r"`input_std` (\S+) for", str(refusal.value))[1]
    files = {"hsi": "scene.tif", "classes": "classes.csv", "output": "bundle"}
    options = [f"--{option}={tmp_path / name}" for option, name in files.items()]
    build_app()(["export", str(path), *options, "--input-std", divisor], standalone_mode=False)
    assert "It takes value / 255, according to --input-std" in capsys.readouterr().out
    assert_follows(Classifier.load(tmp_path / "bundle").predict(hsi=PICTURE), BINARY)


def test_a_stray_pixel_does_not_hide_a_wrong_scaling(tmp_path):
    picture = PICTURE.copy()
    picture[:, 5, 5] = 0
    with pytest.raises(RsdeployError, match=r"one class everywhere .* another scaling"):
        export(scaled_model(tmp_path), picture=picture)


def test_a_rare_class_in_a_corner_is_a_second_class(tmp_path):
    picture = np.tile(PICTURE // 3, (1, 12, 12))
    picture[1, -2, 3] = 90
    _, result = export(write_model(tmp_path, green), picture=picture)
    assert np.argwhere(result.labels == 2).tolist() == [[478, 3]]


def test_a_module_that_gives_one_class_is_exported_with_a_warning(tmp_path):
    module = Net(lambda _, x: green(255 * x))
    with pytest.warns(RsdeployWarning, match="one class everywhere"):
        export_module(module, hsi=PICTURE, classes="ab", output=tmp_path / "bundle")


@pytest.mark.parametrize("is_last", [False, True])
@pytest.mark.parametrize("first_layer", ["convolution", "linear"])
def test_bands_are_found_in_an_input_whose_sizes_are_all_free(is_last, first_layer, tmp_path):
    layers = {"a": nn.Conv2d(3, 3, 1) if first_layer == "convolution" else nn.Linear(3, 3)}
    with torch.no_grad():
        layers["a"].weight.view(3, 3).copy_(torch.eye(3))
        layers["a"].bias.zero_()

    def function(layers, image):
        image = image.movedim(3, 1) if is_last else image
        is_linear = first_layer == "linear"
        return logits(layers.a(image.movedim(1, 3)).movedim(3, 1) if is_linear else layers.a(image))

    shape, free = (1, 8, 8, 3) if is_last else (1, 3, 8, 8), {"x": dict(enumerate("nabc"))}
    path = write_model(tmp_path, function, shape, layers, dynamic_axes=free)
    assert_follows(export(path, "abc")[1], SOFTMAX)


@pytest.mark.parametrize("axis", ["first", "last"])
@pytest.mark.parametrize("has_convolution", [False, True])
def test_a_patch_with_as_many_bands_as_rows_is_not_guessed_at(axis, has_convolution, tmp_path):
    def function(layers, patches):
        patches = (patches - 110) / 50
        if has_convolution:
            return layers.a(patches.movedim(3, 1) if axis == "last" else patches).flatten(1)
        return layers.a(patches.flatten(1))

    layers = {"a": seeded(lambda: nn.Conv2d(3, 3, 3) if has_convolution else nn.Linear(27, 3))}
    path = write_model(tmp_path, function, (1, 3, 3, 3), layers, dynamic_axes=None)
    if not has_convolution:
        with pytest.raises(RsdeployError, match="Set `band_axis` to `first`"):
            export(path, "abc")
    _, result = export(path, "abc", band_axis=None if has_convolution else axis)
    patches = patches_of(IMAGE[0].numpy(), 3)
    scores = function(nn.ModuleDict(layers), patches.movedim(1, 3) if axis == "last" else patches)
    assert_follows(result, scores.softmax(1).T.reshape(IMAGE.shape))
