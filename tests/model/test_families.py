"""Each fast family, in each of PyMC's parametrisations, against PyMC's own log-density."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.fisher.fisher_model import FisherModel
from pymc_ace.model.points import Points
from pymc_ace.model.prediction import prediction
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.responses.families import FAMILIES

PLAIN = pytensor.compile.mode.Mode("py", None)
DESIGN = {"x": np.array([-0.7, 0.9])}


def shares(eta, s):
    return pt.special.softmax(pt.stack([0 * eta, eta, s * eta], axis=-1), axis=-1)


# The fast family, and the arguments from a linear predictor and a positive unknown s.
CASES = {
    "Bernoulli p": ("bernoulli", lambda eta, s: {"p": pm.math.invprobit(eta * s)}),
    "Bernoulli logit": ("bernoulli", lambda eta, s: {"logit_p": eta + s}),
    "Binomial p": ("binomial", lambda eta, s: {"n": [3, 40], "p": pt.sigmoid(eta * s)}),
    "Binomial logit": ("binomial", lambda eta, s: {"n": 7, "logit_p": eta + s}),
    "Poisson": ("poisson", lambda eta, s: {"mu": s + pt.exp(eta)}),
    "NegativeBinomial mu": (
        "negative_binomial",
        lambda eta, s: {"mu": s + pt.exp(eta), "alpha": 3},
    ),
    "NegativeBinomial p": ("negative_binomial", lambda eta, s: {"p": pt.sigmoid(eta * s), "n": 3}),
    "NegativeBinomial unknown": (None, lambda eta, s: {"mu": 4 * pt.exp(eta), "alpha": s}),
    "Gamma alpha": ("gamma", lambda eta, s: {"alpha": s, "beta": pt.exp(eta)}),
    "Gamma mu": ("gamma", lambda eta, s: {"mu": 2 * pt.exp(eta), "sigma": s}),
    "Exponential lam": ("exponential", lambda eta, s: {"lam": s + pt.exp(eta)}),
    "Exponential scale": ("exponential", lambda eta, s: {"scale": s + pt.exp(eta)}),
    "Normal sigma": ("normal", lambda eta, s: {"mu": eta, "sigma": s}),
    "Normal tau": ("normal", lambda eta, s: {"mu": eta, "tau": s * pt.exp(eta)}),
    "LogNormal sigma": ("lognormal", lambda eta, s: {"mu": eta, "sigma": s / 3}),
    "LogNormal tau": ("lognormal", lambda eta, s: {"mu": eta, "tau": 3 * s}),
    "Beta alpha": ("beta", lambda eta, s: {"alpha": 2 * pt.exp(eta), "beta": s}),
    "Beta nu": ("beta", lambda eta, s: {"mu": pt.sigmoid(eta), "nu": 4 * s}),
    "Beta sigma": ("beta", lambda eta, s: {"mu": pt.sigmoid(eta), "sigma": s / 20}),
    "MvNormal": ("multivariate_normal", lambda eta, s: {"mu": eta, "cov": s * np.eye(2) + 0.5}),
    "Categorical p": ("categorical", lambda eta, s: {"p": shares(eta, s)}),
    "Categorical logit": ("categorical", lambda eta, s: {"logit_p": pt.log(shares(eta, s)) + 1}),
    "Multinomial": ("multinomial", lambda eta, s: {"n": 6, "p": shares(eta, s)}),
}


def distribution(name):
    return getattr(pm, name.split()[0])


def study_of(name):
    with pm.Model() as model:
        x, b, s = pm.Data("x", np.zeros(2)), pm.Normal("b", 0.5, 0.2), pm.LogNormal("s", 0.7, 0.1)
        observed = np.full((2, 3), 2) if name == "Multinomial" else np.ones(2)
        distribution(name)("y", **CASES[name][1](b * x, s), observed=observed)
    return Binding(DesignModel(DAG(model), ["x"]), 2, {}, [DESIGN])


def pymc_logp(name):
    """The function of (b, s, responses with draws last) that gives each draw's log-density."""
    b, s = pt.dscalar(), pt.dscalar()
    rv = distribution(name).dist(**CASES[name][1](b * DESIGN["x"], s))
    y = pt.tensor(dtype=rv.dtype, shape=(None,) * (rv.ndim + 1))
    function = pytensor.function(
        [b, s, y], pm.logp(rv, y).reshape((y.shape[0], -1)).sum(1), mode=PLAIN
    )
    return lambda b, s, values: function(b, s, np.moveaxis(values, -1, 0).astype(rv.dtype))


def test_every_family_is_covered():
    assert {family for family, _ in CASES.values()} - {None} == set(FAMILIES)


@pytest.mark.parametrize("name", CASES)
def test_likelihood_information_and_mean(name):
    binding, logp = study_of(name), pymc_logp(name)
    experiment, count = binding.experiment(), 5
    setting = experiment.conditions(DESIGN)
    assert experiment.responses[0].family == CASES[name][0]

    parameters, observed = experiment.probe(setting, 8)
    pairs = zip(parameters["b"], parameters["s"], strict=True)
    expected = np.array([logp(b, s, observed["y"]) for b, s in pairs])
    for k in range(count):
        state = experiment.state(parameters, setting, {"y": observed["y"][..., [k]]})
        [ours] = experiment.log_likelihood(state, setting, 8)
        np.testing.assert_allclose(ours - ours[0], expected[:, k] - expected[0, k], atol=1e-8)
    assert experiment.factorises == (CASES[name][0] is not None)
    if experiment.factorises:
        state = experiment.state(parameters, setting)
        [natural] = experiment.natural_parameters(state, setting, 8)
        [statistics] = experiment.statistics(state | observed, setting, 8)
        product = natural.T @ statistics
        np.testing.assert_allclose(product - product[0], expected - expected[0], atol=1e-8)

    # The information is the variance of PyMC's score, whose mean is zero if the simulator is right.
    b, s, many = 0.6, 2.1, 2**15
    point = {"b": np.array([b]), "s": np.array([s])}
    z = np.random.default_rng(0).standard_normal((experiment.noise_size, many))
    y = experiment.simulate(point, setting, z)["y"]
    moves = 1e-5 * np.eye(2)
    score = np.array([logp(b + u, s + v, y) - logp(b - u, s - v, y) for u, v in moves]) / 2e-5
    assert (abs(score.mean(1)) < 4 * score.std(1) / many**0.5).all()
    roots = FisherModel(binding, {}).roots(point, 1, 32)(setting)[0, ..., 0]
    products = score[:, None] * score
    assert (abs(roots @ roots.T - products.mean(-1)) < 4 * products.std(-1) / many**0.5).all()

    if name.startswith("Categorical"):
        y = y[:, None] == np.arange(3)[:, None]
    mean, y = (
        prediction(binding, None, Points([DESIGN]))(point, 1)[:, 0] * 2**0.5,
        y.reshape(-1, many),
    )
    assert (abs(mean - y.mean(1)) < 4 * y.std(1) / many**0.5).all()
