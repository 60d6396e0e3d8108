"""Prior samplers, against PyMC's own draws and densities and against SciPy."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_ace.graph import quantiles
from pymc_ace.graph.program import Program
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.responses.means import mean_graph

PLAIN = pytensor.compile.mode.Mode("py", None)
COUNT = 4096


def prior_of(declare):
    with pm.Model() as model:
        declare()
        pm.Normal("y", pm.Normal("slope") * pm.Data("x", np.zeros(7)), observed=np.zeros(7))
    return DesignModel(DAG(model), ["x"]).prior({})


def sample(declare, name="v"):
    prior = prior_of(declare)
    return prior(np.random.default_rng(0).standard_normal((len(prior.kinds), COUNT)))[name]


def assert_same_distribution(ours, theirs):
    """Of each element, and of a contrast, which sees their dependence."""
    ours, theirs = (np.reshape(a, (-1, np.shape(a)[-1])) for a in (ours, theirs))
    contrast = np.cos(np.arange(len(ours)))
    for a, b in [*zip(ours, theirs, strict=True), (contrast @ ours, contrast @ theirs)]:
        assert stats.ks_2samp(a.round(9), b.round(9), method="asymp").pvalue > 1e-4


UNIVARIATE = {
    "AsymmetricLaplace": {"kappa": 2.0, "mu": 1, "b": 3},
    "Bernoulli": {"p": 0.3},
    "Beta": {"alpha": 0.7, "beta": 3},
    "BetaBinomial": {"alpha": 2.0, "beta": 3, "n": 9},
    "Binomial": {"p": 0.3, "n": 12},
    "Cauchy": {"alpha": 1.0, "beta": 3},
    "ChiSquared": {"nu": 3.0},
    "DiscreteUniform": {"lower": -2, "upper": 4},
    "DiscreteWeibull": {"q": 0.8, "beta": 1.3},
    "ExGaussian": {"mu": 1.0, "sigma": 2, "nu": 3},
    "Exponential": {"lam": 3.0},
    "Gamma": {"alpha": 0.6, "beta": 3},
    "Geometric": {"p": 0.3},
    "Gumbel": {"mu": 1.0, "beta": 3},
    "HalfCauchy": {"beta": 3.0},
    "HalfNormal": {"sigma": 3.0},
    "HalfStudentT": {"nu": 5.0, "sigma": 3},
    "HurdleGamma": {"psi": 0.6, "alpha": 2, "beta": 3},
    "HurdlePoisson": {"psi": 0.6, "mu": 2},
    "HyperGeometric": {"N": 20, "k": 8, "n": 6},
    "InverseGamma": {"alpha": 5.0, "beta": 3},
    "Kumaraswamy": {"a": 2.0, "b": 3},
    "Laplace": {"mu": 1.0, "b": 3},
    "Logistic": {"mu": 1.0, "s": 3},
    "LogitNormal": {"mu": 1.0, "sigma": 2},
    "LogNormal": {"mu": 1.0, "sigma": 0.5},
    "Moyal": {"mu": 1.0, "sigma": 3},
    "NegativeBinomial": {"mu": 6.0, "alpha": 1.5},
    "Normal": {"mu": 1.0, "tau": 3},
    "Pareto": {"alpha": 5.0, "m": 2},
    "Poisson": {"mu": 3.5},
    "Rice": {"nu": 2.0, "sigma": 3},
    "SkewNormal": {"mu": 1.0, "sigma": 2, "alpha": -3},
    "SkewStudentT": {"a": 3.0, "b": 5, "mu": 1, "sigma": 2},
    "StudentT": {"nu": 4.0, "mu": 1, "sigma": 3},
    "Triangular": {"lower": -1.0, "c": 0, "upper": 4},
    "TruncatedNormal": {"mu": 1.0, "sigma": 2, "lower": 0},
    "Uniform": {"lower": -1.0, "upper": 3},
    "VonMises": {"mu": 0.5, "kappa": 6},
    "Wald": {"mu": 2.0, "lam": 3, "alpha": 0.5},
    "Weibull": {"alpha": 1.5, "beta": 3},
    "ZeroInflatedBinomial": {"psi": 0.6, "n": 7, "p": 0.4},
    "ZeroInflatedNegativeBinomial": {"psi": 0.6, "mu": 4, "alpha": 2},
    "ZeroInflatedPoisson": {"psi": 0.6, "mu": 4},
}
NO_MEAN = {"Cauchy", "HalfCauchy"}
COVARIANCE = np.array([[2.0, -0.9, 0.3], [-0.9, 1.0, 0.0], [0.3, 0.0, 0.5]])
KNOTS = np.array([0.0, 1.0, 3.0])


def shifted_gamma(shift, size):
    return shift + pm.Gamma.dist(2, 1, size=size)


def own_sampler(shift, rng=None, size=None):
    return shift + rng.gamma(2, size=size)


COMPOSITE = {
    "Dirichlet": lambda: {"a": [0.5, 2, 4]},
    "MvNormal": lambda: {"mu": [1, 2, 3], "cov": COVARIANCE},
    "MvNormal tau": lambda: {"mu": [1, 2, 3], "tau": COVARIANCE},
    "MvStudentT": lambda: {"nu": 4, "mu": np.array([1.0, 2, 3]), "scale": COVARIANCE},
    "Multinomial": lambda: {"n": 9, "p": [0.2, 0.5, 0.3]},
    "DirichletMultinomial": lambda: {"n": 9, "a": [2, 5, 3]},
    "Categorical": lambda: {"p": [0.2, 0.5, 0.3]},
    "StickBreakingWeights": lambda: {"alpha": 2, "K": 2},
    "Interpolated": lambda: {"x_points": KNOTS, "pdf_points": np.array([0.0, 2.0, 0.5])},
    "Censored": lambda: {"dist": pm.Normal.dist(), "lower": -0.5, "upper": 1},
    "Truncated gamma": lambda: {"dist": pm.Gamma.dist(2, 3), "lower": 0.5, "upper": 2},
    "Truncated t": lambda: {"dist": pm.StudentT.dist(3, mu=1, sigma=2), "lower": -9, "upper": 2},
    "Truncated count": lambda: {"dist": pm.Poisson.dist(3), "lower": 2, "upper": 6},
    "Truncated Weibull": lambda: {"dist": pm.Weibull.dist(2, 3), "lower": 2},
    "Truncated custom": lambda: {"dist": pm.CustomDist.dist(1, dist=shifted_gamma), "upper": 3},
    "Truncated discrete Weibull": lambda: {"dist": pm.DiscreteWeibull.dist(0.8, 1.3), "lower": 2},
    "Mixture of exponentials": lambda: {"w": [0.3, 0.7], "comp_dists": pm.Exponential.dist([2, 5])},
    "NormalMixture": lambda: {"w": [0.3, 0.7], "mu": [-2, 2], "sigma": [0.5, 1]},
    "Mixture": lambda: {"w": [0.3, 0.7], "comp_dists": [pm.Normal.dist(-2), pm.Gamma.dist(2, 1)]},
}
CASES = {name: lambda given=given: given for name, given in UNIVARIATE.items()} | COMPOSITE


@cache
def pymc_draws(name):
    rv = getattr(pm, name.split()[0]).dist(**CASES[name](), size=COUNT)
    return pm.draw(rv, random_seed=1, mode=PLAIN).T


@pytest.mark.parametrize("name", CASES)
def test_a_prior_matches_pymc(name):
    distribution = getattr(pm, name.split()[0])
    assert_same_distribution(sample(lambda: distribution("v", **CASES[name]())), pymc_draws(name))


@pytest.mark.parametrize("name", [n for n in CASES if n not in NO_MEAN and n != "Categorical"])
def test_a_mean_matches_pymc(name):
    distribution = getattr(pm, name.split()[0])
    with pm.Model() as model:
        distribution("v", **CASES[name]())
        pm.Normal("y", observed=0.0)
    dag = DAG(model)
    if (graph := mean_graph(dag, "v")) is None:
        pytest.skip("its mean is simulated")
    theirs = pymc_draws(name)
    [mean] = Program(dag.keys, [graph])({"v": theirs[..., :1]})
    assert (abs(mean[..., 0] - theirs.mean(-1)) < 4 * theirs.std(-1) / COUNT**0.5).all()


@pytest.mark.parametrize("name", UNIVARIATE)
def test_a_parameter_that_differs_between_draws_gives_the_same_prior(name):
    def declare():
        (first, value), *_ = UNIVARIATE[name].items()
        varying = value + pm.Bernoulli("never", 0.0)
        getattr(pm, name)("v", **UNIVARIATE[name] | {first: varying})

    assert_same_distribution(sample(declare), pymc_draws(name))


def hierarchy():
    scale = pm.HalfNormal("scale")
    return pm.Normal("v", pm.Normal("centre", 2), scale, shape=2)


def correlated():
    factor, _, _ = pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.Exponential.dist(1, size=3))
    return pm.MvNormal("v", np.zeros(3), chol=factor)


def walk():
    return pm.GaussianRandomWalk("v", 0.5, 2, init_dist=pm.Normal.dist(1, 1), steps=3)


DEPENDENT = {
    "hierarchy": hierarchy,
    "LKJCholeskyCov": correlated,
    "LKJCorr": lambda: pm.LKJCorr("v", n=3, eta=2),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("v", sigma=2, shape=3),
    "GaussianRandomWalk": walk,
    "AR": lambda: pm.AR("v", [0.6], sigma=1, init_dist=pm.Normal.dist(), steps=3),
    "random bound": lambda: pm.Uniform("v", 0, pm.Exponential("bound", 1)),
    "random weights": lambda: pm.NormalMixture("v", pm.Dirichlet("w", [1, 2]), [-2, 2], 1),
    "CustomDist dist": lambda: pm.CustomDist("v", pm.Normal("shift"), dist=shifted_gamma),
    "CustomDist random": lambda: pm.CustomDist("v", pm.Normal("shift"), random=own_sampler),
    "CustomDist root": lambda: pm.CustomDist("v", 1.0, random=own_sampler),
}


@pytest.mark.parametrize("name", DEPENDENT)
def test_a_dependent_prior_matches_pymc(name):
    with pm.Model():
        theirs = pm.draw(DEPENDENT[name](), 600, random_seed=1, mode=PLAIN)
    assert_same_distribution(sample(DEPENDENT[name]), np.moveaxis(theirs, 0, -1))


def test_a_submodel_keeps_its_prefix():
    def declare():
        with pm.Model("inner"):
            pm.Normal("v", 3, 2)

    assert stats.kstest(sample(declare, "inner::v"), stats.norm(3, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("means", [[0.0] * 3, [-1.0, 0.0, 2.0], np.linspace(-0.5, 0.5, 6)])
def test_an_ordered_prior_is_the_prior_given_the_order(means):
    ordered, size = pm.distributions.transforms.ordered, len(means)
    mu = means if np.any(means) else 0
    ours = sample(lambda: pm.Normal("v", mu, 1.5, shape=size, transform=ordered))
    free = np.random.default_rng(1).normal(means, 1.5, (400_000, size))
    assert (np.diff(ours, axis=0) > 0).all()
    assert_same_distribution(ours, free[(np.diff(free) > 0).all(1)][:1000].T)


@pytest.mark.parametrize("keyword", ["transform", "default_transform"])
def test_an_interval_transform_truncates_the_prior(keyword):
    interval = pm.distributions.transforms.Interval(0.5, 2.0)
    family = pm.Normal if keyword == "transform" else pm.TruncatedNormal
    bounds = {} if keyword == "transform" else {"lower": -1.0}
    ours = sample(lambda: family("v", 0, 1, **bounds, **{keyword: interval}))
    assert stats.kstest(ours, stats.truncnorm(0.5, 2).cdf).pvalue > 1e-3


def test_a_truncation_far_in_the_tail_is_exact():
    ours = sample(lambda: pm.Truncated("v", pm.Exponential.dist(1), lower=50))
    assert stats.kstest(ours, stats.expon(50).cdf).pvalue > 1e-3


def test_an_unnamed_random_argument_is_drawn_too():
    ours = sample(lambda: pm.Normal("v", pt.abs(pm.Normal.dist()), 1))
    assert stats.kstest(ours, stats.skewnorm(1, scale=2**0.5).cdf).pvalue > 1e-3


Z = np.linspace(-4.5, 4.5, 38)


@given(st.floats(1e-3, 1e5), st.floats(0.01, 0.99), st.integers(0, 5000), st.floats(0.05, 50))
def test_count_quantiles_are_scipys(rate, p, trials, shape):
    for name, parameters, distribution in [
        ("poisson", [rate], stats.poisson(rate)),
        ("binomial", [trials, p], stats.binom(trials, p)),
        ("negative_binomial", [shape, p], stats.nbinom(shape, p)),
    ]:
        ours = quantiles.QUANTILES[name](Z, *(np.array([float(v)]) for v in parameters))
        np.testing.assert_array_equal(ours, distribution.ppf(special.ndtr(Z)))


@given(st.floats(0.2, 200), st.floats(0.5, 50))
def test_tabulated_quantiles_are_scipys(a, b):
    for name, parameters, distribution in [
        ("gamma", [a, b], stats.gamma(a, scale=b)),
        ("beta", [a, b], stats.beta(a, b)),
        ("t", [b, a, 2], stats.t(b, a, 2)),
    ]:
        ours = quantiles.QUANTILES[name](Z, *(np.array([float(v)]) for v in parameters))
        np.testing.assert_allclose(ours, distribution.ppf(special.ndtr(Z)), rtol=1e-3)
