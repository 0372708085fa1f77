"""The Python interface on the device."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.scenes.maps import class_numbers
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.streaming.pipeline import Pipeline
from rsdeploy_runtime.streaming.worker import Mapper, Tile


@dataclass(frozen=True)
class Result:
    """A classified scene.

    Attributes:
        labels: (rows, columns) of class numbers; `Classifier.nodata` where a sensor has no data.
        confidence: (rows, columns) of float32, the probability of that class; 0 without data.
    """

    labels: Array
    confidence: Array


class Classifier:
    """An exported model. Make one with `Classifier.load`; threads may share it."""

    def __init__(self, pipeline: Pipeline[Tile]) -> None:
        self._pipeline = pipeline
        self._numbers = class_numbers(pipeline.manifest.classes)

    @classmethod
    def load(cls, bundle: PathLike, *, backend: str = "auto") -> "Classifier":
        """Open and check a bundle, to run on `auto`, `native` or `onnxruntime`."""
        return cls(Pipeline(Bundle.open(bundle), backend, Mapper))

    @property
    def backend(self) -> str:
        """The back end in use, never `auto`."""
        return self._pipeline.backend.name

    @property
    def classes(self) -> dict[int, str]:
        """Each class's name, by its number."""
        return {entry.id: entry.name for entry in self._pipeline.manifest.classes}

    @property
    def nodata(self) -> int:
        """The label of a pixel without data: 0, unless that is a class."""
        return int(self._numbers[-1])

    def predict(
        self,
        *,
        hsi: ArrayLike | None = None,
        lidar: ArrayLike | None = None,
        sar: ArrayLike | None = None,
        threads: int | None = None,
        tile: int | None = None,
    ) -> Result:
        """Classify arrays of (bands, rows, columns), in the units of the training scene.

        Args:
            hsi: The hyperspectral cube. NaN, infinities and masked entries are no data.
            lidar: LiDAR rasters, likewise.
            sar: SAR rasters, likewise.
            threads: How many to compute on; by default, one for each core.
            tile: The side of a unit of work, in pixels. Neither option changes the result.
        """
        scene = self._pipeline.match(Scene.from_arrays({"hsi": hsi, "lidar": lidar, "sar": sar}))
        plan = self._pipeline.plan(scene, None, threads, tile)
        shape = scene.grid.shape
        result = Result(np.empty(shape, self._numbers.dtype), np.empty(shape, np.float32))

        def keep(part: Tile) -> None:
            result.labels[part.window.slices] = part.labels
            result.confidence[part.window.slices] = part.confidence

        self._pipeline.run(scene, plan, keep)
        return result
