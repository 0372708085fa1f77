"""Writes a bundle: a staged model's stages, then `model.onnx`, and last its provenance."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timezone
from importlib import metadata
from pathlib import Path
from typing import Any

from rsdeploy_export.costs import count_costs
from rsdeploy_export.graphs import export_graphs
from rsdeploy_export.layers import Layer, parts
from rsdeploy_export.stac import write_stac_item
from rsdeploy_export.staged import StagedModel
from rsdeploy_export.whole_graph import Composer
from rsdeploy_runtime.backends import stage_input_shapes
from rsdeploy_runtime.core import LandClass, Sensor, checksum
from rsdeploy_runtime.model import (
    MODEL_GRAPH,
    OPERATOR_GRAPH,
    PACKED_CONVOLUTIONS,
    Bundle,
    LayerCost,
    Manifest,
    PlanFile,
    Provenance,
    operator_macs,
    with_affine_kernels,
)

# With more inputs to a sum, and no 1-bit layer to make up for it, ONNX Runtime is the faster way.
_WIDEST_FLOAT_SUM = 600


def write_bundle(
    folder: Path,
    model: StagedModel,
    description: dict[str, str],
    sensors: dict[str, Sensor],
    classes: list[LandClass],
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
            is_fixed = stage.name in model.fixed
            costs += count_costs(graphs[stage.name], signs, is_fixed, stage.spacing)
        else:
            stages.append(stage)
            macs = operator_macs(stage, [shape[0] for shape in shapes[stage.name].values()])
            costs.append(LayerCost(stage.name, "fixed", macs, 32, 32, 0))
    if not any(call["kernel"] in PACKED_CONVOLUTIONS for stage in stages for call in stage.kernels):
        stages = [replace(s, kernels=[]) if any(map(_is_wide, s.kernels)) else s for s in stages]
    manifest = Manifest(description, sensors, classes, model.cell, stages, costs, checksums={})
    manifest, files = with_affine_kernels(manifest, files)
    checksums = {name: checksum(content) for name, content in files.items()}
    return Bundle(folder, manifest, files).saved(checksums=checksums)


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


def seal_bundle(bundle: Bundle, **known: Any) -> Bundle:
    """Finish a bundle. `known` has the fields of `Provenance` but the release and the date."""
    today = datetime.now(timezone.utc).date().isoformat()
    provenance = Provenance(metadata.version("rsdeploy"), today, **known)
    bundle = bundle.saved(provenance=provenance)
    write_stac_item(bundle)
    PlanFile(bundle).save()
    return bundle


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
