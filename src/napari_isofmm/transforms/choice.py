"""Turn what the user asked for into a transform of the study's images."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from napari_isofmm.errors import InputError, check_choice
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack
from napari_isofmm.transforms.bases import Cosine, Fourier, Identity
from napari_isofmm.transforms.principal_components import principal_components
from napari_isofmm.transforms.protocol import Transform
from napari_isofmm.transforms.wavelet import RectangularWavelets, SquareWavelets, Wavelet

TRANSFORMS = ("wavelet", "rectangular", "cosine", "fourier", "pca", "identity")

TransformSpec: TypeAlias = str | Wavelet | Transform | np.ndarray

_TOLERANCE = 1e-4  # of the largest value: well above the rounding of float32


def make_transform(spec: TransformSpec, images: Stack, progress: Progress | None = None) -> Transform:
    """Build or check the transform for `images`.

    Parameters
    ----------
    spec
        One of `TRANSFORMS`; a `Wavelet`; an object with the members of `Transform`; or, where the
        images are coefficients already, their groups as integers shaped like one image.
    images
        ``(n, *shape)``. Only ``"pca"`` and the check of a user's transform read the values.
    """
    shape = tuple(images.shape[1:])
    if isinstance(spec, str):
        check_choice("transform", spec, TRANSFORMS)
        if spec == "pca":
            return principal_components(images, progress)
        if spec == "cosine":
            return Cosine(shape)
        if spec == "fourier":
            return Fourier(shape)
        if spec == "identity":
            return Identity(shape)
        spec = Wavelet() if spec == "wavelet" else Wavelet(layout=spec)
    if isinstance(spec, Wavelet):
        return SquareWavelets(spec, shape) if spec.layout == "square" else RectangularWavelets(spec, shape)
    if isinstance(spec, np.ndarray | list | tuple):
        return Identity(shape, _checked_groups(spec, shape, "one image").astype(np.int32))
    if isinstance(spec, type) or not isinstance(spec, Transform):
        raise InputError(
            f"{spec!r} is not a transform. Give one of {', '.join(TRANSFORMS)}, a Wavelet, an array of groups, "
            "or an object that has `groups`, `forward` and `inverse`."
        )
    _check_own(spec, np.nan_to_num(images[0]), np.nan_to_num(images[len(images) - 1]))
    return spec


def _checked_groups(groups: object, shape: tuple[int, ...], shaped_like: str) -> np.ndarray:
    labels = np.asarray(groups)
    if labels.shape != shape:
        raise InputError(f"The groups have shape {labels.shape}. They must be shaped like {shaped_like}, {shape}.")
    if labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() > np.iinfo(np.int32).max:
        raise InputError("The groups must be whole numbers from 0, in an array of an integer type.")
    return labels


def _check_own(transform: Transform, first: np.ndarray, last: np.ndarray) -> None:
    """Try a user's transform on two images: a wrong one would give wrong results without a sign."""
    argument = first.copy()
    coefficients = np.array(transform.forward(argument))
    if coefficients.ndim != 1 or coefficients.dtype.kind not in "fiu" or not np.isfinite(coefficients).all():
        raise InputError(
            "The transform's `forward` must return a 1-D array of finite real numbers, but gave "
            f"{coefficients.dtype} of shape {coefficients.shape}."
        )
    _checked_groups(transform.groups, coefficients.shape, "the coefficients")
    passed = coefficients.copy()
    restored = np.asarray(transform.inverse(passed))
    if not np.array_equal(argument, first) or not np.array_equal(passed, coefficients):
        raise InputError("The transform changed its argument. Let `forward` and `inverse` work on a copy.")
    if restored.shape != first.shape or not _close(restored, first):
        raise InputError(f"The transform's `inverse` must undo `forward`, and give the image of shape {first.shape}.")
    if not _close(transform.forward(2 * first + last / 2), 2 * coefficients + transform.forward(last) / 2):
        raise InputError("The transform must be linear. Apply steps such as logarithms or centring to the images.")


def _close(values: np.ndarray, wanted: np.ndarray) -> bool:
    return bool(np.abs(values - wanted).max() <= _TOLERANCE * np.abs(wanted).max())
