"""What cleaning costs where there is nothing to clean: the calibration scenarios, with and without it.

python -m benchmarks.sound_gels [--seeds 101 110]
"""

import argparse
import multiprocessing

import numpy as np

import napari_isofmm as iso
from benchmarks import hidden_proteins, studies
from benchmarks.claims import checked
from benchmarks.common import print_table
from benchmarks.preparation import planted_contrast

PREPARATIONS = ("basic", "thorough")


def score(scenario, seed):
    """For each preparation: false share and power by pixel, whether it flags, and hidden proteins found and planted."""
    rows = []
    made = studies.make(scenario, seed)
    question = {"model": hidden_proteins.MODEL, "contrast": hidden_proteins.CONTRAST}
    for preparation in PREPARATIONS:
        with iso.compute(threads=1):
            study = iso.Study(made.scans, made.samples)
            regions = iso.analyze(study, align=False, preparation=preparation, count="pixels", **question).regions
        by_pixel = studies.score(regions.labels > 0, planted_contrast(made))
        hidden = hidden_proteins.score(hidden_proteins.from_regions(regions), made.spots)[0]
        rows.append([by_pixel["fdp"], by_pixel["power"], by_pixel["any"], *hidden])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(101, 110), metavar=("FIRST", "LAST"))
    first, last = parser.parse_args().seeds
    seeds, rows = range(first, last + 1), []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, scenario in studies.SCENARIOS.items():
            scores = np.array(pool.starmap(score, [(name, seed) for seed in seeds], chunksize=1), float)
            cells = []
            for false, power, flags, found, planted in scores.transpose(1, 2, 0):
                if scenario.null:
                    cells.append(f"{flags.sum():.0f} of {len(seeds)} flag anything")
                else:
                    cells.append(f"{false.mean():.2f} / {power.mean():.2f}; {found.sum():.0f} of {planted.sum():.0f}")
            rows.append([name, *cells])
    print_table(["False share / power by pixel; hidden proteins found", *PREPARATIONS], rows)


if __name__ == "__main__":
    with checked("sound_gels"):
        main()
