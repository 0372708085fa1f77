"""Runs the teacher's independent jobs side by side."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from rsdeploy_runtime.core import map_ahead

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 4  # Each holds the features of a window.


def in_parallel(work: Callable[[Job], Outcome], jobs: Iterable[Job]) -> Iterator[Outcome]:
    """Yield each job's outcome, in order. Jobs are taken on this thread, a few ahead."""
    threads = min(torch.get_num_threads(), _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        yield from map_ahead(pool, work, jobs, threads)
