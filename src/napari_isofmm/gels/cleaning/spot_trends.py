"""Measure every spot on every gel, and from those how each gel differs from the others as a whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_isofmm.gels.bells.fitting import CENTRE, HEIGHT, WIDTH_DOUBT, WIDTHS, fit_bells, log_volumes
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.filters import MAD_TO_SD
from napari_isofmm.gels.surfaces import Grid, fit_surface

_FEWEST_SPOTS = 20
_CLEAR_WIDTH_ERROR = 0.2  # a bell whose log width is known no better says little about its gel
_CLEAR_HEIGHT = 6.0  # standard deviations of the noise
_COVERED_HEIGHT_ERROR = 1.0  # of a log height: beyond this, the gel hardly shows the spot's place
_WIDTH_SCATTER = 0.03  # between the log widths of neighbouring spots, beyond their errors
_CHANCE_VARIANCE = 2.0  # times the usual variance of a spot's place
_TREND_INTERVALS, _TREND_REACH = 6, 1.0  # along the longer side, and as a share of it
_SUPPORTED_SHARES = 0.01, 0.99
_CAUCHY_SCALE, _REWEIGHTINGS = 2.4, 5
_LABEL = "Measuring the spots"


@dataclass(frozen=True, eq=False)
class Trend:
    """A smooth function of the place on one gel: a `level`, and the `nodes` of a surface about it."""

    grid: Grid
    level: float
    nodes: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the level plus the surface at ``(k, 2)`` points."""
        return self.level + self.grid.at_points(self.nodes, points)

    def surface(self) -> np.ndarray:
        """Return the surface, without the level, at every pixel."""
        return self.grid.at(self.nodes, *(np.arange(side) for side in self.grid.frame))


@dataclass(frozen=True, eq=False)
class Measures:
    """Each gel's ``(k, 5)`` bells and their errors, which of them are `clear`, and the `usual` bell of each spot."""

    bells: np.ndarray
    errors: np.ndarray
    clear: np.ndarray
    usual: np.ndarray
    grid: Grid

    def focus(self, gel: int) -> list[Trend]:
        """Return how much wider a gel's spots are than usual, down and across, as logarithms."""
        excess = (self.bells[gel] - self.usual)[:, WIDTHS]
        weights = 1 / (self.errors[gel][:, WIDTHS] ** 2 + _WIDTH_SCATTER**2)
        return [self._trend(gel, excess[:, axis], weights[:, axis]) for axis in (0, 1)]

    def fading(self, log_amounts: np.ndarray) -> list[Trend]:
        """Return how much more protein than usual each gel has, by place. Steady spots count most."""
        amounts = np.ma.masked_array(log_amounts, ~self.clear)
        excess = amounts - np.ma.median(amounts, 0)
        beyond_gel_level = excess - np.ma.median(excess, 1)[:, None]
        variances = (beyond_gel_level**2).mean(0).filled(1.0)
        weights = 1 / (variances + np.median(variances) + 1e-6)
        return [self._trend(gel, excess[gel].filled(0), weights) for gel in range(len(excess))]

    def wandering(self) -> np.ndarray:
        """Return how far each bell has strayed by chance from its usual place, as ``(gels, k, 2)``.

        A bell that most gels displace further than is usual may cover two proteins whose balance varies. Only as much
        of its displacement counts as chance gives the other spots.
        """
        offsets = (self.bells - self.usual)[..., CENTRE]
        variances = np.median(offsets**2, 0) + 1e-6
        return offsets * np.minimum(_CHANCE_VARIANCE * np.median(variances, 0) / variances, 1)

    def response(self) -> np.ndarray:
        """Return the power of the amount that each gel's signal follows, where the median gel's is 1.

        It is the slope of a gel's log volumes on the usual ones, shrunk to 1 as far as chance explains it.
        """
        slopes, variances = np.zeros(len(self.bells)), np.ones(len(self.bells))
        for gel, clear in enumerate(self.clear):
            if clear.sum() >= _FEWEST_SPOTS:
                excess = log_volumes(self.bells[gel, clear]) - log_volumes(self.usual[clear])
                slopes[gel], variances[gel] = _robust_slope(self.usual[clear, HEIGHT], excess)
        slopes -= np.median(slopes)
        between_gels = max(np.mean(slopes**2) - 2 * np.median(variances), 0)
        return 1 + slopes * between_gels / (between_gels + variances)

    def _trend(self, gel: int, values: np.ndarray, weights: np.ndarray) -> Trend:
        """Fit a value for each spot by their median, plus a surface if that explains more than chance would."""
        clear = self.clear[gel]
        if clear.sum() < _FEWEST_SPOTS:
            return Trend(self.grid, 0.0, np.zeros(self.grid.shape))
        values, weights, points = values[clear], weights[clear], self.usual[clear, CENTRE]
        level = float(np.median(values))
        surface = fit_surface(self.grid, points, (values - level)[:, None], weights / weights.mean(), stiffness=1.0)
        if not surface.is_real:
            return Trend(self.grid, level, np.zeros(self.grid.shape))
        # Beyond the spots nothing supports the surface, so it is held to the range that it has among them.
        supported = np.quantile(self.grid.at_points(surface.nodes[0], points), _SUPPORTED_SHARES)
        return Trend(self.grid, level, np.clip(surface.nodes[0], *supported))


def measure(
    signals: Signals, guesses: np.ndarray, starts: np.ndarray, sweeps: int, width_doubt: float = WIDTH_DOUBT
) -> Measures:
    """Fit each gel's bells, as `fit_bells` does."""

    def fit(gel: int) -> tuple[np.ndarray, np.ndarray]:
        image = signals.unclipped(gel)
        return fit_bells(image, guesses[gel], signals.noise, start=starts[gel], width_doubt=width_doubt, sweeps=sweeps)

    fits = np.array(signals.each_gel(fit, _LABEL))
    bells, errors = fits[:, 0], fits[:, 1]
    covered = errors[..., HEIGHT] < _COVERED_HEIGHT_ERROR
    covered[:, ~covered.any(0)] = True  # every spot needs a usual bell
    usual, usual_errors = (np.nanmedian(np.where(covered[..., None], each, np.nan), 0) for each in (bells, errors))
    # Judged on each gel by itself, a faint spot would count only where it happens to be strong.
    is_strong = usual_errors[:, WIDTHS].max(-1) < _CLEAR_WIDTH_ERROR
    is_strong &= usual[:, HEIGHT] > np.log(_CLEAR_HEIGHT * signals.noise)
    return Measures(bells, errors, covered & is_strong, usual, Grid(signals.shape, _TREND_INTERVALS, _TREND_REACH))


def _robust_slope(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the slope of a line with Cauchy weights, and its variance."""
    weights = np.ones(len(x))
    for _ in range(_REWEIGHTINGS):
        centred, misses = (each - np.average(each, weights=weights) for each in (x, y))
        spread = weights @ centred**2 + 1e-9
        slope = weights @ (centred * misses) / spread
        misses -= slope * centred
        scatter = MAD_TO_SD * np.median(np.abs(misses)) + 1e-6
        weights = 1 / (1 + (misses / (_CAUCHY_SCALE * scatter)) ** 2)
    return float(slope), float(scatter**2 / (centred @ centred + 1e-9))
