"""Blots, bubbles, fingerprints, handwriting and contaminants: whatever else one gel has and the others lack."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.cleaning.consensus import find_consensus
from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.filters import grown, replaced, smooth_known

_BLUR = 1.2  # pixels
_LEAST_DEPARTURE = np.log(2.5)
_SURE_SPREADS, _EDGE = 5.0, 0.5
_MARGIN = 2  # pixels
_LARGEST_HOLE = 0.02  # of the gel
_SPOT_EXTENTS, _LEAST_FILL = (2.5, 14.0), 0.55  # in widths of a usual spot; an ellipse fills 0.79 of its box
_LABEL = "Looking for blots and bubbles"


def leave_out_blemishes(signals: Signals, spot_widths: np.ndarray) -> dict[int, np.ndarray]:
    """Leave out each unshared patch that is far brighter or darker than the median gel, with all that it encloses.

    An unreplicated gel keeps the patches that are shaped like a spot. These are returned, by gel.
    """
    logs = signals.stack_of(lambda gel: _smooth_log(signals, gel), _LABEL)
    consensus = find_consensus(signals, logs, signals.replication.gels_for_a_spot, _LABEL)
    own_spots = {}

    def leave_out(gel: int) -> None:
        found = consensus.unshared_patches(logs[gel], _LEAST_DEPARTURE, _SURE_SPREADS, _EDGE)
        if signals.replication.unreplicated[gel]:
            spots = _spot_shaped(found, spot_widths)
            found, own_spots[gel] = found & ~spots, grown(spots, _MARGIN)
        if found.any():
            signals.leave_out(gel, _filled(grown(found, _MARGIN)), Flaw.BLEMISH)

    signals.each_gel(leave_out, _LABEL)
    return own_spots


def _spot_shaped(patches: np.ndarray, spot_widths: np.ndarray) -> np.ndarray:
    """Return the patches that are about as large as a spot, and fill their box as an ellipse does."""
    labels, count = ndimage.label(patches)
    is_spot = np.zeros(count + 1, bool)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        inside = labels[box] == label
        extents = np.array(inside.shape) / spot_widths
        is_spot[label] = extents.min() >= _SPOT_EXTENTS[0] and extents.max() <= _SPOT_EXTENTS[1]
        is_spot[label] &= inside.mean() >= _LEAST_FILL
    return is_spot[labels]


def _smooth_log(signals: Signals, gel: int) -> np.ndarray:
    image = signals.images[gel]
    return replaced(signals.log(smooth_known(image, _BLUR)), np.isnan(image), np.nan)


def _filled(patches: np.ndarray) -> np.ndarray:
    """Add the holes, such as the inside of a bubble. A ring round much of the gel, such as its rim, has none."""
    pieces, _ = ndimage.label(~patches)
    is_small = np.bincount(pieces.ravel()) < _LARGEST_HOLE * patches.size
    return patches | is_small.take(pieces)
