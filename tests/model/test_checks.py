"""The checks that run when a model is bound: planted faults are caught, and sound models pass."""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from reference import assert_agrees, linear_sil

import pymc_ace as ace
from pymc_ace.graph import array_rules, derivatives, program, quantiles, scalar_rules, stable_rules
from pymc_ace.model.responses.families import FAMILIES

X = np.array([-1.0, 0.3, 0.8, 1.5])


def regression(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Data("x", np.zeros(4))), observed=np.zeros(4))
    return model


def score(model, loss="sil", draws=2048):
    return ace.evaluate({"x": X}, loss, draws=draws, model=model, random_seed=1)


@pytest.fixture
def caught(caplog):
    with caplog.at_level(logging.INFO, "pymc_ace"):
        yield lambda: " ".join(r.getMessage() for r in caplog.records if r.name == "pymc_ace")


def running_total(x):
    return pytensor.scan(lambda u, s: s + u, x, pt.zeros((), "float64"), return_updates=False)


def skip_a_step(info, step, noise, n_steps, *inputs, run=program.run_scan):
    return run(info, step, noise, n_steps - 1, *inputs)


# The table and the key of a wrong rule, the rule, and a term with its true values.
PLANTED = {
    "Sigmoid": (scalar_rules._BY_NAME, np.tanh, pt.sigmoid, 1 / (1 + np.exp(-X))),
    "CumOp": (array_rules._RULES, lambda node: lambda x: x, pt.cumsum, X.cumsum()),
    "Max": (
        array_rules._RULES,
        lambda node: lambda x: x.min(0),
        lambda x: x * pt.constant([1.0, 3.0]).max(),
        3 * X,
    ),
    "softplus": (vars(stable_rules), np.abs, lambda x: pt.log1p(pt.exp(x)), np.logaddexp(0, X)),
    "run_scan": (vars(program), skip_a_step, running_total, X.cumsum()),
}


@pytest.mark.parametrize("name", PLANTED)
def test_a_wrong_rule_gives_way_to_pytensor(name, monkeypatch, caught):
    table, wrong, term, values = PLANTED[name]
    monkeypatch.setitem(table, name, wrong)
    model = regression(lambda x: pm.Normal("b") * term(x))
    assert_agrees(score(model), linear_sil(values[:, None]))
    assert "disagrees with PyTensor" in caught()


def test_a_wrong_rule_in_a_named_quantity_is_caught(monkeypatch):
    monkeypatch.setitem(array_rules._RULES, "Sum", lambda node: lambda x: x[0])

    def mean(x):
        pm.Deterministic("total", (b := pm.Normal("b", shape=2)).sum())
        return b[0] * x

    assert_agrees(score(regression(mean), ace.SEL(["total"])), 1 + 1 / (1 + X @ X))


def test_a_wrong_derivative_gives_way_to_differences(monkeypatch, caught):
    right = derivatives._pushforward
    monkeypatch.setattr(derivatives, "_pushforward", lambda f, wrt, d: right(f, wrt[:1], d[:1]))
    model = regression(lambda x: pm.Normal("a") + pm.Normal("b") * x)
    terms = np.vander(X, 2)
    assert_agrees(score(model, "a"), np.trace(np.linalg.inv(terms.T @ terms)), 1e-5)
    assert "disagrees with differences" in caught()


@pytest.mark.parametrize("fault", [lambda z: 1.25 * z, lambda z: z + 0.4, np.sinh])
@pytest.mark.parametrize("place", ["prior", "per-run variable", "response"])
def test_a_wrong_sampler_gives_way_to_pymc(place, fault, monkeypatch, caught):
    right = quantiles.QUANTILES["lognormal"]
    monkeypatch.setitem(quantiles.QUANTILES, "lognormal", lambda z, *p: right(fault(z), *p))
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(4))
        b = pt.log(pm.LogNormal("b")) if place == "prior" else pm.Normal("b")
        extra = pt.log(pm.LogNormal("u", shape=4)) if place == "per-run variable" else 0
        noise = pm.LogNormal if place == "response" else pm.Normal
        noise("y", b * x + extra, observed=np.ones(4))
    expected = linear_sil(X[:, None] / np.sqrt(1 + (place == "per-run variable")))
    assert_agrees(score(model, draws=6000), expected, 0.03)
    assert "disagrees with its log-density" in caught()


def test_a_wrong_family_gives_way_to_pymc(monkeypatch, caught):
    wrong = replace(FAMILIES["normal"], logp=lambda y, mu, sd: -(((y - mu) / sd) ** 2))
    monkeypatch.setitem(FAMILIES, "normal", wrong)
    assert_agrees(score(regression(lambda x: pm.Normal("b") * x)), linear_sil(X[:, None]))
    assert "disagrees with PyMC's" in caught()


def unit_normal(value, mean):
    return -0.5 * (value - mean) ** 2


SAMPLERS = {
    "too wide": lambda mean, rng, size: rng.normal(mean, 1.3, size),
    "too narrow": lambda mean, rng, size: rng.normal(mean, 0.7, size),
    "shifted": lambda mean, rng, size: rng.normal(mean + 0.5, 1, size),
    "one number for all": lambda mean, rng, size: np.broadcast_to(mean + rng.normal(), size),
}


@pytest.mark.parametrize("loss", ["sil", ace.DOptimal(point={"b": 1})])
@pytest.mark.parametrize("fault", SAMPLERS)
def test_a_users_response_whose_two_halves_disagree_is_refused(fault, loss):
    with pm.Model() as model:
        mean = pm.Normal("b") * pm.Data("x", np.zeros(4))
        pm.CustomDist("y", mean, random=SAMPLERS[fault], logp=unit_normal, observed=np.zeros(4))
    with pytest.raises(ace.UnsupportedModelError, match=r"'y' do not follow .* `random=`"):
        score(model, loss)


@pytest.mark.parametrize("fault", ["too wide", "too narrow", "shifted"])
def test_a_users_prior_whose_two_halves_disagree_is_refused(fault):
    def mean(x):
        return pm.CustomDist("b", 0.0, random=SAMPLERS[fault], logp=unit_normal) * x

    with pytest.raises(ace.UnsupportedModelError, match="sampler of 'b' disagrees"):
        score(regression(mean))


class Scratch(Op):
    """Doubles its input by way of storage on the operation, as `pm.ode` and Blockwise have."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.held = inputs[0]
        np.sort(np.arange(2000.0))  # lets another thread run
        outputs[0][0] = 2 * self.held


def test_threads_never_share_an_operations_storage():
    b = pt.dvector()
    doubled = program.Program({b: "b"}, [Scratch()(b)])
    batches = np.random.default_rng(0).normal(size=(8, 2, 300))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda batch: doubled({"b": batch})[0], batches))
    np.testing.assert_array_equal(results, 2 * batches)
