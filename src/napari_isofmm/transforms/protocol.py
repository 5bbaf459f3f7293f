"""What the engine needs from a transform."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import numpy as np


@runtime_checkable
class Transform(Protocol):
    """An invertible linear map from one image to a vector of coefficients, for ``fit(..., transform=...)``.

    `fit` models each coefficient on its own, shrinks those of a group under one prior, and inverts the result. So a
    good transform gathers the signal into a few coefficients, and groups those of like size. Any object with the three
    members will do; it need not inherit from this class.

    `forward` and `inverse` are called from several threads at once, and must not change their argument. `fit` tries
    them on two images, and raises `InputError` if they are not linear, do not invert, or change their argument.

    See Also
    --------
    Wavelet : The choices for the default transform.

    References
    ----------
    Morris, Baladandayuthapani, Herrick, Sanna and Gutstein (2011), Annals of Applied Statistics,
    doi:10.1214/10-AOAS407.

    Examples
    --------
    A curve of four points as its first value, which is never shrunk, and its three steps:

    >>> import numpy as np
    >>> import napari_isofmm as iso
    >>> class Steps:
    ...     groups = np.array([0, 1, 1, 1])
    ...
    ...     def forward(self, image):
    ...         return np.diff(image, prepend=0)
    ...
    ...     def inverse(self, coefficients):
    ...         return np.cumsum(coefficients)
    >>> isinstance(Steps(), iso.Transform)
    True
    >>> Steps().forward(np.array([5.0, 5.0, 7.0, 7.0]))
    array([5., 0., 2., 0.])
    """

    @property
    def groups(self) -> np.ndarray:
        """One integer per coefficient. A group shares a prior; group 0 is never shrunk or dropped."""

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Transform one image.

        Parameters
        ----------
        image
            A curve, image or volume of the study's shape, with no missing values.

        Returns
        -------
        numpy.ndarray
            Its coefficients: a 1-D array of real numbers, as long as `groups`.
        """

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Undo `forward`.

        Parameters
        ----------
        coefficients
            A 1-D array as long as `groups`. After shrinkage they need not be those of any image.

        Returns
        -------
        numpy.ndarray
            The image that has these coefficients.
        """
