"""From a staged model to a bundle, and the check that the two agree."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rsdeploy_export.costs import count_costs
from rsdeploy_export.graphs import export_graphs
from rsdeploy_export.layers import Layer, parts
from rsdeploy_export.staged import StagedModel, TorchRunner
from rsdeploy_export.whole import classify_with_whole_graph
from rsdeploy_runtime.backends import CPU_BACKENDS, stage_input_shapes
from rsdeploy_runtime.core import Array, BundleError, LandClass, Scene, Sensor, Tile, class_numbers
from rsdeploy_runtime.model import (
    MODEL_GRAPH,
    PACKED_CONVOLUTIONS,
    Bundle,
    LayerCost,
    Manifest,
    checksum,
    operator_macs,
    with_affine_kernels,
)
from rsdeploy_runtime.pipeline import BundlePipeline, classifying_worker

_MOST_DISAGREEMENT = 0.001
# One sign that rounds the other way can tip several close calls around it, also in a small sample.
_TIPPED_PIXELS, _MOST_TIPPED_SHARE = 12, 0.01
# With more inputs to a sum, and no 1-bit layer to make up for it, ONNX Runtime is the faster way.
_WIDEST_FLOAT_SUM = 600


def write_bundle(
    folder: Path,
    model: StagedModel,
    description: Mapping[str, str],
    sensors: Mapping[str, Sensor],
    classes: Sequence[LandClass],
    temperature: float = 1.0,
    calibrated: bool = False,
) -> Bundle:
    """Export every stage into an existing, empty folder."""
    shapes = stage_input_shapes(model.stages, sensors, model.cell)
    graphs = export_graphs(model.layers, shapes)
    signs = {stage.name for stage in model.stages if stage.signs}
    stages, files = [], {}
    costs: list[LayerCost] = []
    for stage in model.stages:
        if stage.name in graphs:
            files[stage.graph] = graphs[stage.name].SerializeToString()
            kernels = _kernel_calls(model.layers[stage.name], files[stage.graph])
            stages.append(replace(stage, kernels=kernels))
            costs += count_costs(graphs[stage.name], signs, stage.name in model.fixed, stage.stride)
        else:
            stages.append(stage)
            macs = operator_macs(stage, [shape[0] for shape in shapes[stage.name].values()])
            costs.append(LayerCost(stage.name, "fixed", macs, 32, 32, 0))
    if not any(call["kernel"] in PACKED_CONVOLUTIONS for stage in stages for call in stage.kernels):
        stages = [replace(s, kernels=[]) if any(map(_is_wide, s.kernels)) else s for s in stages]
    manifest = Manifest(
        dict(description),
        dict(sensors),
        list(classes),
        model.cell,
        stages,
        costs,
        {},
        temperature,
        calibrated=calibrated,
    )
    manifest, files = with_affine_kernels(manifest, files)
    checksums = {name: checksum(content) for name, content in files.items()}
    return Bundle(folder, manifest, files).saved(checksums=checksums)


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
    found = {}
    for backend in CPU_BACKENDS:
        pipeline = BundlePipeline(Bundle.open(bundle.path), backend, classifying_worker)
        found[backend] = [_classify(pipeline, scene) for scene in scenes]
    found[MODEL_GRAPH] = classify_with_whole_graph(bundle, scenes)
    agreement = {}
    for way, maps in found.items():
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


def _is_wide(call: Mapping[str, Any]) -> bool:
    is_spatial = call["kernel"] == "float_conv" and call["reach"] > 0
    return is_spatial and math.prod(call["arrays"]["weights"]["shape"][1:]) > _WIDEST_FLOAT_SUM


def _kernel_calls(layer: Layer, graph: bytes) -> list[dict[str, Any]]:
    """List a stage's kernels, or none unless every layer has one. Arrays point into `graph`."""
    calls = []
    for part in parts(layer):
        kernel = part.kernel()
        if kernel is None:
            return []
        arrays = {}
        for name, tensor in kernel.arrays.items():
            array = tensor.detach().contiguous().numpy()
            offset = graph.index(array.tobytes())
            arrays[name] = {"offset": offset, "dtype": array.dtype.str, "shape": list(array.shape)}
        output = {"channels": part.channels, "reach": part.reach, "signs": part.signs}
        calls.append({"kernel": kernel.name, **output, **kernel.settings, "arrays": arrays})
    return calls
