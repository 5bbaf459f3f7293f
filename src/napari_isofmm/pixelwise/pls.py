"""Partial least squares for one response, worked out on the subjects' inner products so that pixels cost little."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_isofmm.blocks import spans
from napari_isofmm.pixelwise.permutation import PIXELS_IN_CACHE

Split = tuple[np.ndarray, np.ndarray]  # the subjects to learn from, and those left out

_MOST_LEFT_OUT_SINGLY = 20
_FOLDS = 10
_NEAR_BEST = 1.05  # times the least error


def split_subjects(classes: np.ndarray) -> list[Split]:
    """Leave out one subject at a time; in a large study, a tenth of each class."""
    count = len(classes)
    fold_count = count if count <= _MOST_LEFT_OUT_SINGLY else _FOLDS
    folds = np.empty(count, int)
    folds[np.argsort(classes, kind="stable")] = np.arange(count) % fold_count  # dealt out like cards
    return [(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in range(fold_count)]


class Learner:
    """PLS models of some subjects' `values`, after regressing out the columns of `nuisance`.

    With a constant as the only nuisance this is ordinary, centred PLS. A model of some of the subjects
    learns the nuisance effects from those subjects alone.
    """

    def __init__(self, values: np.ndarray, nuisance: np.ndarray) -> None:
        self._nuisance = nuisance
        centred = self.adjusted(values)  # changes no model, and keeps the products below from cancelling
        self._scale = np.abs(centred).max() or 1.0
        centred /= self._scale
        self._products = centred @ centred.T
        self._values = centred.astype(np.float32)

    def adjusted(self, values: np.ndarray) -> np.ndarray:
        """Return what the nuisance columns leave of `values`."""
        return values - self._nuisance @ (self._nuisance.T @ values)

    def coefficients(self, response: np.ndarray, components: int) -> np.ndarray:
        """Return each pixel's regression coefficient, from all the subjects."""
        weights = self._subject_weights(response[None], np.arange(len(response)), components)[-1, 0]
        return weights @ self._values / self._scale

    def predictions(self, response: np.ndarray, split: Split, components: int) -> np.ndarray:
        """Predict the subjects left out, with 1 to `components` PLS components: ``(components, left out)``."""
        train, test = split
        fitted = self._subject_weights(response[None], train, components)[:, 0] @ self._products
        carried = self._nuisance[test] @ np.linalg.pinv(self._nuisance[train])
        return fitted[:, test] + (response[train] - fitted[:, train]) @ carried.T

    def best_components(self, response: np.ndarray, most: int) -> int:
        """Return the fewest PLS components whose cross-validated error is within 5 % of the least."""
        errors = np.hstack(
            [self.predictions(response, each, most) - response[each[1]] for each in split_subjects(response)]
        )
        rms = np.sqrt(np.mean(errors**2, axis=1))
        return int(np.argmax(rms <= _NEAR_BEST * rms.min())) + 1

    def stabilities(self, responses: np.ndarray, components: int) -> Iterator[np.ndarray]:
        """Yield, for each row of `responses`, the mean of the coefficients over the folds divided by their spread."""
        splits = split_subjects(np.zeros(responses.shape[1]))  # folds that ignore the classes treat all rows alike
        by_fold = [self._subject_weights(responses, train, components)[-1] for train, _ in splits]
        for weights in np.stack(by_fold, 1):
            centre = weights.mean(0)
            rows = np.vstack([centre, (weights - centre) / np.sqrt(len(weights) - 1)]).astype(np.float32)
            mean, spread = np.empty((2, self._values.shape[1]), np.float32)
            for run in spans(len(mean), PIXELS_IN_CACHE):
                products = rows @ self._values[:, run]
                mean[run], spread[run] = products[0], np.einsum("ij,ij->j", products[1:], products[1:])
            yield np.divide(mean, np.sqrt(spread), out=np.zeros_like(mean), where=spread > 0)

    def _subject_weights(self, responses: np.ndarray, train: np.ndarray, components: int) -> np.ndarray:
        """Return w, ``(components, responses, subjects)``, such that ``w @ values`` are the coefficients.

        A model with k PLS components is least squares stopped after k conjugate-gradient steps.
        """
        nuisance = self._nuisance[train]
        removal = np.eye(len(train)) - nuisance @ np.linalg.pinv(nuisance, 1e-8)
        products = removal @ self._products[np.ix_(train, train)] @ removal
        residual = responses[:, train] @ removal
        direction, total = residual, np.zeros_like(residual)
        gradient = np.sum(residual @ products * residual, 1, keepdims=True)
        negligible = 1e-13 * np.trace(products) * np.sum(responses**2, 1, keepdims=True)
        weights = np.zeros((components, len(responses), len(self._products)))
        for component in range(components):
            going = gradient > negligible  # more PLS components than the subjects allow add nothing
            change = direction @ products
            step = np.divide(gradient, np.sum(change**2, 1, keepdims=True), out=np.zeros_like(gradient), where=going)
            total, residual = total + step * direction, residual - step * change
            weights[component][:, train] = total
            previous, gradient = gradient, np.sum(residual @ products * residual, 1, keepdims=True)
            direction = residual + np.divide(gradient, previous, out=np.zeros_like(gradient), where=going) * direction
        return weights
