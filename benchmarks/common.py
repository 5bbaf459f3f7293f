"""What the benchmarks share: the unit of time W, timers, tables, and the place of the real data."""

import sys
import time
from pathlib import Path

import numpy as np
import pywt

SHARED = Path(__file__).resolve().parents[2] / "shared"
FULL_SIZE = (646, 861)


def best_time(function, repeats=3, clock=time.perf_counter):
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def unit_w():
    """W: seconds that PyWavelets takes to transform 53 float32 gels of 646 x 861 on one thread."""
    gels = np.random.default_rng(0).random((53, *FULL_SIZE), np.float32)

    def transform():
        for gel in gels:
            pywt.wavedec2(gel, "db4", "periodization", 6)

    return best_time(transform, clock=time.thread_time)


def peak_memory():
    """This process's largest resident size so far, in GB."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e9
    if sys.platform == "linux":  # ru_maxrss would start from the parent's size
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def print_table(header, rows):
    """Print a Markdown table."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
