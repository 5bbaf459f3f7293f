"""Pinnacle on simulated gels: recall and precision, a dilution series, and where regions are said to lie."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.claims import checked
from benchmarks.common import FULL_SIZE, print_table
from napari_isofmm.spots.location import locate_regions

LOADS = np.repeat([5, 10, 25, 50, 100, 150], 3)  # micrograms, as in the patent's own series
TOLERANCE = 3  # pixels between a pinnacle and a planted protein


def detection(spots, proteins):
    """Pinnacles found, the share that lie on a protein, and the share found of all and of separate proteins."""
    found, planted = (table[["row", "column"]].to_numpy() for table in (spots.table, proteins))
    hit = KDTree(found).query(planted)[0] <= TOLERANCE
    separate = KDTree(planted).query(planted, 2)[0][:, 1] > 12
    precision = np.mean(KDTree(planted).query(found)[0] <= TOLERANCE)
    return [len(found), f"{precision:.3f}", f"{hit.mean():.3f}", f"{hit[separate].mean():.3f}"]


def dilution_series(seed=1):
    """Eighteen gels of one sample; each spot varies by 0.15 log2 from gel to gel, and each gel's gain by 15 %."""
    rng = np.random.default_rng(seed)
    proteins = studies._spots(FULL_SIZE, True, rng)
    scans = [studies._scan(FULL_SIZE, proteins, np.log2(load / 50), 0.15, rng) for load in LOADS]
    return iso.Study(scans, pd.DataFrame({"load": LOADS})), proteins


def reliability(intensities):
    """The patent's measures: R² of the load groups' means on the load, 0 if falling, and CV within groups."""
    means = intensities.groupby(LOADS).mean()
    r_squared = means.corrwith(means.index.to_series()).clip(lower=0) ** 2
    cv = (100 * intensities.groupby(LOADS).std() / means).to_numpy()
    return [f"{r_squared.mean():.3f}", f"{np.mean(r_squared > 0.9):.0%}", f"{cv.mean():.1f}", f"{np.mean(cv < 20):.0%}"]


def locations(seeds):
    """How the regions over planted changes are described."""
    counts = Counter()
    for seed in seeds:
        planted = studies.make("paper", seed)
        study = iso.Study(planted.scans, planted.samples)
        regions = iso.fit(iso.preprocess(study), "group + (1 | animal)").contrast("control - long").regions()
        table = locate_regions(regions, iso.pinnacle(study)).table.set_index("region")
        for protein in planted.spots.query("log2_fold != 0").itertuples():
            label = regions.labels[round(protein.row), round(protein.column)]
            counts[protein.hidden, table.location[label] if label else "not flagged"] += 1
    kinds = ["on a spot", "in a spot's tail", "between spots", "not flagged"]
    names = {False: "visible", True: "hidden in a tail"}
    print_table(
        ["Planted change", *kinds], [[name, *(counts[key, kind] for kind in kinds)] for key, name in names.items()]
    )


def main():
    series, proteins = dilution_series()
    single = series.select([9])
    rows = [
        [name, prominence, *detection(iso.pinnacle(study, prominence=prominence), proteins)]
        for name, study in (("18 gels", series), ("1 gel", single))
        for prominence in (3, 0)
    ]
    print(f"{len(proteins)} planted proteins; a separate one has no other within 12 pixels\n")
    print_table(["Study", "prominence", "Pinnacles", "Precision", "Recall", "Recall, separate"], rows)
    rows = [
        [background, *reliability(iso.pinnacle(series, background=background, normalisation="none").intensities)]
        for background in ("minimum", "smooth minimum")
    ]
    print_table(["Background", "Mean R²", "R² > 0.90", "Mean CV, %", "CV < 20 %"], rows)
    locations(range(1, 9))


if __name__ == "__main__":
    with checked("spot_detection"):
        main()
