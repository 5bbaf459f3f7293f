"""Test each spot between groups, and compare the findings with those of the image model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from napari_isofmm.errors import InputError, check_share
from napari_isofmm.inference.contrast import FDR, FOLD_CHANGE, effect_size
from napari_isofmm.inference.regions import positions
from napari_isofmm.pixelwise.subjects import Scores, subject_scores
from napari_isofmm.spots.fdr import false_discovery_rates

if TYPE_CHECKING:
    from napari_isofmm.fmm.design.matrices import Comparison, Design
    from napari_isofmm.inference.regions import Regions
    from napari_isofmm.spots.pinnacle import Spots

_REACH = 2  # pixels: a region this close to a pinnacle lies in the square that quantifies the spot


@dataclass(frozen=True, eq=False)
class SpotTests:
    """A t-test for every spot.

    Attributes
    ----------
    table
        The spots, with `log2_fold`, `fold_change` (at least 1), `higher_in`, `p_value`, `q_value`,
        `local_fdr` and `significant`.
    comparison, fold_change, fdr
        What was tested, and the two limits that a significant spot passes.
    subjects, degrees_of_freedom
        How many subjects entered the tests, and what they leave for the error.
    null_share
        The estimated share of spots that do not change.
    """

    table: pd.DataFrame
    comparison: Comparison
    fold_change: float
    fdr: float
    subjects: int
    degrees_of_freedom: int
    null_share: float


def spot_tests(
    spots: Spots,
    design: Design,
    contrast: str | Sequence[float] | np.ndarray,
    *,
    fold_change: float = FOLD_CHANGE,
    fdr: float = FDR,
) -> SpotTests:
    """Test every spot on subject averages of its log2 intensity.

    Parameters
    ----------
    spots
        From `pinnacle`.
    design
        The design of a fitted model, ``model.design``.
    contrast
        Such as ``"treated - control"``. Paired designs get a paired test, and covariates are adjusted for.
    fold_change, fdr
        A spot is significant if it changes at least this much and its q-value is at most `fdr`.

    Returns
    -------
    SpotTests
        Its table has each spot's log2 fold change, p-value and q-value.

    Raises
    ------
    InputError
        If the spots and the design are of different gels, or too few subjects are left to estimate the error.

    References
    ----------
    Morris et al. (2011), Annals of Applied Statistics 5, section 4. Strimmer (2008), BMC Bioinformatics 9:303.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> study = iso.simulate_study(shape=(48, 64)).study
    >>> design = iso.fit(iso.preprocess(study), "group + (1 | animal)").design
    >>> tests = iso.spot_tests(iso.pinnacle(study), design, "treated - control")
    >>> bool(tests.table["q_value"].between(0, 1).all())
    True
    """
    check_share("false discovery rate", fdr)
    size = effect_size(fold_change, None)
    if len(spots.intensities) != len(design.x):
        raise InputError(
            f"The spots were measured on {len(spots.intensities)} gels but the design has {len(design.x)}. "
            "Use the same gels for both."
        )
    comparison = design.contrast(contrast)
    scores = subject_scores(design, comparison.weights)
    values = np.log2(spots.intensities.to_numpy(float))
    effect, p_values = _t_tests(scores, values)
    measured = np.asarray(spots.measured, bool)
    partial = np.flatnonzero(~measured.all(0))
    patterns, pattern_of = np.unique(measured[:, partial].T, axis=0, return_inverse=True)
    for number, present in enumerate(patterns):  # a value filled in for a gel that misses the spot is no evidence
        chosen = partial[pattern_of.ravel() == number]
        try:
            remaining = subject_scores(design, comparison.weights, present)
            effect[chosen], p_values[chosen] = _t_tests(remaining, values[:, chosen])
        except InputError:
            p_values[chosen] = np.nan
    rates = false_discovery_rates(p_values)
    table = spots.table.assign(
        log2_fold=effect,
        fold_change=2 ** np.abs(effect),
        higher_in=np.where(effect > 0, comparison.higher, comparison.lower),
        p_value=p_values,
        q_value=rates.q_values,
        local_fdr=rates.local,
        significant=(rates.q_values <= fdr) & (np.abs(effect) >= size),
    )
    return SpotTests(table, comparison, fold_change, fdr, len(scores), scores.degrees_of_freedom, rates.null_share)


def join_findings(tests: SpotTests, regions: Regions) -> tuple[SpotTests, Regions]:
    """Add `found_by` to both tables: "both", "spots only", "regions only", or empty.

    A spot and a region agree where the region comes within two pixels of the pinnacle and the same
    group is higher. Each spot also gets that `region`, or 0.
    """
    table = tests.table
    signs = np.zeros(regions.labels.max(initial=0) + 1)
    signs[regions.table["region"].to_numpy(int)] = np.sign(regions.table["effect"].to_numpy(float))
    nearby = _labels_around(regions.labels, positions(table))
    nearby = nearby * (signs[nearby] == np.sign(table["log2_fold"].to_numpy())[:, None])
    region = nearby[np.arange(len(table)), np.argmax(nearby > 0, axis=1)]
    significant = table["significant"].to_numpy(bool)
    found_by = np.select(
        [significant & (region > 0), significant, region > 0], ["both", "spots only", "regions only"], ""
    )
    confirmed = np.isin(regions.table["region"], nearby[significant])
    return (
        replace(tests, table=table.assign(region=region, found_by=found_by)),
        replace(regions, table=regions.table.assign(found_by=np.where(confirmed, "both", "regions only"))),
    )


def _t_tests(scores: Scores, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each spot's estimate and two-sided p-value, which is missing for a constant or saturated spot."""
    effect, error = scores.estimate(scores.averaging @ values)
    t = np.divide(effect, error, out=np.full(len(effect), np.nan), where=error > 1e-10)
    return effect, 2 * special.stdtr(scores.degrees_of_freedom, -np.abs(t))


def _labels_around(labels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the labels in the square around each point, nearest first."""
    steps = np.indices((2 * _REACH + 1,) * 2).reshape(2, -1).T - _REACH
    steps = steps[np.argsort((steps**2).sum(1), kind="stable")]
    at = np.clip(np.rint(points).astype(int)[:, None] + steps, 0, np.array(labels.shape) - 1)
    return labels[at[..., 0], at[..., 1]]
