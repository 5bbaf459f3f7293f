import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from napari_isofmm.fmm.design.matrices import build_design
from napari_isofmm.fmm.reml.general import GeneralSolver, coarse_grid
from napari_isofmm.fmm.reml.missing_pixels import GapSolver
from napari_isofmm.fmm.reml.solvers import fit_coefficients, make_solver

ANIMALS = np.repeat(np.arange(12), [2, 3, 1, 3, 2, 3, 2, 2, 3, 4, 2, 3])
SAMPLES = pd.DataFrame({
    "animal": ANIMALS,
    "group": np.array(list("abc"))[ANIMALS % 3],
    "cage": ANIMALS // 2,
    "batch": np.arange(len(ANIMALS)) % 5,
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
}


def design_of(name):
    formula, structure = DESIGNS[name]
    return build_design(formula, SAMPLES, **structure)


def draw(design, count, seed=0):
    rng = np.random.default_rng(seed)
    noise = sum(each.loading @ rng.normal(size=(each.loading.shape[1], count)) for each in design.components)
    return 50 + design.x @ rng.normal(size=(design.x.shape[1], count)) + noise


def plain_fit(y, x, covariances, variances, restricted=True):
    """Minus twice the log likelihood, the effects and their covariance, straight from the textbook."""
    v = np.tensordot(variances, covariances, 1)
    precision = x.T @ np.linalg.solve(v, x)
    effects = np.linalg.solve(precision, x.T @ np.linalg.solve(v, y))
    residual = y - x @ effects
    deviance = np.linalg.slogdet(v)[1] + residual @ np.linalg.solve(v, residual)
    return deviance + restricted * np.linalg.slogdet(precision)[1], effects, np.linalg.inv(precision)


def check_optimum(y, x, covariances, variances, restricted=True):
    best = optimize.minimize(
        lambda logs: plain_fit(y, x, covariances, np.exp(logs), restricted)[0],
        np.zeros(len(variances)),
        bounds=[(-12, 6)] * len(variances),
    )
    deviance, effects, covariance = plain_fit(y, x, covariances, variances + 1e-9, restricted)
    assert deviance <= best.fun + 1e-3
    return effects, covariance


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("name", DESIGNS)
def test_fit_reaches_the_optimum_of_a_plain_likelihood(name, restricted):
    design = design_of(name)
    values = draw(design, 5)
    covariances = np.stack([each.loading @ each.loading.T for each in design.components])
    fit = fit_coefficients(values, design, restricted=restricted)
    weights = design.contrast("a - b").weights
    variance, _ = make_solver(design, 5).contrast_variance(weights, fit.variances)
    for k in range(5):
        effects, covariance = check_optimum(values[:, k], design.x, covariances, fit.variances[:, k], restricted)
        np.testing.assert_allclose(fit.effects[:, k], effects, atol=2e-3)
        assert variance[k] == pytest.approx(weights @ covariance @ weights, rel=2e-3)
        if restricted:
            assert fit.wald[k] == pytest.approx(effects @ np.linalg.solve(covariance, effects), rel=5e-3)


@pytest.mark.parametrize("name", ["none", "one", "crossed"])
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


@pytest.mark.parametrize("name", ["one", "crossed"])
def test_a_pixel_that_a_whole_group_lacks_is_not_estimated(name):
    design = design_of(name)
    values = draw(design, 2)
    values[SAMPLES.group == "b", 0] = np.nan
    values[0, 1] = np.nan
    assert (GapSolver(design, exact=True).fit(values).df_share > 0).tolist() == [False, True]


@pytest.mark.parametrize("name", ["nested", "crossed", "slope", "strata"])
def test_the_coarse_grid_is_close_to_plain_reml(name):
    design = design_of(name)
    values = draw(design, 60)
    weights = design.contrast("a - b").weights
    exact = make_solver(design, 60)
    grid = coarse_grid(len(values), len(design.components))
    coarse = GeneralSolver(design.x, [each.loading for each in design.components], grid)
    fits = [solver.fit(values) for solver in (exact, coarse)]
    sd = [np.sqrt(s.contrast_variance(weights, fit.variances)[0]) for s, fit in zip((exact, coarse), fits, strict=True)]
    assert np.median(np.abs(sd[1] / sd[0] - 1)) < 0.02
    assert np.median(np.abs(weights @ (fits[1].effects - fits[0].effects)) / sd[0]) < 0.05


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
