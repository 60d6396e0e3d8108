"""The Fisher information of responses that have no formula for it, against SciPy's densities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pymc_ace as ace
from pymc_ace.api.specification import specify

X = np.array([-1.0, 0.3, 1.2])
POINT = {"b": 0.8, "s": 0.6}
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1, "starts": 2}


def line(low=-40, high=40):
    """Points and weights of the midpoint rule."""
    edges = np.linspace(low, high, 40001)
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def half_line(high=1e5):
    t, widths = line(-60, np.log(high))
    return np.exp(t), widths * np.exp(t)


def counts(stop=400):
    return np.arange(stop), np.ones(stop)


@dataclass
class Case:
    """Each function takes a positive m that follows the design, and s between 0 and 1."""

    dist: Any
    density: Any
    grid: Any
    masses: Any = lambda m, s: []


def zero_inflated(pmf, y, share):
    return share * pmf(y) + (1 - share) * (y == 0)


def hurdle(pmf, y, share):
    return np.where(y == 0, 1 - share, share * pmf(y) / (1 - pmf(0)))


def negative_binomial(mean, shape):
    return stats.nbinom(shape, shape / (shape + mean)).pmf


def custom(logp, random, *parameters):
    return pm.CustomDist, (*parameters,), {"logp": logp, "random": random}


def tobit_logp(y, m, s):
    normal = pm.Normal.dist(m - 1, s)
    return pt.switch(y > 0, pm.logp(normal, y), pm.logcdf(normal, 0.0))


CASES = {
    "censored normal": Case(
        lambda m, s: (pm.Censored, (pm.Normal.dist(m, s), 0.5, 2), {}),
        lambda y, m, s: stats.norm.pdf(y, m, s),
        line(0.5, 2),
        lambda m, s: [stats.norm.cdf(0.5, m, s), stats.norm.sf(2, m, s)],
    ),
    "heavily censored Weibull": Case(
        lambda m, s: (pm.Censored, (pm.Weibull.dist(1 / s, 50 * m), None, 2), {}),
        lambda y, m, s: stats.weibull_min.pdf(y, 1 / s, 0, 50 * m),
        half_line(2),
        lambda m, s: [stats.weibull_min.sf(2, 1 / s, 0, 50 * m)],
    ),
    "censored count": Case(
        lambda m, s: (pm.Censored, (pm.Poisson.dist(m + 3 * s), None, 4), {}),
        lambda y, m, s: stats.poisson.pmf(y, m + 3 * s),
        counts(4),
        lambda m, s: [stats.poisson.sf(3, m + 3 * s)],
    ),
    "censored mixture": Case(
        lambda m, s: (
            pm.Censored,
            (pm.NormalMixture.dist([s, 1 - s], m[:, None] * [1, 0], 1), None, 2),
            {},
        ),
        lambda y, m, s: s * stats.norm.pdf(y, m) + (1 - s) * stats.norm.pdf(y),
        line(-12, 2),
        lambda m, s: [s * stats.norm.sf(2, m) + (1 - s) * stats.norm.sf(2)],
    ),
    "truncated normal": Case(
        lambda m, s: (pm.TruncatedNormal, (m, s), {"lower": 0, "upper": 2}),
        lambda y, m, s: stats.truncnorm.pdf(y, -m / s, (2 - m) / s, m, s),
        line(0, 2),
    ),
    "zero-inflated Poisson": Case(
        lambda m, s: (pm.ZeroInflatedPoisson, (s, 4 * m), {}),
        lambda y, m, s: zero_inflated(stats.poisson(4 * m).pmf, y, s),
        counts(),
    ),
    "zero-inflated, with large counts": Case(
        lambda m, s: (pm.ZeroInflatedNegativeBinomial, (s, 900 * m, 2 * s), {}),
        lambda y, m, s: zero_inflated(negative_binomial(900 * m, 2 * s), y, s),
        counts(60000),
    ),
    "hurdle Poisson": Case(
        lambda m, s: (pm.HurdlePoisson, (s, 2 * m), {}),
        lambda y, m, s: hurdle(stats.poisson(2 * m).pmf, y, s),
        counts(),
    ),
    "hurdle gamma": Case(
        lambda m, s: (pm.HurdleGamma, (s,), {"alpha": s, "beta": m}),
        lambda y, m, s: s * stats.gamma.pdf(y, s, 0, 1 / m),
        half_line(),
        lambda m, s: [1 - s],
    ),
    "a rare, narrow component": Case(
        lambda m, s: (
            pm.NormalMixture,
            ([0.5, 0.01, 0.49], m[:, None] * [0, 1, 2], [1, s / 20, 2]),
            {},
        ),
        lambda y, m, s: (
            stats.norm.pdf(y[:, None], [0, m, 2 * m], [1, s / 20, 2]) @ [0.5, 0.01, 0.49]
        ),
        line(),
    ),
    "negative binomial's dispersion": Case(
        lambda m, s: (pm.NegativeBinomial, (5 * m, s), {}),
        lambda y, m, s: negative_binomial(5 * m, s)(y),
        counts(2000),
    ),
    "beta-binomial": Case(
        lambda m, s: (pm.BetaBinomial, (), {"n": 3000, "alpha": m, "beta": s}),
        lambda y, m, s: stats.betabinom.pmf(y, 3000, m, s),
        counts(3001),
    ),
    "Cauchy": Case(
        lambda m, s: (pm.Cauchy, (m, s), {}),
        lambda y, m, s: stats.cauchy.pdf(y, m, s),
        (np.sinh(line()[0]), np.cosh(line()[0]) * line()[1]),
    ),
    "two sources of noise": Case(
        lambda m, s: (pm.ExGaussian, (), {"mu": 0, "sigma": s, "nu": m}),
        lambda y, m, s: stats.exponnorm.pdf(y, m / s, 0, s),
        line(-10, 70),
    ),
    "custom density": Case(
        lambda m, s: custom(
            lambda y, m, s: pm.logp(pm.Weibull.dist(s, m), y),
            lambda m, s, rng, size: m * rng.weibull(s, size),
            m,
            s,
        ),
        lambda y, m, s: stats.weibull_min.pdf(y, s, 0, m),
        half_line(),
    ),
    "custom counts, declared as floats": Case(
        lambda m, s: custom(
            lambda y, rate: y * pt.log(rate) - rate - pt.gammaln(y + 1),
            lambda rate, rng, size: rng.poisson(rate, size),
            m + 9 * s,
        ),
        lambda y, m, s: stats.poisson.pmf(y, m + 9 * s),
        counts(),
    ),
    "custom censoring": Case(
        lambda m, s: custom(
            tobit_logp, lambda m, s, rng, size: np.maximum(rng.normal(m - 1, s, size), 0), m / 2, s
        ),
        lambda y, m, s: stats.norm.pdf(y, m / 2 - 1, s),
        line(0, 10),
        lambda m, s: [stats.norm.cdf(0, m / 2 - 1, s)],
    ),
}

# These are less accurate, and must say so.
ROUGH = {
    "a kink": Case(
        lambda m, s: (pm.AsymmetricLaplace, (), {"kappa": 2, "mu": m, "b": s}),
        lambda y, m, s: stats.laplace_asymmetric.pdf(y, 2, m, 1 / s),
        line(-70, 20),
    ),
    "a density without its constant": Case(
        lambda m, s: custom(
            lambda y, m, s: -pt.log(s) - 0.5 * ((y - m) / s) ** 2,
            lambda m, s, rng, size: rng.normal(m, s, size),
            m,
            s,
        ),
        lambda y, m, s: stats.norm.pdf(y, m, s),
        line(),
    ),
}


def model_of(case):
    with pm.Model() as model:
        m = pt.exp(pm.Normal("b", 0.8, 0.1) * pm.Data("x", X))
        family, arguments, keywords = case.dist(m, pm.Beta("s", 60, 40))
        family("y", *arguments, **keywords, observed=np.ones(len(X)))
    return model


def exact_d(case, b, s, design=X):
    """The information is the sum of ∇P ∇Pᵀ / P over small cells and point masses."""
    y, widths = case.grid

    def chances(b, s):
        means = np.exp(b * design)
        return np.hstack([np.r_[case.density(y, m, s) * widths, case.masses(m, s)] for m in means])

    h = 1e-6
    slopes = np.array([chances(b + u, s + v) - chances(b - u, s - v) for u, v in h * np.eye(2)])
    roots = slopes / (2 * h) / np.sqrt(chances(b, s) + 1e-200)
    return -np.linalg.slogdet(roots @ roots.T)[1]


def local_d(case):
    return ace.evaluate({"x": X}, ace.DOptimal(point=POINT), model=model_of(case), random_seed=1)


@pytest.mark.parametrize("name", CASES)
def test_sums_and_integrals_are_accurate(name):
    found = local_d(CASES[name])
    assert found.value == pytest.approx(exact_d(CASES[name], **POINT), abs=2e-5)
    assert found.mcse < 1e-5


@pytest.mark.parametrize("name", ROUGH)
def test_a_rough_estimate_has_an_error(name):
    found = local_d(ROUGH[name])
    assert 1e-5 < found.mcse < 0.02
    assert found.value == pytest.approx(exact_d(ROUGH[name], **POINT), abs=4 * found.mcse)


def test_a_joint_response_is_simulated_with_an_error():
    with pm.Model() as model:
        m = pt.exp(pm.Normal("b") * pm.Data("x", X))
        shapes = pt.stack([m, pm.Beta("s", 6, 4) + 0 * m], axis=-1)
        pm.DirichletMultinomial("y", 8, shapes, observed=np.full((3, 2), 4))
    case = Case(None, lambda y, m, s: stats.betabinom.pmf(y, 8, m, s), counts(9))
    found = ace.evaluate({"x": X}, ace.DOptimal(point=POINT), model=model, random_seed=1)
    assert 1e-5 < found.mcse < 0.03
    assert found.value == pytest.approx(exact_d(case, **POINT), abs=4 * found.mcse)


def test_the_prior_mean_of_a_censored_response():
    case, (z, weights) = CASES["censored normal"], np.polynomial.hermite_e.hermegauss(7)
    exact = weights @ [exact_d(case, 0.8 + 0.1 * each, 0.6) for each in z] / weights.sum()
    loss = ace.DOptimal(point={"s": 0.6})
    found = ace.evaluate({"x": X}, loss, model=model_of(case), draws=1024, random_seed=1)
    assert found.value == pytest.approx(exact, abs=4 * found.mcse)
    assert found.mcse < 3e-3


@pytest.mark.parametrize("name", ["censored normal", "hurdle Poisson", "hurdle gamma"])
def test_a_search_sees_the_true_slope_along_the_design(name):
    case, designs = CASES[name], [X + 0.01 * k for k in range(-20, 21)]
    loss = specify({"x": (-2, 2)}, ace.DOptimal(point=POINT), model=model_of(case)).loss
    sample = loss.scheme({"x": X}, 0).sample(0, 0)
    slopes = [(sample.losses({"x": x + 1e-5}) - sample.losses({"x": x}))[0] / 1e-5 for x in designs]
    exact = (
        exact_d(case, **POINT, design=X + 1e-3) - exact_d(case, **POINT, design=X - 1e-3)
    ) / 2e-3
    assert slopes[20] == pytest.approx(exact, abs=1e-3)
    assert np.abs(np.diff(slopes, 2)).max() < 3e-3


def test_a_search_finds_the_best_design_for_a_hurdle():
    case = CASES["hurdle Poisson"]
    loss = ace.DOptimal(point=POINT)
    found = ace.optimize({"x": (-6, 0)}, loss, model=model_of(case), **QUIET).design["x"]
    best = optimize.minimize_scalar(
        lambda x: exact_d(case, **POINT, design=np.full(3, x)), bounds=(-6, 0)
    )
    np.testing.assert_allclose(found, best.x, atol=2e-3)
