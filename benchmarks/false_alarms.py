"""How often the spot tests, SAM, D-PLS and peak tests flag something that does not differ, at FDR 0.10."""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import ndimage

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.claims import checked
from benchmarks.common import print_table
from napari_isofmm.fmm.design.matrices import build_design

MODEL = "group + (1 | animal)"
POINTS, PEAKS = 1000, 40


def simulated_curves(seed, *, paired=False, changed=0):
    """Log2 curves of 12 animals, twice each, whose peaks vary as a whole; also which points truly differ."""
    rng = np.random.default_rng(seed)
    animal = np.repeat(np.arange(12), 2)
    treated = np.tile([0, 1], 12) if paired else animal // 6
    centres = (np.arange(PEAKS) + 0.5) * POINTS / PEAKS
    shapes = np.maximum(1 - ((np.arange(POINTS) - centres[:, None]) / 10) ** 2, 0) ** 2
    effects = np.zeros(PEAKS)
    effects[rng.choice(PEAKS, changed, replace=False)] = rng.choice([-1, 1], changed)
    levels = rng.uniform(2, 5, PEAKS) + rng.normal(0, 0.35, (12, PEAKS))[animal] + rng.normal(0, 0.2, (24, PEAKS))
    noise = ndimage.gaussian_filter1d(rng.normal(0, 0.2, (24, POINTS)), 1)
    samples = pd.DataFrame(
        {"group": np.where(treated, "treated", "control"), "animal": [f"m{each}" for each in animal]}
    )
    return iso.Study((levels + np.outer(treated, effects)) @ shapes + noise, samples), effects @ shapes != 0


def flagged_pixels(method, study):
    return np.flatnonzero(method(study, MODEL, "treated - control").labels)


def flagged_peaks(study, **options):
    table = iso.peaks(iso.fit(study, MODEL, **options)).table
    return table["position"][table["significant"]].to_numpy()


def curves_table(count):
    """The slower methods run on a share of the studies."""
    methods = {
        "SAM": (partial(flagged_pixels, iso.sam), 1),
        "D-PLS": (partial(flagged_pixels, iso.dpls), 10),
        "Peaks": (flagged_peaks, 4),
        "Peaks, mcmc": (partial(flagged_peaks, method="mcmc", burn_in=300, draws=500, thin=2), 20),
    }

    def row(name):
        (method, fewer), cells = methods[name], [name]
        for options in ({}, {"paired": True}, {"changed": 8}):
            shares = []
            for seed in range(1, count // fewer + 1):
                study, differs = simulated_curves(seed, **options)
                flagged = method(study)
                # With nothing planted, the false share is 1 or 0: whether anything was flagged.
                shares.append((~differs[flagged]).sum() / max(len(flagged), 1))
            cells.append(f"{np.mean(shares):.2f}" if "changed" in options else f"{sum(shares):.0f} of {len(shares)}")
        return cells

    header = ["Simulated curves", "Null, two groups", "Null, paired", "False share, 8 of 40 peaks changed"]
    print_table(header, map(row, methods))


def gels_table(count):
    rows = []
    for scenario in ("null", "null-small"):
        alarms = np.zeros(4, int)
        for seed in range(1, count + 1):
            made = studies.make(scenario, seed)
            study = iso.Study(made.scans, made.samples)
            spots = iso.spot_tests(iso.pinnacle(study), build_design(MODEL, study.samples), "control - long").table
            question = iso.preprocess(study), MODEL, "control - long"
            pixelwise = (method(*question, seed=seed).labels.any() for method in (iso.sam, iso.dpls))
            alarms += [spots["significant"].any(), (spots["q_value"] <= 0.1).any(), *pixelwise]
        rows.append([scenario, *(f"{each} of {count}" for each in alarms)])
    print_table(["Simulated gels", "Spot tests", "Spot tests, no fold filter", "SAM", "D-PLS"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=200, help="studies of curves per column")
    parser.add_argument("--gels", type=int, default=20, help="studies of gels per row")
    args = parser.parse_args()
    for table, count in ((curves_table, args.curves), (gels_table, args.gels)):
        if count:
            table(count)


if __name__ == "__main__":
    with checked("false_alarms"):
        main()
