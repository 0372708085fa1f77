"""The Python interface on the device."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsdeploy_runtime.core import (
    Array,
    BySensor,
    InputError,
    LandClass,
    PathLike,
    PixelCounts,
    Scene,
    Screening,
    SensorInputs,
    Tile,
    array_html,
    as_array,
    check_confidence,
    check_counts,
    checks_arguments,
    class_numbers,
    empty_band,
    noting_warnings,
    open_arrays,
    sensor_inputs,
    stated_scalings,
    warn,
)
from rsdeploy_runtime.model import Bundle
from rsdeploy_runtime.pipeline import (
    BundlePipeline,
    CameraLines,
    CameraSettings,
    LineModel,
    MemoryPlan,
    SentPipeline,
    classifying_worker,
    is_lazy,
    lazy_map,
)


@dataclass(frozen=True)
class Result:
    """A classified scene, or some rows of one. A notebook shows a scene's map and its legend.

    For a `DataArray`, both arrays are `DataArray`s with its coordinates.

    Attributes:
        labels: (rows, columns) of class numbers; `Classifier.nodata` where there is no class.
        confidence: (rows, columns) of float32, the chance that the class is right; 0 without data.
    """

    labels: Any
    confidence: Any
    _legend: Sequence[LandClass] = field(default=(), repr=False, compare=False)

    def _repr_html_(self) -> str | None:
        return array_html(self.labels, self._legend) if self._legend else None


class Classifier:
    """An exported model. Make one with `Classifier.load`; threads may share it.

    It can be pickled, for a process that finds the bundle at the same path.
    """

    def __init__(self, pipeline: BundlePipeline[Tile]) -> None:
        self._pipeline = pipeline
        self._numbers = class_numbers(pipeline.manifest.classes)
        self._sent = SentPipeline(pipeline)

    def __getstate__(self) -> SentPipeline:
        return self._sent

    def __setstate__(self, sent: SentPipeline) -> None:
        Classifier.__init__(self, sent.pipeline)

    @classmethod
    @checks_arguments
    def load(cls, bundle: PathLike, *, backend: str = "auto") -> "Classifier":
        """Open and check a bundle, to run on `auto` or the back end that is named."""
        return cls(BundlePipeline(Bundle.open(bundle), backend, classifying_worker))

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

    @noting_warnings()
    @checks_arguments
    def predict(
        self,
        *,
        hsi: ArrayLike | None = None,
        lidar: ArrayLike | None = None,
        sar: ArrayLike | None = None,
        sensor: Mapping[str, Any] | None = None,
        scale: BySensor | None = None,
        offset: BySensor | None = None,
        threads: int | None = None,
        tile: int | None = None,
        min_confidence: float = 0.0,
        classify_all: bool = False,
    ) -> Result:
        """Classify arrays of (bands, rows, columns), where NaN, infinity or a mask is no data.

        Values that follow another convention than the training scene's are converted, and those
        that none explains are refused. Fill and ground unlike all that training saw get no class.

        A `DataArray` may have its dimensions in any order. If Dask holds it, the result is lazy.

        Args:
            hsi: The hyperspectral cube.
            lidar: LiDAR rasters.
            sar: SAR rasters.
            sensor: The arrays of further sensors, by name.
            scale: What multiplies the first sensor's values, or each named sensor's.
            offset: What is added after the scale, given in the same way.
            threads: How many to compute on; by default, one for each core, or for each task.
            tile: The side of a unit of work, in pixels. Neither option changes the result.
            min_confidence: Pixels below this probability get no class.
            classify_all: Whether pixels that are unlike all that training saw get a class too.
        """
        check_confidence(min_confidence)
        given, labelled = open_arrays(sensor_inputs(hsi, lidar, sar, sensor))
        screening = self._screening(given, scale, offset)
        scene = self._pipeline.match(screening.apply(given))
        threads = 1 if threads is None and is_lazy(given) else threads
        plan = self._pipeline.plan(scene, None, threads, tile, classify_all=classify_all)
        if is_lazy(given):
            planes = lazy_map(self._sent, given, screening, plan, min_confidence)
        else:
            planes = self._whole_map(scene, plan, min_confidence)
        classes = self._pipeline.manifest.classes
        labels, confidence = labelled.as_map(*planes, classes) if labelled else planes
        return Result(labels, confidence, classes)

    def _whole_map(
        self, scene: Scene, plan: MemoryPlan, min_confidence: float
    ) -> tuple[Array, Array]:
        shape = scene.grid.shape
        result = Result(np.empty(shape, self._numbers.dtype), np.empty(shape, np.float32))
        all_counts = []

        def keep(part: Tile) -> None:
            part = part.sure(min_confidence, self.nodata)
            all_counts.append(part.pixel_counts)
            result.labels[part.window.slices] = part.labels
            result.confidence[part.window.slices] = part.confidence

        self._pipeline.run(scene, plan, keep)
        counts = PixelCounts.total(all_counts)
        counts.warn(scene.name, min_confidence)
        if not counts.with_data and (cause := empty_band(scene, self._pipeline.manifest.sensors)):
            warn(cause)
        return result.labels, result.confidence

    def _screening(
        self, given: Scene, scale: BySensor | None, offset: BySensor | None
    ) -> Screening:
        """Find the scene's fill, and what brings it into the units of the training."""
        trained, model = self._pipeline.bundle.sensors_for(given.names), self._pipeline.bundle.title
        given.require_sensors(trained, model)
        scalings = stated_scalings(scale, offset, trained)
        return Screening.of(given, scalings, trained, model)

    @checks_arguments
    def stream(
        self,
        *,
        dark: ArrayLike | None = None,
        white: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        nodata: float | None = None,
        binning: int | None = None,
        adaptation: PathLike | None = None,
        wavelengths: ArrayLike | None = None,
        resample: bool = False,
        min_confidence: float = 0.0,
        classify_all: bool = False,
        threads: int = 1,
    ) -> "Stream":
        """Start a scene that arrives line by line. All but the last three options describe `hsi`.

        Args:
            dark: The camera's counts with its shutter closed, as (bands, lines, columns), whose
                lines are averaged, or as (bands, columns). They are subtracted from `hsi`.
            white: Its counts on a white panel, shaped as `dark`. `hsi` becomes reflectance, 0 to 1.
            scale: What multiplies `hsi` after that: one number, or one for each band.
            offset: What is added after the scale, given in the same way.
            nodata: A count that means no data.
            binning: So many neighbouring bands are averaged.
            adaptation: A file from `adapt`, for a whole flight, fitted to the bands after binning.
            wavelengths: Each band's, in nanometres. The model's bands are then found by them.
            resample: Whether to interpolate the model's bands where they are not found.
            min_confidence: Pixels below this probability get no class.
            classify_all: Whether pixels that are unlike all that training saw get a class too.
            threads: At most how many to compute on. They do not change the result.
        """
        check_confidence(min_confidence)
        check_counts(threads=threads, binning=binning)
        options = {
            "dark": dark,
            "white": white,
            "scale": scale,
            "offset": offset,
            "nodata": nodata,
            "binning": binning,
            "adaptation": adaptation,
            "wavelengths": wavelengths,
            "resample": bool(resample) or None,
        }
        given = {name: value for name, value in options.items() if value is not None}
        path = self._pipeline.bundle.path
        cameras = dict.fromkeys(self._pipeline.manifest.sensors, CameraSettings())
        if given and "hsi" not in cameras:
            raise InputError(
                f"`{next(iter(given))}` describes hsi, which the bundle {path} was trained "
                "without. Leave it out."
            )
        if threads > 1 and not self._line_model.in_engine:
            raise InputError(
                f"On the {self.backend} back end, the bundle {path} streams on one thread. "
                "Leave `threads` out."
            )
        cameras |= {"hsi": CameraSettings.of(**given)} if given else {}
        return Stream(self._line_model, cameras, min_confidence, classify_all, threads)

    @cached_property
    def _line_model(self) -> LineModel:
        return LineModel(self._pipeline)


class Stream:
    """A scene of any length in constant memory. Get one from `Classifier.stream`.

    The results, one below the other, are exactly those of `Classifier.predict`. But a stream
    cannot look ahead: its caller must state the unit and the nodata value. Lines have an order, so
    a call is refused while another thread's is running.
    """

    def __init__(
        self,
        model: LineModel,
        cameras: Mapping[str, CameraSettings],
        min_confidence: float,
        classify_all: bool,
        threads: int,
    ) -> None:
        self._model, self._cameras = model, cameras
        self._options = min_confidence, bool(classify_all), threads
        self._dtype = class_numbers(model.pipeline.manifest.classes).dtype
        self._turn = threading.Lock()
        self._is_finished = False
        self._lines: CameraLines | None = None
        self._accepted: list[Any] = []  # The sensors, shapes and types of the last push.

    @property
    def delay(self) -> int:
        """The most lines that follow a line before its row is returned."""
        return self._model.delay

    @checks_arguments
    def push(
        self,
        *,
        hsi: ArrayLike | None = None,
        lidar: ArrayLike | None = None,
        sar: ArrayLike | None = None,
        sensor: Mapping[str, Any] | None = None,
    ) -> Result:
        """Add arrays of (bands, lines, columns), and return the rows that they finish, if any."""
        with self._alone():
            given = sensor_inputs(hsi, lidar, sar, sensor)
            arrays = {n: as_array(data, f"The {n} array") for n, (data, _) in given.items()}
            if arrays and all(array.ndim == 3 and not array.shape[1] for array in arrays.values()):
                return self._joined([], next(iter(arrays.values())).shape[2])
            form = [(name, given[name].kind, a.shape, a.dtype) for name, a in arrays.items()]
            if self._lines is None or form != self._accepted:
                self._lines, self._accepted = self._lines_for(given, arrays), form
            return self._joined(self._lines.add(arrays))

    def finish(self) -> Result:
        """End the scene, and return its remaining rows."""
        with self._alone():
            rest = self._joined(self._lines.drain() if self._lines else [])
            self._is_finished, self._lines = True, None
        return rest

    def _lines_for(self, given: SensorInputs, arrays: Mapping[str, Array]) -> CameraLines:
        """Return the front end, and refuse arrays that do not fit the bundle or the first lines."""
        bundle, scene = self._model.pipeline.bundle, Scene.from_inputs(given)
        scene.require_sensors(bundle.sensors_for(scene.names), bundle.title)
        lines = self._lines or CameraLines(self._model, self._cameras, arrays, *self._options)
        for name, array in arrays.items():
            sizes, first_sizes = array.shape[::2], lines.shapes[name]
            for axis, has, had in zip(("bands", "columns"), sizes, first_sizes, strict=True):
                if has != had:
                    raise InputError(
                        f"These {name} lines have {has} {axis}, but the first had {had}. Start "
                        "another stream for them."
                    )
        return lines

    @contextmanager
    def _alone(self) -> Iterator[None]:
        if not self._turn.acquire(blocking=False):
            raise InputError(
                "Another thread is using this stream, so nothing was done. Push from one thread, "
                "or give each its own stream."
            )
        try:
            if self._is_finished:
                raise InputError("This stream is finished. Start another with `Classifier.stream`.")
            yield
        finally:
            self._turn.release()

    def _joined(self, rows: list[tuple[Array, Array]], columns: int = 0) -> Result:
        if len(rows) == 1:
            return Result(*rows[0])
        shape = 0, self._lines.columns if self._lines else columns
        none = np.empty(shape, self._dtype), np.empty(shape, np.float32)
        return Result(*(map(np.concatenate, zip(*rows, strict=True)) if rows else none))
