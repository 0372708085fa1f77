"""The invariant attributes (equations 1 to 4), as stages."""

import math
from collections.abc import Mapping

from rsdeploy.models.iabc.presets import Architecture
from rsdeploy_export.layers import FourierHog, Pool, Smooth
from rsdeploy_export.staged import StagedModel
from rsdeploy_runtime.model import VALID, Stage, mask_name, segment_mean_stage, segment_stage


def add_attributes(
    model: StagedModel,
    components: Mapping[str, Stage],
    masks: Mapping[str, str],
    sizes: Architecture,
) -> dict[str, list[Stage]]:
    """Add the stages, and return each sensor's components, superpixel means and Fourier HOG."""
    if not sizes.attributes:
        return {sensor: [stage] for sensor, stage in components.items()}
    sigma = sizes.sigma / sizes.scale

    def add_filter(sensor: str, name: str, layer: Smooth | FourierHog) -> Stage:
        inputs = components[sensor], masks[mask_name(sensor)]
        return model.add_layer(f"{sensor}.{name}", layer, inputs, fixed=True)

    def add_segments(name: str, sensors: list[str], mask: str) -> Stage:
        # Each further sensor takes over one guide from the first. Guides are filtered apart from
        # the rest, because only they are needed over the wide margin of SLIC.
        counts = [max(1, sizes.guide_components - len(sensors) + 1)] + [1] * (len(sensors) - 1)
        guides = []
        for sensor, count in zip(sensors, counts, strict=True):
            smooth = Smooth(min(count, components[sensor].channels), sigma)
            guides.append(add_filter(sensor, "guide", smooth))
        slic = (sizes.step, sizes.iterations, sizes.compactness)
        return model.add_operator(segment_stage(name, guides, masks[mask], *slic))

    shared = add_segments("segments", list(components), VALID) if sizes.shared_segments else None
    attributes = {}
    for sensor, stage in components.items():
        segments = shared or add_segments(f"{sensor}.segments", [sensor], mask_name(sensor))
        filtered = add_filter(sensor, "filtered", Smooth(stage.channels, sigma))
        means = model.add_operator(segment_mean_stage(f"{sensor}.means", filtered, segments))
        rings = [[math.ceil(size / sizes.scale) for size in ring] for ring in sizes.hog_rings]
        pools = [Pool.ring(*r) for r in rings] or [Pool.gaussian(sizes.hog_sigma / sizes.scale)]
        hog = FourierHog(min(sizes.hog_components, stage.channels), sizes.hog_order, pools)
        attributes[sensor] = [stage, means, add_filter(sensor, "hog", hog)]
    return attributes
