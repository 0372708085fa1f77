"""The MGEN model: graph encoder, attention graph convolution, decoder and fusion."""

from torch import nn

from rsdeploy.models.base import Model
from rsdeploy.models.heads import Head
from rsdeploy.models.mgen.presets import PRESETS, Architecture
from rsdeploy_export.layers import (
    Chain,
    ConvBlock,
    GraphAttention,
    Product,
    ProductOfSensors,
    Smooth,
)
from rsdeploy_runtime.model import (
    Stage,
    adjacency_stage,
    mask_name,
    node_mean_stage,
    node_spread_stage,
    segment_stage,
)


class Mgen(Model[Architecture]):
    """One graph for each sensor and scale. Layers that see measurements or means are not binary."""

    presets = PRESETS

    def _build(self, components: dict[str, Stage], classes: int) -> Stage:
        sizes, stages = self.sizes, self.stages
        stages.cell = (sizes.cell, sizes.cell)
        decoded = [
            self._add_sensor(sensor, stage, is_gate=index > 0)
            for index, (sensor, stage) in enumerate(components.items())
        ]
        fused = decoded[0]
        if len(decoded) > 1:  # Equation 16.
            product = ProductOfSensors if self.precision.binary_activations else Product
            fused = [
                stages.add_layer(f"fused{step}", product(sizes.decoded, 0, parts[0].signs), parts)
                for step, parts in zip(sizes.steps, zip(*decoded, strict=True), strict=True)
            ]
        if sizes.skip:
            fused.append(self._add_block("skip", [*components.values()], sizes.skip, first=True))
        hidden = self._add_block("hidden", fused, sizes.hidden)
        head = Head(sizes.hidden, classes, sizes.dropout, self.precision.integers)
        stages.add_layer("head", head, [hidden])
        return hidden

    def _add_sensor(self, sensor: str, components: Stage, is_gate: bool) -> list[Stage]:
        """Add a sensor's graphs, and return its features at each scale, back on its pixels."""
        sizes, stages, mask = self.sizes, self.stages, self._masks[mask_name(sensor)]
        smooth = Smooth(min(sizes.guide_components, components.channels), sizes.sigma / sizes.scale)
        guide = stages.add_layer(f"{sensor}.guide", smooth, [components, mask], fixed=True)
        pixels = components
        if sizes.pixel_encoder:  # Equation 2.
            encoder = Chain(*self._encoder(components.channels, sizes.pixel_encoder))
            pixels = stages.add_layer(f"{sensor}.encoder", encoder, [components])
        decoded = []
        for step in sizes.steps:
            slic = (step, sizes.iterations, sizes.compactness)
            segments = segment_stage(f"{sensor}.segments{step}", [guide], mask, *slic)
            stages.add_operator(segments)
            decoded.append(self._add_graph(f"{sensor}.{{}}{step}", pixels, segments, is_gate))
        return decoded

    def _add_graph(self, pattern: str, pixels: Stage, segments: Stage, is_gate: bool) -> Stage:
        sizes, stages, name = self.sizes, self.stages, pattern.format
        nodes = stages.add_operator(node_mean_stage(name("nodes"), pixels, segments))  # Equation 3.
        links = stages.add_operator(adjacency_stage(name("adjacency"), segments))  # Equation 4.
        encoder = self._encoder(nodes.channels, sizes.node_encoder)
        widths = sizes.keys, sizes.long_range, sizes.short_range
        inputs = encoder[-1].channels if encoder else nodes.channels
        linear = ConvBlock(inputs, sum(widths), self.precision, first=not encoder, output="linear")
        # Products of keys then start with a deviation of 1, where the sigmoid still has a slope.
        nn.init.constant_(linear.norm.weight[: sizes.keys], sizes.keys**-0.25)
        encoded = stages.add_layer(name("encoded"), Chain(*encoder, linear), [nodes])
        # Equations 11 to 14.
        attention = GraphAttention(*widths, sizes.radius, self.precision.binary_activations)
        mix = ConvBlock(attention.channels, sizes.decoded, self.precision, output="signed")
        if is_gate:  # The product of the sensors then starts near the first one's features.
            nn.init.constant_(mix.norm.bias, 1.0)
            nn.init.constant_(mix.norm.weight, 0.5)
        mixed = stages.add_layer(name("graph"), Chain(attention, mix), [encoded, links])
        return stages.add_operator(node_spread_stage(name("decoded"), mixed, segments))  # Eq. 15.
