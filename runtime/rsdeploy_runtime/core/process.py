"""What the operating system says of this process.

psutil knows no peak memory on Linux, and takes 8 ms to load, so there we read /proc ourselves.
"""

import ctypes
import os
import sys
import time
from pathlib import Path

if sys.platform != "linux":
    import psutil

_IMPORTED = time.perf_counter()


def usable_cores() -> int:
    """Return the cores that this process may run on."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))  # noqa: TID251
    return os.cpu_count() or 1


def resident_bytes() -> int:
    """Return the resident memory now, which Windows calls the working set."""
    if sys.platform != "linux":
        return int(psutil.Process().memory_info().rss)
    return _status_bytes("VmRSS") or peak_resident_bytes()


def peak_resident_bytes() -> int:
    """Return the most resident memory so far."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource  # noqa: TID251

    # On Linux, getrusage also counts the parent's memory at the time of the fork.
    unit = 1 if sys.platform == "darwin" else 1024
    return _status_bytes("VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def release_freed_memory() -> None:
    """Give back what glibc keeps for later, so that `resident_bytes` counts only what is in use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def start_time() -> float:
    """Return when the process started, on the clock of `time.perf_counter`."""
    return min(time.perf_counter() - _age(), _IMPORTED)


def _age() -> float:
    if sys.platform != "linux":
        return float(time.time() - psutil.Process().create_time())
    if not (stat := Path("/proc/self/stat")).exists():
        return 0.0
    ticks = int(stat.read_bytes().rpartition(b")")[2].split()[19])
    return time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")


def _status_bytes(key: str) -> int | None:
    status = Path("/proc/self/status")
    for line in status.read_bytes().splitlines() if status.exists() else []:
        if line.startswith(key.encode()):
            return int(line.split()[1]) * 1024
    return None
