"""Each of PyMC's distributions passes the check of sampler against density, on our own sampler."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_ace.api.specification import specify

COV = np.array([[1.0, 0.6, 0.1], [0.6, 2.0, -0.4], [0.1, -0.4, 0.7]])
LINKS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0.0]])
START = {"init_dist": pm.Normal.dist(0, 2), "steps": 4}


def share(s):
    return s / (1 + s)


def shares(s):
    return pt.special.softmax(pt.stack([s, 0 * s, -s], axis=-1), axis=-1)


def cuts(s):
    return {"eta": s, "cutpoints": np.array([0.0, 1.5])}


# Arguments, from a positive number or vector s.
SCALAR = {
    "AsymmetricLaplace": lambda s: {"kappa": 2, "mu": s, "b": s},
    "Bernoulli": lambda s: {"p": share(s)},
    "Beta": lambda s: {"alpha": s, "beta": 2},
    "Beta tiny": lambda s: {"alpha": 0.01 * s, "beta": 0.02},
    "BetaBinomial": lambda s: {"n": 9, "alpha": s, "beta": 2},
    "Binomial": lambda s: {"n": 9, "p": share(s)},
    "Categorical": lambda s: {"p": shares(s)},
    "Cauchy": lambda s: {"alpha": s, "beta": s},
    "Censored": lambda s: {"dist": pm.Normal.dist(s, s), "lower": 0.5, "upper": 2},
    "Censored count": lambda s: {"dist": pm.Poisson.dist(2 * s), "lower": None, "upper": 3},
    "ChiSquared": lambda s: {"nu": 3 * s},
    "DiscreteUniform": lambda s: {"lower": 0, "upper": pt.ceil(4 * s)},
    "DiscreteWeibull": lambda s: {"q": share(s), "beta": 1.3},
    "ExGaussian": lambda s: {"mu": s, "sigma": 0.5, "nu": s},
    "Exponential": lambda s: {"lam": s},
    "Gamma": lambda s: {"alpha": 2 * s, "beta": 3},
    "Gamma tiny": lambda s: {"alpha": 0.001 * s, "beta": 0.001},
    "Geometric": lambda s: {"p": share(s)},
    "Gumbel": lambda s: {"mu": s, "beta": s},
    "HalfCauchy": lambda s: {"beta": s},
    "HalfNormal": lambda s: {"sigma": s},
    "HalfStudentT": lambda s: {"nu": 3, "sigma": s},
    "HurdleGamma": lambda s: {"psi": share(s), "alpha": 2, "beta": s},
    "HurdleLogNormal": lambda s: {"psi": share(s), "mu": s, "sigma": 1},
    "HurdleNegativeBinomial": lambda s: {"psi": share(s), "mu": 2 * s, "alpha": 2},
    "HurdlePoisson": lambda s: {"psi": share(s), "mu": 2 * s},
    "HyperGeometric": lambda s: {"N": 40, "k": pt.ceil(20 * share(s)).astype(int), "n": 9},
    "InverseGamma": lambda s: {"alpha": 2, "beta": s},
    "Kumaraswamy": lambda s: {"a": s, "b": 2},
    "Laplace": lambda s: {"mu": s, "b": s},
    "LogNormal": lambda s: {"mu": s, "sigma": s},
    "Logistic": lambda s: {"mu": s, "s": s},
    "LogitNormal": lambda s: {"mu": s, "sigma": 1},
    "Moyal": lambda s: {"mu": s, "sigma": s},
    "NegativeBinomial": lambda s: {"mu": 3 * s, "alpha": s},
    "Normal": lambda s: {"mu": s, "sigma": s},
    "NormalMixture": lambda s: {"w": shares(s), "mu": np.array([-6, 0, 9]), "sigma": 1},
    "OrderedLogistic": cuts,
    "OrderedProbit": cuts,
    "Pareto": lambda s: {"alpha": s, "m": 2},
    "Poisson": lambda s: {"mu": 3 * s},
    "Rice": lambda s: {"nu": s, "sigma": 0.7},
    "SkewNormal": lambda s: {"mu": s, "sigma": s, "alpha": 3},
    "SkewStudentT": lambda s: {"a": 2, "b": 4, "mu": s, "sigma": s},
    "StudentT": lambda s: {"nu": 3, "mu": s, "sigma": s},
    "Triangular": lambda s: {"lower": 0, "c": share(s), "upper": 1},
    "Truncated": lambda s: {"dist": pm.Gamma.dist(2, s), "lower": 0.5, "upper": 4},
    "Truncated by bisection": lambda s: {"dist": pm.Weibull.dist(2, s), "lower": 0.2},
    "TruncatedNormal": lambda s: {"mu": s, "sigma": 1, "lower": 0.5, "upper": 3},
    "Uniform": lambda s: {"lower": 0, "upper": s},
    "VonMises": lambda s: {"mu": s, "kappa": 2},
    "Wald": lambda s: {"mu": s, "lam": 2},
    "Weibull": lambda s: {"alpha": s, "beta": s},
    "ZeroInflatedBinomial": lambda s: {"psi": share(s), "n": 9, "p": share(s)},
    "ZeroInflatedNegativeBinomial": lambda s: {"psi": share(s), "mu": 3 * s, "alpha": 2},
    "ZeroInflatedPoisson": lambda s: {"psi": share(s), "mu": 3 * s},
}
# From a positive number s.
JOINT = {
    "AR": lambda s: {"rho": [0.5], "sigma": s, **START},
    "CAR": lambda s: {"mu": np.zeros(3), "W": LINKS, "alpha": 0.5, "tau": s},
    "Dirichlet": lambda s: {"a": s * np.array([0.7, 2, 5])},
    "DirichletMultinomial": lambda s: {"n": 9, "a": s * np.array([0.7, 2, 5])},
    "EulerMaruyama": lambda s: {
        "dt": 0.2,
        "sde_fn": lambda x, a: (-x, a),
        "sde_pars": (s,),
        **START,
    },
    "GARCH11": lambda s: {"omega": s, "alpha_1": 0.3, "beta_1": 0.4, "initial_vol": 1, "steps": 4},
    "GaussianRandomWalk": lambda s: {"mu": s, "sigma": s, **START},
    "KroneckerNormal": lambda s: {"mu": np.zeros(6), "covs": [s * COV, COV[:2, :2]], "sigma": 0.5},
    "LKJCholeskyCov": lambda s: {"n": 3, "eta": 2, "sd_dist": pm.Exponential.dist(s, shape=3)},
    "LKJCorr": lambda s: {"n": 3, "eta": 2},
    "MatrixNormal": lambda s: {"mu": np.zeros((3, 2)), "rowcov": s * COV, "colcov": COV[:2, :2]},
    "Multinomial": lambda s: {"n": 9, "p": shares(s)},
    "MvNormal": lambda s: {"mu": s * np.ones(3), "cov": s * COV},
    "MvNormal by precision": lambda s: {"mu": np.ones(3), "tau": s * COV},
    "MvStudentT": lambda s: {"nu": 4, "mu": s * np.ones(3), "scale": s * COV},
    "StickBreakingWeights": lambda s: {"alpha": s, "K": 3},
    "ZeroSumNormal": lambda s: {"sigma": s, "shape": 4},
}


@pytest.fixture(autouse=True)
def expected_log(caplog):
    """Nothing falls back and no check is skipped, unless a test adds its message to this list."""
    expected = []
    with caplog.at_level(logging.INFO, "pymc_ace"):
        yield expected
    messages = [r.getMessage() for r in caplog.get_records("call") if r.name == "pymc_ace"]
    assert messages == expected


def declare(case, name, s, **keywords):
    return getattr(pm, case.split()[0])(name, **(SCALAR | JOINT)[case](s), **keywords)


def unknowns(model):
    return specify({"x": (0.5, 1.5)}, "sil", model=model).loss.experiment.size


@pytest.mark.parametrize("has_parent", [False, True])
@pytest.mark.parametrize("case", SCALAR | JOINT)
def test_as_a_prior(case, has_parent, expected_log):
    if case.startswith("Censored"):
        expected_log.append(
            "The sampler of 'b' was not checked: its point masses may move from draw to draw."
        )
    with pm.Model() as model:
        b = declare(case, "b", pm.LogNormal("s", 0, 0.3) if has_parent else pt.constant(1.3))
        b = b[0] if isinstance(b, tuple) else b
        pm.Normal("y", pt.tanh(b).sum() * pm.Data("x", np.zeros(7)), observed=np.zeros(7))
    assert unknowns(model) > has_parent


@pytest.mark.parametrize("case", [*SCALAR, *(name for name in JOINT if "LKJ" not in name)])
def test_as_a_response(case):
    with pm.Model() as model:
        s = pm.LogNormal("s", 0, 0.3) * pm.Data("x", np.ones(7) if case in SCALAR else 1.0)
        with pm.Model(model=None):
            shape = declare(case, "y", s).shape.eval(mode="FAST_COMPILE")
        declare(case, "y", s, observed=np.ones(shape))
    assert unknowns(model) == 1
