import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from napari_isofmm.fmm.design.matrices import build_design
from napari_isofmm.fmm.reml import anchors
from napari_isofmm.fmm.reml.anchors import coarse_grid
from napari_isofmm.fmm.reml.general import GeneralSolver
from napari_isofmm.fmm.reml.missing_pixels import GapSolver
from napari_isofmm.fmm.reml.reduction import Reduction
from napari_isofmm.fmm.reml.solvers import general_solver, make_solver

ANIMALS = np.repeat(np.arange(12), [2, 3, 1, 3, 2, 3, 2, 2, 3, 4, 2, 3])
SAMPLES = pd.DataFrame({
    "animal": ANIMALS,
    "group": np.array(list("abc"))[ANIMALS % 3],
    "cage": ANIMALS // 2,
    "batch": np.arange(len(ANIMALS)) % 5,
    "day": np.array(["mon", "tue"])[np.arange(len(ANIMALS)) % 2],
    "time": np.random.default_rng(0).normal(2000, 3, len(ANIMALS)),
})  # fmt: skip
LAGS = np.abs(np.subtract.outer(np.arange(len(ANIMALS)), np.arange(len(ANIMALS))))
DESIGNS = {
    "none": ("group + time", {}),
    "one": ("group + time + (1 | animal)", {}),
    "known": ("group + (1 | animal)", {"residual_covariance": 0.4**LAGS, "random_covariance": 0.3 ** LAGS[:12, :12]}),
    "nested": ("group + (1 | cage / animal)", {}),
    "crossed": ("group + (1 | animal) + (1 | batch)", {}),
    "slope": ("group + time + (1 + time | animal)", {}),
    "strata": ("group + (1 | animal)", {"residual_by": "group"}),
    "both strata": ("group + (1 | animal)", {"residual_by": "group", "random_by": "group"}),
    "strata across animals": ("group + (1 | animal)", {"residual_by": "day"}),
    "known and crossed": ("group + (1 | animal) + (1 | batch)", {"residual_covariance": 0.4**LAGS}),
    "known strata": ("group + (1 | animal)", {"residual_covariance": 0.4**LAGS, "residual_by": "group"}),
}
SEVERAL_VARIANCES = list(DESIGNS)[3:]


def design_of(name):
    formula, structure = DESIGNS[name]
    return build_design(formula, SAMPLES, **structure)


def draw(design, count, seed=0):
    rng = np.random.default_rng(seed)
    noise = sum(each.loading @ rng.normal(size=(each.loading.shape[1], count)) for each in design.components)
    return 50 + design.x @ rng.normal(size=(design.x.shape[1], count)) + noise


def covariances_of(design):
    return np.stack([each.loading @ each.loading.T for each in design.components])


def fit_coefficients(values, design, restricted=True):
    return make_solver(design, values.shape[1], restricted=restricted).fit(values)


def plain_fit(y, x, covariances, variances, restricted=True):
    """Minus twice the log likelihood, the effects and their covariance, straight from the textbook."""
    v = np.tensordot(variances, covariances, 1)
    precision = x.T @ np.linalg.solve(v, x)
    effects = np.linalg.solve(precision, x.T @ np.linalg.solve(v, y))
    residual = y - x @ effects
    deviance = np.linalg.slogdet(v)[1] + residual @ np.linalg.solve(v, residual)
    return deviance + restricted * np.linalg.slogdet(precision)[1], effects, np.linalg.inv(precision)


def check_optimum(y, x, covariances, variances, restricted=True):
    def deviance_and_slopes(logs):
        deviance, effects, covariance = plain_fit(y, x, covariances, np.exp(logs), restricted)
        inverse = np.linalg.inv(np.tensordot(np.exp(logs), covariances, 1))
        weighted = inverse @ (y - x @ effects)
        if restricted:
            inverse = inverse - inverse @ x @ covariance @ x.T @ inverse
        return deviance, np.exp(logs) * np.tensordot(covariances, inverse - np.outer(weighted, weighted), 2)

    best = optimize.minimize(
        deviance_and_slopes, np.zeros(len(variances)), jac=True, bounds=[(-12, 6)] * len(variances)
    )
    deviance, effects, covariance = plain_fit(y, x, covariances, variances + 1e-9, restricted)
    assert deviance <= best.fun + 1e-3
    return effects, covariance


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("name", DESIGNS)
def test_fit_reaches_the_optimum_of_a_plain_likelihood(name, restricted):
    design = design_of(name)
    values = draw(design, 5)
    covariances = covariances_of(design)
    fit = fit_coefficients(values, design, restricted=restricted)
    weights = design.contrast("a - b").weights
    variance, _ = make_solver(design, 5).contrast_variance(weights, fit.variances)
    for k in range(5):
        effects, covariance = check_optimum(values[:, k], design.x, covariances, fit.variances[:, k], restricted)
        np.testing.assert_allclose(fit.effects[:, k], effects, atol=2e-3)
        assert variance[k] == pytest.approx(weights @ covariance @ weights, rel=2e-3)
        if restricted:
            assert fit.wald[k] == pytest.approx(effects @ np.linalg.solve(covariance, effects), rel=5e-3)


@pytest.mark.parametrize("name", ["none", "one", "known", "crossed", "slope"])
def test_gaps_give_the_fit_of_the_images_that_are_there(name):
    design = design_of(name)
    values = draw(design, 5)
    values[np.random.default_rng(1).random(values.shape) < 0.15] = np.nan
    fit = GapSolver(design, exact=True).fit(values)
    assert np.isfinite(fit.filled).all()
    for k in range(5):
        seen = np.isfinite(values[:, k])
        covariances = np.stack([each.loading[seen] @ each.loading[seen].T for each in design.components])
        effects, covariance = check_optimum(values[seen, k], design.x[seen], covariances, fit.variances[:, k])
        np.testing.assert_allclose(fit.effects[:, k], effects, atol=2e-3)
        np.testing.assert_allclose(fit.covariance[k], covariance, rtol=5e-3, atol=1e-4)
        assert 0.4 < fit.df_share[k] < 1
        whole = np.tensordot(fit.variances[:, k] + 1e-9, covariances_of(design), 1)
        weighted = np.linalg.solve(whole[np.ix_(seen, seen)], values[seen, k] - design.x[seen] @ effects)
        np.testing.assert_allclose(fit.filled[:, k], design.x @ effects + whole[:, seen] @ weighted, atol=5e-3)


@pytest.mark.parametrize("name", ["one", "crossed"])
def test_a_pixel_that_a_whole_group_lacks_is_not_estimated(name):
    design = design_of(name)
    values = draw(design, 2)
    values[SAMPLES.group == "b", 0] = np.nan
    values[0, 1] = np.nan
    assert (GapSolver(design, exact=True).fit(values).df_share > 0).tolist() == [False, True]


def plain_scoring(y, design, grid):
    """Fisher scoring with rounded weights, on whole n x n matrices and with SciPy's non-negative least squares."""
    covariances = covariances_of(design)
    units = np.array([np.trace(each) / np.count_nonzero(np.diag(each)) for each in covariances])
    covariances, variances = covariances / units[:, None, None], np.ones(len(units))
    for _ in range(grid.rounds):
        levels = -np.log(np.maximum(variances / variances.max(), 1e-300)) / grid.step
        shares = np.exp(-grid.step * np.minimum(levels, grid.levels - 1).round())
        inverse = np.linalg.inv(np.tensordot(shares, covariances, 1))
        estimator = np.linalg.solve(design.x.T @ inverse @ design.x, design.x.T @ inverse)
        projector = inverse - inverse @ design.x @ estimator
        root = np.linalg.cholesky(np.einsum("iab,jba->ij", projector @ covariances, projector @ covariances))
        variances = optimize.nnls(root.T, np.linalg.solve(root, projector @ y @ covariances @ projector @ y))[0]
    return estimator @ y, variances / units


@pytest.mark.parametrize("name", SEVERAL_VARIANCES)
def test_scoring_of_the_reduced_rows_equals_that_of_the_whole_images(name, monkeypatch):
    design = design_of(name)
    values, grid = draw(design, 20), coarse_grid(len(SAMPLES), len(design.components))
    effects, variances = zip(*(plain_scoring(y, design, grid) for y in values.T), strict=True)
    monkeypatch.setattr(anchors, "_MEMBERS_AT_ONCE", 7)
    monkeypatch.setattr(anchors, "_BATCH_BYTES", 50_000)
    with_table = GeneralSolver(design, grid)
    monkeypatch.setattr(anchors, "_MOST_IN_TABLE", 0)
    for solver in (with_table, GeneralSolver(design, grid)):
        fit = solver.fit(values)
        np.testing.assert_allclose(fit.effects.T, effects, atol=1e-6)
        np.testing.assert_allclose(fit.variances.T, variances, atol=1e-6)


@pytest.mark.parametrize("name", ["nested", "crossed", "slope", "strata"])
def test_the_coarse_grid_is_close_to_plain_reml(name):
    design = design_of(name)
    values = draw(design, 200)
    weights = design.contrast("a - b").weights
    solvers = make_solver(design, 200), GeneralSolver(design, coarse_grid(len(values), len(design.components)))
    fits = [solver.fit(values) for solver in solvers]
    sd = [np.sqrt(s.contrast_variance(weights, fit.variances)[0]) for s, fit in zip(solvers, fits, strict=True)]
    sd_error, effect_error = np.abs(sd[1] / sd[0] - 1), np.abs(weights @ (fits[1].effects - fits[0].effects)) / sd[0]
    assert np.median(sd_error) < 0.02 and np.quantile(sd_error, 0.95) < 0.15
    assert np.median(effect_error) < 0.05 and np.quantile(effect_error, 0.95) < 0.15
    assert (sd[1] / sd[0]).min() > 0.7  # the worst case in the direction that makes false discoveries


@pytest.mark.parametrize("name", ["one", "known", *SEVERAL_VARIANCES])
def test_predictions_are_the_textbook_ones(name):
    design = design_of(name)
    values, variances = draw(design, 3), np.random.default_rng(0).uniform(0.2, 2, (len(design.components), 3))
    predicted = general_solver(design, 3).predictions(values, variances)
    for k, y in enumerate(values.T):
        effects = plain_fit(y, design.x, covariances_of(design), variances[:, k])[1]
        weighted = np.linalg.solve(np.tensordot(variances[:, k], covariances_of(design), 1), y - design.x @ effects)
        for component, variance, found in zip(design.components, variances[:, k], predicted, strict=True):
            np.testing.assert_allclose(found[:, k], variance * component.loading.T @ weighted, atol=2e-3)


def test_the_reduced_rows_of_crossed_factors_do_not_grow_with_the_animals():
    for animals in (40, 200):
        animal = np.repeat(np.arange(animals), np.resize([2, 3], animals))
        run = np.random.default_rng(0).integers(6, size=len(animal))
        samples = pd.DataFrame({"animal": animal, "group": np.where(animal % 4 < 2, "a", "b"), "run": run})
        # Means of two gels, and of three, span the groups and five differences between runs; deviations span five.
        assert len(Reduction(build_design("group + (1 | animal) + (1 | run)", samples)).x) == 7 + 7 + 5


@pytest.mark.parametrize("random", ["(1 | animal)", "(1 | animal) + (1 | animal:run)"])
def test_degrees_of_freedom_count_subjects_for_a_between_subject_effect(random):
    gels = np.arange(48)
    samples = pd.DataFrame({"animal": gels // 6, "run": gels // 2, "group": gels // 24, "side": gels % 2})
    design = build_design(f"group + side + {random}", samples)
    solver = make_solver(design, 8)
    variances = solver.fit(draw(design, 8)).variances
    between, within = (solver.contrast_variance(design.contrast(t).weights, variances)[1] for t in ("group", "side"))
    np.testing.assert_allclose(between, 8 - 2, rtol=1e-3)
    np.testing.assert_allclose(within, 48 - 1 - (24 if "run" in random else 8), rtol=1e-3)


@pytest.mark.parametrize("name", ["one", "crossed"])
def test_a_constant_column_has_no_variance(name):
    design = design_of(name)
    fit = fit_coefficients(np.full((len(SAMPLES), 1), 65_535.0), design)
    assert not fit.variances.any()
    np.testing.assert_allclose(design.x @ fit.effects, 65_535)


@pytest.mark.parametrize(("model", "random"), [("one", "(1 | ID)"), ("crossed", "(1 | ID) + (1 | visit)")])
def test_agrees_with_lme4(shared, model, random):
    reference = pd.read_csv(shared / "reference/lme4_dti.csv").query("model == @model")
    profiles = np.load(shared / "data/dti_profiles/profiles.npz")["cca"]
    complete = np.isfinite(profiles).all(axis=1)
    design = build_design(f"case + sex + {random}", pd.read_csv(shared / "data/dti_profiles/design.csv")[complete])
    solver = make_solver(design, len(reference))
    fit = solver.fit(profiles[complete][:, reference.position])
    weights = design.contrast("case").weights
    np.testing.assert_allclose(weights @ fit.effects, reference.case, rtol=0.01)
    np.testing.assert_allclose(solver.contrast_variance(weights, fit.variances)[0] ** 0.5, reference.case_se, rtol=0.01)
    expected = reference.filter(like="var_").dropna(axis=1).to_numpy().T
    near_zero = expected < 0.001 * expected.sum(axis=0)
    assert (np.abs(fit.variances - expected) <= 0.01 * np.where(near_zero, expected.sum(axis=0), expected)).all()


def test_identical_repeats_give_the_variance_between_subjects():
    subjects = np.random.default_rng(0).normal(size=(12, 3))
    means = build_design("group", SAMPLES.groupby("animal").first())
    expected = fit_coefficients(subjects, means).variances[0]
    design = build_design("group + (1 | animal)", SAMPLES)
    values = subjects[ANIMALS]
    np.testing.assert_allclose(fit_coefficients(values, design).variances[0], expected, rtol=1e-3)
    values[0] = np.nan
    np.testing.assert_allclose(GapSolver(design, exact=True).fit(values).variances[0], expected, rtol=0.02)
