"""The false discovery rate and power of the list of proteins, and the honesty of its fold changes, on simulated gels.

python -m benchmarks.protein_lists [CASE ...] [--seeds 301 320]
"""

import argparse
import dataclasses
import functools
import multiprocessing
import warnings

import numpy as np
import pandas as pd

import napari_isofmm as iso
from benchmarks import troubles
from benchmarks.claims import checked
from benchmarks.common import print_table

THIRDS = ("Faintest third", "Middle third", "Brightest third")
HIDDEN = "Hidden"
REACH = 2  # standard deviations of a protein, as in the simulator's own score


def varied(seed, *, rising=0.0, treated_spread=1.0):
    """A clean study in which a share of all proteins rise and no others change, or whose treated animals vary more."""
    study, rng = troubles.make("clean", seed), np.random.default_rng([seed, 9])
    proteins, treated = study.proteins, (study.samples["group"] == "treated").to_numpy()
    chance = study.amounts - np.outer(treated - 0.5, proteins["log2_fold"])
    if rising:
        folds = rng.uniform(0.5, 1.8, len(proteins))
        proteins = proteins.assign(log2_fold=np.where(rng.random(len(proteins)) < rising, folds, 0))
    amounts = np.outer(treated - 0.5, proteins["log2_fold"]) + chance * np.where(treated, treated_spread, 1)[:, None]
    scans = [
        troubles._scan(troubles.SHAPE, proteins, amount, set(), gel > 0, [seed, 2, gel])[0]
        for gel, amount in enumerate(amounts)
    ]
    return dataclasses.replace(study, scans=np.stack(scans), proteins=proteins, amounts=amounts)


CASES = {
    "6 animals a group": functools.partial(troubles.make, "clean"),
    "3 animals a group": functools.partial(troubles.make, "clean", animals=3),
    "A third rise": functools.partial(varied, rising=1 / 3),
    "One group varies twice as much": functools.partial(varied, treated_spread=2),
    "No change, 6 a group": functools.partial(troubles.make, "clean", null=True),
    "No change, 3 a group": functools.partial(troubles.make, "clean", animals=3, null=True),
}


def measure(case, seed):
    study = CASES[case](seed)
    with warnings.catch_warnings(), iso.compute(threads=1):
        warnings.simplefilter("ignore", iso.IsofmmWarning)
        analysis = iso.analyze(
            iso.Study(study.scans, study.samples), model="group", contrast="treated - control", reference="gel01.tif"
        )
    scores = troubles.score(study, analysis.regions.labels, analysis.contrast.mean)
    scores["ceiling"] = troubles.ceiling(study) if study.proteins["log2_fold"].any() else np.nan
    return scores, matches(study.proteins, analysis.regions)


def matches(proteins, regions):
    """A row for each changed protein that a region reaches, beside the row of the region whose peak is nearest."""
    kinds = pd.qcut(proteins["height"], 3, labels=THIRDS).astype(str).mask(proteins["hidden"], HIDDEN)
    pixels, table, rows = np.argwhere(regions.labels), regions.table, []
    for protein in proteins[proteins["log2_fold"] != 0].itertuples():
        centre, widths = (protein.row, protein.column), (protein.sd_row, protein.sd_column)
        near = pixels[np.linalg.norm((pixels - centre) / widths, axis=1) <= REACH]
        reaching = table[table["region"].isin(regions.labels[tuple(near.T)])]
        reaching = reaching[np.sign(reaching["protein_log2_fold"]) == np.sign(protein.log2_fold)]
        if len(reaching):
            nearest = np.linalg.norm((reaching[["row", "column"]] - centre) / widths, axis=1).argmin()
            rows.append({**reaching.iloc[nearest], "planted": protein.log2_fold, "kind": kinds[protein.Index]})
    return pd.DataFrame(rows)


def list_row(case, scores):
    if scores["power"].isna().all():
        return case, "", "", "", f"{(scores['regions'] > 0).sum()} of {len(scores)}"
    return case, *(f"{scores[name].mean():.2f}" for name in ("false_share", "power", "ceiling")), ""


def fold_row(kind, found):
    planted = found["planted"]
    slope = found["protein_log2_fold"] @ planted / (planted @ planted)
    is_covered = (found["protein_low"] <= planted) & (planted <= found["protein_high"])
    shares = (is_covered, found["at_least"], found["location"] == "in a spot's tail")
    return kind, len(found), f"{slope:.2f}", *(f"{100 * each.mean():.0f} %" for each in shares)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, help=f"positions in {list(CASES)}, from 0")
    parser.add_argument("--seeds", type=int, nargs=2, default=(301, 320), metavar=("FIRST", "LAST"))
    options = parser.parse_args()
    cases = [list(CASES)[position] for position in options.cases] or list(CASES)
    seeds = range(options.seeds[0], options.seeds[1] + 1)
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = {case: pool.map(functools.partial(measure, case), seeds, chunksize=1) for case in cases}
    rows = [list_row(case, pd.DataFrame([scores for scores, _ in each])) for case, each in results.items()]
    print_table(["Simulated study", "False share", "Power", "Ceiling", "Studies that list anything"], rows)
    found = pd.concat([matched for _, matched in results[cases[0]]])
    if len(found):
        rows = [fold_row(kind, found[found["kind"] == kind]) for kind in (*THIRDS, HIDDEN)]
        print_table(["Proteins", "Found", "Slope", "Coverage", "At least", "In a spot's tail"], rows)


if __name__ == "__main__":
    with checked("protein_lists"):
        main()
