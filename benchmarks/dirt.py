"""Kinds of dirt that the independent simulator lacks, to put on its clean scans.

Each function takes one scan as floats, signal high, and a random generator, and returns the dirty scan.
"""

import numpy as np
from scipy import ndimage


def _typical_spot(scan):
    return np.quantile(scan, 0.97) - np.median(scan)


def _curve(shape, rng, length, wiggle, pen):
    """A wandering line of the given length, 1 high along its middle."""
    headings = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, wiggle, 2 * length))
    steps = 0.5 * np.column_stack([np.sin(headings), np.cos(headings)])
    points = np.rint(rng.uniform(0, 1, 2) * shape + np.cumsum(steps, 0)).astype(int)
    line = np.zeros(shape)
    line[tuple(points[((points >= 0) & (points < shape)).all(1)].T)] = 1
    return ndimage.gaussian_filter(line, pen) * np.sqrt(2 * np.pi) * pen


def hairs(scan, rng):
    """Eight long, thin, curling fibres."""
    lines = sum(rng.uniform(0.5, 4) * _curve(scan.shape, rng, 150, 0.05, 0.7) for _ in range(8))
    return scan + _typical_spot(scan) * lines


def scanner_lines(scan, rng):
    """Hot and dead elements of the sensor, and rows that the lamp lit unevenly."""
    dirty = scan * rng.normal(1, 0.02, (len(scan), 1))
    for column in rng.integers(0, scan.shape[1], 6):
        dirty[:, column] = dirty[:, column] * 0.5 if rng.random() < 0.5 else dirty[:, column] + _typical_spot(scan)
    return dirty


def scribbles(scan, rng):
    """Three words of thick pen, anywhere on the gel."""
    ink = sum(_curve(scan.shape, rng, 200, 0.35, 1.5) for _ in range(3))
    return scan + 4 * _typical_spot(scan) * np.minimum(ink, 1)


def thumbprints(scan, rng):
    """Three patches of concentric ridges."""
    rows, columns = np.indices(scan.shape)
    ridges = np.zeros(scan.shape)
    for row, column in rng.uniform(0, 1, (3, 2)) * scan.shape:
        radius = np.hypot(rows - row, (columns - column) * 1.3)
        ridges += np.exp(-((radius / 30) ** 4)) * (1 + np.sin(radius * 1.1)) / 2
    return scan + _typical_spot(scan) * ridges


def drips(scan, rng):
    """Slanting runs of liquid that washed out most of the stain."""
    washed = sum(_curve(scan.shape, rng, 120, 0.02, 5.0) for _ in range(3))
    floor = np.quantile(scan, 0.2)
    return np.minimum(scan, floor) + np.maximum(scan - floor, 0) * (1 - 0.85 * np.minimum(1.5 * washed, 1))


def clouds(scan, rng):
    """Patchy destaining, and a lamp that is dimmer towards the corners."""
    haze = ndimage.gaussian_filter(rng.normal(size=scan.shape), 18)
    rows, columns = (np.linspace(-1, 1, side) - rng.normal(0, 0.3) for side in scan.shape)
    vignette = 1 - 0.15 * np.add.outer(rows**2, columns**2)
    return (scan + 0.15 * _typical_spot(scan) * np.abs(haze / haze.std())) * vignette


def comets(scan, rng):
    """Every spot trails downwards, further on some gels than on others, so that none is a bell."""
    tail = np.exp(-np.arange(25) / rng.uniform(1.5, 4))
    return ndimage.convolve1d(scan, np.concatenate([np.zeros(24), tail / tail.sum()]), axis=0, origin=2, mode="nearest")


def wedge(scan, rng):
    """A step wedge along the top, and the dark rim of the film along the bottom."""
    dirty, depth = scan.copy(), rng.integers(10, 16)
    steps = np.arange(scan.shape[1]) * 12 // scan.shape[1]
    dirty[:depth] += _typical_spot(scan) * (0.5 + steps / 2)
    dirty[-rng.integers(5, 10) :] += 5 * _typical_spot(scan)
    return dirty


KINDS = {each.__name__: each for each in (hairs, scanner_lines, scribbles, thumbprints, drips, clouds, comets, wedge)}


def soiled(scans, kinds, seed):
    """The scans with these kinds of dirt, in other places on each."""
    dirty = scans.astype(np.float32)
    for gel in range(len(dirty)):
        for kind in kinds:
            dirty[gel] = KINDS[kind](dirty[gel], np.random.default_rng([seed, gel, list(KINDS).index(kind)]))
    return dirty
