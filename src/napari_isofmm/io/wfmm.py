"""The input file of the original WFMM program (Morris and Carroll, 2006)."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError, listing, size_text
from napari_isofmm.io.guards import check_pixels, reading
from napari_isofmm.io.matlab import read_variables
from napari_isofmm.study import Study

_BOUNDARIES = {
    **dict.fromkeys(("per", "periodic"), "periodization"),
    **dict.fromkeys(("sym", "symh", "symmetric", "reflection"), "symmetric"),
    **dict.fromkeys(("zpd", "zero"), "zero"),
    **dict.fromkeys(("spd", "sp1"), "smooth"),
    "symw": "reflect",
    "ppd": "periodic",
    "sp0": "constant",
}
_SAMPLER_OPTIONS = {"burnin": "burn_in", "B": "draws", "thin": "thin"}
_WAVELET_FIELDS = ("wavelet", "nlevels", "boundary", "wtmode", "rectangular", "ndim", "t", "t1", "t2", "t3")


@dataclass(frozen=True, eq=False)
class WfmmInput:
    """What a WFMM input file holds.

    Attributes
    ----------
    study
        ``Y``, with values as they are. Its `samples` hold the columns of `x`.
    x
        ``model.X``; a column of ones if the file has none.
    z
        ``model.Z``: a matrix for each set of random effects.
    strata
        From ``model.C``, each function's residual variance, numbered from 1; None where all share one.
    wavelet
        From ``wavespecs``, the arguments of `Wavelet`.
    sampler
        From ``MCMCspecs``, the arguments `burn_in`, `draws` and `thin` of `fit`.
    """

    study: Study
    x: np.ndarray
    z: tuple[np.ndarray, ...]
    strata: np.ndarray | None
    wavelet: dict[str, Any]
    sampler: dict[str, int]


def read_wfmm(path: str | os.PathLike[str]) -> WfmmInput:
    """Read ``Y``, ``model``, ``wavespecs`` and ``MCMCspecs`` from a MATLAB file of version 5 to 7.

    ``Y`` has a row per function. Where ``wavespecs.t`` (or ``t1``, ``t2``, ``t3``) gives the size of an image,
    each row is unfolded in MATLAB's column-major order. Settings without a counterpart are named in
    ``study.notes``.

    Parameters
    ----------
    path
        The ``.mat`` file. Only ``Y`` is required.

    Returns
    -------
    WfmmInput
        The `study`; `x`, `z` and `strata` for `Design.from_matrices`; `wavelet` for `Wavelet`; `sampler` for `fit`.

    Raises
    ------
    InputError
        If the file is damaged or of version 7.3, has no ``Y``, or has matrices whose sizes disagree.

    References
    ----------
    .. [1] Morris, J. S. and Carroll, R. J. (2006). Wavelet-based functional mixed models. Journal of the Royal
       Statistical Society B, 68, 179-199.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from scipy.io import savemat
    >>> import napari_isofmm as iso
    >>> variables = {"Y": np.ones((4, 32)), "model": {"X": np.eye(2)[[0, 0, 1, 1]]}, "wavespecs": {"wavelet": "db4"}}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     savemat(pathlib.Path(folder, "input.mat"), variables)
    ...     wfmm = iso.read_wfmm(pathlib.Path(folder, "input.mat"))
    >>> wfmm.study.shape, wfmm.x.shape, wfmm.wavelet
    ((32,), (4, 2), {'name': 'db4'})
    """
    path = Path(path).expanduser()
    variables = read_variables(path, ("Y", "model", "wavespecs", "basis_specs", "MCMCspecs"))
    if "Y" not in variables:
        raise InputError(f"'{path.name}' has no variable 'Y'. Save the functions in it, one per row.")
    with reading(path):
        model, sampler = (_fields(path, variables, name) for name in ("model", "MCMCspecs"))
        specs = _fields(path, variables, "basis_specs") | _fields(path, variables, "wavespecs")
        images = _unfold(path, _numbers(path, "Y", variables["Y"]), specs)
        count = len(images)
        x = _design(path, "model.X", model["X"], count) if "X" in model else np.ones((count, 1))
        z = _random_designs(path, model.get("Z"), count)
        strata = _strata(path, model["C"], count) if "C" in model else None
        notes: list[str] = []
        wavelet = _wavelet(path, specs, images.ndim - 1, notes)
        options = {ours: int(sampler[name].item()) for name, ours in _SAMPLER_OPTIONS.items() if name in sampler}
    unused = [f"wavespecs.{name}" for name in specs if name not in _WAVELET_FIELDS]
    unused += [f"model.{name}" for name in model if name not in ("X", "Z", "C")]
    unused += [f"MCMCspecs.{name}" for name in sampler if name not in _SAMPLER_OPTIONS]
    if unused:
        notes.append(f"These settings in '{path.name}' were not carried over: {listing(unused)}.")
    samples = pd.DataFrame(x, columns=[f"x{number + 1}" for number in range(x.shape[1])])
    return WfmmInput(Study(images, samples, kind="image", notes=tuple(notes)), x, z, strata, wavelet, options)


def _fields(path: Path, variables: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the fields of a structure that are not empty."""
    if name not in variables:
        return {}
    value = variables[name]
    if not (isinstance(value, np.ndarray) and value.size == 1 and (value.dtype.names or value.item() is None)):
        raise InputError(f"In '{path.name}', '{name}' must be one structure. Save it as WFMM expects it.")
    fields = {field: value.flat[0][field] for field in value.dtype.names or ()}
    return {field: content for field, content in fields.items() if 0 not in content.shape}


def _numbers(path: Path, name: str, value: Any) -> np.ndarray:
    if hasattr(value, "toarray"):  # a sparse matrix
        check_pixels(path, value.shape)
        value = value.tocsc()
        value.check_format(full_check=True)
        value = value.toarray()
    if value.dtype.kind not in "biuf" or not value.size:
        raise InputError(f"In '{path.name}', '{name}' must be a matrix of numbers.")
    return value


def _unfold(path: Path, y: np.ndarray, specs: dict[str, Any]) -> np.ndarray:
    sizes = [specs[name].item() for name in ("t1", "t2", "t3") if name in specs]
    if "t" in specs and specs["t"].size > 1:  # a single t is a setting of the compression
        sizes = specs["t"].ravel().tolist()
    axes = len(sizes) if len(sizes) in (2, 3) else 1
    if "ndim" in specs:
        axes = int(specs["ndim"].item())
    if y.ndim > 2 or axes == 1:
        return np.ascontiguousarray(y)
    shape = [int(size) for size in sizes[:axes]]
    if len(shape) != axes or math.prod(shape) != y.shape[1]:
        raise InputError(
            f"In '{path.name}', each row of 'Y' has {y.shape[1]} values, but 'wavespecs' gives {axes}-D images of "
            f"{size_text(shape) or 'no size'}. Set wavespecs.t to the size of one image."
        )
    return np.ascontiguousarray(y.reshape(len(y), *shape, order="F"))


def _design(path: Path, name: str, value: Any, count: int) -> np.ndarray:
    matrix = _numbers(path, name, value).astype(float)
    matrix = matrix.T if matrix.shape == (1, count) else matrix
    if matrix.ndim != 2 or len(matrix) != count:
        raise InputError(
            f"In '{path.name}', '{name}' is {size_text(matrix.shape)} but 'Y' has {count} rows. Give both one row "
            "per function."
        )
    if not np.isfinite(matrix).all():
        row = np.argwhere(~np.isfinite(matrix))[0, 0] + 1
        raise InputError(f"In '{path.name}', row {row} of '{name}' has a missing value. Fill it in.")
    return matrix


def _random_designs(path: Path, value: Any, count: int) -> tuple[np.ndarray, ...]:
    """Read a matrix, or a cell array of them. WFMM writes a lone 0 for no random effects."""
    if value is None:
        return ()
    cells = list(value.ravel()) if value.dtype == object else [value]
    cells = [cell for cell in cells if 0 not in cell.shape and _numbers(path, "model.Z", cell).any()]
    return tuple(_design(path, "model.Z", cell, count) for cell in cells)


def _strata(path: Path, value: Any, count: int) -> np.ndarray | None:
    """Read a matrix with a 1 in each function's stratum, or a vector of the strata's numbers."""
    matrix = _design(path, "model.C", value, count)
    if np.isin(matrix, (0, 1)).all() and (matrix.sum(1) == 1).all():
        strata = matrix.argmax(1) + 1
    elif matrix.shape[1] == 1 and (matrix % 1 == 0).all():
        strata = np.unique(matrix[:, 0], return_inverse=True)[1] + 1
    else:
        raise InputError(
            f"In '{path.name}', 'model.C' must put each function in one stratum of residual variance: a row per "
            "function, with a single 1 in it."
        )
    return strata if len(set(strata)) > 1 else None


def _wavelet(path: Path, specs: dict[str, Any], axes: int, notes: list[str]) -> dict[str, Any]:
    def shared(field: str) -> Any:
        """Return a setting that WFMM may give for each axis."""
        values = [each.strip().lower() if isinstance(each, str) else each for each in map(_item, specs[field].flat)]
        if len(set(values)) > 1:
            notes.append(f"'wavespecs.{field}' differs between the axes; the first, {values[0]}, is used for all.")
        return values[0]

    wavelet: dict[str, Any] = {}
    if "wavelet" in specs:
        # WFMM also names a Daubechies wavelet by its number of taps.
        wavelet["name"] = re.sub(r"^d([0-9]+)$", lambda taps: f"db{int(taps[1]) // 2}", shared("wavelet"))
    if "nlevels" in specs and (levels := int(shared("nlevels"))) > 0:
        wavelet["levels"] = levels
    for field in ("wtmode", "boundary"):
        if field in specs:
            if (mode := shared(field)) not in _BOUNDARIES:
                raise InputError(
                    f"In '{path.name}', 'wavespecs.{field}' is '{mode}'. Choose from: {listing(_BOUNDARIES)}."
                )
            wavelet["boundary"] = _BOUNDARIES[mode]
    if axes > 1 and specs:
        rectangular = shared("rectangular") if "rectangular" in specs else axes == 2  # as in WFMM
        wavelet["layout"] = "rectangular" if rectangular else "square"
    return wavelet


def _item(value: Any) -> Any:
    return np.asarray(value).item()
