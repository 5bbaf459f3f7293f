"""Power, false regions and concerns on dirty, bent and unevenly focused gels, with default settings.

python -m benchmarks.troubled_gels [NAME ...] [--seeds 101 110] [--preparation basic]

A name is a trouble of the independent simulator, a kind of dirt in `dirt.py`, "all-dirt", or "nulls".
"""

import argparse
import functools
import multiprocessing
import warnings

import pandas as pd

import napari_isofmm as iso
from benchmarks import dirt, troubles
from benchmarks.claims import checked
from benchmarks.common import print_table

ALL_DIRT, NULLS = "all-dirt", "nulls"
NULL_MIXES = ("typical", "all")


def analyse(scans, samples, preparation):
    with warnings.catch_warnings(), iso.compute(threads=1):
        warnings.simplefilter("ignore", iso.IsofmmWarning)
        return iso.analyze(
            iso.Study(scans, samples),
            model="group",
            contrast="treated - control",
            reference="gel01.tif",
            preparation=preparation,
            allow_for_batches=preparation == "thorough",
            count="proteins" if preparation == "thorough" else "pixels",
        )


def score(name, seed, *, null, preparation):
    """The independent simulator's scores of one study, the spot tests' power, and the kinds of concern raised."""
    study = troubles.make(name if name in troubles.NAMES else "clean", seed, null=null)
    kinds = [kind for kind in dirt.KINDS if name in (kind, ALL_DIRT)]
    analysis = analyse(dirt.soiled(study.scans, kinds, seed), study.samples, preparation)
    scores = troubles.score(study, analysis.regions.labels, analysis.contrast.mean)
    return scores | {"spot_power": spot_power(study, analysis), "kinds": set(analysis.concerns["kind"])}


def spot_power(study, analysis):
    """Each significant spot counts as a region of one pixel."""
    labels = 0 * analysis.regions.labels
    effect = labels.astype(float)
    spots = analysis.spot_tests.table.query("significant")
    labels[spots["row"], spots["column"]] = range(1, len(spots) + 1)
    effect[spots["row"], spots["column"]] = spots["log2_fold"]
    return troubles.score(study, labels, effect)["power"]


def concerns_text(scores):
    counts = scores["kinds"].explode().value_counts()
    return ", ".join(f"{kind} {count}" for kind, count in counts.items()) or "none"


def main():
    every = [*troubles.NAMES, *dirt.KINDS, ALL_DIRT, NULLS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=every)
    parser.add_argument("--seeds", type=int, nargs=2, default=(101, 110), metavar=("FIRST", "LAST"))
    parser.add_argument("--preparation", default="thorough")
    options = parser.parse_args()
    seeds = range(options.seeds[0], options.seeds[1] + 1)
    with multiprocessing.get_context("spawn").Pool() as pool:

        def scores_of(name, null=False):
            work = functools.partial(score, name, null=null, preparation=options.preparation)
            return pd.DataFrame(pool.map(work, seeds, chunksize=1))

        def row(name):
            scores = scores_of(name)
            means = (f"{scores[column].mean():.2f}" for column in ("power", "false_share", "spot_power"))
            return name, *means, f"{scores['false'].mean():.1f}, {scores['false'].max()}", concerns_text(scores)

        header = ["Trouble", "Power", "False share", "Spot tests' power", "False regions: mean, most", "Concerns"]
        print_table(header, (row(name) for name in options.names if name != NULLS))
        if NULLS in options.names:
            rows = ((name, f"{(scores_of(name, True)['regions'] > 0).sum()} of {len(seeds)}") for name in NULL_MIXES)
            print_table(["No true difference", "Studies that flag anything"], rows)


if __name__ == "__main__":
    with checked("troubled_gels"):
        main()
