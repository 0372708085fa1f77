"""MGEN's sizes and recipes."""

import math
from dataclasses import dataclass, replace

from rsdeploy.models.base import ModelSizes, Recipe, require, require_bytes, require_positive
from rsdeploy.models.shared_presets import EDGE_SIZES, PAPER_SIZES, edge_recipe

_LARGEST_CELL = 480
_NARROWEST_GRID = 16  # What the kernels accept.


@dataclass(frozen=True)
class Architecture(ModelSizes):
    """The sizes of MGEN.

    Attributes:
        steps: The spacing of superpixel seeds at each scale, in pixels.
        sigma: The deviation of the filter on the components that superpixels follow.
        guide_components: How many of each sensor's components they follow.
        iterations: How many rounds SLIC runs.
        compactness: What one step of distance costs, in deviations of a component.
        pixel_encoder: The widths of the node encoder's layers before the mean over a superpixel.
        node_encoder: The widths of its layers after that mean.
        keys: The width of the features whose product is the attention.
        radius: How many nodes away the long range reaches.
        long_range: The width of the long-range branch; 0 leaves it out.
        short_range: The width of the short-range branch; 0 leaves it out.
        decoded: The channels that each graph gives back to its pixels.
        skip: The width of the pixel-level skip connection; 0 leaves it out.
        hidden: The width of the layer before the head.
    """

    steps: list[int]
    sigma: float
    guide_components: int
    iterations: int
    compactness: float
    pixel_encoder: list[int]
    node_encoder: list[int]
    keys: int
    radius: int
    long_range: int
    short_range: int
    decoded: int
    skip: int
    hidden: int

    @property
    def cell(self) -> int:
        lattice = math.lcm(16, *self.steps)
        return lattice * math.ceil(max(128, (_NARROWEST_GRID - 1) * max(self.steps)) / lattice)

    def check(self, recipe: Recipe) -> None:
        super().check(recipe)
        steps = self.steps
        are_distinct = len(set(steps)) == len(steps) > 0
        require(are_distinct and min(steps) > 1, "steps", "distinct, from 2 up")
        fit = all(step % self.scale == 0 and step > self.scale for step in steps)
        require(fit, "steps", "even and from 4 up, unless `fine` is []")
        require(self.cell <= _LARGEST_CELL, "steps", "small, with a common multiple up to 240")
        require(recipe.crop % math.lcm(*steps) == 0, "crop", f"a multiple of {math.lcm(*steps)}")
        require(self.radius >= 2, "radius", "at least 2")
        require(self.long_range + self.short_range > 0, "short_range", "above 0, or long_range")
        for name in ("flip_probability", "cutmix_probability"):
            require(not getattr(recipe, name), name, "0 for this model")
        require_positive(
            self, "sigma", "guide_components", "iterations", "keys", "decoded", "hidden"
        )
        require(all(self.pixel_encoder + self.node_encoder), "node_encoder", "widths above 0")
        require_bytes(self, "decoded", "skip")


_EDGE = Architecture(
    **EDGE_SIZES,
    components={"hsi": 12, "lidar": 4, "sar": 9},
    dropout=0.1,
    steps=[6, 8, 12],
    sigma=0.7,
    guide_components=3,
    iterations=1,
    compactness=1.0,
    pixel_encoder=[],
    node_encoder=[64],
    keys=8,
    radius=2,
    long_range=24,
    short_range=24,
    decoded=32,
    skip=32,
    hidden=64,
)
_EDGE_RECIPE = edge_recipe(crop=24, batch=6, updates=900, learning_rate=0.006, lattice_shifts=16)

_PAPER = replace(
    _EDGE,
    **PAPER_SIZES,
    components={"hsi": 30, "lidar": 4, "sar": 4},
    dropout=0.0,
    steps=[10, 12, 8],
    iterations=3,
    pixel_encoder=[32, 32],
    node_encoder=[],
    keys=16,
    radius=4,
    long_range=32,
    short_range=32,
    skip=0,
)
_PAPER_RECIPE = Recipe(crop=120, batch=1, updates=1, epochs=500, learning_rate=0.001)

PRESETS = {"edge": (_EDGE, _EDGE_RECIPE), "paper": (_PAPER, _PAPER_RECIPE)}
