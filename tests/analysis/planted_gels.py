"""Small simulated gels with planted amounts, on a grid of spots."""

import numpy as np
import pandas as pd

import napari_isofmm as iso

SIDE, PITCH = 14, 12  # spots along each axis, and pixels between them
SPOTS = SIDE**2
GROUPS = ["control"] * 6 + ["treated"] * 6
RUNS = ["A", "B"] * 6
CONTRAST = "treated - control"


def sheet(**columns):
    samples = pd.DataFrame(columns)
    samples.insert(0, "file", [f"gel{number:02d}" for number in range(len(samples))])
    return samples


def noise(count, seed=0):
    return np.random.default_rng([seed, 0]).normal(0, 0.25, (count, SPOTS))


def changes(labels, seed=1):
    """Each level but the first changes its own tenth of the spots, 2.5-fold."""
    rng, codes = np.random.default_rng(seed), pd.factorize(np.asarray(labels))[0]
    size = (codes.max() + 1, SPOTS)
    effects = rng.choice([-1.3, 0, 1.3], size, p=[0.05, 0.9, 0.05])
    effects[0] = 0
    return effects[codes]


def shifts(labels, sd=0.3, seed=2):
    """Each level moves every spot a little."""
    codes = pd.factorize(np.asarray(labels))[0]
    return np.random.default_rng(seed).normal(0, sd, (codes.max() + 1, SPOTS))[codes]


def gels(amounts, samples):
    rng = np.random.default_rng(3)
    centres = PITCH * np.arange(1, SIDE + 1)
    bells = np.exp(-0.5 * ((np.arange(PITCH * (SIDE + 1))[:, None] - centres) / 2) ** 2)
    heights = (rng.lognormal(8, 0.4, SPOTS) * 2**amounts).reshape(-1, SIDE, SIDE)
    images = bells @ heights @ bells.T + 500
    return iso.Study(rng.normal(images, 15).astype(np.float32), samples)


def analyze(amounts, samples, **settings):
    return iso.analyze(gels(amounts, samples), **{"align": False, "preparation": "basic", **settings})


def exchanged(amounts, first, second):
    order = np.arange(len(amounts))
    order[first], order[second] = second, first
    return amounts[order]


def only(analysis, kind):
    assert list(analysis.concerns["kind"]) == [kind]
    return analysis.raised[0]


def remedied(analysis, which=0):
    return analysis.update(**analysis.raised[0].remedies[which].changes)
