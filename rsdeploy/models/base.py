"""What training needs from a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor, nn

from rsdeploy.models.band_statistics import BandStatistics
from rsdeploy.models.components import Labelled, fit_components
from rsdeploy.models.heads import Head
from rsdeploy_export.layers import (
    BySensorSet,
    Coarsen,
    ConvBlock,
    Familiarity,
    Interpolate,
    Layer,
    Precision,
    Product,
    Projection,
    Repeat,
    Sum,
)
from rsdeploy_export.network import Network
from rsdeploy_export.staged import StagedModel
from rsdeploy_runtime.core import BACKSCATTER, KNOWN_SENSORS, Array, Sensor
from rsdeploy_runtime.model import COARSE, FAMILIARITY, VALID, Stage, mask_name


@dataclass(frozen=True)
class Recipe:
    """How to train.

    Attributes:
        crop: The side of the pixels scored in one crop.
        batch: Crops in an update.
        updates: The least number of updates, when no number of epochs is given.
        epochs: The least number of epochs then. One draws as many crops as cover the labels once.
        learning_rate: The peak of a one-cycle schedule.
        weight_decay: Decoupled from the gradient, as in AdamW.
        l2: Added to the gradient, as in Adam.
        lattice_shifts: At most how many shifts of the superpixels' lattice are seen.
        flip_probability: The share of crops that are flipped or rotated.
        cutmix_probability: The share of crops that get part of another pasted in.
        feature_noise: The deviation of noise on each feature, in units of the feature's own.
        gain_jitter: The deviation of a whole crop's gain and offset, in the same units.
        thin_object_share: The share of pixels that pasted lines and small objects cover.
        relight_probability: The share of crops that are shown in another day's light and air.
        label_smoothing: The share of a label that is spread over all classes.
        class_balance: A class's weight in the loss is its count to the power of minus this.
        preferred_epochs: Where `updates` give fewer epochs, up to twice as many are done.
        scene_teacher: Whether the model also learns the teacher's map of unlabelled ground.
            If not, it learns the answers of a float copy of itself, around the labels.
        distillation: The weight of those answers, from either source.
        missing_sensors: Whether the model also learns to do without some of its sensors.
    """

    crop: int
    batch: int
    updates: int
    epochs: int
    learning_rate: float
    weight_decay: float = 0.0
    l2: float = 0.0
    lattice_shifts: int = 6
    flip_probability: float = 0.0
    cutmix_probability: float = 0.0
    feature_noise: float = 0.0
    gain_jitter: float = 0.0
    thin_object_share: float = 0.0
    relight_probability: float = 0.0
    label_smoothing: float = 0.0
    class_balance: float = 0.0
    preferred_epochs: int = 0
    scene_teacher: bool = False
    distillation: float = 2.0
    missing_sensors: bool = False

    def for_corrections(self, has_sensor_sets: bool) -> "Recipe":
        """Return the recipe for a short round that starts from a trained model."""
        return replace(
            self,
            updates=math.ceil(0.4 * self.updates),
            epochs=math.ceil(0.4 * self.epochs),
            preferred_epochs=0,
            lattice_shifts=min(self.lattice_shifts, 8),
            scene_teacher=True,
            missing_sensors=self.missing_sensors and has_sensor_sets,
        )

    def for_imitation(self) -> "Recipe":
        """Return the recipe for learning another model's map, with nothing of its own added."""
        return replace(
            self,
            updates=2 * self.updates,
            thin_object_share=0,
            relight_probability=0,
            scene_teacher=True,
        )

    def default_epochs(self, steps_in_epoch: int) -> int:
        least = math.ceil(self.updates / steps_in_epoch)
        return max(self.epochs, least, min(self.preferred_epochs, 2 * least))


@dataclass(frozen=True)
class ModelSizes:
    """What every architecture has.

    Attributes:
        components: At most how many components each sensor keeps, by its name.
        projection: `mnf` ranks components by their signal-to-noise ratio (the minimum noise
            fraction), and `pca` by their variance.
        discriminants: At most how many of them are replaced by linear discriminants (LDA).
        dropout: The share of the head's inputs that training drops.
        prototypes: How many stand for the training labels in the measure of familiarity, or one
            for each class if that is more; 0 leaves the measure out.
        outliers: How many more prototypes may stand for rare ground without labels. Pixels far
            from all prototypes get no class; with 0, every pixel gets one.
        integers: Whether projections have 16-bit weights and, with 1-bit activations, the layers
            that see measurements and the head work on 8-bit integers.
        fine: The widths of the stem and of the one layer after it that see each pixel. All else
            then runs on the means of 2 x 2 pixels. With none, it runs on the pixels themselves.
    """

    components: dict[str, int]
    projection: str
    discriminants: int
    dropout: float
    prototypes: int = field(default=0, kw_only=True)
    outliers: int = field(default=0, kw_only=True)
    integers: bool = field(default=False, kw_only=True)
    fine: list[int] = field(default_factory=list, kw_only=True)

    @property
    def scale(self) -> int:
        """The side of the pixels that the model's own layers run on, in the scene's pixels."""
        return COARSE if self.fine else 1

    def most_components(self, sensor: str, kind: str) -> int:
        """Return a sensor's limit. One that is not listed follows the known one of its kind."""
        alike = next((name for name in KNOWN_SENSORS if KNOWN_SENSORS[name] == kind), "hsi")
        return self.components.get(sensor, self.components[alike])

    def check(self, recipe: Recipe) -> None:
        """Raise a ValueError that names a setting with which the model cannot work."""
        require(all(self.components.values()), "components", "a count above 0 for each sensor")
        require(self.projection in ("mnf", "pca"), "projection", "mnf or pca")
        require(self.dropout < 1, "dropout", "below 1")
        require_positive(recipe, "crop", "batch", "epochs", "learning_rate", "lattice_shifts")
        require(recipe.crop * recipe.batch > 1, "batch", "above 1 where crop is 1")
        fits = len(self.fine) in (0, 2) and all(width and width % 8 == 0 for width in self.fine)
        require(fits, "fine", "no widths, or two that are multiples of 8")
        require(recipe.crop % self.scale == 0, "crop", "even, unless `fine` is []")
        probabilities = "flip_probability", "cutmix_probability", "relight_probability"
        for name in (*probabilities, "thin_object_share", "label_smoothing"):
            require(getattr(recipe, name) <= 1, name, "at most 1")


def require(holds: bool, setting: str, wanted: str) -> None:
    """Refuse a setting."""
    if not holds:
        raise ValueError(f"`{setting}` does not fit. It must be {wanted}.")


def require_positive(settings: ModelSizes | Recipe, *names: str) -> None:
    """Refuse any of these settings that is 0."""
    for name in names:
        require(getattr(settings, name) > 0, name, "above 0")


def require_bytes(sizes: ModelSizes, *settings: str) -> None:
    """Refuse any of these widths that is not whole bytes, as signs are joined byte by byte."""
    for name in settings:
        require(getattr(sizes, name) % 8 == 0, name, "a multiple of 8")


@dataclass(frozen=True)
class SensorSet:
    """Sensors from which a pixel gets a class, and the factor that calibrates its scores then."""

    sensors: list[str]
    sharpness: float = 1.0


Architecture = TypeVar("Architecture", bound=ModelSizes)


class Model(nn.Module, ABC, Generic[Architecture]):
    """A list of stages: each sensor's projection, fixed features, and learned layers on those.

    Attributes:
        presets: For each preset, the architecture and its recipe.
        network: The learned stages. A run's weights are named after them.
    """

    presets: Mapping[str, tuple[Architecture, Recipe]]

    def __init__(
        self,
        sizes: Architecture,
        sensors: Mapping[str, Sensor],
        classes: int,
        precision: Precision,
        sensor_sets: Sequence[SensorSet] = (),
    ) -> None:
        """A pixel goes by the first of `sensor_sets` that it has. With none, it needs all."""
        super().__init__()
        self.sizes = sizes
        integers = sizes.integers and precision.binary_activations
        self.precision = replace(precision, integers=integers)
        self.stages, self.sensors = StagedModel(), dict(sensors)
        self.projections: dict[str, Projection] = {}
        components = {}
        for name, sensor in sensors.items():
            shape = len(sensor.used_bands), self._components(name)
            layer = Projection(*shape, is_radar=sensor.kind == BACKSCATTER, integers=sizes.integers)
            self.projections[name] = layer
            components[name] = self.stages.add_projection(f"{name}.components", layer, name)
        sets = [entry.sensors for entry in sensor_sets]
        sharpnesses = [entry.sharpness for entry in sensor_sets]
        self._add_familiarity([*components.values()], classes, sets)
        self._masks = {name: name for name in (VALID, *map(mask_name, sensors))}
        if sets:
            alone = [[name] for name in sensors]
            self._masks[VALID] = self._add_by_set("sensors.any", alone, [1] * len(alone))
        if sizes.fine:
            context = self._build(self._add_coarse(components), classes)
            self._add_fine([*components.values()], context, classes)
        else:
            self._build(components, classes)
        if any(sharpness != 1 for sharpness in sharpnesses):
            scores = self.stages.stages[-1]
            factors = self._add_by_set("sensors.sharpness", sets, sharpnesses)
            self.stages.add_layer("sensors.scores", Product(classes), [scores, factors])
        self.stages.check_sensor_names()
        self.stages.drop_unused()
        self.layers = nn.ModuleDict(
            {name.replace(".", "_"): layer for name, layer in self.stages.layers.items()}
        )
        self.network = Network(self.stages)

    @abstractmethod
    def _build(self, components: dict[str, Stage], classes: int) -> Stage:
        """Add the model's own stages. The last gives class scores.

        `components` are at the model's scale, and `_masks` names each mask at that scale. Return
        the stage that says what surrounds a pixel, for the `fine` layers.
        """

    def _add_by_set(self, name: str, sets: Sequence[Sequence[str]], values: Sequence[float]) -> str:
        layer, masks = BySensorSet([*self.sensors], sets, values), [*map(mask_name, self.sensors)]
        return self.stages.add_layer(name, layer, masks, fixed=True).name

    def _add_familiarity(
        self, components: list[Stage], classes: int, sets: list[list[str]]
    ) -> None:
        sizes, numbers = self.sizes, VALID
        if sizes.prototypes:
            if sets:
                numbers = self._add_by_set("sensors.set", sets, range(1, len(sets) + 1))
            shape = sum(stage.channels for stage in components), max(sizes.prototypes, classes)
            layer = Familiarity(*shape, sizes.outliers, max(len(sets), 1))
            self.stages.add_layer(FAMILIARITY, layer, [*components, numbers], fixed=True)
        elif sets:  # Without this stage, only pixels with all sensors would get a class.
            self._add_by_set(FAMILIARITY, sets, [1] * len(sets))

    def _add_coarse(self, components: Mapping[str, Stage]) -> dict[str, Stage]:
        """Add the means of 2 x 2 pixels, and return each sensor's."""

        def add(channels: int, *inputs: str) -> Stage:
            return self.stages.add_layer(
                f"{inputs[0]}.coarse", Coarsen(channels), inputs, fixed=True
            )

        self._masks = {key: add(1, mask).name for key, mask in self._masks.items()}
        return {s: add(stage.channels, stage.name, mask_name(s)) for s, stage in components.items()}

    def _add_fine(self, components: list[Stage], context: Stage, classes: int) -> None:
        """Add scores from each pixel's own components to the coarse ones. They keep thin lines."""
        add, coarse_scores = self.stages.add_layer, self.stages.stages[-1]
        stem = self._add_block("fine.stem", components, self.sizes.fine[0], first=True)
        around = add("fine.context", Repeat(context.channels, signs=context.signs), [context])
        mixed = self._add_block("fine.mixed", [stem, around], self.sizes.fine[1])
        # Binary weights cannot ignore the context, so the head also sees the stem alone.
        head = Head(sum(self.sizes.fine), classes, self.sizes.dropout, self.precision.integers)
        scores = [
            add("fine.head", head, [stem, mixed]),
            add("fine.interpolated", Interpolate(classes), [coarse_scores]),
        ]
        add("fine.scores", Sum(classes), scores)

    def _components(self, sensor: str) -> int:
        described = self.sensors[sensor]
        return min(len(described.used_bands), self.sizes.most_components(sensor, described.kind))

    def _add_block(self, name: str, inputs: Sequence[Stage], outputs: int, **options: Any) -> Stage:
        width = sum(stage.channels for stage in inputs)
        block = ConvBlock(width, outputs, self.precision, **options)
        return self.stages.add_layer(name, block, inputs)

    def _encoder(self, inputs: int, widths: Sequence[int], size: int = 1) -> list[Layer]:
        """Make a block for each width, of which the first sees measurements."""
        return [
            ConvBlock(before, width, self.precision, size, first=index == 0)
            for index, (before, width) in enumerate(pairwise([inputs, *widths]))
        ]

    def fit_projection(
        self, sensor: str, statistics: BandStatistics, labelled: Labelled, disturbance: Array | None
    ) -> None:
        """Fit a sensor's first stage; see `fit_components`."""
        projection = self.projections[sensor]
        fit_components(projection, statistics, self.sizes.projection, labelled, disturbance)

    def fit_frozen(self, sample: Mapping[str, Array], random: np.random.Generator) -> None:
        """Fit what no gradient trains, to each measured feature as (pixels, channels)."""

    def forward(self, features: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        """Return class scores that each get a loss. The first is the model's answer."""
        return self.network(features)

    def staged(self) -> StagedModel:
        """Return the model as it is deployed, with its present weights."""
        return self.stages.folded()
