"""Make the working copy of a study, and carry what was done to it back to the gels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.averaging import mean_gel
from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.gels.cleaning.replication import find_fellows
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.filters import (
    block_means,
    enlarge,
    known_sample,
    magnification,
    pixel_noise,
    smooth_known,
    zero_missing,
)
from napari_isofmm.gels.intensity.backgrounds import WINDOW, estimate_background
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack
from napari_isofmm.study import Study

_TYPICAL_SPOT = 0.95  # the quantile of a gel that becomes 1
_LEAST_NOISE, _LEAST_OFFSET, _OFFSET_NOISES = 0.005, 0.05, 5.0
_BLANK_NOISE, _BLANK_NOISE_RATIO = 0.25, 3.0
_LABEL = "Preparing to clean the gels"


class WorkingCopy:
    """The `signals` of a study, in blocks of `size` pixels. It changes the study's images and `flaws` in place."""

    def __init__(
        self, study: Study, flaws: Stack, restored: Callable[[int], np.ndarray], progress: Progress | None
    ) -> None:
        self._images, self._flaws = study.images, flaws
        self.size = size = magnification(mean_gel(study, progress=progress)[0])
        count, shape = len(study), tuple(-(-side // self.size) for side in study.shape)
        self._backgrounds, images = new_stack(count, shape), new_stack(count, shape)
        small_flaws = new_stack(count, shape, np.uint8)

        def shrink(gel: int) -> tuple[float, float]:
            blocks = block_means(study.images[gel], self.size)
            self._backgrounds[gel] = background = estimate_background(blocks, "smooth minimum", WINDOW)
            gain = float(np.quantile(known_sample(blocks - background), _TYPICAL_SPOT))
            gain = gain if gain > 0 else 1.0
            images[gel] = signal = (blocks - background) / np.float32(gain)
            small_flaws[gel] = _any_in_block(flaws[gel] == Flaw.CLIPPED, size) * np.uint8(Flaw.CLIPPED)
            return gain, pixel_noise(signal)

        gains, noises = np.array(list(map_blocks(shrink, range(count), _LABEL, progress))).T
        noise = max(float(np.median(noises)), _LEAST_NOISE)
        # Scaled up like the others, the noise of a blank gel would pass for spots.
        for gel in np.flatnonzero(noises > max(_BLANK_NOISE, _BLANK_NOISE_RATIO * noise)).tolist():
            images[gel] = images[gel] * np.float32(noise / noises[gel])
            gains[gel] *= noises[gel] / noise

        def kept(gel: int) -> np.ndarray:
            # Using `self` here would make a cycle, which keeps the temporary stacks until the next garbage collection.
            return _any_in_block(restored(gel), size)

        offset = max(_OFFSET_NOISES * noise, _LEAST_OFFSET)
        self.signals = Signals(images, gains, small_flaws, kept, noise, offset, find_fellows(study.samples), progress)

    def flatten_backgrounds(self) -> None:
        """Make each background even. Once haze is evened out, a patchy background would only put some of it back."""
        for gel in range(len(self._backgrounds)):
            self._backgrounds[gel] = np.median(known_sample(self._backgrounds[gel]))

    def write_back(self) -> None:
        """Give the study's gels the changes and flaws of the signals."""
        self.signals.each_gel(self._write_back, "Finishing the cleaning")

    def _write_back(self, gel: int) -> None:
        signals, image = self.signals, self._images[gel]
        blocks = self._backgrounds[gel] + np.float32(signals.gains[gel]) * signals.images[gel]
        found = self._repeated(signals.flaws[gel])
        is_new = (found != Flaw.NONE) & (found != Flaw.CLIPPED) & np.isfinite(image)
        self._flaws[gel] = np.where(is_new, found, self._flaws[gel])
        if self.size == 1:
            self._images[gel] = blocks
            return
        # Detail finer than a block is kept, except that of a speck.
        changed = image + self._enlarged(blocks - block_means(image, self.size))
        changed = np.where(is_new & (found == Flaw.SPECK), self._enlarged(blocks), changed)
        self._images[gel] = np.where(self._repeated(np.isnan(blocks)), np.nan, changed)

    def _repeated(self, blocks: np.ndarray) -> np.ndarray:
        rows, columns = self._images.shape[1:]
        return blocks.repeat(self.size, 0).repeat(self.size, 1)[:rows, :columns]

    def _enlarged(self, blocks: np.ndarray) -> np.ndarray:
        padded = np.where(np.isnan(blocks), zero_missing(smooth_known(blocks, 0.5)), blocks)
        return enlarge(padded, self.size, self._images.shape[1:])


def _any_in_block(pixels: np.ndarray, size: int) -> np.ndarray:
    return pixels if size == 1 else block_means(pixels.astype(np.float32), size) > 0
