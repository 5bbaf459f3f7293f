"""Both kernels against numerical integration, a plain sampler, and data drawn from the prior."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, special, stats

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.variance_components import structured
from napari_isofmm.fmm.sampler.diagnostics import Diagnostics, mixing
from napari_isofmm.fmm.sampler.general import GeneralLikelihood
from napari_isofmm.fmm.sampler.sampling import advance, burn_in, start_chains
from napari_isofmm.fmm.sampler.spike_slab import fit_spike_slab, priors_by_group
from napari_isofmm.fmm.sampler.targets import prepare_targets

ANIMAL = np.repeat(np.arange(6), [2, 3, 1, 3, 2, 3])
COUNT = len(ANIMAL)
DOSE = np.linspace(-1, 2, COUNT)[np.arange(COUNT) * 5 % COUNT]
X = np.column_stack([ANIMAL < 3, ANIMAL >= 3, 10 * DOSE])
Z = np.eye(6)[ANIMAL]
GENERAL = ["crossed", "nested", "slope", "strata across animals"]
DESIGNS = ["none", "one factor", "known P and R", "strata of animals", *GENERAL]


def decaying(size, rate):
    return rate ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def make_design(name):
    if name.startswith("strata"):
        design = Design.from_matrices(X, Z)
        strata = pd.DataFrame({"lab": np.where(ANIMAL % 2 if "of" in name else np.arange(COUNT) % 2, "a", "b")})
        return replace(design, components=tuple(structured([design.components[0]], strata, residual_by="lab")))
    if name == "known P and R":
        known = {"random_covariance": 3 * decaying(6, 0.5), "residual_covariance": 0.2 * decaying(COUNT, 0.4)}
        return Design.from_matrices(X, Z, **known)
    second = {"crossed": np.eye(3)[np.arange(COUNT) % 3], "nested": np.eye(3)[ANIMAL // 2], "slope": Z * DOSE[:, None]}
    return Design.from_matrices(X, {"none": None, "one factor": Z}.get(name, [Z, second.get(name)]))


def simulate(design, effects, variances, rng):
    values = design.x @ effects
    for component, variance in zip(design.components, variances, strict=True):
        values += component.loading @ rng.normal(0, np.sqrt(variance), (component.loading.shape[1], effects.shape[1]))
    return values


def covariances(design):
    return np.array([component.loading @ component.loading.T for component in design.components])


def prepared(values, design):
    return prepare_targets(values, np.arange(values.shape[1]), np.ones(values.shape[1], int), design)


def sample(values, design, share, slabs, centres, draws, thin):
    """Return (draws, parameters, columns) in the data's units, under a prior that is given and not estimated."""
    targets = prepared(values, design)
    effect_units = np.outer(targets.effect_units, targets.scales)
    variance_units = np.outer(targets.variance_units, targets.scales**2)
    priors = {"slabs": slabs[:, None] / effect_units**2, "centres": centres[:, None] / variance_units}
    targets = replace(targets, shares=np.full(effect_units.shape, share), **priors)
    blocks = [burn_in(targets.likelihood, start_chains(targets, block, 0), 300) for block in targets.blocks]
    states = np.concatenate([advance(targets.likelihood, chains, draws, thin)[1] for chains in blocks], axis=2)
    effects = targets.estimates + states[:, :3] * effect_units
    effects[np.abs(effects) < 1e-6 * np.abs(targets.estimates)] = 0
    return np.concatenate([effects, states[:, 3:] * variance_units], axis=1)


def moments(draws):
    """P(effect = 0), the effects, their squares, the log variances and their squares, for each chain."""
    effects, logs = draws[:, :3], np.log(draws[:, 3:])
    return np.concatenate([effects == 0, effects, effects**2, logs, logs**2], axis=1).mean(axis=0)


def integrate(y, design, share, slabs, centres):
    """The same moments exactly: a grid over log variances, and a sum over which effects are in the slab."""
    logs = np.array(
        list(itertools.product(*(np.log(centre) + np.arange(-3.6, 9, 0.15 * len(centres)) for centre in centres)))
    )
    log_prior = -(logs + centres / np.exp(logs)).sum(axis=1)
    noise = np.tensordot(np.exp(logs), covariances(design), 1)
    data = np.column_stack([design.x, y])
    products, log_determinant = data.T @ np.linalg.solve(noise, data[None]), np.linalg.slogdet(noise)[1]
    weights, values = [], []
    for in_slab in map(np.array, itertools.product([0, 1], repeat=3)):
        # Bayesian regression on the effects in the slab, each in units of its prior's standard deviation.
        sd = np.sqrt(slabs) * in_slab
        precision, score = np.eye(3) + products[:, :3, :3] * np.outer(sd, sd), products[:, :3, 3] * sd
        covariance = np.linalg.inv(precision)
        scaled_mean = np.einsum("gab,gb->ga", covariance, score)
        squares = products[:, 3, 3] - np.sum(score * scaled_mean, axis=1)
        log_likelihood = -(log_determinant + np.linalg.slogdet(precision)[1] + squares) / 2
        weights.append(log_prior + log_likelihood + np.log(np.where(in_slab, share, 1 - share)).sum())
        mean, variance = scaled_mean * sd, np.einsum("gaa->ga", covariance) * sd**2
        values.append(np.hstack([np.broadcast_to(1 - in_slab, mean.shape), mean, variance + mean**2, logs, logs**2]))
    return special.softmax(np.concatenate(weights)) @ np.concatenate(values)


def small_problem(name):
    design = make_design(name)
    centres = np.linspace(0.3, 0.6, len(design.components))
    y = simulate(design, np.array([[1.5], [0.0], [0.03]]), centres, np.random.default_rng(1))
    return y, design, 0.4, np.array([3.0, 1.0, 0.01]), centres


@functools.cache
def sampled_moments(name):
    y, design, *prior = small_problem(name)
    return moments(sample(np.tile(y, 128), design, *prior, draws=2500, thin=2))


@pytest.mark.parametrize("name", DESIGNS)
def test_posterior_matches_numerical_integration(name):
    y, design, *prior = small_problem(name)
    assert isinstance(prepared(y, design).likelihood, GeneralLikelihood) == (name in GENERAL)
    chains = sampled_moments(name)
    error = chains.std(axis=1) / np.sqrt(128)
    assert error[:3].max() < 0.003
    np.testing.assert_array_less(np.abs(chains.mean(axis=1) - integrate(y[:, 0], design, *prior)), 4 * error + 1e-4)


def plain_gibbs(y, design, share, slabs, centres, rng, chains=128):
    """A textbook sampler with no step in common: the random effects are drawn, and every variance is conjugate."""
    z = [component.loading for component in design.components[:-1]]
    columns = np.hstack([design.x, *z])
    owner = np.repeat(np.arange(len(z)), [each.shape[1] for each in z])
    state, variances, draws = np.zeros((columns.shape[1], chains)), np.tile(centres[:, None], chains), []
    for _ in range(1700):
        for index, column in enumerate(columns.T):
            prior = slabs[index] if index < 3 else variances[owner[index - 3]]
            variance = 1 / (column @ column / variances[-1] + 1 / prior)
            state[index] = 0
            mean = variance * (column @ (y - columns @ state)) / variances[-1]
            log_odds = special.logit(share) + (np.log(variance / prior) + mean**2 / variance) / 2
            in_slab = index >= 3 or rng.random(chains) < special.expit(log_odds)
            state[index] = in_slab * rng.normal(mean, np.sqrt(variance))
        for j, part in enumerate([*(state[3:][owner == j] for j in range(len(z))), y - columns @ state]):
            variances[j] = (centres[j] + (part**2).sum(axis=0) / 2) / rng.gamma(1 + len(part) / 2, size=chains)
        draws.append(np.vstack([state[:3], variances]))
    return np.array(draws[200:])


@pytest.mark.parametrize("name", ["one factor", "crossed"])
def test_posterior_matches_a_plain_sampler(name):
    y, design, *prior = small_problem(name)
    ours = sampled_moments(name)
    plain = moments(plain_gibbs(y, design, *prior, np.random.default_rng(0)))
    assert np.abs(stats.ttest_ind(ours, plain, axis=1, equal_var=False).statistic).max() < 4


@pytest.mark.parametrize("name", ["one factor", "known P and R", "crossed"])
def test_simulation_based_calibration(name):
    """With the truth drawn from the prior, its rank among the draws is uniform (Talts et al. 2018)."""
    _, design, share, slabs, centres = small_problem(name)
    rng, count = np.random.default_rng(2), 2048
    effects = rng.normal(0, np.sqrt(slabs)[:, None], (3, count)) * (rng.random((3, count)) < share)
    variances = centres[:, None] / rng.exponential(size=(len(centres), count))
    draws = sample(simulate(design, effects, variances, rng), design, share, slabs, centres, draws=19, thin=30)
    truth = np.vstack([effects, variances])
    ranks = (draws < truth).sum(axis=0) + rng.integers((draws == truth).sum(axis=0) + 1)
    assert min(stats.chisquare(np.bincount(row, minlength=20)).pvalue for row in ranks) > 5e-4


@pytest.mark.parametrize("name", ["known P and R", "crossed"])
def test_priors_are_centred_on_maximum_likelihood_and_scaled_by_the_sampling_variance(name):
    design, rng = make_design(name), np.random.default_rng(3)
    effects = rng.normal(0, 4, (3, 60)) * (rng.random((3, 60)) < 0.5)
    values = simulate(design, effects, np.ones(len(design.components)), rng)
    targets = prepared(values, design)
    centres = targets.centres * np.outer(targets.variance_units, targets.scales**2)
    precision = np.linalg.inv(np.tensordot(centres.T, covariances(design), 1))
    sampling = np.diagonal(np.linalg.inv(X.T @ precision @ X), axis1=1, axis2=2).T
    share, width = fit_spike_slab(targets.estimates / np.sqrt(sampling))
    np.testing.assert_allclose(targets.shares[:, 0], share, rtol=1e-3)
    slabs = targets.slabs * np.outer(targets.effect_units, targets.scales) ** 2
    np.testing.assert_allclose(slabs, width[:, None] * sampling, rtol=1e-3)

    def deviance(logs, y):
        covariance = np.tensordot(np.exp(logs), covariances(design), 1)
        weighted = np.linalg.solve(covariance, X)
        left = y - X @ np.linalg.solve(X.T @ weighted, weighted.T @ y)
        return np.linalg.slogdet(covariance)[1] + left @ np.linalg.solve(covariance, left)

    for column in np.argsort(targets.centres.min(axis=0))[-3:]:
        best = optimize.minimize(deviance, np.zeros(len(centres)), (values[:, column],))
        np.testing.assert_allclose(centres[:, column], np.exp(best.x), rtol=0.03)


def test_empirical_bayes_recovers_a_planted_prior_and_spares_group_zero():
    rng = np.random.default_rng(0)
    groups = rng.integers(0, 3, 60_000) * 7
    planted = np.where(groups == 7, [[0.1], [0.6]], 0.3)
    scores = rng.normal(0, np.sqrt(1 + np.where(groups == 7, 25, 400) * (rng.random(planted.shape) < planted)))
    shares, widths = priors_by_group(scores, groups)
    np.testing.assert_allclose(shares[:, groups > 0], planted[:, groups > 0], atol=0.015)
    np.testing.assert_allclose(widths[:, groups == 7], 25, rtol=0.1)
    np.testing.assert_allclose(widths[:, groups == 14], 400, rtol=0.1)
    assert (shares[:, groups == 0] == 1).all() and np.isinf(widths[:, groups == 0]).all()


def test_empirical_bayes_shrinks_pure_noise_to_almost_nothing():
    share, width = fit_spike_slab(np.random.default_rng(0).normal(size=(2, 20_000)))
    assert (share * width / (1 + width)).max() < 0.04


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_effective_sample_size_of_autoregressive_chains(correlation):
    chains = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4001, 300)), axis=0)
    ess, rhat = mixing((chains + 1000).astype(np.float32))
    assert np.median(ess) == pytest.approx(4001 * (1 - correlation) / (1 + correlation), rel=0.12)
    assert rhat.max() < 1.02


def test_split_rhat_sees_a_drift_and_forgives_a_constant():
    chains = np.random.default_rng(0).normal(size=(400, 2)) * [1, 0]
    chains[200:, 0] += 2
    halves = chains[:, 0].reshape(2, 200)
    within = halves.var(axis=1, ddof=1).mean()
    ess, rhat = mixing(chains)
    np.testing.assert_allclose(rhat, [np.sqrt(199 / 200 + halves.mean(axis=1).var(ddof=1) / within), 1])
    assert ess[0] < 100 and ess[1] == 400


def test_the_warning_names_only_parameters_with_many_poor_chains():
    ess = np.full((3, 100), 900.0)
    ess[0, :2], ess[1, 50:] = 10, np.nan
    good = Diagnostics(("a", "b", "variance of c"), np.full((1, 100), 0.4), ess, 1 + 0 * ess, np.zeros((3, 9)), None)
    assert good.warning is None
    poor = replace(good, rhat=good.rhat + np.outer([0, 1, 0], np.arange(100) < 10))
    assert "for 'b': up to 20%" in poor.warning
