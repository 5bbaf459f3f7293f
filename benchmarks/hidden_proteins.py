"""How many proteins hidden in a neighbour's tail each method finds on simulated gels, at FDR 0.10.

One rule serves every method. A protein is found if something flagged in the right direction lies within two
standard deviations of its centre; a significant spot flags the 5 x 5 pixels that quantify it. A finding
(a region or a spot) is false if it lies over three standard deviations from every protein that moved its way.
"""

import argparse

import numpy as np
import pandas as pd

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.claims import checked
from benchmarks.common import print_table

MODEL, CONTRAST = "group + (1 | animal)", "control - long"


def from_regions(result):
    """Each finding's pixels and direction."""
    return [(np.argwhere(result.labels == row.region), np.sign(row.effect)) for row in result.table.itertuples()]


def from_spots(tests):
    square = np.indices((5, 5)).reshape(2, -1).T - 2
    rows = tests.table[tests.table["significant"]].itertuples()
    return [(square + np.array([row.row, row.column]), np.sign(row.log2_fold)) for row in rows]


def findings(study):
    prepared, spots = iso.preprocess(study), iso.pinnacle(study)
    model = iso.fit(prepared, MODEL)
    return {
        "Image model, 1.5-fold": from_regions(model.contrast(CONTRAST).regions()),
        "Spot tests, 1.5-fold": from_spots(iso.spot_tests(spots, model.design, CONTRAST)),
        "SAM, 1.5-fold": from_regions(iso.sam(prepared, MODEL, CONTRAST, fold_change=1.5)),
        "Spot tests, any change": from_spots(iso.spot_tests(spots, model.design, CONTRAST, fold_change=1)),
        "SAM, any change": from_regions(iso.sam(prepared, MODEL, CONTRAST)),
    }


def score(found, proteins):
    changed = proteins[proteins["log2_fold"] != 0]
    centres, widths = changed[["row", "column"]].to_numpy(), changed[["sd_row", "sd_column"]].to_numpy()
    distances = np.full((len(found), len(changed)), np.inf)
    for index, (pixels, direction) in enumerate(found):
        nearest = np.linalg.norm((pixels[:, None] - centres) / widths, axis=2).min(0)
        distances[index] = np.where(np.sign(changed["log2_fold"]) == direction, nearest, np.inf)
    reached, hidden = (distances <= 2).any(0), changed["hidden"].to_numpy()
    visible = ~hidden & (changed["log2_fold"].abs() >= np.log2(1.5)).to_numpy()
    return [(each.sum(), len(each)) for each in (reached[hidden], reached[visible], (distances > 3).all(1))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=["paper", "noisy", "small"])
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    for scenario in args.scenarios:
        scores = []
        for seed in range(1, args.seeds + 1):
            made = studies.make(scenario, seed)
            by_method = findings(iso.Study(made.scans, made.samples))
            scores.append(pd.Series({name: np.array(score(found, made.spots)) for name, found in by_method.items()}))
        rows = [
            [scenario, name, *(f"{part} of {whole}" for part, whole in total)] for name, total in sum(scores).items()
        ]
        print_table(["Scenario", "Method", "Hidden proteins found", "Visible ones found", "False findings"], rows)


if __name__ == "__main__":
    with checked("hidden_proteins"):
        main()
