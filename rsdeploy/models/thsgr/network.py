"""The THSGR model, as one dense pass in which neighbouring patches share their work."""

from rsdeploy.models.band_statistics import BandStatistics
from rsdeploy.models.base import Model
from rsdeploy.models.components import Labelled, fit_average
from rsdeploy.models.heads import Head, MeanForwardHead
from rsdeploy.models.thsgr.presets import PRESETS, Architecture
from rsdeploy_export.layers import Chain, ConvBlock, Layer, Product, SalientGraph, Sliding
from rsdeploy_runtime.core import SPECTRA, Array
from rsdeploy_runtime.model import Stage, mask_name


class Thsgr(Model[Architecture]):
    """The head is not binary, nor is a layer on measurements or on the graph encoder's output."""

    presets = PRESETS

    def fit_projection(
        self, sensor: str, statistics: BandStatistics, labelled: Labelled, disturbance: Array | None
    ) -> None:
        if not self._is_cube(sensor) and self.sizes.average_bands:
            fit_average(self.projections[sensor], statistics)
        else:
            super().fit_projection(sensor, statistics, labelled, disturbance)

    def _is_cube(self, sensor: str) -> bool:
        return self.sensors[sensor].kind == SPECTRA

    def _components(self, sensor: str) -> int:
        if self._is_cube(sensor):  # The 3-D layers need a depth; a few bands leave the rest at 0.
            return self.sizes.components["hsi"]
        return 1 if self.sizes.average_bands else super()._components(sensor)

    def _build(self, components: dict[str, Stage], classes: int) -> Stage:
        sizes, stages = self.sizes, self.stages
        stages.cell = (sizes.cell, sizes.cell)
        encoded, graphs = [], list[Stage]()
        for sensor, stage in components.items():
            if self._is_cube(sensor):
                stem, *rest = self._cube_encoder()
            else:  # Equations 8 and 9.
                stem, *rest = self._encoder(stage.channels, sizes.encoder_widths, 3)
            stage = stages.add_layer(f"{sensor}.stem", stem, [stage])
            if rest:
                stage = stages.add_layer(f"{sensor}.encoder", Chain(*rest), [stage])
            encoded.append(stage)
            if sizes.nodes:  # Only the first sensor's graph is convolved.
                graphs.append(self._add_graph(sensor, stage, 1 + len(rest), relations=not graphs))
        inputs = [*graphs, *encoded, *components.values()] if sizes.skip else graphs or encoded
        sees_floats = bool(graphs) or sizes.skip
        tokens = [self._add_block("embedding", inputs, sizes.width, first=sees_floats)]
        if sizes.modulator:
            tokens.append(self._add_modulator(tokens[0]))
        feed_forward = Chain(  # Equation 26.
            ConvBlock(len(tokens) * sizes.width, sizes.hidden, self.precision),
            ConvBlock(sizes.hidden, sizes.width, self.precision, output="linear"),
        )
        outputs = [stages.add_layer("feed_forward", feed_forward, tokens), *tokens, *graphs[:1]]
        channels = sum(stage.channels for stage in outputs)
        shape = channels, classes, sizes.dropout, self.precision.integers
        head = MeanForwardHead(sizes.width, *shape) if sizes.mean_forward else Head(*shape)
        stages.add_layer("head", head, outputs)
        return tokens[-1]

    def _cube_encoder(self) -> list[Layer]:
        """Make a cube's 3-D layers and the 2-D one after them (equations 1 to 6)."""
        layers: list[Layer] = []
        depth, width = self.sizes.components["hsi"], 1
        for outputs, taps, stride in self.sizes.spectral:
            block = ConvBlock(taps * width, outputs, self.precision, 3, first=not layers)
            depth = (depth - taps) // stride + 1
            layers.append(Sliding(block, taps * width, stride * width, depth))
            width = outputs
        return [*layers, ConvBlock(depth * width, self.sizes.spatial, self.precision, 3)]

    def _add_graph(self, sensor: str, encoded: Stage, reached: int, relations: bool) -> Stage:
        """Add a sensor's graph encoder (equations 10 to 17)."""
        sizes = self.sizes
        width = sizes.features + sizes.nodes
        nodes = self._add_block(f"{sensor}.nodes", [encoded], width, output="linear")
        graph = SalientGraph(sizes.features, sizes.nodes, sizes.reach - reached, relations)
        return self.stages.add_layer(
            f"{sensor}.graph", graph, [nodes, self._masks[mask_name(sensor)]]
        )

    def _add_modulator(self, tokens: Stage) -> Stage:
        """Add the convolutional modulator (equations 20 and 21)."""
        width, precision, stages = self.sizes.width, self.precision, self.stages
        context = Chain(
            ConvBlock(width, width, precision),
            ConvBlock(width, width, precision, 3, output="signed"),
        )
        factors = [
            stages.add_layer("modulator.context", context, [tokens]),
            self._add_block("modulator.gate", [tokens], width, output="signed"),
        ]
        product = Product(width, signs=precision.binary_activations)
        mix = ConvBlock(width, width, precision, output="signed")
        return stages.add_layer("modulator", Chain(product, mix), factors)
