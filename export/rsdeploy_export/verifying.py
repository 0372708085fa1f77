"""The check that a bundle gives the map of the model that it came from."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsdeploy_export.staged import StagedModel, TorchRunner
from rsdeploy_runtime.backends import CPU_BACKENDS
from rsdeploy_runtime.core import Array, Buffer, BundleError, Scene, Tile, class_numbers
from rsdeploy_runtime.model import LABELS, MODEL_GRAPH, Bundle, open_session
from rsdeploy_runtime.pipeline import BundlePipeline, classifying_worker

_MOST_DISAGREEMENT = 0.001
# One sign that rounds the other way can tip several close calls around it, also in a small sample.
_TIPPED_PIXELS, _MOST_TIPPED_SHARE = 12, 0.01


def verify_bundle(
    bundle: Bundle, model: StagedModel, samples: Sequence[Mapping[str, Any]], origin: str
) -> dict[str, float]:
    """Return the share of the samples' pixels on which each back end and `model.onnx` is right."""
    reference = TorchRunner(model)
    numbers = class_numbers(bundle.manifest.classes)
    scenes = [Scene.from_arrays(s).matched(bundle.manifest.sensors, origin) for s in samples]
    expected = np.concatenate(
        [numbers[reference.classify(scene, scene.grid.window)].ravel() for scene in scenes]
    )
    tipped = min(_TIPPED_PIXELS, _MOST_TIPPED_SHARE * expected.size)
    allowed = math.ceil(max(_MOST_DISAGREEMENT * expected.size, tipped))
    maps_by_way = {}
    for backend in CPU_BACKENDS:
        pipeline = BundlePipeline(Bundle.open(bundle.path), backend, classifying_worker)
        maps_by_way[backend] = [_classify(pipeline, scene) for scene in scenes]
    maps_by_way[MODEL_GRAPH] = _classify_with_whole_graph(bundle, scenes)
    agreement = {}
    for way, maps in maps_by_way.items():
        wrong = int((np.concatenate([labels.ravel() for labels in maps]) != expected).sum())
        if wrong > allowed:
            raise BundleError(
                f"With {way}, the bundle from {origin} differs from the model on "
                f"{wrong} of {expected.size} sample pixels, so it was not written. "
                "Please report this, with the versions of torch, onnx and onnxruntime."
            )
        agreement[way] = 1 - wrong / expected.size
    return agreement


def _classify(pipeline: BundlePipeline[Tile], scene: Scene) -> Array:
    """Classify the values as they are: a small sample need not be typical, and is not judged."""
    labels = np.empty(scene.grid.shape, np.int32)

    def keep(tile: Tile) -> None:
        labels[tile.window.slices] = tile.labels

    pipeline.run(scene, pipeline.plan(scene, None, threads=1), keep)
    return labels


def _classify_with_whole_graph(bundle: Bundle, scenes: Sequence[Scene]) -> list[Array]:
    """Return the labels of small scenes, which are matched to the bundle's bands."""
    session, maps = open_session(bundle.read(MODEL_GRAPH)), []
    for scene in scenes:
        feeds, window = {}, scene.grid.window
        for name, sensor in bundle.manifest.sensors.items():
            values = scene.sources[name].read(window, Buffer()).values()
            feeds[name] = np.zeros((1, sensor.bands, *window.shape), np.float32)
            feeds[name][0, sensor.used_bands] = values.reshape(-1, *window.shape)
        maps.append(session.run([LABELS], feeds)[0][0])
    return maps
