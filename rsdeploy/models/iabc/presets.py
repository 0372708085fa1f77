"""IABC's sizes and recipes."""

from dataclasses import dataclass, replace

from rsdeploy.models.base import ModelSizes, Recipe, require, require_positive
from rsdeploy.models.shared_presets import EDGE_SIZES, PAPER_SIZES, edge_recipe


@dataclass(frozen=True)
class Architecture(ModelSizes):
    """The sizes of IABC.

    Attributes:
        attributes: Whether it has the invariant attributes, or only the components.
        sigma: The deviation of the isotropic filter, in pixels.
        guide_components: How many filtered components the superpixels follow.
        shared_segments: Whether all sensors share one segmentation.
        step: The spacing of superpixel seeds, in pixels.
        iterations: How many rounds SLIC runs.
        compactness: What one step of distance costs, in deviations of a component.
        hog_components: How many components of each sensor get a Fourier HOG.
        hog_order: Its highest order.
        hog_sigma: The deviation of its one Gaussian pool, if it has no rings.
        hog_rings: The radius and width of each ring.
        fused_channels: The channels after fusion; 0 leaves fusion out.
        anchors: The frozen nodes of the graph branch.
        anchor_links: How many of them a pixel links to.
        cnn: The CNN's layers: [outputs, size, dilation], or [] for a 3 x 3 maximum.
            None at all leaves the branch out.
        gcn: The widths of the graph branch's layers. None at all leaves that branch out.
        own_spectrum: Whether that branch also takes the pixel's components, past the graph.
        stem_head: Whether the head also takes the CNN's first layer.
    """

    attributes: bool
    sigma: float
    guide_components: int
    shared_segments: bool
    step: int
    iterations: int
    compactness: float
    hog_components: int
    hog_order: int
    hog_sigma: float
    hog_rings: list[list[int]]
    fused_channels: int
    anchors: int
    anchor_links: int
    cnn: list[list[int]]
    gcn: list[int]
    own_spectrum: bool = False
    stem_head: bool = False

    def check(self, recipe: Recipe) -> None:
        super().check(recipe)
        require_positive(
            self, "sigma", "guide_components", "iterations", "hog_components", "hog_order"
        )
        require(self.step in (2, 4, 8, 16, 32), "step", "2, 4, 8, 16 or 32")
        require(self.step > self.scale, "step", "at least 4, unless `fine` is []")
        require(self.hog_sigma > 0 or bool(self.hog_rings), "hog_sigma", "above 0 without rings")
        rings_fit = all(len(ring) == 2 and ring[1] for ring in self.hog_rings)
        require(rings_fit, "hog_rings", "[radius, a width above 0] each")
        require(0 < self.anchor_links <= 7, "anchor_links", "from 1 to 7")
        has_spare_anchors = self.anchors > max(self.anchor_links, 3)
        require(has_spare_anchors, "anchors", "above anchor_links, and above 3")
        require(len(self.gcn) != 1 and all(self.gcn), "gcn", "no widths, or two or more above 0")
        require(bool(self.cnn or self.gcn), "cnn", "some layers where gcn has none")
        fits = all(len(s) == 3 and all(s) and (s[1] - 1) * s[2] % 2 == 0 for s in self.cnn if s)
        starts_well = not self.cnn or (len(self.cnn) > 1 and bool(self.cnn[0]))
        require(fits and starts_well, "cnn", "two or more layers of an odd span, not [] first")


_EDGE = Architecture(
    **EDGE_SIZES,
    components={"hsi": 12, "lidar": 4, "sar": 9},
    attributes=True,
    sigma=1.0,
    guide_components=3,
    shared_segments=True,
    step=8,
    iterations=2,
    compactness=1.0,
    hog_components=1,
    hog_order=2,
    hog_sigma=1.5,
    hog_rings=[],
    fused_channels=8,
    anchors=16,
    anchor_links=3,
    cnn=[[32, 1, 1], [32, 3, 1], [], [32, 3, 1]],
    gcn=[32, 32],
    own_spectrum=True,
    dropout=0.0,
)
_EDGE_RECIPE = edge_recipe(
    crop=8,
    batch=32,
    updates=450,
    learning_rate=0.02,
    preferred_epochs=80,
    lattice_shifts=32,
    flip_probability=0.5,
)

_PAPER = replace(
    _EDGE,
    **PAPER_SIZES,
    components={"hsi": 30, "lidar": 4, "sar": 4},
    sigma=2.0,
    shared_segments=False,
    iterations=5,
    hog_components=3,
    hog_order=4,
    hog_sigma=0.0,
    hog_rings=[[0, 6], [6, 6], [12, 6]],
    fused_channels=48,
    anchors=128,
    anchor_links=7,
    cnn=[[32, 3, 1], [64, 1, 1], [], [128, 2, 2], [128, 1, 1]],
    gcn=[128, 128],
    own_spectrum=False,
)
_PAPER_RECIPE = Recipe(crop=1, batch=32, updates=1, epochs=200, learning_rate=0.001, l2=0.001)

PRESETS = {"edge": (_EDGE, _EDGE_RECIPE), "paper": (_PAPER, _PAPER_RECIPE)}
