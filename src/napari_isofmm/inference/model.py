"""The fitted model, the same kind of object for every method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.matrices import Comparison, Design
from napari_isofmm.inference import variation
from napari_isofmm.inference.any_level import contrast_of_any
from napari_isofmm.inference.blockwise import transform_all
from napari_isofmm.inference.classification.probabilities import class_probabilities
from napari_isofmm.inference.contrast import Contrast
from napari_isofmm.inference.coverage import complete_images, filled_from_neighbours
from napari_isofmm.inference.protocol import Posterior
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack
from napari_isofmm.study import Study, as_stack
from napari_isofmm.transforms.compression import Compression, compressed_image
from napari_isofmm.transforms.protocol import Transform


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted functional mixed model, from which any contrast follows without refitting.

    Attributes
    ----------
    study, design
        What was fitted.
    compression
        The coefficients kept and the compression plot's curve; None if all were kept.
    mask
        True at the pixels that were analysed.
    settings, notes
        How the model was fitted, and what is worth knowing about it.

    Examples
    --------
    >>> import numpy as np, napari_isofmm as iso
    >>> curves = np.random.default_rng(0).normal(0, 0.2, (8, 64))
    >>> curves[4:, 16:32] += 2
    >>> study = iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4})
    >>> model = iso.fit(study, "group")
    >>> round(float(np.median(model.variance_images()["residual"])) ** 0.5, 1) <= 0.2
    True
    >>> model.virtual_gel("treated").shape, model.compressed(0).shape, model.covariance(24)["residual"].shape
    ((64,), (64,), (64,))
    >>> model.random_effects()
    {}
    """

    study: Study
    design: Design
    transform: Transform
    compression: Compression | None
    mask: np.ndarray
    posterior: Posterior
    settings: Mapping[str, Any]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Model('{self.design.formula or 'X, Z'}', method='{self.settings['method']}', {self.study!r})"

    @property
    def effects(self) -> np.ndarray:
        """An image for each of `design.names`."""
        return np.where(self.mask, self.posterior.effects, np.nan)

    @property
    def diagnostics(self) -> Any:
        """Acceptance rates, effective sample sizes, split R-hat and traces; None unless the method is ``"mcmc"``."""
        return getattr(self.posterior, "diagnostics", None)

    def contrast(self, contrast: str | ArrayLike, *, progress: Progress | None = None) -> Contrast:
        """Estimate a contrast at every pixel, from the fit.

        Parameters
        ----------
        contrast
            Such as ``"treated - control"``, a covariate, ``"mean"``, an interaction, or one weight per effect.
            ``"any time"`` gives the largest difference between two levels of the factor `time`.

        Returns
        -------
        Contrast
            With its estimate, intervals, probabilities and regions.

        Raises
        ------
        InputError
            If it names no level or covariate of the model, or cannot be estimated from these images.

        Examples
        --------
        >>> import numpy as np, napari_isofmm as iso
        >>> curves = np.random.default_rng(0).normal(0, 0.2, (8, 64))
        >>> curves[4:, 16:32] += 2
        >>> model = iso.fit(iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4}), "group")
        >>> model.contrast("treated - control").regions().table["higher_in"].tolist()
        ['treated']
        """

        def estimate(comparison: Comparison) -> Contrast:
            summary = self.posterior.summarise(comparison.weights, progress)
            return Contrast(comparison, summary, self.mask, self.study.coordinates)

        test = self.design.level_test(contrast) if isinstance(contrast, str) else None
        return estimate(self.design.contrast(contrast)) if test is None else contrast_of_any(test, estimate)

    def variance_images(self) -> dict[str, np.ndarray]:
        """Return the variance at each pixel, for each random factor and the residual.

        Returns
        -------
        dict
            An image for each variance component, by its name.
        """
        variances = getattr(self.posterior, "pixel_variances", None)
        if variances is None:
            variances = variation.pixel_variances(self.transform, self.posterior.coefficient_variances)
        return self._by_component(variances)

    def random_effects(self, *, progress: Progress | None = None) -> dict[str, np.ndarray]:
        """Return the predicted image of each random effect, under a name such as ``"animal: rat01"``.

        Returns
        -------
        dict
            The best linear unbiased predictions, made for each coefficient and transformed back.
        """
        images = variation.random_effects(
            self._coefficients(progress), self.posterior.coefficient_variances, self.design, self.transform, progress
        )
        return {name: np.where(self.mask, image, np.nan) for name, image in images}

    def covariance(self, pixel: int | Sequence[int]) -> dict[str, np.ndarray]:
        """Return the modelled covariance of one pixel with all others, for each random factor and the residual.

        Returns
        -------
        dict
            An image for each variance component, by its name.

        Raises
        ------
        InputError
            If `pixel` is not a position in the images.
        """
        position = np.atleast_1d(pixel)
        inside = position.shape == (self.mask.ndim,) and ((position >= 0) & (position < self.mask.shape)).all()
        if not inside or position.dtype.kind not in "iu":
            raise InputError(f"{pixel} is not a pixel of images of shape {self.mask.shape}.")
        return self._by_component(variation.covariance(self.transform, self.posterior.coefficient_variances, position))

    def virtual_gel(self, group: str = "mean", *, seed: int = 0) -> np.ndarray:
        """Draw the image of a new subject of `group` from the posterior predictive distribution.

        Returns
        -------
        numpy.ndarray
            The group's mean, plus random effects and a residual drawn with the fitted variances.

        Raises
        ------
        InputError
            If `group` is not a level of the model.
        """
        weights = self.design.contrast(group).weights
        mean = np.tensordot(weights, self.posterior.effects, 1)
        noise = variation.predictive_noise(
            self.transform, self.posterior.coefficient_variances, self.design, weights, seed
        )
        return np.where(self.mask, mean + noise, np.nan)

    def compressed(self, image: int | str = 0) -> np.ndarray:
        """Return one of the study's images as compression leaves it.

        Returns
        -------
        numpy.ndarray
            The image rebuilt from the kept coefficients; the image itself if all were kept.

        Raises
        ------
        InputError
            If the study has no such `image`.
        """
        original = self.study.images[self.study.index_of(image)]
        if self.compression is None:
            return np.array(original)
        known = self.mask & np.isfinite(original)
        rebuilt = compressed_image(filled_from_neighbours(original, known), self.transform, self.compression.kept)
        return np.where(known, rebuilt, np.nan)

    def classify(
        self,
        new_images: Study | ArrayLike,
        factor: str,
        *,
        levels: Sequence[int] | None = None,
        samples: pd.DataFrame | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """Return the probability that each new image belongs to each level of `factor`.

        Parameters
        ----------
        new_images
            Aligned and prepared like the fitted ones.
        factor
            A fixed factor of the model.
        levels
            The wavelet levels to use, from 1 for the finest, with 0 for the coarsest band. The default is all.
        samples
            The new images' values of the model's other columns, such as batch or age. A `Study` brings its own.
            Columns that are not given are taken at their average.

        Returns
        -------
        pandas.DataFrame
            A row for each new image, and a column for each level.

        Raises
        ------
        InputError
            If the images have another shape, or `factor` is not a fixed factor of the model.

        Examples
        --------
        >>> import numpy as np, napari_isofmm as iso
        >>> curves = np.random.default_rng(0).normal(0, 0.2, (8, 64))
        >>> curves[4:, 16:32] += 2
        >>> study = iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4})
        >>> iso.fit(study, "group").classify(curves[[0, 7]], "group").idxmax(axis=1).tolist()
        ['control', 'treated']
        """
        if isinstance(new_images, Study):
            samples = new_images.samples if samples is None else samples
        images = as_stack(new_images.images if isinstance(new_images, Study) else new_images)
        images = np.asarray(images)[None] if images.shape == self.mask.shape else images
        if images.shape[1:] != self.mask.shape:
            raise InputError(
                f"The new images have shape {images.shape[1:]}, but the model's have {self.mask.shape}. "
                "Align and crop them to the same frame."
            )
        return class_probabilities(self, images, factor, levels, samples, progress)

    def _coefficients(self, progress: Progress | None) -> Stack:
        return transform_all(complete_images(self.study, self.design, progress)[0], self.transform, progress)

    def _by_component(self, images: Sequence[np.ndarray] | np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(self.design.components, images, strict=True)
        return {component.name: np.where(self.mask, image, np.nan) for component, image in parts}
