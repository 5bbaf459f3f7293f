"""The whole analysis, with basic preparation, on warped, dark-on-light TIFFs, against the same study unwarped."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import napari_isofmm as iso
from benchmarks import studies
from benchmarks.claims import checked
from benchmarks.common import FULL_SIZE, print_table

WARP = 8


def analyse(study, seed, *, warp=0, align=True):
    with tempfile.TemporaryDirectory() as folder:
        studies.write(study, Path(folder), warp, dark_spots=True, seed=seed)
        sheet = Path(folder) / "samples.csv"
        return iso.analyze(
            sheet,
            model="group + (1 | animal)",
            contrast="control - long",
            align=align,
            preparation="basic",
            count="pixels",
        )


def in_first_frame(analysis, image):
    """Carry a result into the frame of the first gel, which is never warped."""
    moved = np.zeros_like(image)
    points = analysis.study.to_scan(0, np.argwhere(np.ones(image.shape))).round().astype(int)
    moved[tuple(np.clip(points, 0, np.array(image.shape) - 1).T)] = image.ravel()
    return moved


def changed_study(seed, shape):
    study = studies.make("paper", seed, shape)
    plain, truth = analyse(study, seed, align=False), study.true_contrast()
    hidden = tuple(study.spots.query("hidden")[["row", "column"]].round().astype(int).clip(0).to_numpy().T)
    hidden = tuple(np.minimum(axis, side - 1) for axis, side in zip(hidden, shape, strict=True))
    for name, warp in (("warped", WARP), ("already aligned", 0)):
        analysis = analyse(study, seed, warp=warp)
        flagged, effect = (in_first_frame(analysis, x) for x in (analysis.regions.labels > 0, analysis.contrast.mean))
        kept = np.count_nonzero(np.unique(plain.regions.labels[flagged]))
        before, score = plain.contrast.mean[hidden], studies.score(flagged, truth)
        yield [
            seed,
            name,
            f"{kept} of {len(plain.regions.table)}",
            f"{score['fdp']:.2f} / {score['power']:.2f}",
            f"{np.nansum(effect[hidden] * before) / np.nansum(before**2):.2f}",
        ]


def main(seeds=2, shape=FULL_SIZE):
    rows = [row for seed in range(1, seeds + 1) for row in changed_study(seed, shape)]
    print_table(["Seed", "Scans", "Regions kept", "False discoveries / power", "Hidden proteins' effect kept"], rows)
    rows = []
    for name in ("null", "null-small"):
        found = [analyse(studies.make(name, seed, shape), seed, warp=WARP) for seed in range(1, seeds + 1)]
        rows.append([name, ", ".join(str(len(analysis.regions.table)) for analysis in found)])
    print_table(["Warped study", "Regions flagged, by seed"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--shape", type=int, nargs=2, default=FULL_SIZE)
    arguments = parser.parse_args()
    with checked("warped_study"):
        main(arguments.seeds, tuple(arguments.shape))
