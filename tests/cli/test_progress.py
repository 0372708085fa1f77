"""The bar that a terminal shows."""

import re
import sys
import time

from rsdeploy.cli.progress import show_progress


def test_the_time_left_follows_the_pace_of_the_present_task(monkeypatch, capsys):
    now = 0.0
    monkeypatch.setattr(time, "monotonic", lambda: now)
    monkeypatch.setattr("rich.console.monotonic", lambda: now)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with show_progress() as progress:
        for task, seconds, total in (("Reading", 0.5, 5000), ("[b] Training", 2, 100)):
            for done in range(1, 11):
                now += seconds
                progress(task, done * total // 100, total)
    shown = re.sub(r"\x1b\[[\d;?]*\w", "", capsys.readouterr().err)
    assert re.search(r"\[b\] Training .* 10% 03:00 left\s*$", shown)
