"""The regions of finely scanned, troubled gels, beside those of the same scans at a quarter of the resolution.

python -m benchmarks.fine_scans [--shape ROWS COLUMNS] [--seeds FIRST LAST]
"""

import argparse

import numpy as np
from scipy import ndimage

from benchmarks import troubles
from benchmarks.common import print_table
from benchmarks.troubled_gels import analyse
from napari_isofmm.gels.filters import block_means, enlarge

ZOOM = 4
PIXEL_NOISE = 60  # about twice the simulated scans' own


def finely_scanned(scans, seed):
    """Enlarge the scans, specks and all, and give each new pixel its own noise."""
    rng = np.random.default_rng(seed)
    doubled = (ndimage.zoom(scan.astype(np.float32), 2, grid_mode=True, mode="nearest") for scan in scans)
    shape = ZOOM * scans.shape[1], ZOOM * scans.shape[2]
    return np.array(
        [enlarge(scan, 2, shape) + PIXEL_NOISE * rng.standard_normal(shape, np.float32) for scan in doubled]
    )


def regions_of(scans, study):
    """The labels of the regions in the simulator's frame, and their scores."""
    analysis = analyse(scans, study.samples, "thorough")
    rows, columns = study.scans.shape[1:]
    zoom = scans.shape[1] // rows
    labels = analysis.regions.labels.reshape(rows, zoom, columns, zoom).max((1, 3))
    labels = np.searchsorted(np.unique(labels), labels)
    return labels, troubles.score(study, labels, block_means(analysis.contrast.mean, zoom))


def compare(seed, shape, null):
    study = troubles.make("typical", seed, null=null, shape=shape)
    fine = finely_scanned(study.scans, seed)
    fine_labels, fine_scores = regions_of(fine, study)
    labels, scores = regions_of(np.array([block_means(scan, ZOOM) for scan in fine]), study)
    found_again = len(set(labels[fine_labels > 0]) - {0})
    counts = (f"{each['regions']}, {each['false']}" for each in (scores, fine_scores))
    return [f"{seed}, null" if null else seed, *counts, found_again]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=(320, 256), help="at a quarter of the resolution")
    parser.add_argument("--seeds", type=int, nargs=2, default=(101, 103), metavar=("FIRST", "LAST"))
    options = parser.parse_args()
    seeds = range(options.seeds[0], options.seeds[1] + 1)
    print_table(
        ["Seed", "Coarse: regions, false", "Fine: regions, false", "Coarse regions that the fine scans find"],
        (compare(seed, tuple(options.shape), null) for null in (False, True) for seed in seeds),
    )


if __name__ == "__main__":
    main()
