"""The sources of variation between images, each with one variance per coefficient."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_isofmm.errors import InputError, check_choice, listing
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.formula import Formula, RandomTerm

RESIDUAL = "residual"
_TOLERANCE = 1e-9
_SPARSE_SHARE = 0.05
_TYPED_PRECISION = 1e-6  # relative: a covariance matrix may have been rounded to about six digits
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Component:
    """One variance: it adds ``variance * loading @ loading.T`` to the covariance between images.

    Attributes
    ----------
    name, random
        A name for tables, and whether this is a random effect or the residual.
    loading
        ``(images, levels)``: Z, with a known covariance P or R folded in.
    levels
        A name for each random effect.
    mixing
        The square root of P that was folded in, if any.
    """

    name: str
    random: bool
    loading: np.ndarray
    levels: tuple[str, ...] = ()
    mixing: np.ndarray | None = None


def random_components(formula: Formula, samples: pd.DataFrame) -> list[Component]:
    """Build an independent variance component for each random intercept and slope."""
    return [_random_component(term, formula, samples) for term in formula.random]


def structured(
    random: list[Component],
    samples: pd.DataFrame,
    *,
    residual_by: str | None = None,
    random_by: str | None = None,
    random_covariance: Any = None,
    residual_covariance: Any = None,
) -> list[Component]:
    """Add the residual, fold in known covariances, and split the variance components by strata."""
    if not random and (random_by is not None or random_covariance is not None):
        raise InputError("random_by and random_covariance need a random effect in the model, such as '(1 | animal)'.")
    if random_covariance is not None:
        known = random_covariance if isinstance(random_covariance, Mapping) else {random[0].name: random_covariance}
        for name in known:
            check_choice("random effect", name, [component.name for component in random])
        random = [_with_covariance(each, known[each.name]) if each.name in known else each for each in random]
    count = len(samples)
    root = np.eye(count) if residual_covariance is None else _root(residual_covariance, count, "residual_covariance")
    negligible = _TYPED_PRECISION * np.abs(root).max()
    if residual_covariance is not None and np.linalg.matrix_rank(root, tol=negligible) < count:
        raise InputError("residual_covariance is singular. Every image needs some variation of its own.")
    split = [part for component in random for part in _stratified(component, samples, random_by)]
    return split + _stratified(Component(RESIDUAL, False, root), samples, residual_by)


def identifiable(x: np.ndarray, components: list[Component]) -> tuple[list[Component], list[str]]:
    """Refuse variances that the images cannot estimate; drop, with a note, those that repeat another."""
    count, effects = x.shape
    if count <= effects:
        raise InputError(
            f"There is no replication: {count} images cannot estimate {effects} group means or effects and their "
            "variation as well. Add at least a second biological replicate to a group, or simplify the model."
        )
    basis = np.linalg.qr(x)[0]
    kept: list[Component] = []
    spreads: list[_Spread] = []
    notes = []
    for component in sorted(components, key=lambda each: each.random):
        spread = _Spread(component.loading, basis)
        if np.sum(spread.explained**2) > (1 - _TOLERANCE) * np.linalg.norm(component.loading) ** 2:
            raise InputError(
                f"There is no replication for '{component.name}': with only one per group, its variation cannot be "
                "told from the difference between the groups. Each group needs at least two (biological replicates, "
                "not repeated gels of one sample)."
            )
        if _are_distinct([*spreads, spread]):
            kept.append(component)
            spreads.append(spread)
        elif component.random:
            notes.append(
                f"Variation between levels of '{component.name}' cannot be told from {listing(k.name for k in kept)} "
                "(as when each has a single image), so they were estimated as one. The comparison is still valid."
            )
        else:
            raise InputError(f"There are too few images to estimate '{component.name}' apart from the other variances.")
    return sorted(kept, key=lambda each: not each.random), notes


class _Spread:
    """The covariance that a loading gives to what the fixed effects leave. It is too large to be formed."""

    def __init__(self, loading: np.ndarray, basis: np.ndarray) -> None:
        self.explained = basis.T @ loading
        if np.count_nonzero(loading) < _SPARSE_SHARE * loading.size:
            self._loading, self._removed = sparse.csr_array(loading), self.explained
        else:
            self._loading, self._removed = loading - basis @ self.explained, np.zeros_like(self.explained)

    def overlap(self, other: _Spread) -> float:
        """Return the sum of the products of the two covariances' entries."""
        shared, mine, theirs = self._loading.T @ other._loading, self._removed, other._removed
        crossed = np.sum((mine @ shared) * theirs)
        return float((shared * shared).sum() - 2 * crossed + np.sum((mine @ mine.T) * (theirs @ theirs.T)))


def _are_distinct(spreads: list[_Spread]) -> bool:
    """Whether none of these covariances is a combination of the others."""
    overlaps = np.array([[one.overlap(other) for one in spreads] for other in spreads])
    sizes = np.sqrt(overlaps.diagonal())
    return bool(np.linalg.eigvalsh(overlaps / np.outer(sizes, sizes))[0] > _TOLERANCE)


def _random_component(term: RandomTerm, formula: Formula, samples: pd.DataFrame) -> Component:
    slopes = [name for name in term.slope if name not in formula.labels and columns.is_numeric(samples, name)]
    names = columns.joint_labels(samples, term.grouping + tuple(name for name in term.slope if name not in slopes))
    levels = tuple(dict.fromkeys(names))
    position = {level: index for index, level in enumerate(levels)}
    loading = np.zeros((len(names), len(levels)))
    loading[np.arange(len(names)), [position[name] for name in names]] = 1
    for name in slopes:
        values = columns.numbers(samples, name)
        # Slope and intercept are independent, which is most plausible at the covariate's mean.
        centre = values.mean() if RandomTerm((), term.grouping) in formula.random else 0.0
        loading *= (values - centre)[:, None]
    if not loading.any():
        raise InputError(f"The random slope in {listing(slopes)} needs a column whose values vary.")
    name = ":".join(term.grouping)
    return Component(f"{':'.join(term.slope)} | {name}" if term.slope else name, True, loading, levels)


def _with_covariance(component: Component, covariance: Any) -> Component:
    if isinstance(covariance, pd.DataFrame):
        covariance = covariance.rename(index=columns.label_of, columns=columns.label_of)
        for level in component.levels:
            check_choice(
                "row and column of random_covariance for", level, covariance.index.intersection(covariance.columns)
            )
        covariance = covariance.loc[list(component.levels), list(component.levels)]
    root = _root(covariance, len(component.levels), "random_covariance")
    return replace(component, loading=component.loading @ root, mixing=root)


def _root(covariance: Any, size: int, name: str) -> np.ndarray:
    matrix = np.asarray(covariance, float)
    if matrix.shape != (size, size):
        raise InputError(f"{name} has shape {matrix.shape}, but this design needs {(size, size)}.")
    tolerance = _TYPED_PRECISION * np.abs(matrix).max()
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > tolerance:
        raise InputError(f"{name} must be a symmetric matrix of numbers.")
    values, vectors = np.linalg.eigh(matrix)
    if values[-1] <= 0 or values[0] < -_TYPED_PRECISION * values[-1]:
        raise InputError(f"{name} is not a covariance matrix: it gives some combinations a negative variance.")
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return np.where(np.abs(root) > _ROUNDING * np.abs(root).max(), root, 0.0)


def _stratified(component: Component, samples: pd.DataFrame, by: str | None) -> list[Component]:
    if by is None:
        return [component]
    strata = columns.labels(samples, columns.find_column(samples, by))
    parts = []
    for stratum in columns.sorted_levels(strata):
        loading = component.loading * (strata == stratum)[:, None]
        part = replace(component, name=f"{component.name} ({stratum})", loading=loading)
        if component.mixing is None:
            used = loading.any(axis=0)
            levels = tuple(level for level, keep in zip(component.levels, used, strict=False) if keep)
            part = replace(part, loading=loading[:, used], levels=levels)
        parts.append(part)
    return parts
