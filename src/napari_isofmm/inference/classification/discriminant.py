"""Posterior predictive scores of new images, from inner products alone.

A new image with design row x is normal about x'B with covariance (1 + h) Σ, where h is the variance of that fitted
mean. Treating the coefficients as independent multiplies thousands of correlated Bayes factors, so Σ is instead the
residuals' covariance R'R / (n - p) shrunk towards a diagonal τ D, as an inverse-Wishart prior gives. By Woodbury's
identity every distance then needs only the images' Gram matrix under the weights 1 / D.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.inference.blockwise import row_runs
from napari_isofmm.stacks import Stack

# Strengths τ of the diagonal, relative to the mean residual variance of an image.
STRENGTHS = np.geomspace(1e-3, 1e2, 11)
_WEIGHTINGS = 4
_RANK_TOLERANCE = 1e-9
_ROUNDING = 1e-12  # a spread below this share of a coefficient's size is none
_TINY = 1e-300  # keeps a divisor from being 0


@dataclass(frozen=True, eq=False)
class Regression:
    """Generalised least squares on the training images: ``B = estimator @ Y`` and ``R = residual_maker @ Y``."""

    estimator: np.ndarray
    residual_maker: np.ndarray
    covariance: np.ndarray


def regression(x: np.ndarray, correlation: np.ndarray) -> Regression:
    """Prepare the fit of images with this design and correlation."""
    whitener = np.linalg.inv(np.linalg.cholesky(correlation))
    vectors, sizes, _ = np.linalg.svd(whitener @ x / (np.abs(x).max(axis=0) + _TINY))
    estimator = np.linalg.pinv(whitener @ x) @ whitener
    rank = int(np.sum(sizes > _RANK_TOLERANCE * sizes[0]))
    return Regression(estimator, vectors[:, rank:].T @ whitener, estimator @ correlation @ estimator.T)


def gram_matrices(
    stacks: list[Stack], train: np.ndarray, used: np.ndarray, fit: Regression, differences: np.ndarray
) -> np.ndarray:
    """Return the Gram matrix of all images under each weighting, which is learnt from the `train` rows alone.

    The weightings run from none, through the inverse of each coefficient's variance, to that times the
    probability that the coefficient differs between the classes at all.
    """
    count = sum(map(len, stacks))
    grams = np.zeros((_WEIGHTINGS, count, count))
    between = differences @ fit.estimator
    between_variance = np.einsum("cp,pq,cq->c", differences, fit.covariance, differences)[:, None] + _TINY
    log_prior_odds = -np.log(max(used.sum(), 2)) / 2  # about √T of T coefficients are expected to differ
    for run in row_runs(stacks[0]):
        values = np.vstack([stack[:, run][:, used[run]] for stack in stacks]).astype(float)
        variance = np.mean((fit.residual_maker @ values[train]) ** 2, axis=0)
        varying = variance > _ROUNDING**2 * np.mean(values[train] ** 2, axis=0)
        precision = np.divide(1, variance, out=np.zeros_like(variance), where=varying)
        largest_z_squared = np.max((between @ values[train]) ** 2 / between_variance, axis=0) * precision
        differs = special.expit(log_prior_odds + largest_z_squared / 2)
        for gram, weights in zip(grams, (varying, np.sqrt(precision), precision, precision * differs), strict=True):
            scaled = values * np.sqrt(weights)
            gram += scaled @ scaled.T
    return grams


def class_scores(
    gram: np.ndarray, train: np.ndarray, test: np.ndarray, fit: Regression, rows: np.ndarray
) -> np.ndarray:
    """Return ``(strengths, test images, classes)`` log predictive densities, up to a scale and a constant per image.

    `rows` is ``(test images, classes, p)``: the design row that each image would have in each class.
    """
    # 1. The principal components of the training residuals, and their sums of squares.
    within, across = gram[np.ix_(train, train)], gram[np.ix_(test, train)]
    sizes, vectors = np.linalg.eigh(fit.residual_maker @ within @ fit.residual_maker.T)
    sizes = np.maximum(sizes, 0)
    mean_size = sizes.mean() + _TINY

    # 2. Each test image's deviation from each class's mean: its squared length, and its squared parts along those.
    means = rows @ fit.estimator  # as combinations of the training images
    products = across[:, None] - means @ within  # of each deviation with each training image
    lengths = gram[test, test][:, None] - np.sum((across[:, None] + products) * means, axis=2)
    along = (products @ fit.residual_maker.T @ vectors) ** 2

    # 3. Woodbury's identity gives the distance at each strength, and 1 + h allows for the mean's own error.
    leverage = np.einsum("tcp,pq,tcq->tc", rows, fit.covariance, rows)
    distances = np.stack([lengths - along @ (1 / (sizes + ridge)) for ridge in STRENGTHS * mean_size]) / (1 + leverage)
    return -(distances - distances.mean(axis=2, keepdims=True)) / mean_size
