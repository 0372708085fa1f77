"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_QUIET_SECONDS = 0.5
_LINE_SECONDS = 5.0


@contextmanager
def show_progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a progress callback. Work that is over at once shows nothing."""
    is_terminal = sys.stderr.isatty()
    due = time.monotonic() + _QUIET_SECONDS
    bar: Any = None

    def report(task: str, done: int, total: int) -> None:
        nonlocal due, bar
        if time.monotonic() < due:
            return
        due = time.monotonic() + (0.1 if is_terminal else _LINE_SECONDS)
        if not is_terminal:
            print(f"{task}: {done / total:.0%}", file=sys.stderr)
            return
        if bar is None:
            from rich import console, progress

            display = console.Console(stderr=True)
            bar = stack.enter_context(progress.Progress(console=display, transient=True))
            bar.add_task(task)
        bar.update(bar.task_ids[0], description=task, completed=done, total=total)

    with ExitStack() as stack:
        yield report
