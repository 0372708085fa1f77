"""THSGR's sizes and recipes."""

from dataclasses import dataclass, replace

from rsdeploy.models.base import ModelSizes, Recipe, require, require_bytes, require_positive
from rsdeploy.models.shared_presets import EDGE_SIZES, PAPER_SIZES, edge_recipe


@dataclass(frozen=True)
class Architecture(ModelSizes):
    """The sizes of THSGR.

    Attributes:
        average_bands: Whether a second sensor's bands are averaged into one (equation 7).
        spectral: The cube's 3-D layers, all 3 x 3 across: [outputs, depth, stride along depth].
        spatial: The width of the 3 x 3 layer after them.
        encoder_widths: The widths of a second sensor's 3 x 3 layers.
        features: The width of a node of the graph encoder.
        nodes: How many each pixel's graph has; 0 leaves the graph encoder out.
        reach: How far the graph encoder's window and the layers before it reach together.
        skip: Whether the components and the encoders' outputs also go around the graph encoder.
        width: The width of the embedding and the modulator.
        modulator: Whether it has the convolutional modulator.
        hidden: The width inside the feed-forward layers.
        mean_forward: Whether their output is averaged with its mean.
        cell: The side of the cells that a bundle runs on. Wide layers need small ones.
    """

    average_bands: bool
    spectral: list[list[int]]
    spatial: int
    encoder_widths: list[int]
    features: int
    nodes: int
    reach: int
    skip: bool
    width: int
    modulator: bool
    hidden: int
    mean_forward: bool
    cell: int

    def check(self, recipe: Recipe) -> None:
        super().check(recipe)
        depth = self.components["hsi"]
        require(bool(self.spectral), "spectral", "at least one layer")
        for layer in self.spectral:
            fits = len(layer) == 3 and min(layer) > 0 and layer[0] % 8 == 0 and layer[1] <= depth
            require(fits, "spectral", "[a multiple of 8, a depth that is left, a stride] each")
            depth = (depth - layer[1]) // layer[2] + 1
        widths = self.encoder_widths
        require(bool(widths) and all(widths), "encoder_widths", "at least one width above 0")
        least = max(len(self.spectral) + 1, len(widths))
        require(self.reach >= least, "reach", f"at least {least}")
        require(self.cell % 16 == 0, "cell", "a multiple of 16")
        require_positive(self, "spatial", "features", "width", "hidden", "cell")
        require_bytes(self, "width")


_EDGE = Architecture(
    **EDGE_SIZES,
    components={"hsi": 13, "lidar": 4, "sar": 9},
    dropout=0.0,
    average_bands=False,
    spectral=[[16, 7, 2], [16, 3, 1], [32, 2, 1]],
    spatial=48,
    encoder_widths=[16, 16],
    features=8,
    nodes=4,
    reach=5,
    skip=True,
    width=48,
    modulator=True,
    hidden=64,
    mean_forward=True,
    cell=128,
)
_EDGE_RECIPE = edge_recipe(crop=8, batch=12, updates=1000, learning_rate=0.01, flip_probability=0.5)

_PAPER = replace(
    _EDGE,
    **PAPER_SIZES,
    components={"hsi": 32, "lidar": 4, "sar": 4},
    dropout=0.1,
    average_bands=True,
    spectral=[[8, 7, 1], [16, 5, 1], [32, 3, 1]],
    spatial=64,
    encoder_widths=[32, 64],
    features=64,
    nodes=8,
    reach=6,
    skip=False,
    width=64,
    hidden=1024,
    cell=32,
)
# The paper draws 256 patches apart. A few large crops would show each update only a few classes.
_PAPER_RECIPE = Recipe(crop=4, batch=16, updates=1, epochs=120, learning_rate=0.01, l2=0.001)

PRESETS = {"edge": (_EDGE, _EDGE_RECIPE), "paper": (_PAPER, _PAPER_RECIPE)}
