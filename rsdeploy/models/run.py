"""A run on disk: settings, metrics, weights and samples, none of them pickled."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import safetensors.numpy
import safetensors.torch
from safetensors import SafetensorError

from rsdeploy.models.base import Model, SensorSet
from rsdeploy.models.migrations import migrate_settings, migrate_weights
from rsdeploy.models.registry import MODELS
from rsdeploy_export.layers import PRECISIONS
from rsdeploy_runtime.core import Array, InputError, LandClass, Sensor, one_line

FORMAT_VERSION = 7
_SETTINGS, _METRICS = "settings.json", "metrics.json"
_WEIGHTS, _SAMPLES, _LABELS = "weights.safetensors", "samples.safetensors", "labels.safetensors"
RUN_CONTENTS = (_SETTINGS, _METRICS, _WEIGHTS, _SAMPLES, _LABELS)


@dataclass(frozen=True)
class RunSettings:
    """What it takes to build the model again, and in `training`, a record of how it was trained."""

    model: str
    preset: str
    precision: str
    architecture: Mapping[str, Any]
    sensors: dict[str, Sensor]
    classes: list[LandClass]
    training: dict[str, Any]
    temperature: float = 1.0
    calibrated: bool = False
    sensor_sets: list[SensorSet] = field(default_factory=list)

    @property
    def description(self) -> dict[str, str]:
        return {"name": self.model, "preset": self.preset, "precision": self.precision}

    def build(self, precision: str | None = None) -> Model[Any]:
        """Make the untrained model, at the run's precision or another."""
        model, bits = MODELS[self.model], PRECISIONS[precision or self.precision]
        sizes = type(model.presets["edge"][0])(**self.architecture)
        return model(sizes, self.sensors, len(self.classes), bits, self.sensor_sets).eval()


@dataclass(frozen=True)
class Run:
    """A trained model.

    Attributes:
        samples: Small scenes, on which export checks its bundle.
        labels: What a later round needs to know of the labels. Runs before format 7 lack it.
    """

    settings: RunSettings
    model: Model[Any]
    samples: Sequence[Mapping[str, Array]]
    labels: Mapping[str, Array] = field(default_factory=dict)

    def save(self, folder: Path, metrics: Mapping[str, Any]) -> None:
        settings = {"format_version": FORMAT_VERSION, **asdict(self.settings)}
        for name, data in ((_SETTINGS, settings), (_METRICS, metrics)):
            (folder / name).write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")
        weights = {name: tensor.contiguous() for name, tensor in self.model.state_dict().items()}
        (folder / _WEIGHTS).write_bytes(safetensors.torch.save(weights))
        arrays = {
            f"{index}/{sensor}": np.ascontiguousarray(values)
            for index, sample in enumerate(self.samples)
            for sensor, values in sample.items()
        }
        (folder / _SAMPLES).write_bytes(safetensors.numpy.save(arrays))
        (folder / _LABELS).write_bytes(safetensors.numpy.save(dict(self.labels)))

    def origin(self, folder: Path) -> dict[str, Any]:
        """Return the `labels_checksum` and stated `accuracy`, as far as the run has them."""
        found = {"labels_checksum": self.settings.training.get("labels_checksum")}
        with suppress(OSError, ValueError, LookupError, TypeError):
            stated = json.loads((folder / _METRICS).read_bytes())["validation"]
            found["accuracy"] = float(stated["overall_accuracy"])
        return found

    @classmethod
    def load(cls, folder: Path) -> "Run":
        if not (folder / _SETTINGS).is_file():
            cause = f"it has no {_SETTINGS}" if folder.is_dir() else "there is no such folder"
            raise InputError(f"{folder} is not a run: {cause}. Make one with `rsdeploy train`.")
        reading = folder / _SETTINGS
        try:
            settings, version = _read_settings(reading)
            model = settings.build()
            reading = folder / _WEIGHTS
            weights = safetensors.torch.load(reading.read_bytes())
            migrate_weights(weights, model, version)
            model.load_state_dict(weights)
            reading = folder / _SAMPLES
            arrays = safetensors.numpy.load(reading.read_bytes())
            count = max(1, len(arrays) // len(settings.sensors))
            samples = [{s: arrays[f"{i}/{s}"] for s in settings.sensors} for i in range(count)]
            reading = folder / _LABELS
            labels = safetensors.numpy.load(reading.read_bytes()) if reading.exists() else {}
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            RuntimeError,
            SafetensorError,
        ) as error:
            raise InputError(
                f"{reading} is damaged ({one_line(error)[:120]}). Copy or train the run again."
            ) from error
        return cls(settings, model, samples, labels)


def _read_settings(path: Path) -> tuple[RunSettings, int]:
    data = json.loads(path.read_bytes())
    if data["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"The run {path.parent} has format version {data['format_version']}, newer than this "
            f"release reads ({FORMAT_VERSION}). Upgrade rsdeploy."
        )
    migrate_settings(data)
    return msgspec.convert(data, RunSettings), data["format_version"]
