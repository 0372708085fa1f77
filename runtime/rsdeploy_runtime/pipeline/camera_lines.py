"""A camera's lines through the front end of the C library, and on through the engine or cells."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from rsdeploy_runtime.backends import NativeBackend
from rsdeploy_runtime.core import (
    KERNEL_TYPES,
    LEAST_PIXELS,
    Array,
    Camera,
    CameraStream,
    InputError,
    Scaling,
    Scene,
    Tile,
    class_numbers,
    judge_values,
    sample_pixels,
    warn,
)
from rsdeploy_runtime.model import PlanFile
from rsdeploy_runtime.pipeline.bundle_pipeline import BundlePipeline
from rsdeploy_runtime.pipeline.camera_settings import CameraSettings
from rsdeploy_runtime.pipeline.line_buffer import LineBuffer

Rows = tuple[Array, Array]
"""Labels and confidence."""

_CHECKED_LINES = 16
_NO_DATA = np.float32(np.nan)


class LineModel:
    """What a bundle's streams share.

    Attributes:
        in_engine: Whether all of it runs in C++. Otherwise `pipeline` takes the front end's values.
        delay: The most lines that follow a line before its row is finished.
    """

    def __init__(self, pipeline: BundlePipeline[Tile]) -> None:
        backend = pipeline.backend
        plan = backend.plan if isinstance(backend, NativeBackend) else PlanFile(pipeline.bundle)
        self.pipeline, self.sensors, self.model = pipeline, plan.sensors, plan.model
        self.in_engine = backend.in_engine
        self.delay = self.model.delay if self.in_engine else LineBuffer.delay(pipeline)


class CameraLines:
    """One scene. Its first lines fix the `shapes`: each sensor's bands and columns."""

    def __init__(
        self,
        shared: LineModel,
        settings: Mapping[str, CameraSettings],
        first: Mapping[str, Array],
        min_confidence: float,
        classify_all: bool,
        threads: int,
    ) -> None:
        self._shared, self._least = shared, min_confidence
        self._trained = shared.pipeline.manifest.sensors
        self.columns = columns = next(iter(first.values())).shape[2]
        bands = {n: sensor.bands * settings[n].binning for n, sensor in self._trained.items()}
        bands |= {name: len(array) for name, array in first.items()}
        self.shapes = {name: (bands[name], columns) for name in shared.sensors}
        self._numbers = class_numbers(shared.pipeline.manifest.classes)
        self._has_warned, self._checked = False, set[str]()
        model, kernels = shared.model, shared.pipeline.backend.kernels
        fitted = [settings[name].fitted(name, *shape) for name, shape in self.shapes.items()]
        self._rest: CameraStream | LineBuffer
        with _as_input_error():
            self._cameras = [Camera(model, *each, columns, kernels) for each in enumerate(fitted)]
            if shared.in_engine:
                options = min_confidence, classify_all, threads
                self._rest = CameraStream(model, fitted, columns, *options, kernels)
            else:
                self._rest = LineBuffer(shared.pipeline, columns, classify_all)
        room = CameraStream.MOST_LINES + shared.delay, columns
        self._labels, self._confidence = np.empty(room, np.uint16), np.empty(room, "f")

    def add(self, lines: Mapping[str, Array]) -> list[Rows]:
        """Take the given sensors' (bands, lines, columns). Returns the rows that they finish."""
        count, rest = next(iter(lines.values())).shape[1], self._rest
        arrays = [
            lines[name] if name in lines else np.broadcast_to(_NO_DATA, (bands, count, columns))
            for name, (bands, columns) in self.shapes.items()
        ]
        finished: list[Rows] = []
        if not self._checked.issuperset(lines):
            self._check_values(arrays)
        for top in range(0, count, CameraStream.MOST_LINES):
            part = [_as_samples(array[:, top : top + CameraStream.MOST_LINES]) for array in arrays]
            if isinstance(rest, LineBuffer):
                finished += map(self._sure, rest.add(self._measured(part)))
            else:
                finished += self._push(rest, part)
        if not self._has_warned:
            self._warn_of_filling()
        return finished

    def drain(self) -> list[Rows]:
        """Return the remaining rows."""
        rest = self._rest
        return (
            [*map(self._sure, rest.drain())]
            if isinstance(rest, LineBuffer)
            else self._push(rest, [])
        )

    def _push(self, stream: CameraStream, arrays: list[Array]) -> list[Rows]:
        if not (count := stream.push(arrays, self._labels, self._confidence)):
            return []
        return [(self._labels[:count].astype(self._numbers.dtype), self._confidence[:count].copy())]

    def _sure(self, tile: Tile) -> Rows:
        return tile.sure(self._least, self._numbers[-1]).labels, tile.confidence

    def _measured(self, arrays: list[Array]) -> Scene:
        """Return the lines with just the model's bands, in the units of its training."""
        values = {}
        for name, camera, array in zip(self.shapes, self._cameras, arrays, strict=True):
            values[name] = np.empty((len(self._trained[name].used_bands), *array.shape[1:]), "f")
            camera.measure(array, values[name])
        return Scene.from_arrays(values)

    def _check_values(self, arrays: list[Array]) -> None:
        """Refuses the first lines with data if they are plainly in another unit than training.

        Lines that are merely dark pass: a shutter may be closed, or a flight begin over water.
        """
        step = -(-arrays[0].shape[1] // _CHECKED_LINES)
        scene = self._measured([_as_samples(array[:, ::step]) for array in arrays])
        for name in (name for name in self.shapes if name not in self._checked):
            sample, trained = sample_pixels(scene.sources[name]), self._trained[name]
            conversion, fault = judge_values(sample, trained, Scaling(1, 0))
            if conversion:
                fix = f"Pass `scale={conversion.scale:g}`" if name == "hsi" else "Convert them"
                raise InputError(
                    f"The {name} lines hold {conversion.has}, but the model was trained on "
                    f"{conversion.needs}. {fix}."
                )
            if fault and np.nanmean(np.abs(sample.pixels)) > np.abs(trained.mean or 0).mean():
                raise InputError(f"The {name} array {fault}")
            if sample.pixels.shape[1] >= LEAST_PIXELS:
                self._checked.add(name)

    def _warn_of_filling(self) -> None:
        fillers = self._cameras if isinstance(self._rest, LineBuffer) else [self._rest]
        if any(each.filled_pixels for each in fillers):
            self._has_warned = True
            warn("Some pixels lack a few bands, which were filled from their neighbours.")


def _as_samples(array: Array) -> Array:
    """Convert to a type that the front end takes. A pixel with a masked band becomes NaN."""
    if np.ma.isMaskedArray(array):
        is_masked = np.ma.getmaskarray(array).any(axis=0)
        array = np.where(is_masked, np.float32(np.nan), np.ma.getdata(array))
    if array.dtype in KERNEL_TYPES and array.flags.aligned:
        return array
    with np.errstate(over="ignore"):
        return array.astype(np.float32)


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None
