"""The same tile work on Dask distributed. Workers read their own windows, and return labels."""

import logging
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

from rsdeploy.mapping.job import MapJob
from rsdeploy.mapping.runners import ComputeTiles, LocalRunner, Packed, Packing, Resources, Runner
from rsdeploy.results import RunnerDescription
from rsdeploy_runtime.backends import CPU_BACKENDS
from rsdeploy_runtime.core import (
    InputError,
    RsdeployError,
    RsdeployWarning,
    Scene,
    Shape,
    Window,
    file_identities,
    import_extra,
    one_line,
    round_up,
    usable_cores,
    warn,
)
from rsdeploy_runtime.model import Bundle, WholeGraph
from rsdeploy_runtime.pipeline import CELLS_IN_TILE, ToDo, WorkTotals, whole_tile

distributed = import_extra("distributed", "cluster")

_CONNECT_SECONDS, _WORKERLESS_SECONDS = 10, 60
_TASKS_FOR_A_THREAD = 8
_LEAST_TASK_PIXELS, _MOST_TASK_PIXELS = 256**2, 2048**2
_MOST_IN_FLIGHT_BYTES = 1_000_000_000


@dataclass(frozen=True)
class _Model:
    """What a worker loads once."""

    path: str
    digest: str
    backend: str
    resources: Resources


@dataclass(frozen=True)
class _Task:
    """What all parts of a scene share. By `file_sizes`, a worker knows it has the same files."""

    model: _Model
    job: MapJob
    file_sizes: list[Any]
    packing: Packing[Any]


@contextmanager
def connect(address: str, bundle: Bundle, backend: str, resources: Resources) -> Iterator[Runner]:
    """Yield a runner on the scheduler at `address`; for `local`, on a cluster of its own."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # Failures return as errors.
    with ExitStack() as stack:
        target = address
        if address == "local":
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            options |= {
                "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                "silence_logs": logging.CRITICAL,
            }
            count = resources.threads or usable_cores()
            target = stack.enter_context(distributed.LocalCluster(n_workers=count, **options))
        try:
            client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address}: {one_line(error)}. Start one with "
                "`dask scheduler`, or pass --scheduler local."
            ) from error
        stack.enter_context(client)
        model = _Model(str(bundle.path.absolute()), bundle.digest, backend, resources)
        yield _ClusterRunner(client, address, bundle, model)


class _ClusterRunner(Runner):
    def __init__(self, client: Any, address: str, bundle: Bundle, model: _Model) -> None:
        self._client, self._address = client, address
        self.bundle, self.resources = bundle, model.resources
        self._wait_for_a_worker()
        self.description = self._result(client.submit(_describe, model, pure=False))
        self._model = replace(model, backend=self.description["backend"])
        self._slots()

    def prepare(self, job: MapJob, scene: Scene, packing: Packing[Packed]) -> ComputeTiles[Packed]:
        task = _Task(self._model, job.with_absolute_paths(), _sizes(scene), packing)
        cell, whole_graph = self.bundle.manifest.cell, WholeGraph(self.bundle.manifest)
        if whole_graph.file and self.description["backend"] not in CPU_BACKENDS:
            cell = whole_graph.tile
        bands = packing.wanted.probabilities * len(self.bundle.manifest.classes)
        shape = _task_shape(scene, cell, self._slots(), bands)
        floats = packing.wanted.confidence + packing.wanted.familiarity + bands
        most = _MOST_IN_FLIGHT_BYTES // (math.prod(shape) * (1 + 4 * floats))
        origin = Window.at(*packing.origin, shape).as_origin

        def run(sink: Callable[[Packed], None], to_do: ToDo, area: Window) -> WorkTotals:
            work = WorkTotals()
            in_flight = set[Any]()
            waiting = (part for piece in area.split(shape, origin) for part in to_do(piece))
            try:
                while True:
                    slots = self._slots()
                    room = max(min(2 * slots, most), slots) - len(in_flight)
                    for part in islice(waiting, max(0, room)):
                        in_flight.add(self._client.submit(_compute, task, part, pure=False))
                    if not in_flight:
                        return work
                    future = self._first_finished(in_flight)
                    results, spent = self._result(future)
                    in_flight.remove(future)
                    future.release()
                    work.add(spent)
                    for result in results:
                        sink(packing.received(self.bundle, result))
            finally:
                if in_flight and self._client.status == "running":
                    self._client.cancel(list(in_flight))

        return run

    def _slots(self) -> int:
        """Return how many threads the workers have now. Workers may come and go."""
        threads = self._client.nthreads()
        self.description["workers"] = max(self.description.get("workers", 0), len(threads))
        self.description["threads"] = max(self.description["threads"], sum(threads.values()))
        return max(1, int(sum(threads.values())))

    def _first_finished(self, in_flight: set[Any]) -> Any:
        while True:
            try:
                with self._client.as_current():
                    return next(iter(distributed.wait(in_flight, 2, "FIRST_COMPLETED").done))
            except distributed.TimeoutError:
                self._wait_for_a_worker()
            except Exception as error:
                raise self._failure(error) from error

    def _wait_for_a_worker(self) -> None:
        try:
            if not self._client.nthreads():
                warn(
                    f"The scheduler {self._address} has no worker. Waiting "
                    f"{_WORKERLESS_SECONDS} s for one."
                )
                self._client.wait_for_workers(1, _WORKERLESS_SECONDS)
        except Exception as error:
            raise self._failure(error) from error

    def _result(self, future: Any) -> Any:
        try:
            return future.result()
        except RsdeployError as error:
            raise type(error)(f"On a worker of {self._address}: {error}") from error
        except Exception as error:
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> RsdeployError:
        return RsdeployError(
            f"The cluster at {self._address} failed: {one_line(error)[:200]}. Check that it has "
            "workers, with the same release of rsdeploy and enough memory."
        )


def _task_shape(scene: Scene, cell: Shape, slots: int, bands: int) -> Shape:
    """Return a shape that is large, as each task reads a margin, but keeps all threads busy."""
    share = scene.grid.window.area // (_TASKS_FOR_A_THREAD * slots)
    # A worker holds a whole task's result, so `bands` of probabilities make it smaller.
    pixels = min(max(share, _LEAST_TASK_PIXELS), _MOST_TASK_PIXELS // (1 + bands))
    is_striped = next(iter(scene.sources.values())).block[1] >= scene.grid.shape[1]
    columns = min(scene.grid.shape[1], pixels // 256 if is_striped else math.isqrt(pixels))
    columns = round_up(columns, CELLS_IN_TILE * cell[1])
    return round_up(max(1, pixels // columns), cell[0]), columns


def _sizes(scene: Scene) -> list[Any]:
    return [size for _, size, _ in file_identities(scene.files)]


class _OpenScene(NamedTuple):
    task: _Task
    versions: list[Any]
    scene: Scene
    run: ComputeTiles[Any]
    files: ExitStack


class _WorkerCache:
    """What a worker keeps from one task to the next: its last model and scene."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._model: tuple[_Model, LocalRunner] | None = None
        self._scene: _OpenScene | None = None

    def runner(self, model: _Model) -> LocalRunner:
        with self._lock:
            if self._model is None or self._model[0] != model:
                self._model = self._scene = None
                bundle = Bundle.open(model.path)
                if bundle.digest != model.digest:
                    raise InputError(f"{model.path} is another bundle there. Copy it again.")
                runner = LocalRunner(bundle, model.backend, replace(model.resources, threads=1))
                self._model = replace(model, backend=runner.description["backend"]), runner
            return self._model[1]

    def tiles_of(self, task: _Task) -> ComputeTiles[Any]:
        with self._lock:
            runner, last = self.runner(task.model), self._scene
            if last and last.task == task and last.versions == file_identities(last.scene.files):
                return last.run
            files = ExitStack()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RsdeployWarning)  # The client has given them.
                scene = files.enter_context(task.job.open(runner.bundle))
            if _sizes(scene) != task.file_sizes:
                raise InputError(f"{scene.name} is another file there. Copy it again.")
            run = runner.prepare(task.job, scene, task.packing)
            self._scene = _OpenScene(task, file_identities(scene.files), scene, run, files)
            return run


_CACHE = _WorkerCache()


def _describe(model: _Model) -> RunnerDescription:
    return _CACHE.runner(model).description.copy()


def _compute(task: _Task, area: Window) -> tuple[list[Any], WorkTotals]:
    results = list[Any]()
    return results, _CACHE.tiles_of(task)(
        lambda packed: results.append(task.packing.sent(packed)), whole_tile, area
    )
