"""Peaks of the posterior mean spectrum, and which effects each one shows (Morris et al., 2005)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import ndimage

from napari_isofmm.errors import InputError, IsofmmWarning, check_share
from napari_isofmm.gels.requirements import is_log2
from napari_isofmm.inference.contrast import FDR, Contrast, effect_size
from napari_isofmm.progress import Progress
from napari_isofmm.spectra.preprocessing import axis_of

if TYPE_CHECKING:
    from napari_isofmm.inference.model import Model

SIGNAL_TO_NOISE = 5.0
_NEIGHBOURHOOD = 0.04  # of the spectrum: where a peak's base and its noise are looked for
_FEWEST_NEIGHBOURS = 51
_FLOOR_PERCENTILE = 20
_SAMPLED = (
    "With method='mcmc' the probabilities concern only an effect's sign, and peaks that do not change are nearly "
    "always among those called significant. The default method holds the false discovery rate."
)


@dataclass(frozen=True, eq=False)
class Peaks:
    """The peaks of a study of spectra.

    Attributes
    ----------
    table
        A row per peak and contrast: `peak`, `position`, `m/z`, `height`, `signal_to_noise`, `contrast`, `effect`
        with its 95 % interval, `fold_change` (for log2 values), `higher_in`, `two_sided_probability`,
        `q_value` and `significant`.
    axis_name, axis, mean
        The m/z axis and the posterior mean spectrum.
    effects
        For each contrast, its curve and the two ends of its 95 % interval, ``(3, points)``.
    signal_to_noise, delta, fdr
        The limits that were applied.
    notes
        What deserves a look, in plain sentences.
    """

    table: pd.DataFrame
    axis_name: str
    axis: np.ndarray
    mean: np.ndarray
    effects: Mapping[str, np.ndarray]
    signal_to_noise: float
    delta: float
    fdr: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Peaks({self.table['peak'].nunique()} peaks, {self.table['significant'].sum()} significant effects)"


def peaks(
    model: Model,
    contrasts: str | Contrast | Sequence[str | Contrast] | None = None,
    *,
    signal_to_noise: float = SIGNAL_TO_NOISE,
    fold_change: float | None = None,
    delta: float | None = None,
    fdr: float = FDR,
    progress: Progress | None = None,
) -> Peaks:
    """Find the peaks of the mean spectrum, and test contrasts at each.

    A peak is a local maximum of the posterior mean spectrum that stands `signal_to_noise` standard errors above its
    base. At each, a contrast's two-sided probability is twice the smaller of P(effect > 0) and P(effect < 0). A
    peak's q-value is the mean of these probabilities over itself and all the more convincing peaks [1]_.

    Parameters
    ----------
    model
        Fitted to spectra or other curves.
    contrasts
        By default the usual comparisons of every fixed effect, blocks included.
    signal_to_noise
        The least height of a peak above its base, in standard errors of the mean spectrum around it.
    fold_change, delta
        If given, a significant effect must also be at least this large.
    fdr
        The Bayesian false discovery rate, held within each contrast.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    Peaks
        Its `table` has a row for each peak and contrast.

    Raises
    ------
    InputError
        If the model is of images, or a limit or a contrast is invalid.

    Warns
    -----
    IsofmmWarning
        If the model was fitted by MCMC, whose probabilities do not hold the false discovery rate here.

    References
    ----------
    .. [1] Morris, J. S., Brown, P. J., Coombes, K. R. and Baggerly, K. A. (2005). Bayesian analysis of mass
       spectrometry data using wavelet-based functional mixed models. Talk at ENAR, Austin.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> import napari_isofmm as iso
    >>> points = np.arange(128)
    >>> steady, rising = (np.exp(-((points - centre) ** 2) / 18) for centre in (40, 90))
    >>> spectra = 4 * steady + 2 * rising + np.random.default_rng(0).normal(0, 0.1, (12, 128))
    >>> spectra[6:] += 2 * rising
    >>> study = iso.Study(spectra, pd.DataFrame({"group": ["control"] * 6 + ["treated"] * 6}))
    >>> table = iso.peaks(iso.fit(study, "group"), "treated - control").table
    >>> table["position"].tolist(), table["significant"].tolist()
    ([40, 90], [False, True])
    """
    if len(model.study.shape) != 1:
        raise InputError("Peaks are found in spectra or other curves, but these data are images. Use pinnacle.")
    if not signal_to_noise >= 0:
        raise InputError(f"The signal-to-noise ratio must be at least 0, not {signal_to_noise}.")
    check_share("false discovery rate", fdr)
    size = 0.0 if fold_change is None and delta is None else effect_size(fold_change, delta)
    if isinstance(contrasts, str | Contrast):
        contrasts = [contrasts]
    tested = [
        each if isinstance(each, Contrast) else model.contrast(each, progress=progress)
        for each in contrasts or model.design.suggested_contrasts()
    ]
    overall = model.contrast(model.design.x.mean(0), progress=progress)
    name, axis = axis_of(model.study)
    at, ratios = _detect(overall.mean, overall.sd, signal_to_noise)
    found = pd.DataFrame({"peak": np.arange(1, len(at) + 1), name: axis[at], "position": at})
    found = found.assign(height=overall.mean[at], signal_to_noise=ratios)
    effects = {contrast.comparison.text: np.stack([contrast.mean, *contrast.interval()]) for contrast in tested}
    rows = [_test(found, contrast, effects[contrast.comparison.text], size, fdr) for contrast in tested]
    table = pd.concat(rows, ignore_index=True)
    if fold_change is None and not is_log2(model.study):
        table = table.drop(columns="fold_change")
    notes: tuple[str, ...] = ()
    was_sampled = model.diagnostics is not None
    if was_sampled:
        notes = (_SAMPLED,)
        warnings.warn(_SAMPLED, IsofmmWarning, stacklevel=2)
    elif not len(at):
        notes = ("No peak of the mean stands clear of the variation between samples. Try a lower signal-to-noise.",)
    return Peaks(table, name, axis, overall.mean, effects, signal_to_noise, size, fdr, notes)


def _detect(mean: np.ndarray, sd: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the local maxima that stand clear of the noise, and their signal-to-noise ratios."""
    from scipy import signal  # slow to import

    known = np.flatnonzero(np.isfinite(mean))
    window = max(_FEWEST_NEIGHBOURS, round(_NEIGHBOURHOOD * len(known)))
    at, found = signal.find_peaks(mean[known], prominence=0, wlen=window)
    noise = ndimage.median_filter(sd[known], window, mode="reflect")[at]
    # Prominence alone counts from the deepest trough of the noise, and would pass ripples on a flat baseline.
    floor = ndimage.percentile_filter(mean[known], _FLOOR_PERCENTILE, window, mode="reflect")
    heights = np.minimum(found["prominences"], (mean[known] - floor)[at]).clip(0)
    ratios = np.divide(heights, noise, out=np.full(len(at), np.inf), where=noise > 0)
    is_clear = ratios >= least
    return known[at[is_clear]], ratios[is_clear]


def _test(found: pd.DataFrame, contrast: Contrast, curves: np.ndarray, size: float, fdr: float) -> pd.DataFrame:
    at = found["position"].to_numpy()
    effect, low, high = curves[:, at]
    positive = contrast.positive()[at]
    two_sided = 2 * np.minimum(positive, 1 - positive)
    ordered = np.sort(two_sided)
    running_mean = np.cumsum(ordered) / np.arange(1, len(at) + 1)
    q_values = running_mean[np.searchsorted(ordered, two_sided, side="right") - 1]  # ties go together
    with np.errstate(over="ignore"):
        fold_change = np.exp2(np.abs(effect))
    return found.assign(
        contrast=contrast.comparison.text,
        effect=effect,
        effect_low=low,
        effect_high=high,
        fold_change=fold_change,
        higher_in=np.where(effect > 0, contrast.comparison.higher, contrast.comparison.lower),
        two_sided_probability=two_sided,
        q_value=q_values,
        significant=(q_values <= fdr) & (np.abs(effect) >= size),
    )
