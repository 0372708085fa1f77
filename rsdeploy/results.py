"""What each command returns: plain dictionaries, as in its JSON report.

Accuracies and shares are fractions from 0 to 1, and None where they are undefined. `failed` has
the error of each scene of a folder that was left out. docs/commands.md explains the figures.
"""

from typing import Any, Literal, TypedDict

from rsdeploy_runtime.backends import BackendDescription, Engines
from rsdeploy_runtime.model import Costs, ImportedModel, StoredOperators


class ClassMargins(TypedDict, total=False):
    """Half the widths of a class's 95% intervals, which come only with a `design`."""

    precision_margin: float | None
    recall_margin: float | None


class ClassScores(ClassMargins):
    """How well one class is mapped, on so many labelled `pixels`."""

    id: int
    name: str
    pixels: int
    precision: float | None
    recall: float | None


class Scores(TypedDict):
    """A map against labels. The matrix has true classes down, and predicted ones across."""

    pixels: int
    unclassified_pixels: int
    overall_accuracy: float
    average_accuracy: float
    kappa: float | None
    classes: list[ClassScores]
    confusion_matrix: list[list[int]]


class AreaEstimate(TypedDict):
    """An area by counting pixels, and as the sample estimates it, with a 95% margin.

    Hectares are None for a map without georeferencing. Shares are of the ground that has a class.
    """

    mapped_hectares: float | None
    estimated_hectares: float | None
    margin_hectares: float | None
    mapped_share: float
    estimated_share: float
    margin_share: float


class ClassArea(AreaEstimate):
    """The area of one class."""

    id: int
    name: str


class EstimatedChange(TypedDict):
    """What one cover of a change map lost to all others, and gained from them."""

    name: str
    lost: AreaEstimate
    gained: AreaEstimate


class EvaluateResult(Scores):
    """The result of `evaluate`.

    With a `design`, the accuracies are estimates for the whole map, and the matrix counts points.
    Without one, `areas` and the margin are None. `changes` need a design and a change map.
    """

    design: str | None
    overall_accuracy_margin: float | None
    areas: list[ClassArea] | None
    changes: list[EstimatedChange] | None
    failed: dict[str, str]


class ClassPoints(TypedDict):
    """How many points lie where the map shows one class."""

    id: int
    name: str
    points: int


class SampleResult(TypedDict):
    """The result of `sample`. `design` is how the points were drawn; None for uncertain places."""

    points: int
    design: str | None
    classes: list[ClassPoints]


class ClassPolygons(TypedDict):
    """One class's polygons. `hectares` are None for a map without georeferencing."""

    id: int
    name: str
    polygons: int
    hectares: float | None


class PolygonsResult(TypedDict):
    """The result of `polygons`."""

    polygons: int
    classes: list[ClassPolygons]
    seconds: float
    peak_memory_bytes: int


class Validation(Scores):
    """The scores from cross-validation over so many `groups` of labels.

    Attributes:
        overall_accuracy: What the model should reach on new ground, within `interval` (95%).
        groups_to_halve_interval: About how many more groups would make that half as wide.
        teacher_accuracy: What its teacher reached on the held-out labels.
    """

    interval: list[float]
    groups_to_halve_interval: int
    teacher_accuracy: float
    groups: int


class MistakenFor(TypedDict):
    """Another class, and the `share` of the held-out labels that were taken for it."""

    id: int
    name: str
    share: float


class ClassLabels(TypedDict):
    """What one class has of labels and of the map, and its `recall` when held out."""

    id: int
    name: str
    labelled_pixels: int
    groups: int
    too_few_labels: bool
    mapped_share: float
    recall: float | None
    confused_with: list[MistakenFor]


class SensorSetScore(TypedDict):
    """What to expect of a pixel that has only these `sensors`.

    Attributes:
        loss: How far its `accuracy` lies below that with all sensors.
        gets_class: Whether it gets a class, which takes a loss of at most 0.1.
    """

    sensors: list[str]
    accuracy: float | None
    loss: float
    gets_class: bool


class TeacherAgreement(TypedDict):
    """The `share` of so many `pixels` that it did not train on, where it gives a bundle's class."""

    share: float
    pixels: int


class ClassChange(TypedDict):
    """One class's area in an earlier model's map, and in the new one's."""

    id: int
    name: str
    pixels_before: int
    pixels_after: int
    hectares_before: float | None
    hectares_after: float | None


class BeforeAndAfter(TypedDict):
    """The overall accuracy of an earlier round and of this one, on the same labelled `pixels`."""

    pixels: int
    before: float
    after: float


class Changes(TypedDict):
    """What a round with `from_` changed.

    Attributes:
        is_sampled: Whether the areas are estimated from a sample of the ground.
        changed_share: The share of the ground that has another class now.
        corrections: The new labelled pixels that the earlier model got wrong.
        corrections_kept: How many of them are right now.
        held_out: By cross-validation, on the labels that both rounds have.
        test: On the test labels.
    """

    classes: list[ClassChange]
    is_sampled: bool
    changed_share: float
    corrections: int
    corrections_kept: int
    held_out: BeforeAndAfter | None
    test: BeforeAndAfter | None


class Findings(TypedDict):
    """What training knows of the model's accuracy.

    Attributes:
        calibrated: Whether confidence is the chance of being right.
        sensor_sets: Each sensor alone, each one left out, and other incomplete sets.
        teacher_agreement: None without a `teacher`.
        changes: None without `from_`.
    """

    validation: Validation | None
    calibrated: bool
    classes: list[ClassLabels]
    sensor_sets: list[SensorSetScore]
    teacher_agreement: TeacherAgreement | None
    changes: Changes | None


class TrainingMetrics(Findings):
    """What training itself found.

    Attributes:
        training_pixels: The part of `labelled_pixels` that was used.
        classes_without_data: The classes whose labels all lie where the scene has no data.
        dropped_bands: For each sensor, the bad, empty and constant bands, counted from 1.
    """

    labelled_pixels: int
    classes_without_data: list[int]
    dropped_bands: dict[str, list[int]]
    training_pixels: int
    epochs: int
    loss: float


class TrainResult(TrainingMetrics):
    """The result of `train`. `test` has the scores on test labels, if there were any."""

    test: Scores | None
    scenes: int
    failed: dict[str, str]
    seconds: float


class ExportResult(Costs):
    """The result of `export`.

    Attributes:
        agreement: For each CPU back end and for `model.onnx`, the share of sample pixels that
            get the class that the model itself gives.
        operator_bytes: The size of a scene's precomputed superpixels and graphs.
        qonnx: The QONNX files that were written.
    """

    agreement: dict[str, float]
    operator_bytes: int
    engines: Engines | None
    qonnx: list[str]
    imported: ImportedModel | None


class Throughput(TypedDict):
    """The speed and memory of the whole process."""

    pixels: int
    seconds: float
    pixels_per_second: float
    peak_memory_bytes: int


class ClusterSize(TypedDict, total=False):
    """The most workers that the cluster had, which comes only with a `scheduler`."""

    workers: int


class RunnerDescription(BackendDescription, ClusterSize):
    """What ran, and on at most how many threads."""

    threads: int


class SceneContribution(TypedDict):
    """What one scene has given to a merged map.

    Attributes:
        pixels: The map's pixels at which it has data.
        share: Its part of the weight, over all pixels. The scenes' shares add up to 1.
        unfamiliar_share: The share of its `pixels` that are unlike any training label.
        resampled: Whether its pixels are not the map's own.
    """

    file: str
    pixels: int
    share: float
    unfamiliar_share: float | None
    resampled: bool


class PredictResult(RunnerDescription, Throughput, Costs):
    """The result of `predict`.

    Attributes:
        job: A hash by which a resumed run knows its report.
        provenance: Where the bundle came from, if it says so.
        contributions: What each scene has given, if they were merged into one map.
        resumed_pixels: The pixels that an earlier run had finished.
        classified_pixels: The pixels that got a class.
        no_data_pixels: The pixels without data in enough sensors, with fill, or left out by `area`
            and `exclude`.
        cloud_pixels: The pixels that a product's own layer flags as cloud or its shadow.
        unseen_pixels: The pixels far outside everything that training saw.
        unsure_pixels: The pixels below `min_confidence`.
        unfamiliar_share: The share of the pixels with data that are unlike any training label.
        stage_seconds: Each step's time, summed over threads.
        operators: `precomputed`, `computed`, `mixed`, or `none` for a model without superpixels.
        operator_cells: How many cells had theirs `precomputed`, and how many `computed`.
        scores: The scores on any `labels`. Check points give the estimates of `evaluate`.
    """

    job: str
    model: dict[str, str]
    provenance: dict[str, Any] | None
    scenes: int
    contributions: dict[str, SceneContribution] | None
    resumed_pixels: int
    classified_pixels: int
    no_data_pixels: int
    cloud_pixels: int
    unseen_pixels: int
    unsure_pixels: int
    unfamiliar_share: float | None
    calibrated: bool
    stage_seconds: dict[str, float]
    operators: str
    operator_cells: dict[str, int]
    has_stored_operators: bool
    max_memory_bytes: int | None
    failed: dict[str, str]
    scores: Scores | None


class Transition(TypedDict):
    """One class of a change map: the ground that was one cover `before` and is another `after`."""

    id: int
    name: str
    before: str
    after: str
    pixels: int
    hectares: float | None


class CoverChange(TypedDict):
    """What one cover lost to all others, and gained from them, by counting pixels."""

    name: str
    lost_pixels: int
    gained_pixels: int
    lost_hectares: float | None
    gained_hectares: float | None


class ChangeResult(Throughput):
    """The result of `change`. Hectares are None without georeferencing.

    Attributes:
        compared_pixels: The pixels that both dates saw, and that so have a class.
        unfamiliar_pixels: Those without a class because a date is unlike the training labels there.
        changed_share: The changed share of that ground.
        transitions: Those that the map holds, the largest first.
        covers: Those that lost or gained any ground.
    """

    compared_pixels: int
    unfamiliar_pixels: int
    changed_pixels: int
    compared_hectares: float | None
    changed_hectares: float | None
    changed_share: float
    transitions: list[Transition]
    covers: list[CoverChange]


class MapResult(TypedDict):
    """The result of `map`: what `train`, `export` and `predict` returned, and the files' paths.

    Attributes:
        merged: What `predict` returned for the one map of a folder's scenes, if there is that.
    """

    training: TrainResult
    export: ExportResult
    prediction: PredictResult
    merged: PredictResult | None
    files: dict[str, str]
    failed: dict[str, str]


class Compatibility(TypedDict):
    """How likely `classes` are to be neighbours, in one scene and between two `types` of pixel."""

    scene: str
    types: list[str]
    classes: list[int]
    matrix: list[list[float]]


class PropagateResult(Throughput):
    """The result of `propagate`."""

    classified_pixels: int
    compatibility: list[Compatibility]
    failed: dict[str, str]


class AdaptResult(TypedDict):
    """The result of `adapt`. `mask` is the path of the mask it used, and `files` were written."""

    method: str
    pixels: int
    adapted_pixels: int
    fit_seconds: float
    mask: str | None
    files: list[str]


class Measurement(Throughput):
    """One back end's speed.

    Attributes:
        latency_seconds: `p50`, `p90` and `p99` of one cell on one thread, from bands to labels.
    """

    threads: int
    stage_seconds: dict[str, float]
    binary_arithmetic: str
    latency_seconds: dict[str, float]


class BenchResult(Costs):
    """The result of `bench`.

    Attributes:
        unavailable: The reason for each back end that does not work here.
        agreement: With `verify`, each other back end's share of pixels with the class of `native`.
        disagreeing: The back ends whose agreement is below 99.9%.
    """

    model: dict[str, str]
    scene: str
    kernels: str
    backends: dict[str, Measurement]
    unavailable: dict[str, str]
    agreement: dict[str, float] | None
    disagreeing: list[str]


class ComparisonRow(TypedDict):
    """One model at one precision. A spread is the standard deviation over the seeds."""

    model: str
    precision: str
    seeds: int
    overall_accuracy: float
    overall_accuracy_spread: float | None
    average_accuracy: float
    average_accuracy_spread: float | None
    kappa: float
    kappa_spread: float | None
    bops_per_pixel: int
    weight_bytes: int
    pixels_per_second: float
    training_seconds: float
    overall_accuracies: list[float]


class CompareResult(TypedDict):
    """The result of `compare`. `split` is None where there were test labels."""

    split: str | None
    rows: list[ComparisonRow]
    failed: dict[str, str]


class DemoResult(TypedDict):
    """The result of `demo`. `throughput` is the native back end's, and `picture` a path."""

    scores: EvaluateResult
    report: PredictResult
    throughput: Measurement
    picture: str


class BundleDescription(Costs):
    """What `inspect` tells of a bundle. `reach` is how far the model looks around a pixel."""

    kind: Literal["bundle"]
    model: dict[str, str]
    provenance: dict[str, Any] | None
    sensors: dict[str, dict[str, Any]]
    classes: list[dict[str, Any]]
    reach: int
    calibrated: bool
    operators: StoredOperators | None
    engines: Engines | None
    layers: list[dict[str, Any]]


class RasterDescription(TypedDict):
    """What `inspect` tells of a raster. `used` has the good bands' indices, if some are bad."""

    kind: Literal["raster"]
    driver: str
    rows: int
    columns: int
    dtype: str
    bands: int
    wavelengths: list[float] | None
    wavelength_units: str | None
    units: list[str | None] | None
    used: list[int] | None
    names: list[str | None] | None
    scale: float
    offset: float
    nodata: float | str | None
    crs: str | None
    transform: list[float] | None
    block: list[int]
    compression: str | None
    classes: list[dict[str, Any]]


class FolderDescription(TypedDict):
    """What `inspect` tells of a folder: each scene by its name, and why any cannot be read."""

    kind: Literal["folder"]
    scenes: dict[str, RasterDescription]
    failed: dict[str, str]


class ShapesDescription(TypedDict):
    """What `inspect` tells of shapes. Each field has counts of `empty` and `distinct` values."""

    kind: Literal["shapes"]
    crs: str | None
    count: int
    fields: dict[str, dict[str, int]]


class Availability(TypedDict):
    """Whether a part works here, with its version or the reason why not."""

    works: bool
    detail: str


class SystemDescription(TypedDict):
    """What `inspect` tells of this machine. `kernels` says which instruction sets it has."""

    kind: Literal["system"]
    version: str
    python: str
    machine: str
    cores: int
    kernels: dict[str, bool]
    parts: dict[str, Availability]


class CompileResult(Engines):
    """The result of `compile`.

    Attributes:
        engine_note: Why no engine was built, if `count` is 0.
        foreign_stage: With `gpu_only`, the first stage that the C library cannot run, if any.
    """

    engine_note: str | None
    foreign_stage: str | None


InspectResult = (
    BundleDescription
    | FolderDescription
    | RasterDescription
    | ShapesDescription
    | SystemDescription
)
