"""False discoveries and power of each background and normalisation: the evidence for the defaults."""

import argparse
from dataclasses import replace

import numpy as np

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.claims import checked
from benchmarks.common import print_table
from napari_isofmm.gels.intensity.normalisation import orthogonal_regression, robust_orthogonal_regression

CHOICES = (
    ("smooth minimum", "stable spots"),
    ("smooth minimum", "total"),
    ("smooth minimum", "robust regression"),
    ("minimum", "total"),
    ("minimum", "stable spots"),
    ("rolling ball", "stable spots"),
    ("asymmetric least squares", "stable spots"),
    ("none", "regression"),
    ("none", "robust regression"),
)
SCENARIOS = ("paper", "noisy", "one way", "unequal load", "uneven stain")
FLOOR = 130  # counts that lie under every spot after the independent simulator's own preparation


def make(name, seed):
    """A scenario of the independent simulator, or its `paper` scenario with one thing made harder."""
    if name in studies.SCENARIOS:
        return studies.make(name, seed)
    base, rng = studies.make("paper", seed), np.random.default_rng(seed)
    spots, shape, scans = base.spots, base.scans.shape[1:], []
    if name == "one way":  # 30 % of the proteins fall 2- to 4-fold
        spots = spots.assign(log2_fold=(rng.random(len(spots)) < 0.3) * rng.uniform(1, 2, len(spots)))
    for (_, group), gels in base.samples.groupby(["animal", "group"]):
        dose = studies.GROUPS.index(group) / 2
        abundance = -dose * spots.log2_fold.to_numpy() + rng.normal(0, base.scenario.animal_sd, len(spots))
        if name == "unequal load":  # half as much protein on the gels of one group
            abundance -= dose
        scans += [studies._scan(shape, spots, abundance, base.scenario.gel_sd, rng) for _ in gels.index]
    scans = np.stack(scans)
    if name == "uneven stain":  # a slope of its own on every gel
        scans += np.tensordot(rng.normal(0, 0.8, (len(scans), 2)), np.indices(shape), 1).astype(np.float32) + 1000
    return replace(base, scans=scans, spots=spots)


def planted_contrast(study):
    """Control - long without noise, background or normalisation, so that it favours no preparation."""
    spots = study.spots
    rows, columns = (
        np.exp(-0.5 * ((np.arange(side)[:, None] - spots[axis].to_numpy()) / spots[f"sd_{axis}"].to_numpy()) ** 2)
        for side, axis in zip(study.scans.shape[1:], ("row", "column"), strict=True)
    )
    control, long = ((rows * (spots.height * 2**change).to_numpy()) @ columns.T for change in (0, -spots.log2_fold))
    return np.log2((control + FLOOR) / (long + FLOOR))


def score(study, truth, background, normalisation):
    """The share of flagged pixels that are false, and of truly changed pixels that are flagged."""
    prepared = iso.preprocess(iso.Study(study.scans, study.samples), background=background, normalisation=normalisation)
    flagged = iso.fit(prepared, "group + (1 | animal)").contrast("control - long").regions().labels > 0
    scores = studies.score(flagged, truth)
    return scores["fdp"], scores["power"]


def contamination():
    """Gain 1.7 and offset 300, with a fifth of the pixels raised by dust or bad alignment."""
    rng = np.random.default_rng(0)
    true = rng.lognormal(np.log(800), 0.7, 10_000)
    x, y = true + rng.normal(0, 30, true.size), 300 + 1.7 * true + rng.normal(0, 30, true.size)
    y[:2000] += rng.uniform(1000, 8000, 2000)
    fits = {"regression": orthogonal_regression(x, y), "robust regression": robust_orthogonal_regression(x, y)}
    print_table(
        ["Fit", "Gain (1.7)", "Offset (300)"], [[name, f"{b:.3f}", f"{a:.0f}"] for name, (a, b) in fits.items()]
    )


def main(seeds=6):
    contamination()
    scores = np.zeros((len(CHOICES), len(SCENARIOS), 2))
    for column, name in enumerate(SCENARIOS):
        for seed in range(1, seeds + 1):
            study = make(name, seed)
            truth = study.true_contrast() if name in studies.SCENARIOS else planted_contrast(study)
            scores[:, column] += np.array([score(study, truth, *choice) for choice in CHOICES]) / seeds
    print(f"False discovery proportion / power by pixel, FDR 0.10, 1.5-fold, seeds 1-{seeds}\n")
    rows = [[*choice, *(f"{a:.2f} / {b:.2f}" for a, b in row)] for choice, row in zip(CHOICES, scores, strict=True)]
    print_table(["Background", "Normalisation", *SCENARIOS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    with checked("preparation"):
        main(parser.parse_args().seeds)
