"""Make the working copy of a study, and carry what was done to it back to the gels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.averaging import speckless_gel
from napari_isofmm.gels.cleaning.record import Flaw, flaw_image, has_flaw
from napari_isofmm.gels.cleaning.replication import read_replication
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.filters import (
    any_in_block,
    block_means,
    block_shape,
    convolve,
    enlarge,
    known_sample,
    pixel_noise,
    quantile,
    repeat_blocks,
    replaced,
    smooth_known,
    working_block,
    zero_missing,
)
from napari_isofmm.gels.intensity.backgrounds import WINDOW, estimate_background
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack
from napari_isofmm.study import Study

_TYPICAL_SPOT = 0.95  # the quantile of a gel that becomes 1
_LEAST_NOISE, _LEAST_OFFSET = 0.005, 0.05  # of a typical spot
_OFFSET_NOISES = 5.0
_BLANK_NOISE, _BLANK_NOISE_RATIO = 0.25, 3.0  # a blank gel's noise exceeds this, and so many times the usual
_EDGE_BLUR = 0.5  # blocks: spreads values just far enough into a gap to interpolate up to it
_SHARPENING = (-1 / 8, 5 / 4, -1 / 8)  # linear interpolation moves an eighth of a block to each neighbour
_LABEL, _FINISHING = "Preparing to clean the gels", "Finishing the cleaning"


class WorkingCopy:
    """The `signals` of a study, in blocks of `size` pixels. It changes the study's images and `flaws` in place."""

    def __init__(
        self, study: Study, flaws: Stack, restored: Callable[[int], np.ndarray], progress: Progress | None
    ) -> None:
        self._images, self._flaws = study.images, flaws
        self.size = size = working_block(speckless_gel(study))
        count, shape = len(study), block_shape(study.shape, size)
        self._backgrounds, images = new_stack(count, shape), new_stack(count, shape)
        small_flaws = new_stack(count, shape, np.uint8)

        def shrink(gel: int) -> tuple[float, float]:
            blocks = block_means(study.images[gel], self.size)
            self._backgrounds[gel] = background = estimate_background(blocks, "smooth minimum", WINDOW)
            signal = blocks - background
            typical = quantile(known_sample(signal), _TYPICAL_SPOT)
            gain = typical if typical > 0 else 1.0
            signal /= np.float32(gain)
            images[gel] = signal
            small_flaws[gel] = flaw_image(any_in_block(has_flaw(flaws[gel], Flaw.CLIPPED), size), Flaw.CLIPPED)
            return gain, pixel_noise(signal)

        gains, noises = np.array(list(map_blocks(shrink, range(count), _LABEL, progress))).T
        noise = max(float(np.median(noises)), _LEAST_NOISE)
        # Scaled up like the others, the noise of a blank gel would pass for spots.
        for gel in np.flatnonzero(noises > max(_BLANK_NOISE, _BLANK_NOISE_RATIO * noise)).tolist():
            images[gel] = images[gel] * np.float32(noise / noises[gel])
            gains[gel] *= noises[gel] / noise

        def kept(gel: int) -> np.ndarray:
            # Using `self` here would make a cycle, which keeps the temporary stacks until the next garbage collection.
            return any_in_block(restored(gel), size)

        offset = max(_OFFSET_NOISES * noise, _LEAST_OFFSET)
        self.signals = Signals(
            images, gains, small_flaws, kept, noise, offset, read_replication(study.samples), progress
        )

    def flatten_backgrounds(self) -> None:
        """Make each background even. Once haze is evened out, a patchy background would only put some of it back."""

        def flatten(gel: int) -> None:
            self._backgrounds[gel] = quantile(known_sample(self._backgrounds[gel]), 0.5)

        self.signals.each_gel(flatten, _FINISHING)

    def write_back(self) -> None:
        """Give the study's gels the changes and flaws of the signals."""
        self.signals.each_gel(self._write_back, _FINISHING)

    def _write_back(self, gel: int) -> None:
        signals, image = self.signals, self._images[gel]
        blocks = self._backgrounds[gel] + np.float32(signals.gains[gel]) * signals.images[gel]
        found = signals.flaws[gel]
        is_dirt = ~has_flaw(found, Flaw.NONE) & ~has_flaw(found, Flaw.CLIPPED)
        is_new = self._repeated(is_dirt) & np.isfinite(image)
        self._flaws[gel] = replaced(self._flaws[gel], is_new, self._repeated(found))
        self._images[gel] = blocks if self.size == 1 else self._enlarged(blocks, np.isnan(image))

    def _repeated(self, blocks: np.ndarray) -> np.ndarray:
        return repeat_blocks(blocks, self.size, self._images.shape[1:])

    def _enlarged(self, blocks: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Detail finer than a block is not put back. It is noise, which would hide changes in faint spots."""
        gaps = np.isnan(blocks)
        padded = replaced(blocks, gaps, zero_missing(smooth_known(blocks, _EDGE_BLUR)))
        image = enlarge(convolve(padded, _SHARPENING, _SHARPENING), self.size, self._images.shape[1:])
        image[missing | self._repeated(gaps)] = np.nan
        return image
