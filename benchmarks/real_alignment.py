"""Alignment of the three real leukaemia gels, uncropped, whose true warps are unknown.

Every ordered pair is registered on its own: warps to a joint template would close the loops by construction.
"""

import itertools

import numpy as np
import tifffile
from scipy import ndimage, spatial
from skimage.feature import peak_local_max

import napari_isofmm as iso
from benchmarks.claims import checked
from benchmarks.common import SHARED, print_table

ASTRAY, ON_A_PEAK = 3, 1.5  # pixels
ASIDE = (9, 9)  # a wrong shift, which shows how often peaks meet by chance


def peaks_of(gel):
    """The peaks on the film, away from the wedge, the edges and the label."""
    peaks = peak_local_max(ndimage.white_tophat(ndimage.gaussian_filter(gel, 1), 21), 3, threshold_abs=15)
    on_film = ((peaks > (90, 60)) & (peaks < 495)).all(1)
    on_label = (peaks[:, 0] > 435) & (peaks[:, 1] < 165)
    return peaks[on_film & ~on_label].astype(float)


def carry(field, points):
    return points + np.stack([ndimage.map_coordinates(axis, points.T, order=1, mode="nearest") for axis in field], 1)


def measure(gels, peaks, refine):
    pairs = list(itertools.permutations(range(3), 2))
    fields = {(a, b): iso.register(gels[a], gels[b], refine=refine) for a, b in pairs}
    loops = []
    for a, b, c in itertools.permutations(range(3)):
        by_way_of_b = carry(fields[b, c], carry(fields[a, b], peaks[a]))
        loops.append(np.hypot(*(by_way_of_b - carry(fields[a, c], peaks[a])).T))
    shares = [np.mean(loop > ASTRAY) for loop in loops]

    def on_peaks(shift):
        """The share of the sparser gel's peaks that land on a peak of the other."""
        distances = [
            spatial.KDTree(peaks[b]).query(carry(fields[a, b], peaks[a]) + shift)[0]
            for a, b in pairs
            if len(peaks[a]) < len(peaks[b])
        ]
        return np.mean(np.concatenate(distances) < ON_A_PEAK)

    gaps = np.concatenate(loops)
    return [
        f"{np.mean(gaps > ASTRAY):.1%} ({min(shares):.1%} to {max(shares):.1%})",
        f"{np.median(gaps):.2f} / {np.percentile(gaps, 95):.1f}",
        f"{on_peaks(0):.1%} ({on_peaks(ASIDE):.1%})",
    ]


def main():
    paths = sorted((SHARED / "data" / "leukaemia_gels").glob("*.tif"))
    gels = [tifffile.imread(path).astype(np.float32) for path in paths]
    peaks = [peaks_of(gel) for gel in gels]
    header = [
        "Alignment",
        f"Over {ASTRAY} pixels astray (range of the six loops)",
        "Gap, median / 95th percentile",
        f"Within {ON_A_PEAK} pixels of a peak (by chance)",
    ]
    print(f"{sum(map(len, peaks))} peaks, carried from A to B to C and from A to C\n")
    print_table(header, [["Basic", *measure(gels, peaks, False)], ["Thorough", *measure(gels, peaks, True)]])


if __name__ == "__main__":
    with checked("real_alignment"):
        main()
