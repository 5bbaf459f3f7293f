"""How often the design is read rightly from simulated gels whose sheet leaves it open, or does not mention it.

python -m benchmarks.designs [--studies 10]
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

import napari_isofmm as iso
from benchmarks.claims import checked
from benchmarks.common import print_table
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.pipeline import advance

SHAPE = (320, 448)  # about 200 proteins


def analysed(seed, animals, gels, numbered=False):
    """Fit gels whose sheet names no animal. If `numbered`, a column 'x' counts the animals from 1 in each group."""
    study = iso.simulate_study(shape=SHAPE, animals=animals, replicates=gels, seed=seed).study
    truth, samples = pd.factorize(study.samples["animal"])[0], study.samples.drop(columns="animal")
    if numbered:
        samples["x"] = truth % animals + 1
    settings = iso.Settings(align=False, preparation="basic")
    return advance(begin(replace(study, samples=samples), settings), "contrast"), truth


def design_concerns(analysis):
    return [concern for concern in analysis.raised if concern.kind == "design"]


def is_left_alone(seed):
    analysis, _ = analysed(seed, animals=6, gels=1, numbered=True)
    return analysis.model.design.formula == "group" and not design_concerns(analysis)


def finds_the_animals(seed):
    analysis, truth = analysed(seed, animals=3, gels=2, numbered=True)
    return np.array_equal(analysis.model.design.subjects, truth) and not design_concerns(analysis)


def names_the_repeats(seed):
    return bool(design_concerns(analysed(seed, animals=3, gels=2)[0]))


def doubts_two_animals(seed):
    return bool(design_concerns(analysed(seed, animals=1, gels=3)[0]))


CASES = [
    ("6 animals a group, numbered from 1", "No pairing and no concern", is_left_alone),
    ("3 animals a group, 2 gels each, numbered from 1", "The animals as subjects", finds_the_animals),
    ("The same, with no column for them", "A concern", names_the_repeats),
    ("1 animal a group, 3 gels each, with no column", "A concern", doubts_two_animals),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=10)
    seeds = range(101, 101 + parser.parse_args().studies)
    rows = ((name, right, f"{sum(map(is_right, seeds))} of {len(seeds)}") for name, right, is_right in CASES)
    print_table(["Simulated study", "Right", "Studies read rightly"], rows)


if __name__ == "__main__":
    with checked("designs"):
        main()
