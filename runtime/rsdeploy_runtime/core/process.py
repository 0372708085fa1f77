"""What the operating system says of this process."""

import ctypes
import os
import resource
import sys
import time
from pathlib import Path

_IMPORTED = time.perf_counter()


def usable_cores() -> int:
    """Return the cores that this process may run on."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def resident_bytes() -> int:
    """Return the resident memory now or, where the system does not tell, its peak."""
    return _status_bytes("VmRSS") or peak_resident_bytes()


def peak_resident_bytes() -> int:
    """Return the most resident memory so far."""
    # On Linux, getrusage also counts the parent's memory at the time of the fork.
    unit = 1 if sys.platform == "darwin" else 1024
    return _status_bytes("VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def release_freed_memory() -> None:
    """Give back what glibc keeps for later, so that `resident_bytes` counts only what is in use."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def start_time() -> float:
    """Return when the process started, on the clock of `time.perf_counter`."""
    if sys.platform == "linux" and (stat := Path("/proc/self/stat")).exists():
        ticks = int(stat.read_text().rpartition(")")[2].split()[19])
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
        return min(time.perf_counter() - age, _IMPORTED)
    return _IMPORTED


def _status_bytes(key: str) -> int | None:
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith(key):
            return int(line.split()[1]) * 1024
    return None
