"""Find planted proteins on three real, uncropped gels, with no crop or landmark.

Each leukaemia gel is paired with a re-warped, noisy copy in which the same ten proteins are tripled.

python -m benchmarks.real_gels [--seeds 101 110]
"""

import argparse

import numpy as np
import pandas as pd
from scipy import ndimage

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.claims import checked
from benchmarks.common import SHARED, print_table

PROTEINS, FOLD = 10, 3.0
WARP, NOISE = 5.0, 2.0  # pixels and grey levels
SPOT_REACH, FOUND_WITHIN = 10, 4  # pixels


def load_gels():
    paths = sorted((SHARED / "data" / "leukaemia_gels").glob("*.tif"))
    return [path.stem for path in paths], np.array([iso.read_image(path) for path in paths], np.float32)


def spot_signal(gel):
    smooth = ndimage.gaussian_filter(gel, 0.7)
    return smooth - ndimage.grey_opening(smooth, 2 * SPOT_REACH + 1)


def shared_spots(gels, rng):
    """Draw peaks that every gel shows. Return their places on each gel, as (gel, protein, 2)."""
    aligned = iso.align(iso.Study(gels, pd.DataFrame(index=range(len(gels)))), reference=0)
    weakest = np.min([spot_signal(np.nan_to_num(image)) for image in aligned.images], 0)
    is_peak = (weakest == ndimage.maximum_filter(weakest, 2 * SPOT_REACH + 1)) & (weakest > 6 * NOISE)
    inside = np.zeros_like(is_peak)
    inside[100:-60, 60:-40] = True  # clear of the wedge and the film's edges
    chosen = rng.choice(np.argwhere(is_peak & inside), PROTEINS, replace=False)
    return np.array([aligned.to_scan(gel, chosen) for gel in range(len(gels))])


def treated_copy(gel, places, rng):
    """Multiply the gel's own signal around each place, then bend, move and add noise to the whole scan."""
    rows, columns = np.indices(gel.shape)
    window = np.max([np.exp(-((np.hypot(rows - row, columns - column) / 6) ** 4)) for row, column in places], 0)
    changed = gel + (FOLD - 1) * window * spot_signal(gel)
    field = studies.smooth_field(gel.shape, WARP, rng)
    return studies.distort(changed, field) + rng.normal(0, NOISE, gel.shape)


def paired_study(seed):
    """The study of six gels, and the tripled proteins' places on the first."""
    (names, gels), rng = load_gels(), np.random.default_rng(seed)
    places = shared_spots(gels, rng)
    copies = [treated_copy(gel, own, rng) for gel, own in zip(gels, places, strict=True)]
    samples = pd.DataFrame(
        {
            "file": [*names, *(f"{name} copy" for name in names)],
            "group": np.repeat(["control", "treated"], len(gels)),
            "patient": names * 2,
        }
    )
    return iso.Study(np.concatenate([gels, copies]), samples), places[0]


def analyse(study, **settings):
    return iso.analyze(
        study, model="group + (1 | patient)", contrast="treated - control", reference=study.names[0], **settings
    )


def score(analysis, places):
    """How many of the proteins a region that is higher in the copies reaches, and how many regions are elsewhere."""
    regions, found, elsewhere = analysis.regions, np.zeros(len(places), bool), 0
    for region in regions.table.itertuples():
        pixels = np.argwhere(regions.labels == region.region)
        distances = np.linalg.norm(pixels[:, None] - places, axis=2).min(0)
        found |= (distances <= FOUND_WITHIN) & (region.effect > 0)
        elsewhere += distances.min() > SPOT_REACH or region.effect < 0
    return int(found.sum()), int(elsewhere)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(101, 110), metavar=("FIRST", "LAST"))
    first, last = parser.parse_args().seeds
    paired = [paired_study(seed) for seed in range(first, last + 1)]

    def row(preparation):
        methods = {"preparation": preparation, "count": "proteins" if preparation == "thorough" else "pixels"}
        found, elsewhere = np.transpose([score(analyse(each, **methods), at) for each, at in paired])
        return preparation, f"{found.mean():.1f}, {found.min()}", f"{elsewhere.mean():.1f}, {elsewhere.max()}"

    header = ["Preparation", f"Found of {PROTEINS}: mean, least", "Other regions: mean, most"]
    print_table(header, map(row, ("thorough", "basic")))


if __name__ == "__main__":
    with checked("real_gels"):
        main()
