from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]
_Numbers = Sequence[float]

BANDS_FOR_EACH_FILLED: int
OPERATIONS: dict[str, tuple[int, str, str]]

def variants() -> dict[str, bool]: ...
def decode_lzw(stream: _Array, bit: int, out: _Array, /) -> tuple[int, int, int]: ...
def undo_predictor(words: _Array, is_bytewise: bool, /) -> None: ...
def read_runs(descriptor: int, runs: _Array, out: _Array, /) -> int: ...

class Kernels:
    def __init__(self, variant: str, /) -> None: ...
    def adapt(
        self,
        raw: _Array,
        cover: _Array,
        table: _Array,
        curves: _Array,
        basis: _Array,
        keys: _Array,
        shifts: _Array,
    ) -> None: ...
    def cheapest_edges(
        self,
        values: _Array,
        components: _Array,
        scales: _Array,
        places: _Array,
        spatial: float,
        costs: _Array,
        chosen: _Array,
    ) -> None: ...
    def propagate(
        self,
        edges: Sequence[tuple[_Array, ...]],
        steps: _Array,
        priors: _Array,
        rows: _Array,
        iterations: int,
        beliefs: _Array,
        spare: _Array,
    ) -> None: ...
    def decide(
        self,
        logits: _Array,
        familiarity: _Array,
        temperature: float,
        numbers: _Array,
        best: _Array,
        confidence: _Array,
    ) -> None: ...
    def softmax(
        self, logits: _Array, familiarity: _Array, temperature: float, out: _Array
    ) -> None: ...

class BallotFormat:
    SIDE: int
    HEAD: int
    CLOUD: int
    UNSEEN: int
    FAMILIAR: int
    MESH_STEP: int
    SUPPORT_SIDE: int
    SUPPORT_REACH: int
    WHOLE_SHARE: int

def cast_ballot(
    kernels: Kernels,
    mesh: _Array,
    corner: tuple[int, ...],
    scene: tuple[int, int],
    familiarity: _Array,
    probabilities: _Array | None,
    places: _Array,
    ballot: _Array,
    support: _Array,
) -> tuple[int, int, int, int]: ...
def count_votes(
    kernels: Kernels,
    ballots: Sequence[_Array],
    surroundings: Sequence[_Array],
    classes: int,
    states: _Array,
    best: _Array,
    confidence: _Array,
    probabilities: _Array | None,
) -> list[int]: ...

class Element(IntEnum):
    FLOATS = 0
    SIGNS = 1
    SUPERPIXELS = 2
    INT8 = 3

class StagePlan:
    def __init__(
        self, inputs: Sequence[tuple[Element, int, int]], scale: int, steps: bytes, /
    ) -> None: ...
    def run(self, kernels: Kernels, inputs: Sequence[_Array], out: _Array) -> None: ...

class EngineModel:
    delay: int
    margin: int
    def __init__(self, plan_file: bytes, /) -> None: ...
    def engine_bytes(self, columns: int, batch_rows: int, /) -> int: ...

def digest_cell(
    kernels: Kernels,
    sensors: Sequence[_Array],
    corner: tuple[int, ...],
    cell: tuple[int, int],
    scene: tuple[int, int],
    margin: int,
    /,
) -> int: ...
def fill_gaps(
    values: _Array,
    mean: _Numbers,
    deviation: _Numbers,
    places: _Numbers,
    zeros: _Numbers,
    nodata: _Numbers,
) -> list[int]: ...

class Intake:
    fills: list[int]
    def __init__(
        self,
        model: EngineModel,
        sensor: int,
        kernels: Kernels,
        stored_bands: int,
        bands: Sequence[int],
        mixing: _Array | None,
        nodata: float,
        scale: _Numbers,
        offset: _Numbers,
        /,
    ) -> None: ...
    def project(self, raw: _Array, hidden: _Array | None, out: _Array) -> None: ...

class RowReader:
    def __init__(
        self,
        intake: Intake,
        descriptor: int,
        places: _Array,
        lengths: _Array,
        corner: tuple[int, int],
        like: _Array,
        is_interleaved: bool,
        memory: _Array,
        /,
    ) -> None: ...

class SampleBlock:
    def __init__(
        self,
        intake: Intake,
        raw: _Array,
        hidden: _Array | None,
        corner: tuple[int, int],
        columns: int,
    ) -> None: ...

class TileEngine:
    rows_to_take: int
    counts: tuple[int, int, int]
    classify_all: bool
    def __init__(
        self, model: EngineModel, kernels: Kernels, columns: int, batch_rows: int, /
    ) -> None: ...
    def start(
        self,
        corner: tuple[int, ...],
        scene: tuple[int, int],
        labels: _Array,
        confidence: _Array | None,
        probabilities: _Array | None,
        given: Sequence[tuple[int, _Array]],
    ) -> None: ...
    def keep_familiarity(self, familiarity: _Array) -> None: ...
    def hash_into(self, digests: _Array, cell: tuple[int, int]) -> None: ...
    def wanted(self, count: int, /) -> tuple[int, int]: ...
    def push(
        self,
        count: int,
        pieces: Sequence[Sequence[tuple[_Array, int, int]]],
        blocks: Sequence[Sequence[SampleBlock]],
        readers: Sequence[RowReader | None],
    ) -> bool: ...
    def take_seconds(self) -> list[float]: ...

def find_bands(
    wavelengths: Sequence[float],
    is_bad: Sequence[bool],
    trained_count: int,
    trained_wavelengths: Sequence[float],
    used: Sequence[int],
    resample: bool,
    may_fill: bool,
    /,
) -> tuple[list[int], list[tuple[int, int, float]]]: ...

class Camera:
    filled_pixels: int
    def __init__(
        self, model: EngineModel, sensor: int, settings: object, columns: int, kernels: Kernels, /
    ) -> None: ...
    def measure(self, lines: _Array, out: _Array) -> None: ...

class CameraStream:
    MOST_LINES: int
    filled_pixels: int
    def __init__(
        self,
        model: EngineModel,
        settings: Sequence[object],
        columns: int,
        min_confidence: float,
        classify_all: bool,
        threads: int,
        kernels: Kernels,
        /,
    ) -> None: ...
    def push(self, sensors: Sequence[_Array], labels: _Array, confidence: _Array) -> int: ...
