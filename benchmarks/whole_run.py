"""Warped TIFFs to the report as a whole process, the first run's compilation, and changes after a run.

python -m benchmarks.whole_run [--shape ROWS COLUMNS]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.common import FULL_SIZE, best_time, print_table, unit_w
from napari_isofmm.report.page.html import write_report

MODEL, CONTRAST, OTHER_CONTRAST = "group + (1 | animal)", "control - long", "control - short"


def timed_run(folder):
    """Wall and CPU seconds of `isofmm run`, with the kernels cached in the study's folder."""
    command = [sys.executable, "-m", "napari_isofmm", "run", folder / "samples.csv", "--out", folder / "results"]
    command += ["--model", MODEL, "--contrast", CONTRAST, "--quiet"]
    start, cpu = time.perf_counter(), children_cpu()
    subprocess.run(
        command, check=True, stdout=subprocess.DEVNULL, env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    )
    return time.perf_counter() - start, children_cpu() - cpu


def children_cpu():
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


def wall_and_cpu(function):
    function()
    return best_time(function), best_time(function, clock=time.process_time)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=FULL_SIZE)
    shape = tuple(parser.parse_args().shape)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        studies.write(studies.make("paper", 1, shape), folder, warp=8, dark_spots=True, seed=1)
        first, cached = timed_run(folder), min(timed_run(folder), timed_run(folder))
        analysis = iso.open_analysis(folder / "results" / "analysis.isofmm")
        rows = [
            ("`isofmm run`, kernels cached", cached, 30),
            ("Compilation: what the first run adds", (first[0] - cached[0], first[1] - cached[1]), 30),
            ("A new FDR", wall_and_cpu(lambda: analysis.update(fdr=0.05)), 0.3),
            ("A new fold change", wall_and_cpu(new_fold_changes(analysis)), 0.3),
            ("A new contrast", wall_and_cpu(lambda: analysis.update(contrast=OTHER_CONTRAST)), 1),
            ("The report alone", wall_and_cpu(lambda: write_report(analysis, folder / "report.html")), ""),
            ("Saving alone", wall_and_cpu(lambda: analysis.save(folder / "again.isofmm")), ""),
        ]
    w = unit_w()
    print(f"53 warped gels of {shape[0]} x {shape[1]}; {len(analysis.regions.table)} regions; W = {w:.2f} s\n")
    print_table(
        ["Job", "Seconds", "W", "CPU time in W", "Target in W"],
        [(job, f"{wall:.2f}", f"{wall / w:.2f}", f"{cpu / w:.2f}", target) for job, (wall, cpu), target in rows],
    )


def new_fold_changes(analysis):
    """Each call asks for a size that has not been seen, so that no cache can answer."""
    sizes = iter(1.31 + 0.02 * step for step in range(100))
    return lambda: analysis.update(fold_change=next(sizes))


if __name__ == "__main__":
    main()
