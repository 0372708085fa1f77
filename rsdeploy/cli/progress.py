"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_QUIET_SECONDS = 0.5
_BAR_SECONDS, _LINE_SECONDS = 0.1, 5.0


@contextmanager
def show_progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a progress callback. Work that is over at once shows nothing.

    With `RSDEPLOY_PROGRESS=often`, a pipe gets its lines as often as a bar is drawn. The QGIS
    plugin reads them.
    """
    is_terminal = sys.stderr.isatty()
    is_watched = is_terminal or os.environ.get("RSDEPLOY_PROGRESS") == "often"
    due = time.monotonic() + _QUIET_SECONDS
    bar: Any = None
    shown = "", 0

    def report(task: str, done: int, total: int) -> None:
        nonlocal due, bar, shown
        is_new = task != shown[0] or done < shown[1]
        if time.monotonic() < due and not (bar and is_new):
            return
        due = time.monotonic() + (_BAR_SECONDS if is_watched else _LINE_SECONDS)
        if not is_terminal:
            print(f"{task}: {done / total:.0%}", file=sys.stderr)
            return
        bar, shown = bar or stack.enter_context(_new_bar(task, total)), (task, done)
        # The time left follows from the pace so far, which a new task does not share.
        show = bar.reset if is_new else bar.update
        show(bar.task_ids[0], description=task, completed=done, total=total)

    with ExitStack() as stack:
        yield report


def _new_bar(task: str, total: int) -> Any:
    """Make a line of a task's name, its bar, its share done and its time left."""
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(compact=True),
        "left",
        console=console.Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )
    bar.add_task(task, total=total)
    return bar
