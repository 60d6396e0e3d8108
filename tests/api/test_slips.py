"""Slips that are easy to make, and that would otherwise pass without a word."""

import numpy as np
import pymc as pm
import pytest
from closed_forms import as_posterior

import pymc_ace as ace

QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}
POSTERIOR = as_posterior(beta=np.random.default_rng(0).normal(size=(400, 3)))


def plane():
    with pm.Model() as model:
        x, w = pm.Data("x", np.zeros(4)), pm.Data("w", np.zeros(4))
        beta = pm.Normal("beta", shape=3)
        pm.Deterministic("total", beta.sum())
        pm.Deterministic("slope", beta[1])
        pm.Normal("y", beta[0] + beta[1] * x + beta[2] * w, observed=np.zeros(4))
    return model


def test_an_input_left_at_its_placeholder():
    with pytest.warns(ace.DesignWarning, match="'w' is in neither"):
        result = ace.optimize({"x": (-1, 1)}, ace.AOptimal(["slope"]), model=plane(), **QUICK)
    assert result.loss.value == pytest.approx(0.25)


def test_a_follow_up_scored_without_its_posterior():
    space = {"x": (-1, 1), "w": (-1, 1)}
    with pytest.warns(ace.DesignWarning, match="own runs only"):
        result = ace.optimize(space, "d", posterior=POSTERIOR, model=plane(), **QUICK)
    with pytest.warns(ace.DesignWarning, match="no `posterior=`"):
        table = ace.compare({"ours": result}, draws=64, model=plane(), random_seed=1)
    assert "SIL (nats)" in str(table)


def test_too_few_runs_for_a_named_quantity():
    with pytest.raises(ValueError, match="2 runs are too few"):
        ace.optimize({"x": (-1, 0), "w": (-1, 0)}, ace.DOptimal(["total"]), n_runs=2, model=plane())


def test_one_number_for_a_design():
    with pytest.warns(ace.DesignWarning, match=r"'x' .* one number.* 4 runs.*\[0.5\]"):
        estimate = ace.evaluate({"x": 0.5}, draws=64, model=plane(), random_seed=1)
    assert estimate.reliable


def test_a_mixture_in_percent():
    with pm.Model() as model:
        mean = pm.Data("x", np.zeros((2, 2))) @ pm.Normal("beta", shape=2)
        pm.Normal("y", mean, observed=np.zeros(2))
    with pytest.warns(ace.DesignWarning, match="upper bound of 100.*sum to 1"):
        result = ace.optimize({"x": ace.Simplex(0, 100)}, "d", model=model, **QUICK)
    np.testing.assert_allclose(result.design["x"].sum(1), 1)
