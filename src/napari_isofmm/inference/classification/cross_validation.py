"""How well a model classifies subjects that it has not seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.formula import match_name
from napari_isofmm.fmm.design.matrices import build_design
from napari_isofmm.inference.classification.probabilities import classes_of, subject_folds
from napari_isofmm.inference.fitting import fit
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

FOLDS = 8
_FEWEST_SUBJECTS = 3


@dataclass(frozen=True, eq=False)
class Validation:
    """Predictions for held-out images, and their scores, as `cross_validate` returns them.

    Attributes
    ----------
    factor
        The column whose levels were predicted.
    probabilities
        A row per image and a column per level.
    predictions
        A row per image: its `name`, `fold` (from 1), `true` level and `predicted` level, which is the likeliest.
    accuracy
        The share of images whose predicted level is the true one.
    positive
        The level that is detected against all others.
    sensitivity, specificity
        The share of its images that are predicted as it, and the share of the other images that are not.
    auc
        The area under the ROC curve: the chance that one of its images gets a higher probability of it than another
        image does. Guessing gives 0.5.
    roc
        That curve, with the columns `threshold`, `false_positive_rate` and `true_positive_rate`.
    """

    factor: str
    probabilities: pd.DataFrame
    predictions: pd.DataFrame
    accuracy: float
    positive: str
    sensitivity: float
    specificity: float
    auc: float
    roc: pd.DataFrame


def cross_validate(
    study: Study,
    model: str,
    factor: str,
    *,
    folds: int = FOLDS,
    levels: Sequence[int] | None = None,
    positive: str | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Validation:
    """Measure how well a model classifies subjects that it has not seen.

    Whole subjects are dealt into folds, with each level spread evenly over them. For each fold in turn, the model is
    fitted to the other folds, with the defaults of `fit`, and `Model.classify` gives the fold's probabilities. Nothing
    that the classifier learns comes from the fold that it is tested on.

    Parameters
    ----------
    study
        Aligned and prepared curves, images or volumes.
    model
        A formula, as in `fit`. All images of one level of its random factor stay in one fold.
    factor
        The fixed factor of the model whose levels are to be predicted.
    folds
        How many folds. With fewer subjects than that, each is held out alone.
    levels
        The wavelet levels to use, from 1 for the finest, with 0 for the coarsest band. The default is all.
    positive
        The level that sensitivity is about. By default it is the first that is not a control.
    seed
        Decides how subjects are dealt into folds.
    progress
        For reports and cancellation.

    Returns
    -------
    Validation
        Each image's `probabilities` and `predictions`; the `accuracy`; and the `sensitivity`, `specificity`, `auc`
        and `roc` for the `positive` level.

    Raises
    ------
    InputError
        If `factor` is not in the model, a level has fewer than three subjects, or there are fewer than two folds.

    References
    ----------
    Morris, Brown, Coombes and Baggerly (2005). Bayesian analysis of mass spectrometry data using wavelet-based
    functional mixed models. A talk at ENAR.

    Examples
    --------
    Twelve simulated curves, of which the treated ones have a peak:

    >>> import numpy as np
    >>> import pandas as pd
    >>> import napari_isofmm as iso
    >>> curves = np.random.default_rng(0).normal(size=(12, 32))
    >>> curves[6:, 10:16] += 5
    >>> study = iso.Study(curves, pd.DataFrame({"group": ["control"] * 6 + ["treated"] * 6}))
    >>> result = iso.cross_validate(study, "group", "group", folds=3)
    >>> result.positive, result.accuracy, result.auc
    ('treated', 1.0, 1.0)
    """
    design = build_design(model, study.samples)
    factor, classes, truth = classes_of(design, factor)
    if positive is None:
        _control, positive, *_ = columns.control_first(classes)
    else:
        positive = match_name(positive, classes, "level called")
    if not isinstance(folds, int | np.integer) or folds < 2:
        raise InputError(f"Cross-validation needs at least 2 folds, not {folds!r}.")
    for index, name in enumerate(classes):
        subjects = len(set(design.subjects[truth == index]))
        if subjects < _FEWEST_SUBJECTS:
            raise InputError(
                f"'{name}' has {subjects} subjects; cross-validation needs at least {_FEWEST_SUBJECTS} of each level."
            )
    fold = subject_folds(design.subjects, truth, folds, seed)
    probabilities = pd.DataFrame(0.0, index=range(len(study)), columns=list(classes))
    for each in np.unique(fold):
        (progress or Progress()).report("Cross-validating", int(each), int(fold.max()) + 1)
        fitted = fit(study.select(fold != each), model, progress=progress)
        found = fitted.classify(study.select(fold == each), factor, levels=levels, progress=progress)
        probabilities.loc[fold == each, found.columns] = found.to_numpy()

    true, predicted = np.array(classes)[truth], probabilities.idxmax(axis=1).to_numpy()
    roc = _roc(probabilities[positive].to_numpy(), true == positive)
    return Validation(
        factor=factor,
        probabilities=probabilities,
        predictions=pd.DataFrame({"name": study.names, "fold": fold + 1, "true": true, "predicted": predicted}),
        accuracy=float(np.mean(predicted == true)),
        positive=positive,
        sensitivity=float(np.mean(predicted[true == positive] == positive)),
        specificity=float(np.mean(predicted[true != positive] != positive)),
        auc=float(np.trapezoid(roc["true_positive_rate"], roc["false_positive_rate"])),
        roc=roc,
    )


def _roc(score: np.ndarray, is_positive: np.ndarray) -> pd.DataFrame:
    thresholds = np.concatenate([[np.inf], np.unique(score)[::-1]])
    called = score >= thresholds[:, None]
    rates = {
        "false_positive_rate": called[:, ~is_positive].mean(1),
        "true_positive_rate": called[:, is_positive].mean(1),
    }
    return pd.DataFrame({"threshold": thresholds, **rates})
