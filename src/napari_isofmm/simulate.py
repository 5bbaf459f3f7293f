"""A seeded simulated gel study, for the demo, the sample data and the tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_isofmm.study import Study

MODEL = "group + (1 | animal)"
CONTRAST = "treated - control"

# The spots. Heights are in counts, widths are standard deviations in pixels, and pairs are ranges.
_PIXELS_PER_PROTEIN, _FEWEST_PROTEINS = 700, 12
_LOG2_HEIGHT, _LOG2_HEIGHT_SD = 10.5, 1.3
_FAINT, _TALLEST = 150, 16_000
_NARROWEST = 1.6
_WIDENING, _WIDENING_SPREAD = 0.9, (0.8, 1.2)  # for each tenfold of height
_ELONGATION = (1.2, 1.6)
_OCCUPIED = (0.05, 0.95)  # of each axis

# The planted changes.
_PROTEINS_PER_CHANGE, _FEWEST_CHANGES = 20, 3
_LOG2_FOLDS = (0.9, 2.0)
_PROTEINS_PER_HIDDEN = 60
_HIDDEN_LOG2_FOLD = 2.2
_HIDDEN_DISTANCE = 2.1  # from its host, in the host's widths
_HIDDEN_SIZE = {"height": 0.12, "row_width": 0.75, "column_width": 0.55}  # as shares of its host's

# What differs from gel to gel.
_ANIMAL_SD, _GEL_SD = 0.22, 0.15  # log2 abundance of one protein
_WANDER_SD = 0.35  # pixels
_GAINS = (0.8, 1.2)
_BACKGROUND, _TILT_SD = 600, 15  # counts
_READ_VARIANCE, _SHOT_VARIANCE = 250, 0.6  # the second is per count

_DEEPEST_EXPONENT = 40  # smaller values are invisible, and slow to multiply


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated study and what was planted in it.

    Attributes
    ----------
    study
        Aligned scans, signal high, with the columns `file`, `group` and `animal`.
    proteins
        A row per protein: `row`, `column`, `height`, `row_width`, `column_width`, `log2_fold`
        (treated - control), and `hidden` for one that co-migrates with a larger, unchanged neighbour.
    """

    study: Study
    proteins: pd.DataFrame


def simulate_study(
    *, shape: tuple[int, int] = (384, 512), animals: int = 6, replicates: int = 2, effect: float = 1.0, seed: int = 0
) -> Simulation:
    """Simulate scans of a control and a treated group.

    Each protein is a Gaussian spot whose log2 abundance varies between animals, and between the gels of one animal.
    One in twenty differs between the groups, and so do a few faint ones hidden in the tails of the tallest spots.
    Each gel has its own gain, a tilted background, and noise that grows with the signal.

    Parameters
    ----------
    shape
        Rows and columns of a scan.
    animals, replicates
        Animals per group, and gels per animal.
    effect
        Scales every planted change; 0 gives a study with no differences.
    seed
        The same seed gives the same study.

    Returns
    -------
    Simulation
        The `study`, which needs no alignment, and the `proteins` that were planted in it.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> simulation = iso.simulate_study(shape=(96, 128), animals=3)
    >>> simulation.study
    Study(gel, 12 of 96 x 128; columns file, group, animal)
    >>> len(simulation.proteins.query("log2_fold != 0"))
    4
    """
    rng = np.random.default_rng(seed)
    proteins = _proteins(shape, rng)
    proteins["log2_fold"] *= effect
    scans, rows = [], []
    for animal in range(2 * animals):
        group = "control" if animal < animals else "treated"
        share_of_change = 0.5 if group == "treated" else -0.5
        level = share_of_change * proteins["log2_fold"].to_numpy() + rng.normal(0, _ANIMAL_SD, len(proteins))
        for _ in range(replicates):
            scans.append(_scan(shape, proteins, level + rng.normal(0, _GEL_SD, len(proteins)), rng))
            rows.append((f"gel{len(scans):02d}.tif", group, f"mouse{animal + 1:02d}"))
    samples = pd.DataFrame(rows, columns=["file", "group", "animal"])
    return Simulation(Study(np.stack(scans), samples, notes=("These gels are simulated.",)), proteins)


def _visible_proteins(shape: tuple[int, int], rng: np.random.Generator) -> pd.DataFrame:
    """Scatter spots over the gel, the tallest first. Taller spots are wider, and all are stretched sideways."""
    count = max(_FEWEST_PROTEINS, shape[0] * shape[1] // _PIXELS_PER_PROTEIN)
    height = 2 ** rng.normal(_LOG2_HEIGHT, _LOG2_HEIGHT_SD, count)
    height = np.sort(np.minimum(height, _TALLEST))[::-1]
    decades_of_height = np.log10(1 + height / _FAINT)
    width = _NARROWEST + _WIDENING * decades_of_height * rng.uniform(*_WIDENING_SPREAD, count)
    position = rng.uniform(*_OCCUPIED, (count, 2)) * shape
    return pd.DataFrame({
        "row": position[:, 0],
        "column": position[:, 1],
        "height": height,
        "row_width": width,
        "column_width": width * rng.uniform(*_ELONGATION, count),
        "log2_fold": 0.0,
        "hidden": False,
    })  # fmt: skip


def _proteins(shape: tuple[int, int], rng: np.random.Generator) -> pd.DataFrame:
    """Plant changes, up and down in turn: in some visible spots, and in a hidden one beside each of the tallest."""
    visible = _visible_proteins(shape, rng)
    count = len(visible)
    hosts = max(1, count // _PROTEINS_PER_HIDDEN)
    candidates = np.arange(hosts, 2 * count // 3)  # neither the hosts nor the faintest third
    changed = rng.choice(candidates, max(_FEWEST_CHANGES, count // _PROTEINS_PER_CHANGE), replace=False)
    signs = np.resize([1, -1], len(changed))
    visible.loc[changed, "log2_fold"] = signs * rng.uniform(*_LOG2_FOLDS, len(changed))

    hidden = visible.head(hosts).copy()
    towards_the_middle = np.where(hidden["column"] < shape[1] / 2, 1, -1)
    hidden["column"] += towards_the_middle * _HIDDEN_DISTANCE * hidden["column_width"]
    for name, share in _HIDDEN_SIZE.items():
        hidden[name] *= share
    hidden["log2_fold"] = np.resize([-_HIDDEN_LOG2_FOLD, _HIDDEN_LOG2_FOLD], hosts)
    hidden["hidden"] = True
    return pd.concat([visible, hidden], ignore_index=True)


def _scan(shape: tuple[int, int], proteins: pd.DataFrame, level: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one gel, on which each protein's log2 abundance departs by `level` from its usual one."""
    down = _profiles(shape[0], proteins["row"], proteins["row_width"], rng)
    across = _profiles(shape[1], proteins["column"], proteins["column_width"], rng)
    stain = (down * proteins["height"].to_numpy() * 2**level) @ across.T
    slopes = [np.linspace(-1, 1, size) * rng.normal(0, _TILT_SD) for size in shape]
    light = rng.uniform(*_GAINS) * (stain + _BACKGROUND + np.add.outer(*slopes))
    counts = rng.normal(light, np.sqrt(_READ_VARIANCE + _SHOT_VARIANCE * light))
    return np.clip(counts, 0, np.iinfo(np.uint16).max).round().astype(np.float32)


def _profiles(size: int, centres: pd.Series, widths: pd.Series, rng: np.random.Generator) -> np.ndarray:
    """Return ``(size, proteins)`` Gaussian bells along one axis, each a little off its usual place."""
    wandered = centres.to_numpy() + rng.normal(0, _WANDER_SD, len(centres))
    distance = np.subtract.outer(np.arange(size), wandered) / widths.to_numpy()
    return np.exp(-np.minimum(distance**2 / 2, _DEEPEST_EXPONENT))
