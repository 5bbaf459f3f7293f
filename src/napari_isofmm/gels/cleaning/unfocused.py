"""Parts of a gel that do not show the study's spots: they did not focus, or no protein reached them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.filters import block_means, blur, enlarge, grown, zero_missing
from napari_isofmm.gels.ranks import ranked_images

_WINDOW = 6.0  # widths of a usual spot
_BLOCK = 8  # pixels
_EMPTY = 0.1  # of the template's mean contrast: a window with so few spots counts as sound
_FAILED, _EDGE = 0.35, 0.6  # of the sharpness that three quarters of the gels reach there
_LEAST_AREA = 0.02  # of the gel: a few absent proteins are biology
_MOST_LOST = 0.8  # of the spots: with fewer left, a gel cannot be brought to the others' scale
_FEWEST_TO_SPARE_ONE = 6  # gels: with fewer, the model may not be fitted without it
_LABEL = "Checking the focus"


def leave_out_unfocused(signals: Signals, template: np.ndarray, spot_widths: np.ndarray) -> np.ndarray:
    """Leave out each wide patch where a gel's spots are far less sharp, in either direction, than the others' are.

    Sharpness is the local slope of the gel's curvature on the template's, on the log scale. Returns True for each gel
    that has failed as a whole. It is left out whole, unless the model may need it.
    """
    usual = _curvatures(signals.log(template), spot_widths)
    contrast = block_means(zero_missing(usual[0] ** 2 + usual[1] ** 2), _BLOCK)
    window = _WINDOW * spot_widths.mean() / _BLOCK

    def sharpness_of(gel: int) -> np.ndarray:
        own = _curvatures(signals.log(signals.images[gel]), spot_widths)
        return np.minimum(_local_slope(own[0], usual[0], window), _local_slope(own[1], usual[1], window))

    sharpness = np.array(signals.each_gel(sharpness_of, _LABEL))
    # What a quarter of the gels lack, or a whole group, may be their biology.
    outvoted = min(np.ceil((len(signals) - 1) / 4), signals.replication.smallest_group - 1)
    (reached,) = ranked_images(sharpness, lambda count: [np.full(count.shape, outvoted)], _LABEL, signals.progress)

    def leave_out(gel: int) -> bool:
        failed = sharpness[gel] < _FAILED * reached
        if failed.mean() < _LEAST_AREA:
            return False
        patches, count = ndimage.label(sharpness[gel] < _EDGE * reached)
        is_wide = np.bincount(patches[failed], minlength=count + 1) >= _LEAST_AREA * failed.size
        is_wide[0] = False
        unfocused = is_wide[patches]
        found = enlarge(grown(unfocused, 1).astype(np.float32), _BLOCK, signals.shape) > 0.5
        is_hopeless = contrast[unfocused].sum() > _MOST_LOST * contrast.sum()
        is_needed = signals.replication.unreplicated[gel] or len(signals) < _FEWEST_TO_SPARE_ONE
        if not is_hopeless:
            signals.leave_out(gel, found, Flaw.UNFOCUSED)
        elif not is_needed:
            signals.leave_out(gel, np.ones_like(found), Flaw.UNFOCUSED)
        return bool(is_hopeless)

    return np.array(signals.each_gel(leave_out, _LABEL))


def _curvatures(image: np.ndarray, spot_widths: np.ndarray) -> list[np.ndarray]:
    """Return second differences down and across, over about a spot's width, so that a slight shift hardly counts."""
    steps = np.maximum(np.rint(2 * spot_widths).astype(int), 1)
    curvatures = []
    for axis, step in enumerate(steps):
        curvature = np.full_like(image, np.nan)
        lines, inner = image.swapaxes(0, axis), curvature.swapaxes(0, axis)[step:-step]
        np.multiply(lines[step:-step], 2, out=inner)
        inner -= lines[: -2 * step]
        inner -= lines[2 * step :]
        curvatures.append(curvature)
    return curvatures


def _local_slope(own: np.ndarray, usual: np.ndarray, window: float) -> np.ndarray:
    """Regress `own` on `usual` around each block. Where there are few spots, the slope tends to 1."""
    products, squares = own * usual, usual**2
    missing = np.isnan(products)
    products[missing] = squares[missing] = 0
    shared, contrast = (blur(block_means(each, _BLOCK), window) for each in (products, squares))
    prior = _EMPTY * contrast.mean() + 1e-12
    return (shared + prior) / (contrast + prior)
