from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from benchmarks.planted import MODEL, planted_study
from napari_isofmm.inference.classification.discriminant import STRENGTHS, class_scores, regression


@pytest.fixture(scope="module")
def study():
    return planted_study(0, (400,), subjects=40, features=30)[0]


@pytest.fixture(scope="module")
def validation(study):
    return iso.cross_validate(study, MODEL, "group", folds=4)


def test_scores_from_inner_products_match_plain_mahalanobis_distances():
    values = np.random.default_rng(0).normal(size=(13, 30))
    x, train, test = np.eye(2)[np.arange(11) % 2], np.arange(11), np.array([11, 12])
    scores = class_scores(values @ values.T, train, test, regression(x, np.eye(11)), np.stack([np.eye(2)] * 2))[4]
    means = np.linalg.lstsq(x, values[train], rcond=None)[0]
    residuals = values[train] - x @ means
    covariance = residuals.T @ residuals + STRENGTHS[4] * np.sum(residuals**2) / 9 * np.eye(30)
    deviations = values[test, None] - means
    distances = np.einsum("tci,ij,tcj->tc", deviations, np.linalg.inv(covariance), deviations) / (1 + 1 / x.sum(0))
    np.testing.assert_allclose(scores[:, 0] - scores[:, 1], STRENGTHS[4] * (distances[:, 1] - distances[:, 0]))


def test_new_subjects_are_classified(study):
    model, new = iso.fit(study.select(np.arange(56)), MODEL), study.select(np.arange(56, 80))
    for given in (new, new.images):
        probabilities = model.classify(given, "group")
        assert list(probabilities.columns) == ["a", "b"]
        np.testing.assert_allclose(probabilities.sum(axis=1), 1)
        assert (probabilities.idxmax(axis=1) == new.samples.group).mean() >= 0.9
    np.testing.assert_allclose(model.classify(new.images[0], "group"), probabilities[:1], atol=1e-6)
    with pytest.raises(iso.InputError, match="another scale"):
        model.classify(new.images + 1000, "group")


@pytest.mark.parametrize("options", [{"method": "reml"}, {"method": "mcmc", "burn_in": 50, "draws": 50, "thin": 1}])
def test_models_of_the_other_fitting_methods_classify_too(study, options):
    model, new = iso.fit(study.select(np.arange(56)), MODEL, **options), study.select(np.arange(56, 80))
    assert (model.classify(new, "group").idxmax(axis=1) == new.samples.group).mean() >= 0.9


def test_known_nuisance_columns_and_levels_are_used():
    rng = np.random.default_rng(0)
    samples = pd.DataFrame({"group": list("ab") * 40, "age": rng.normal(size=80)})
    peak = np.exp(-(((np.arange(256) - 100) / 12) ** 2))
    study = iso.Study(np.outer((samples.group == "b") + 2 * samples.age, peak) + rng.normal(0, 0.2, (80, 256)), samples)
    model, new = iso.fit(study.select(np.arange(40)), "group + age"), study.select(np.arange(40, 80))

    def accuracy(images, **options):
        return (model.classify(images, "group", **options).idxmax(axis=1) == new.samples.group).mean()

    assert accuracy(new) > 0.95
    assert accuracy(new.images) < 0.8
    assert accuracy(new, levels=[1]) < 0.7


def test_cross_validation_keeps_subjects_together(study, validation):
    assert (validation.predictions.groupby(study.samples.subject).fold.nunique() == 1).all()
    assert min(validation.accuracy, validation.sensitivity, validation.specificity) > 0.85
    scores = validation.probabilities["b"].to_numpy()
    assert validation.auc == pytest.approx(
        np.mean(scores[study.samples.group == "b", None] > scores[study.samples.group == "a"])
    )


def test_shuffled_labels_give_chance_without_confidence(study):
    accuracies, confidences = [], []
    for seed in range(4):
        labels = np.repeat(np.random.default_rng(seed).permutation(["x", "y"] * 20), 2)
        shuffled = replace(study, samples=study.samples.assign(group=labels))
        result = iso.cross_validate(shuffled, "group + (1 | subject)", "group", folds=4)
        accuracies.append(result.accuracy)
        confidences.append(result.probabilities.max(axis=1).mean())
    assert np.mean(accuracies) == pytest.approx(0.5, abs=0.12)
    assert max(accuracies) < 0.7 and max(confidences) < 0.65


def test_a_test_fold_teaches_nothing(study, validation):
    fold = np.flatnonzero(validation.predictions.fold == 1)
    images = study.images.copy()
    images[fold[1:]] = images[fold[1:], ::-1]
    second = iso.cross_validate(replace(study, images=images), MODEL, "group", folds=4)
    np.testing.assert_allclose(second.probabilities.iloc[fold[0]], validation.probabilities.iloc[fold[0]], atol=1e-9)
