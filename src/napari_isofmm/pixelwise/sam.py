"""Significance analysis of microarrays (SAM), applied to pixels as by Daszykowski et al. (2009)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_isofmm.blocks import map_blocks, spans
from napari_isofmm.fmm.design.matrices import Comparison, Design
from napari_isofmm.inference.contrast import FDR, check_log2, effect_size
from napari_isofmm.pixelwise.permutation import (
    PIXELS_IN_CACHE,
    REACHED,
    fdr_curve,
    loosest_threshold,
    rearrangements,
    tail_ranks,
    too_few_note,
)
from napari_isofmm.pixelwise.pixels import MASKS, check_permutations, design_for, gather_pixels
from napari_isofmm.pixelwise.subjects import Scores, subject_scores
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

PERMUTATIONS = 1000

_VALUES_PER_BLOCK = 2**23
_FEWEST_PIXELS_FOR_S0, _MOST_PIXELS_FOR_S0 = 500, 100_000
_S0_QUANTILES, _WINDOW_ENDS = np.linspace(0, 1, 21), np.linspace(0, 1, 101)[1:]  # of the standard errors
_THRESHOLDS = 400
_MOST_PER_BLOCK = 50  # permutations
_OUTWARDS = np.array([[-1], [1]])  # the direction of the low and the high tail


@dataclass(frozen=True, eq=False)
class Sam:
    """What SAM found.

    Attributes
    ----------
    labels, table
        The regions, as in `Regions`, with `d` and the `effect` at each one's peak.
    d, s0, mask
        The relative difference (NaN where untested), the constant in its denominator, and the tested pixels.
    observed, expected
        The sorted values of d, and their means over the permutations.
    curve
        For each `threshold`: the pixels `found`, those found `by_chance`, and the `fdr`.
    threshold, cut_offs
        The chosen distance between observed and expected d, and the values of d, low and high, from which
        pixels are flagged. They are infinite when nothing is.
    p_value
        Of the hypothesis that no pixel differs. Nothing is flagged unless it is at most `fdr`.
    comparison, fdr, delta, permutations, seed
        The settings; `permutations` is the number made.
    notes
        What deserves a look, in plain sentences.

    See Also
    --------
    sam : Makes one, with an example.
    """

    labels: np.ndarray
    table: pd.DataFrame
    d: np.ndarray
    s0: float
    mask: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    curve: pd.DataFrame
    threshold: float
    cut_offs: tuple[float, float]
    p_value: float
    comparison: Comparison
    fdr: float
    delta: float
    permutations: int
    seed: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Sam({len(self.table)} regions for '{self.comparison.text}' at FDR {self.fdr:g})"


def sam(
    study: Study,
    model: str | Design,
    contrast: str | ArrayLike,
    *,
    fdr: float = FDR,
    fold_change: float | None = None,
    delta: float | None = None,
    permutations: int = PERMUTATIONS,
    mask: str | ArrayLike = MASKS[0],
    seed: int = 0,
    progress: Progress | None = None,
) -> Sam:
    """Flag pixels by their relative difference ``d = effect / (standard error + s0)``, with a permutation FDR.

    This is significance analysis of microarrays [1]_, applied to pixels as in [2]_. The sorted d is compared with its
    mean over permutations of the subjects. A threshold on the distance between the two flags each tail, and the lowest
    one that keeps within `fdr` is used. Nothing is flagged unless a test of no difference anywhere passes too.

    Parameters
    ----------
    study, model, contrast
        Prepared values, and the model and contrast as for `fit`. Replicates are averaged by subject.
    fdr
        The highest ratio of pixels flagged in the permutations to pixels flagged in the data.
    fold_change, delta
        If given, a flagged pixel must also change at least this much.
    permutations, seed
        Whole subjects are permuted; a paired design is permuted within its pairs.
    mask
        ``"auto"`` tests the protein pixels of gels and every pixel of other data; or ``"all"``, or an array.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    Sam
        The regions' `labels` and `table`, the image of `d`, and the `curve` of the FDR.

    Raises
    ------
    InputError
        If the model or contrast does not fit the sheet, too few subjects or no pixels are left, or there are fewer
        than ``1 / fdr`` permutations.

    References
    ----------
    .. [1] Tusher, Tibshirani and Chu (2001), PNAS 98.
    .. [2] Daszykowski et al. (2009), section 2.4.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import napari_isofmm as iso
    >>> images = np.random.default_rng(0).normal(size=(12, 20, 20))
    >>> images[6:, 5:10, 5:10] += 8
    >>> study = iso.Study(images, pd.DataFrame({"group": ["control"] * 6 + ["treated"] * 6}))
    >>> found = iso.sam(study, "group", "treated - control", mask="all", delta=4)
    >>> found.table["higher_in"].tolist(), int(np.count_nonzero(found.labels))
    (['treated'], 25)
    """
    check_permutations(permutations, fdr, seed)
    size = 0.0 if fold_change is None and delta is None else effect_size(fold_change, delta)
    design = design_for(study, model)
    comparison = design.contrast(contrast)
    scores = subject_scores(design, comparison.weights)
    pixels = gather_pixels(study, scores, mask, progress)
    effect, error = scores.estimate(pixels.values)
    if fold_change is not None:
        check_log2(effect)
    s0 = exchangeability_constant(effect, error)
    d = effect / (error + s0)
    observed = np.sort(d)
    order, signs = rearrangements(scores, permutations, np.random.default_rng(seed))
    ranks = tail_ranks(len(d))[::-1]
    places = np.stack([ranks - 1, len(d) - ranks])  # each tail's candidate cut-offs, from the middle outwards
    cuts = np.hstack([observed[places], _OUTWARDS * np.inf])  # the last flags nothing
    expected, by_chance, tails = _permute(pixels.values, scores, s0, (order, signs), places, cuts, progress)

    # In each tail, a threshold flags everything from the first place where d exceeds its expectation by as much.
    excess = np.where(_OUTWARDS * observed[places] > 0, _OUTWARDS * (observed - expected)[places], 0)
    reach = np.maximum.accumulate(excess, axis=1)
    thresholds = np.linspace(0, max(reach.max(), np.finfo(float).tiny), _THRESHOLDS + 1)[1:]
    low, high = (np.searchsorted(tail, thresholds) for tail in reach)
    found_low = np.searchsorted(observed, cuts[0, low], "right")
    found_high = len(d) - np.searchsorted(observed, cuts[1, high])
    curve = fdr_curve(thresholds, found_low + found_high, by_chance[0, low] + by_chance[1, high])
    p_value = _overall_p_value(observed[places], tails, complete=len(order) < permutations)
    threshold = loosest_threshold(curve, fdr) if p_value <= fdr else np.inf
    below, above = (float(cut[np.searchsorted(tail, threshold)]) for cut, tail in zip(cuts, reach, strict=True))
    flagged = ((d <= below) | (d >= above)) & (np.abs(effect) >= size)
    labels, table = pixels.regions(flagged, effect, comparison, d=d)
    return Sam(
        labels=labels,
        table=table,
        d=pixels.image(d),
        s0=s0,
        mask=pixels.mask,
        observed=observed,
        expected=expected,
        curve=curve,
        threshold=threshold,
        cut_offs=(below, above),
        p_value=p_value,
        comparison=comparison,
        fdr=fdr,
        delta=size,
        permutations=len(order),
        seed=seed,
        notes=too_few_note(len(order), fdr) + pixels.notes,
    )


def exchangeability_constant(effect: np.ndarray, error: np.ndarray) -> float:
    """Return s0: the quantile of the standard errors, in steps of 5 %, that makes the spread of d most even.

    Evenness is the coefficient of variation of d's median absolute deviation over 100 windows of `error`.
    Windows of fewer than five pixels cannot show it, so s0 is then the 5 % quantile.
    """
    positive = error[error > 0]
    if not len(positive):
        return float(np.abs(effect).max())
    candidates = np.quantile(positive, _S0_QUANTILES)
    if len(error) < _FEWEST_PIXELS_FOR_S0:
        return float(candidates[1])
    order = np.argsort(error)[:: math.ceil(len(error) / _MOST_PIXELS_FOR_S0)]
    effect, error = effect[order], error[order]
    ends = np.unique(np.searchsorted(error, np.quantile(error, _WINDOW_ENDS), "right"))
    windows = np.split(effect / (error + candidates[:, None]), ends[:-1], axis=1)
    spread = np.array([np.median(np.abs(d - np.median(d, 1, keepdims=True)), 1) for d in windows])
    if not spread.any(0).all():  # mostly ties
        return float(candidates[1])
    return float(candidates[np.argmin(spread.std(0) / spread.mean(0))])


def _overall_p_value(observed: np.ndarray, permuted: np.ndarray, *, complete: bool) -> float:
    """Rank the data among the permutations by how far any order statistic in a tail stands out.

    Picking the best threshold afterwards would otherwise flag something in more null studies than the FDR says.
    `complete` permutations already include the data.
    """
    tails = _OUTWARDS * np.concatenate([observed[None], permuted])
    centred = tails - tails.mean(0)
    standing = (centred / np.maximum(centred.std(0), np.finfo(float).tiny)).max((1, 2))
    rivals = standing[1:] if complete else standing
    return float(np.mean(rivals >= REACHED * standing[0]))


def _permute(
    values: np.ndarray,
    scores: Scores,
    s0: float,
    rearranged: tuple[np.ndarray, np.ndarray],
    places: np.ndarray,
    cuts: np.ndarray,
    progress: Progress | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean of the sorted d, the mean number of pixels beyond `cuts`, and every sorted d at `places`.

    The other effects are removed first, and the design is rearranged against what is left (Freedman and Lane).
    """
    (order, signs), length = rearranged, np.linalg.norm(scores.estimator)
    residuals = values - scores.nuisance @ (scores.nuisance.T @ values)
    scale = np.abs(residuals).max() or 1.0  # single precision then serves for data in any unit
    residuals = (residuals / scale).astype(np.float32)
    total = np.einsum("ij,ij->j", residuals, residuals)
    columns = np.column_stack([scores.estimator / length, scores.nuisance])
    designs = signs[..., None] * columns[order]
    if np.allclose(designs[..., 1:], scores.nuisance):  # the other effects stay removed, as between two groups
        designs = designs[..., :1]
    designs = designs.transpose(2, 0, 1).astype(np.float32)
    # The blocks work with d over this root, which saves scaling every pixel's error.
    root = np.sqrt(scores.degrees_of_freedom).item()
    floor = np.float32(max(s0 / (scale * length) * root, 1e-12))
    low, high = (cuts * REACHED / root).astype(np.float32)

    def of_block(block: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        d = np.empty((block.stop - block.start, len(total)), np.float32)
        for run in spans(len(total), PIXELS_IN_CACHE):
            projections = designs[:, block] @ residuals[:, run]
            error = total[run] - np.square(projections).sum(0)
            np.sqrt(np.maximum(error, 0, out=error), out=error)
            np.divide(projections[0], np.add(error, floor, out=error), out=d[:, run])
        d.sort()
        beyond = [(np.searchsorted(row, low, "right"), len(row) - np.searchsorted(row, high)) for row in d]
        return d.sum(0), np.sum(beyond, 0), d[:, places]

    expected, counts, tails = np.zeros(len(total)), np.zeros(cuts.shape), []
    blocks = spans(len(order), int(np.clip(_VALUES_PER_BLOCK // len(total), 1, _MOST_PER_BLOCK)))
    for sums, beyond, tail in map_blocks(of_block, blocks, "Permuting subjects", progress):
        expected += sums
        counts += beyond
        tails.append(tail)
    return expected * root / len(order), counts / len(order), np.concatenate(tails) * root
