"""False discoveries, power and coverage on the independent simulator, and on planted effects of every kind.

python -m benchmarks.calibration [--seeds 1 20] [--mcmc-seeds 1 10]
"""

import argparse

import numpy as np
import pandas as pd

import napari_isofmm as iso
from benchmarks import planted, studies
from benchmarks.claims import checked
from benchmarks.common import print_table

# A shorter chain than the default, since every coefficient of 50 studies is sampled.
SHORT_CHAIN = {"method": "mcmc", "burn_in": 300, "draws": 400, "thin": 2}


def score_study(name, seed, with_mcmc):
    simulated = studies.make(name, seed)
    images = simulated.log_images()
    truth = np.zeros(images.shape[1:]) if simulated.scenario.null else simulated.true_contrast()
    bright = images.mean(axis=0) > np.quantile(images.mean(axis=0), 0.85)
    yield {"method": "t-test"} | studies.score(studies.t_test_baseline(images, simulated.samples), truth)
    for options in [{"method": "calibrated"}, SHORT_CHAIN][: 1 + with_mcmc]:
        model = iso.fit(iso.Study(images, simulated.samples), "group + (1 | animal)", **options)
        contrast = model.contrast("control - long")
        low, high = contrast.interval(0.95)
        coverage = np.mean(((low <= truth) & (truth <= high))[bright])
        flagged = contrast.regions(fold_change=1.5, fdr=0.10).labels > 0
        yield {"method": options["method"], "coverage": coverage} | studies.score(flagged, truth)


def gel_scenarios(seeds, mcmc_seeds):
    for name, scenario in studies.SCENARIOS.items():
        scores = pd.DataFrame(row for seed in seeds for row in score_study(name, seed, seed in mcmc_seeds))
        for method, rows in scores.groupby("method", sort=False):
            mean = rows.mean(numeric_only=True)
            found = ["", ""] if scenario.null else [f"{mean.fdp:.3f}", f"{mean.power:.3f}"]
            covered = "" if method == "t-test" else f"{mean.coverage:.1%}"
            yield name, method, *found, f"{rows['any'].sum():.0f} of {len(rows)}", covered


def planted_effects(seeds):
    scores = []
    for seed in seeds:
        study, truths = planted.planted_study(seed)
        model = iso.fit(study, planted.MODEL)
        scores.append([planted.score(model.contrast(text), truths[name]) for name, text in planted.CONTRASTS.items()])
    for name, row in zip(planted.CONTRASTS, np.mean(scores, axis=0), strict=True):
        yield name, *(f"{value:.3f}" for value in row[:3])


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1, 20), metavar=("FIRST", "LAST"))
    parser.add_argument("--mcmc-seeds", type=int, nargs=2, default=(1, 10), metavar=("FIRST", "LAST"))
    options = parser.parse_args(arguments)
    seeds, mcmc_seeds = (range(first, last + 1) for first, last in (options.seeds, options.mcmc_seeds))
    header = ["Scenario", "Method", "False discovery proportion", "Power", "Studies that flag anything", "Coverage"]
    print_table(header, gel_scenarios(seeds, mcmc_seeds))
    print_table(["Effect", "Slope on the truth", "False discovery proportion", "Power"], planted_effects(seeds))


if __name__ == "__main__":
    with checked("calibration"):
        main(None)
