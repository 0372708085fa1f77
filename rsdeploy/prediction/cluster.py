"""The same tile work on Dask distributed. Workers read their own windows, and return labels."""

import logging
import math
import threading
import warnings
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from rsdeploy.prediction.job import Job
from rsdeploy.prediction.journal import decode, encode
from rsdeploy.prediction.runners import LocalRunner, Resources, Run, Runner, Sink
from rsdeploy_runtime.arrays import Buffer
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.errors import (
    InputError,
    RsdeployError,
    RsdeployWarning,
    import_extra,
    one_line,
    warn,
)
from rsdeploy_runtime.outputs import file_identities
from rsdeploy_runtime.process import usable_cores
from rsdeploy_runtime.scenes.maps import class_numbers
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.windows import Shape, Window, round_up
from rsdeploy_runtime.streaming.pipeline import Effort

_CONNECT_SECONDS, _WORKERLESS_SECONDS = 10, 60
_TASKS_FOR_A_THREAD, _TASK_PIXELS = 8, (256**2, 2048**2)
_MOST_IN_FLIGHT_BYTES = 1_000_000_000


@dataclass(frozen=True)
class _Model:
    """What a worker loads once."""

    path: str
    digest: str
    backend: str
    resources: Resources


@contextmanager
def connect(address: str, bundle: Bundle, backend: str, resources: Resources) -> Iterator[Runner]:
    """A runner on the scheduler at `address`; for `local`, on a cluster of its own."""
    distributed = import_extra("distributed", "cluster")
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
        model = _Model(
            str(bundle.path.absolute()), bundle.digest, backend, replace(resources, threads=1)
        )
        yield _ClusterRunner(distributed, client, address, bundle, model)


class _ClusterRunner(Runner):
    def __init__(
        self, distributed: Any, client: Any, address: str, bundle: Bundle, model: _Model
    ) -> None:
        self._distributed, self._client, self._address, self.bundle = (
            distributed,
            client,
            address,
            bundle,
        )
        self._wait_for_a_worker()
        self.description = self._result(client.submit(_describe, model, pure=False))
        self._model = replace(model, backend=self.description["backend"])
        self._slots()

    def prepare(self, job: Job, scene: Scene, with_confidence: bool) -> Run:
        task = job.with_absolute_paths(), _sizes(scene), with_confidence
        shape = _task_shape(scene, self.bundle.manifest.cell, self._slots())
        dtype = class_numbers(self.bundle.manifest.classes).dtype
        most = _MOST_IN_FLIGHT_BYTES // (math.prod(shape) * (1 + 4 * with_confidence))
        _glance_at(scene)

        def run(sink: Sink, done: Container[Window], area: Window | None = None) -> Effort:
            whole, effort, flying = area or scene.grid.window, Effort(), set[Any]()
            waiting = (part for cell in whole.lattice(shape) if (part := cell & whole) not in done)
            try:
                while True:
                    for part in islice(
                        waiting,
                        max(0, max(min(2 * self._slots(), most), self._slots()) - len(flying)),
                    ):
                        flying.add(
                            self._client.submit(_compute, self._model, *task, part, pure=False)
                        )
                    if not flying:
                        return effort
                    future = self._first_finished(flying)
                    records, spent = self._result(future)
                    flying.remove(future)
                    future.release()
                    effort.add(spent)
                    for record in records:
                        sink(decode(record, dtype))
            finally:
                if flying and self._client.status == "running":
                    self._client.cancel(list(flying))

        return run

    def _slots(self) -> int:
        """The workers' threads now. Workers may come and go."""
        threads = self._client.nthreads()
        self.description["workers"] = max(self.description.get("workers", 0), len(threads))
        self.description["threads"] = max(self.description["threads"], sum(threads.values()))
        return max(1, int(sum(threads.values())))

    def _first_finished(self, flying: set[Any]) -> Any:
        while True:
            try:
                with self._client.as_current():
                    return next(iter(self._distributed.wait(flying, 2, "FIRST_COMPLETED").done))
            except self._distributed.TimeoutError:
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


def _task_shape(scene: Scene, cell: Shape, slots: int) -> Shape:
    """Large, as each task reads its margin again; but enough of them to keep all threads busy."""
    pixels = min(
        max(scene.grid.window.area // (_TASKS_FOR_A_THREAD * slots), _TASK_PIXELS[0]),
        _TASK_PIXELS[1],
    )
    is_striped = next(iter(scene.sources.values())).block[1] >= scene.grid.shape[1]
    columns = min(scene.grid.shape[1], pixels // 256 if is_striped else math.isqrt(pixels))
    columns = round_up(columns, 2 * cell[1])
    return round_up(max(1, pixels // columns), cell[0]), columns


def _glance_at(scene: Scene) -> None:
    """Read a little, so that values far from the training data's are noticed here too."""
    rows, columns = scene.grid.shape
    for source in scene.sources.values():
        for fifth in range(1, 5):
            corner = Window.at(rows * fifth // 5, columns * fifth // 5, (8, 8))
            source.read(corner & scene.grid.window, Buffer())


def _sizes(scene: Scene) -> list[Any]:
    return [size for _, size, _ in file_identities(scene.files)]


# The rest runs on the workers, which keep their last model and scene.
_LOCK = threading.RLock()
_KEPT: dict[str, tuple[Any, Any]] = {}


def _runner(model: _Model) -> LocalRunner:
    with _LOCK:
        key = model.path, model.digest, model.resources
        kept = _KEPT.get("model")
        if not kept or kept[0] != key or model.backend != kept[1].description["backend"]:
            _KEPT.clear()
            bundle = Bundle.open(model.path)
            if bundle.digest != model.digest:
                raise InputError(f"{model.path} is another bundle there. Copy it again.")
            _KEPT["model"] = key, LocalRunner(bundle, model.backend, model.resources)
        runner: LocalRunner = _KEPT["model"][1]
        return runner


def _describe(model: _Model) -> dict[str, Any]:
    return dict(_runner(model).description)


def _compute(
    model: _Model, job: Job, sizes: list[Any], with_confidence: bool, area: Window
) -> tuple[list[bytes], Effort]:
    with _LOCK:
        runner, kept = _runner(model), _KEPT.get("scene")
        if not kept or kept[0] != (job, sizes, file_identities(kept[1][1].files)):
            stack = ExitStack()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RsdeployWarning)  # The client has given them.
                scene = stack.enter_context(job.open(runner.bundle))
            if _sizes(scene) != sizes:
                raise InputError(f"{scene.name} is another file there. Copy it again.")
            key = job, sizes, file_identities(scene.files)
            kept = _KEPT["scene"] = key, (runner.prepare(job, scene, with_confidence), scene, stack)
    records: list[bytes] = []
    effort = kept[1][0](lambda tile: records.append(encode(tile, with_confidence)), (), area)
    return records, effort
