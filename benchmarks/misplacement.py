"""Error of basic and thorough alignment on simulated troubled scans, beside the uncertainty that is stated."""

import itertools
import time

import numpy as np

import napari_isofmm as iso
from benchmarks import troubles
from benchmarks.claims import checked
from benchmarks.common import print_table
from napari_isofmm.gels.alignment.warping import values_at

TROUBLES = ["clean", "local-warp", "tear", "typical", "all"]
SEEDS = range(101, 111)  # not used in development
BINS = [0, 0.5, 1, 2, 4, np.inf]


def measure(name, seed):
    """The error at every protein of every gel and the CPU time, by `refine`; and the uncertainty stated there."""
    made = troubles.make(name, seed)
    errors, seconds = {}, {}
    for refine in (False, True):
        start = time.process_time()
        aligned = iso.align(iso.Study(made.scans, made.samples), reference=0, refine=refine)
        seconds[refine] = time.process_time() - start
        errors[refine] = troubles.misplacement(made, aligned.to_scan)
    stated = values_at(aligned.alignment.uncertainty[1:], aligned.shape, made.proteins[["row", "column"]].to_numpy())
    return errors, seconds, stated.T


def main():
    iso.align(iso.simulate_study(shape=(96, 128), animals=1).study)  # compile
    rows, all_errors, all_stated = [], [], []
    for name in TROUBLES:
        errors, seconds, stated = zip(*(measure(name, seed) for seed in SEEDS), strict=True)
        row = [f"`{name}`"]
        for refine in (False, True):
            quantiles = np.mean([np.percentile(study[refine], [50, 95, 99]) for study in errors], 0)
            row.append(" / ".join(f"{each:.2f}" for each in quantiles))
        rows.append([*row, f"{np.median([study[True] / study[False] for study in seconds]):.1f}"])
        all_errors += [study[True] for study in errors]
        all_stated += stated
    print(f"Median / 95th / 99th percentile of the error at proteins in pixels, averaged over {len(SEEDS)} studies\n")
    print_table(["Simulated trouble", "Basic", "Thorough", "CPU time, thorough / basic"], rows)

    errors, stated, rows = np.ravel(all_errors), np.ravel(all_stated), []
    for low, high in itertools.pairwise(BINS):
        chosen = (stated >= low) & (stated < high)
        sizes = [f"{np.sqrt(np.mean(values[chosen] ** 2)):.2f}" for values in (stated, errors)]
        rows.append([f"{low} to {high}", f"{chosen.mean():.1%}", *sizes])
    print("Root mean squares over all those studies, in pixels\n")
    print_table(["Stated uncertainty", "Share of proteins", "Stated", "True error"], rows)


if __name__ == "__main__":
    with checked("misplacement"):
        main()
