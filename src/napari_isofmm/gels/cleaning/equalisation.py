"""Even out the stain's response, focus, fading and the wandering of single spots, so that amounts are compared.

Each gel's bells are taken out of it, and put back with the same amounts at the study's usual place and width. Focus,
fading and response are smooth functions fitted to many spots at once. The groups are never consulted.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from napari_isofmm.gels.bells.finding import add_shoulders, find_bells
from napari_isofmm.gels.bells.fitting import CENTRE, HEIGHT, WIDTHS, draw_bells, log_volumes
from napari_isofmm.gels.cleaning.replication import supported_ranks
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.cleaning.spot_trends import Measures, Trend, measure
from napari_isofmm.gels.ranks import ranked_images

_OWN_WIDTH_DOUBT = 0.05  # of a spot's log width, about what the gel's focus there predicts
_FURTHER_SWEEPS, _LAST_SWEEPS = 3, 8
# How far a gel may lie beyond the others: times the noise, plus a share of the spots there.
_MARGIN_NOISES, _MARGIN_SHARE = 1.0, 0.05
# Among fewer gels, a limited one so resembles its neighbour in rank that the two look like a group.
_FEWEST_TO_LIMIT = 6
_RESPONSE_RANGE = 0.5, 2.0
_MIDDLE_QUANTILES = np.linspace(0.15, 0.85, 6).tolist()  # their mean is a trimmed mean
_LABEL = "Evening out the gels"


@dataclass(frozen=True, eq=False)
class Evened:
    """For each gel: its bells as they now stand, and the `response`, `focus` and `fading` that were taken out."""

    bells: np.ndarray
    response: np.ndarray
    focus: list[list[Trend]]
    fading: list[Trend]

    def drawn(self, gel: int) -> np.ndarray:
        """Return the image of one gel's bells."""
        return draw_bells(self.bells[gel], self.fading[gel].grid.frame)


def even_out(signals: Signals, bells: np.ndarray, starts: np.ndarray) -> Evened:
    """Even out the gels in place, given the template's `bells` and a first fit of them to each gel."""
    # 1. Measure the bells, undo each gel's response, and map its focus.
    first = measure(signals, np.broadcast_to(bells, starts.shape), starts, sweeps=_FURTHER_SWEEPS)
    response = np.clip(first.response(), *_RESPONSE_RANGE)
    if (response != 1).any():
        first = _undo_response(signals, first, response)
    focus = signals.each_gel(first.focus, _LABEL)

    # 2. Find the shoulders too, and measure again, with the widths that each gel's focus predicts.
    template = _sharp_template(signals, first)
    usual = add_shoulders(template, find_bells(template, signals.noise), signals.noise)
    guesses = np.repeat(usual[None], len(signals), 0)
    widening = np.array([np.column_stack([trend.at(usual[:, CENTRE]) for trend in trends]) for trends in focus])
    guesses[..., WIDTHS] += widening
    guesses[..., HEIGHT] -= widening.sum(-1)
    own = measure(signals, guesses, guesses, width_doubt=_OWN_WIDTH_DOUBT, sweeps=_LAST_SWEEPS)

    # 3. Give each bell its usual width and place, at the same volume; undo fading; and draw the gels anew.
    evened = own.bells.copy()
    evened[..., WIDTHS] -= widening
    evened[..., HEIGHT] += widening.sum(-1)
    evened[..., CENTRE] -= own.wandering()
    fading = own.fading(log_volumes(evened))
    evened[..., HEIGHT] -= [trend.at(own.usual[:, CENTRE]) for trend in fading]
    result = Evened(evened, response, focus, fading)
    signals.each_gel(lambda gel: _redraw(signals, gel, own.bells[gel], result), _LABEL)
    return result


def _undo_response(signals: Signals, measures: Measures, powers: np.ndarray) -> Measures:
    def undo(gel: int) -> None:
        image = signals.images[gel]
        signals.images[gel] = np.copysign(np.abs(image) ** np.float32(1 / powers[gel]), image)

    signals.each_gel(undo, _LABEL)
    starts = measures.bells.copy()  # a power of a bell is a bell
    starts[..., HEIGHT] /= powers[:, None]
    starts[..., WIDTHS] += np.log(powers)[:, None, None] / 2
    return measure(signals, np.broadcast_to(measures.usual, starts.shape), starts, sweeps=_FURTHER_SWEEPS)


def _sharp_template(signals: Signals, measures: Measures) -> np.ndarray:
    """Return the usual bells plus a trimmed mean of what they leave. A mean of spots of many widths has false tails."""
    residuals = signals.stack_of(
        lambda gel: signals.unclipped(gel) - draw_bells(measures.bells[gel], signals.shape), _LABEL
    )
    return draw_bells(measures.usual, signals.shape) + signals.quantiles(residuals, _MIDDLE_QUANTILES, _LABEL).mean(0)


def _redraw(signals: Signals, gel: int, own: np.ndarray, evened: Evened) -> None:
    """Replace a gel's `own` bells by the evened ones, and undo fading in what they do not explain."""
    fading, offset = evened.fading[gel], np.float32(signals.offset)
    before, after = draw_bells(own, signals.shape), evened.drawn(gel)
    rest = signals.images[gel] - before
    np.maximum(rest, 0, out=rest, where=signals.clipped(gel) & ~signals.restored(gel))
    gain = np.exp(-fading.surface() - np.float32(fading.level))
    # Where a spot has moved away, its misfit would dwarf what is left there, so it shrinks with the spot.
    signals.images[gel] = after + rest * np.minimum(gain, (after + offset * gain) / (before + offset))
    signals.gains[gel] *= np.exp(fading.level)


def limit_residuals(signals: Signals, evened: Evened, own_spots: Mapping[int, np.ndarray]) -> None:
    """Pull in what a gel has beside its bells, where that lies beyond what the other gels bear out.

    This takes what is too slight to be found as a speck, streak or blot. The amounts of the bells are not touched,
    nor are the `own_spots` of unreplicated gels.
    """
    if len(signals) < _FEWEST_TO_LIMIT:
        return
    residuals = signals.stack_of(lambda gel: signals.images[gel] - evened.drawn(gel), _LABEL)
    support = signals.replication.gels_for_a_spot
    lowest, highest = ranked_images(residuals, lambda count: supported_ranks(count, support), _LABEL, signals.progress)

    def limit(gel: int) -> None:
        rest, image = residuals[gel], signals.images[gel]
        margin = _MARGIN_NOISES * signals.noise + _MARGIN_SHARE * (image - rest)
        excess = rest - np.minimum(np.maximum(rest, lowest - margin), highest + margin)
        excess[signals.restored(gel)] = 0
        if gel in own_spots:
            excess[own_spots[gel]] = 0
        signals.images[gel] = image - excess

    signals.each_gel(limit, _LABEL)
