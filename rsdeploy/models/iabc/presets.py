"""IABC's sizes and recipes. A run stores its architecture, so presets are free to change."""

from dataclasses import asdict, dataclass

from rsdeploy.models.base import Recipe


@dataclass(frozen=True)
class Architecture:
    """The sizes of IABC.

    Attributes:
        components: At most how many components each sensor keeps.
        by_noise: Whether components are ranked by signal-to-noise ratio, or by variance.
        sigma: The deviation of the isotropic filter, in pixels.
        guides: How many filtered components the superpixels follow.
        shared_segments: Whether all sensors share one segmentation.
        step: The spacing of superpixel seeds, in pixels.
        iterations: Of SLIC.
        compactness: What one step of distance costs, in deviations of a component.
        hog_components: How many components of each sensor get a Fourier HOG.
        hog_order: Its highest order.
        hog_sigma: The deviation of its one Gaussian pool, if it has no rings.
        hog_rings: The radius and width of each ring.
        fused: The channels after fusion.
        anchors: The frozen nodes of the graph branch.
        links: How many of them a pixel links to.
        cnn: The CNN's layers: [outputs, size, dilation], or [] for a 3 x 3 maximum.
        gcn: The widths of the graph branch's layers.
        dropout: Before the heads.
    """

    components: dict[str, int]
    by_noise: bool
    sigma: float
    guides: int
    shared_segments: bool
    step: int
    iterations: int
    compactness: float
    hog_components: int
    hog_order: int
    hog_sigma: float
    hog_rings: list[list[int]]
    fused: int
    anchors: int
    links: int
    cnn: list[list[int]]
    gcn: list[int]
    dropout: float


_EDGE = Architecture(
    components={"hsi": 12, "lidar": 4, "sar": 4},
    by_noise=True,
    sigma=1.0,
    guides=3,
    shared_segments=True,
    step=8,
    iterations=3,
    compactness=1.0,
    hog_components=1,
    hog_order=2,
    hog_sigma=1.5,
    hog_rings=[],
    fused=16,
    anchors=32,
    links=3,
    cnn=[[64, 1, 1], [64, 3, 1], [], [64, 3, 2]],
    gcn=[64, 64],
    dropout=0.1,
)
_EDGE_RECIPE = Recipe(
    crop=8,
    batch=16,
    steps=1200,
    epochs=10,
    learning_rate=0.01,
    weight_decay=0.05,
    turned=0.5,
    spliced=0.2,
    noise=0.2,
    drift=0.12,
    label_smoothing=0.05,
    balance=0.3,
)

_PAPER = Architecture(
    components={"hsi": 30, "lidar": 4, "sar": 4},
    by_noise=False,
    sigma=2.0,
    guides=3,
    shared_segments=False,
    step=8,
    iterations=5,
    compactness=1.0,
    hog_components=3,
    hog_order=4,
    hog_sigma=0.0,
    hog_rings=[[0, 6], [6, 6], [12, 6]],
    fused=48,
    anchors=128,
    links=7,
    cnn=[[32, 3, 1], [64, 1, 1], [], [128, 2, 2], [128, 1, 1]],
    gcn=[128, 128],
    dropout=0.0,
)
_PAPER_RECIPE = Recipe(crop=1, batch=32, steps=1, epochs=200, learning_rate=0.001, l2=0.001)

PRESETS = {"edge": (asdict(_EDGE), _EDGE_RECIPE), "paper": (asdict(_PAPER), _PAPER_RECIPE)}
