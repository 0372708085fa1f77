"""What all of users' models share: a sample of their scene, and the way to a checked bundle."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from rsdeploy_export.bundling import add_whole_graph, write_bundle
from rsdeploy_export.example_scene import commonest_share, gives_one_class, share_without_class
from rsdeploy_export.importing import (
    ClassScores,
    InputScaling,
    OutputKind,
    PatchLayer,
    ScaledBands,
    find_output_kind,
)
from rsdeploy_export.layers import Chain, Layer, join
from rsdeploy_export.staged import StagedModel
from rsdeploy_export.verifying import verify_bundle
from rsdeploy_runtime.core import (
    Array,
    Buffer,
    InputError,
    LandClass,
    Scene,
    Sensor,
    ValueProfile,
    Window,
    sample_pixels,
    spell_option,
)
from rsdeploy_runtime.model import Bundle, ImportedModel, StageGraph

_SAMPLE_SIDE = 128
_PATCH_SAMPLE_SIDE = 32  # The check goes patch by patch.
_PLACES_ACROSS = 7
_NEARLY_ALL, _VARIED = 0.99, 0.9  # These are shares that the commonest class takes.


class UserModel:
    """The stages of a user's model. They are added in turn: scaling, network and class scores.

    Attributes:
        bands: How many of each sensor's bands the model gets, all in one tensor.
        pixels: Typical values of those, as (bands, count).
    """

    def __init__(self, title: str, scene: Scene, sensors: dict[str, Sensor] | None = None) -> None:
        """Sample the scene. `title` names the model, and `sensors` may choose other bands."""
        self._title = title
        sensors = sensors or {name: source.sensor for name, source in scene.sources.items()}
        self._sample, has_data = _sample(scene, sensors)
        self._place = np.argwhere(has_data)[has_data.sum() // 2]
        self._model, self._sensors = StagedModel(), {}
        self._patch: PatchLayer | None = None
        pixels = {n: self._sample[n][s.used_bands][:, has_data] for n, s in sensors.items()}
        stages = []
        for name, values in pixels.items():
            mean, deviation = values.mean(1), values.std(1)
            whole = sample_pixels(scene.sources[name])
            self._sensors[name] = replace(
                sensors[name],
                mean=mean.tolist(),
                deviation=deviation.tolist(),
                profile=ValueProfile.of(*(bands[sensors[name].used_bands] for bands in whole)),
            )
            stages.append(
                self._model.add_projection(f"{name}.centred", _Offset(-mean), name, fixed=True)
            )
        self.bands = {name: len(values) for name, values in pixels.items()}
        self.pixels = np.concatenate(list(pixels.values()))
        means = np.concatenate([sensor.mean or [] for sensor in self._sensors.values()])
        self._model.add_layer("bands", _Offset(means), stages, fixed=True)
        self._random = torch.Generator().manual_seed(0)
        self._scene, self._scaled_pixels = scene, torch.from_numpy(self.pixels)
        self._scaling: InputScaling | None = None

    def add_scaling(self, scaling: InputScaling | None) -> None:
        """Scale the bands as the model expects them, if it does."""
        if scaling:
            layer = ScaledBands(scaling, len(self.pixels))
            self._model.add_layer("bands.scaled", layer, [self._model.stages[-1]], fixed=True)
            self._scaling, self._scaled_pixels = scaling, layer(self._scaled_pixels[:, None])[:, 0]

    def draw(self, side: int) -> Tensor:
        """Make an image of random pixels of the scene, as the model takes them."""
        places = torch.randint(self.pixels.shape[1], (side, side), generator=self._random)
        return self._scaled_pixels[:, places][None]

    def add_network(self, *layers: Layer) -> None:
        """Add the model itself, as a stage for each layer."""
        model, self._network = self._model, Chain(*layers)
        for index, layer in enumerate(layers, start=1):
            model.add_layer(f"network{index}", layer, [model.stages[-1]])
        model.check_sensor_names()
        if isinstance(patch := layers[0], PatchLayer):
            self._patch, model.cell = patch, (patch.cell, patch.cell)
            top, left = np.maximum(self._place - _PATCH_SAMPLE_SIDE // 2, 0)
            rows, columns = Window.at(top, left, (_PATCH_SAMPLE_SIDE, _PATCH_SAMPLE_SIDE)).slices
            self._sample = {name: bands[:, rows, columns] for name, bands in self._sample.items()}

    def add_class_scores(
        self, classes: int, threshold: float | None = None, kind: OutputKind | None = None
    ) -> None:
        """Find what the network gives, unless `kind` says so, and make a logit for each class.

        Of two classes, the second needs a probability above `threshold`.
        """
        name, model, outputs = self._title, self._model, self._network.channels
        side = 2 * self._network.reach + (_PATCH_SAMPLE_SIDE // 2 if self._patch else model.cell[0])
        kind = kind or find_output_kind(self._network, self.draw(side), name)
        _check_class_count(name, kind, outputs, classes)
        if kind.leaves_background and classes == outputs:
            share = share_without_class(model, self._as_scene(self._sample))
            if share > 0.5:
                raise InputError(
                    f"{name} finds none of its classes on {share:.0%} of the sampled pixels. Name "
                    "one more class, before the others, for that background."
                )
        self._scores = ClassScores(kind, outputs, classes, threshold or 0.5)
        self._threshold = threshold
        if kind is not OutputKind.LOGITS or classes > outputs or threshold:
            model.add_layer("network.scores", self._scores, [model.stages[-1]], fixed=True)

    def why_one_class(self, macs_per_pixel: int) -> str | None:
        """Give the likely cause and its fix, if the model gives one class all over its scene."""
        scene = self._scene.matched(self._sensors, self._title)
        low, high = np.percentile(self.pixels, [1, 99])
        divisor = 10_000 if high > 255 else 255 if high > 2 else 0.0001
        if not (
            gives_one_class(self._model, scene, macs_per_pixel)
            or (divisor > 1 and not self._scaling and self._varies_only_if_scaled(divisor))
        ):
            return None
        given = f"It got {self._scaling}" if self._scaling else "It got the values as they are"
        if self._scaling and (self._scaling.std == divisor).all():
            divisor = 1
        return (
            f"{self._title} gives one class everywhere on {scene.name}, whose values run from "
            f"{low:.4g} to {high:.4g}. {given}, and probably expects another scaling. State that "
            f"as {spell_option('input_mean')} and {spell_option('input_std')}, such as "
            f"{spell_option('input_std')} {divisor:g} for value / {divisor:g}; or give a scene "
            "with several classes."
        )

    def _varies_only_if_scaled(self, divisor: float) -> bool:
        """Tell stray pixels of a second class from a rare one, which no usual scaling spreads."""
        if commonest_share(self._model, self._as_scene(self._sample)) < _NEARLY_ALL:
            return False
        divided = {name: values / divisor for name, values in self._sample.items()}
        standard = {name: values.copy() for name, values in self._sample.items()}
        for name, sensor in self._sensors.items():
            mean, deviation = np.array([sensor.mean, sensor.deviation])[..., None, None]
            bands = standard[name][sensor.used_bands]
            standard[name][sensor.used_bands] = (bands - mean) / (deviation + 1e-30)
        scenes = map(self._as_scene, (divided, standard))
        return min(commonest_share(self._model, scene) for scene in scenes) < _VARIED

    def _as_scene(self, arrays: Mapping[str, Array]) -> Scene:
        return Scene.from_arrays(arrays).matched(self._sensors, self._title)

    def facts(self) -> ImportedModel:
        """Return what was found out about the model, for the result of an export."""
        return {
            "reach": StageGraph(self._model.stages).margin,
            "patch": self._patch.side if self._patch else None,
            "not_dense": self._patch.not_dense if self._patch else None,
            "outputs": self._scores.kind.value,
            "has_background": self._scores.has_background,
            "threshold": self._threshold,
            "scaling": str(self._scaling) if self._scaling else None,
        }

    def write(
        self, folder: Path, precision: str, classes: list[LandClass]
    ) -> tuple[Bundle, dict[str, float]]:
        """Write the bundle, and return it with its agreement with the model."""
        description = {"name": Path(self._title).stem, "preset": "custom", "precision": precision}
        bundle = write_bundle(folder, self._model, description, self._sensors, classes)
        costs = [*bundle.manifest.costs, *(self._patch.loop_costs if self._patch else [])]
        bundle = add_whole_graph(bundle.saved(costs=costs))
        return bundle, verify_bundle(bundle, self._model, [self._sample], self._title)


def _check_class_count(name: str, kind: OutputKind, outputs: int, classes: int) -> None:
    if outputs == 1 and classes != 2:
        raise InputError(
            f"{name} gives one score, which tells two classes apart, not {classes}. Name the "
            "background first, and then the class that a high score stands for."
        )
    if outputs > 1 and classes != outputs + (classes > outputs and kind.leaves_background):
        raise InputError(
            f"{name} gives {outputs} scores, but {classes} classes are named. Name one class for "
            "each."
        )


class _Offset(Layer):
    """Adds a number to each band: the runtime fills no data with 0, so bands are centred for it."""

    def __init__(self, offset: Array) -> None:
        super().__init__(len(offset))
        self.offset = nn.Buffer(torch.tensor(offset, dtype=torch.float32).view(-1, 1, 1))

    def forward(self, *inputs: Tensor) -> Tensor:
        return join(inputs) + self.offset


def _sample(scene: Scene, sensors: Mapping[str, Sensor]) -> tuple[dict[str, Array], Array]:
    """Return all bands of a window that has data, and which of its pixels do."""
    for window in _from_the_middle(scene.grid.window):
        sample = {
            name: source.read(window, Buffer()).values().reshape(-1, *window.shape)
            for name, source in scene.sources.items()
        }
        gaps = [np.isnan(sample[n][sensor.used_bands]).any(axis=0) for n, sensor in sensors.items()]
        if (has_data := ~np.any(gaps, axis=0)).any():
            return sample, has_data
    raise InputError(
        f"{scene.name} has no pixel with data in every band, in the places that were sampled. "
        "Give a typical piece of a scene."
    )


def _from_the_middle(scene: Window) -> Iterator[Window]:
    spare = np.maximum(np.array(scene.shape) - _SAMPLE_SIDE, 0)
    shares = np.linspace(0, 1, _PLACES_ACROSS)
    corners = {
        (int(spare[0] * down), int(spare[1] * across)) for down in shares for across in shares
    }
    for corner in sorted(corners, key=lambda corner: (np.abs(corner - spare // 2).sum(), corner)):
        yield Window.at(*corner, (_SAMPLE_SIDE, _SAMPLE_SIDE)) & scene
