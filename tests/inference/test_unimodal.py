import numpy as np
import pytest
from scipy import integrate, stats

from napari_isofmm.fmm.mixture import mixture_weights
from napari_isofmm.fmm.shrinkage import shrinkage
from napari_isofmm.inference.calibrated.moderation import moderate
from napari_isofmm.inference.calibrated.unimodal_prior import UnimodalPrior


def test_mixture_weights_match_a_long_run_of_em():
    rng = np.random.default_rng(0)
    likelihood = stats.norm.pdf(rng.normal(size=(300, 1)) * rng.choice([1, 4], (300, 1)), 0, [1, 2, 4, 8])
    counts, prior = rng.uniform(1, 3, 300), np.array([5, 0.1, 0.1, 0.1])
    weights = np.full(4, 0.25)
    for _ in range(5000):
        weights = weights * ((counts / (likelihood @ weights)) @ likelihood) + prior
        weights /= weights.sum()
    np.testing.assert_allclose(mixture_weights(likelihood, counts, prior), weights, atol=1e-7)


def test_shrinkage_is_twicing_of_the_posterior_mean_under_the_planted_prior():
    rng = np.random.default_rng(0)
    wald = 3 * rng.f(3, 12, 40_000) * np.where(rng.random(40_000) < 0.2, 1 + 40.5, 1)
    slab, spike = 0.2 * stats.f.pdf(wald / 3 / 41.5, 3, 12) / 41.5, 0.8 * stats.f.pdf(wald / 3, 3, 12)
    groups = (np.arange(40_000) >= 10).astype(int)
    factors = shrinkage(wald, groups, groups >= 0, 3, 12)[0]
    np.testing.assert_array_equal(factors[:10], 1)
    np.testing.assert_allclose(1 - np.sqrt(1 - factors[10:]), (slab / (slab + spike) * 40.5 / 41.5)[10:], atol=0.03)


def test_moderation_recovers_the_planted_prior_and_its_trend():
    rng = np.random.default_rng(0)
    rank, df = rng.random(50_000), np.full(50_000, 6.0)
    scale = np.exp(2 * rank)
    observed = scale * 8 / rng.chisquare(8, 50_000) * rng.chisquare(6, 50_000) / 6
    variance, total_df = moderate(observed, df, rank)
    assert np.median(total_df) == pytest.approx(14, abs=0.7)
    assert np.quantile(np.abs(variance / ((8 * scale + 6 * observed) / 14) - 1), 0.95) < 0.08


@pytest.mark.parametrize("df", [1.0, 2.0, 7.3, 60.0])
@pytest.mark.parametrize("estimate", [-1.9, 0.1, 0.8])
def test_masses_match_numerical_integration(estimate, df):
    prior = UnimodalPrior(0.7, np.array([2.0, 0.9, 0.3]), np.array([0.05, 0.1, 0.15]))
    data = np.array([estimate]), np.array([0.3]), np.array([df])

    def mass(low, high):
        pieces = [(max(low, -a), min(high, a), w / (2 * a)) for a, w in zip(prior.widths, prior.weights, strict=True)]
        return sum(h * integrate.quad(stats.t(df, estimate, 0.3).pdf, a, b)[0] for a, b, h in pieces if a < b)

    assert prior.mass(*data, 0.585, 0.585)[0] == pytest.approx(mass(-9, -0.585) + mass(0.585, 9), rel=3e-3)
    assert prior.mass(*data, np.inf, 0.0)[0] == pytest.approx(mass(0, 9), rel=3e-3, abs=1e-9)
    assert prior.null_mass(*data)[0] == pytest.approx(0.7 * stats.t.pdf(0, df, estimate, 0.3), rel=1e-10)
