"""Adds the whole graph to a bundle on disk, and runs it as a user would."""

from collections.abc import Sequence

import numpy as np

from rsdeploy_export.whole.composing import Composer
from rsdeploy_runtime.core import Array, Buffer, Scene
from rsdeploy_runtime.model import (
    LABELS,
    MODEL_GRAPH,
    OPERATOR_GRAPH,
    Bundle,
    checksum,
    open_session,
)


def add_whole_graph(bundle: Bundle) -> Bundle:
    """Write `model.onnx`, and for a bundle with a scene's operators the form that takes them."""
    composer, manifest = Composer(bundle), bundle.manifest
    models = {MODEL_GRAPH: composer.compose()}
    if manifest.operators:
        models[OPERATOR_GRAPH] = composer.compose(takes_operators=True)
    checksums = dict(manifest.checksums)
    for name, model in models.items():
        content = model.SerializeToString()
        (bundle.path / name).write_bytes(content)
        checksums[name] = checksum(content)
    return bundle.saved(checksums=checksums)


def classify_with_whole_graph(bundle: Bundle, scenes: Sequence[Scene]) -> list[Array]:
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
