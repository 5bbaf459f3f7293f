"""How time, memory and disk grow with the number and size of the gels, from TIFFs to results, with default settings.

python -m benchmarks.scale [--shrink FACTOR] [--only NAME ...] [--preparation basic]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from scipy import ndimage

import napari_isofmm as iso
from benchmarks import fine_scans, troubles
from benchmarks.common import FULL_SIZE, peak_memory, print_table, unit_w
from napari_isofmm import simulate
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.budget import estimate
from napari_isofmm.analysis.steps.order import STEPS


def write_shifted(folder, count, shape, zoom=1):
    """Write simulated scans, two per animal, each shifted by a few pixels so that it needs aligning."""
    coarse = tuple(-(-side // zoom) + 16 for side in shape)
    study = simulate.simulate_study(shape=coarse, animals=-(-count // 4), seed=1).study
    rng = np.random.default_rng(1)
    for name, scan in list(zip(study.names, study.images, strict=True))[:count]:
        if zoom > 1:
            scan = ndimage.zoom(scan, zoom, order=1)
            scan += 20 * rng.standard_normal(scan.shape, np.float32)
        row, column = rng.integers(0, 16 * zoom, 2)
        tifffile.imwrite(folder / name, scan[row:, column:][: shape[0], : shape[1]].clip(0, 65535).astype(np.uint16))
    study.samples[:count].to_csv(folder / "samples.csv", index=False)


def write_troubled(folder, count, shape):
    """Write finely scanned gels with the typical troubles."""
    coarse = tuple(side // fine_scans.ZOOM for side in shape)
    study = troubles.make("typical", 1, animals=count // 2, shape=coarse)
    scans = fine_scans.finely_scanned(study.scans, 1).clip(0, 65535).astype(np.uint16)
    troubles.write(replace(study, scans=scans), folder)


# What writes the scans, their number and their shape.
STUDIES = {
    "base": (write_shifted, 53, FULL_SIZE),
    "many": (write_shifted, 530, FULL_SIZE),
    "fine": (write_troubled, 12, (2400, 2000)),
    "large": (partial(write_shifted, zoom=4), 24, (3400, 3200)),
    "thousands": (write_shifted, 2000, FULL_SIZE),
}
USUAL = ["base", "many", "fine", "large"]  # "thousands" needs 45 GB of disk


def measure(folder, preparation):
    """Run the command in this process, and print what it took."""
    from napari_isofmm.cli import main

    sheet, out = folder / "samples.csv", folder / "results"
    needs = estimate(begin(sheet, iso.Settings(preparation=preparation)), STEPS)
    idle, start, cpu = peak_memory(), time.perf_counter(), time.process_time()
    if main(["run", str(sheet), "--out", str(out), "--quiet", "--preparation", preparation]):
        raise SystemExit(1)
    figures = {"wall": time.perf_counter() - start, "cpu": time.process_time() - cpu, "memory": peak_memory()}
    figures |= {"estimate": idle + needs.memory / 1e9, "working": needs.disk / 1e9}
    figures |= {"results": sum(path.stat().st_size for path in out.iterdir()) / 1e9}
    print(json.dumps(figures | {"regions": len(pd.read_csv(out / "regions.csv"))}))


def run_study(write, count, shape, preparation):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), count, shape)
        command = [sys.executable, "-m", "benchmarks.scale", "--measure", folder, "--preparation", preparation]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=float, default=1, help="divide each side of the gels by this")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=USUAL)
    parser.add_argument("--preparation", default=iso.Settings().preparation)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        measure(args.measure, args.preparation)
        return
    run_study(write_shifted, 12, (256, 320), args.preparation)  # compiles the kernels
    w, results, rows = unit_w(), {}, []
    for name in args.only:
        write, count, shape = STUDIES[name]
        shape = tuple(round(side / args.shrink) for side in shape)
        results[name] = got = run_study(write, count, shape, args.preparation)
        times = (f"{value:.1f}" for value in (got["wall"], got["wall"] / w, got["cpu"] / w))
        sizes = (f"{got[key]:.2f}" for key in ("memory", "estimate", "working", "results"))
        rows.append((f"{count} gels of {shape[0]} x {shape[1]}", *times, *sizes, got["regions"]))
    print(f"W = {w:.2f} s; sizes in GB\n")
    header = ["Study", "Seconds", "W", "CPU time in W", "Peak memory", "Estimated memory", "Estimated working space"]
    print_table([*header, "Results", "Regions"], rows)
    if {"base", "many"} <= set(results):
        growth = {key: f"{results['many'][key] / results['base'][key]:.2f}" for key in ("wall", "cpu", "memory")}
        print_table(
            ["Ten times the gels", "Growth", "Target"],
            [("Time", growth["wall"], 11), ("CPU time", growth["cpu"], ""), ("Peak memory", growth["memory"], 2)],
        )


if __name__ == "__main__":
    main()
