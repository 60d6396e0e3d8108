"""Ordered variables with hyperparameters, against the joint draws that are in order."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_ace as ace

ORDERED = pm.distributions.transforms.ordered
NOISE = 0.8


def ordered_model(centres):
    with pm.Model() as model:
        shift = pm.Normal("shift")
        scale = pm.LogNormal("scale", 0, 0.6)
        cuts = pm.Normal("cuts", shift + centres, scale, transform=ORDERED)
        pm.Normal("y", cuts[0] * pm.Data("x", np.ones(1)), NOISE, observed=[0.0])
    return model


def draws_in_order(centres, count):
    rng = np.random.default_rng(0)
    shift = rng.normal(size=count)
    scale = rng.lognormal(0, 0.6, count)
    cuts = rng.normal(shift[:, None] + centres, scale[:, None])
    return np.column_stack([shift, scale, cuts])[(np.diff(cuts) > 0).all(1)]


@pytest.mark.parametrize("centres", [np.array([-1.0, 0, 1]), np.zeros(3)])
def test_the_restriction_reaches_the_hyperparameters(centres):
    with ordered_model(centres):
        prior = ace.simulate({"x": [1.0]}, draws=20_000, random_seed=1).prior
    ours = np.column_stack([prior[name][0] for name in ("shift", "scale", "cuts")])
    exact = draws_in_order(centres, 400_000)
    levels = [0.1, 0.5, 0.9]
    assert (np.diff(ours[:, 2:]) > 0).all()
    np.testing.assert_allclose(np.quantile(ours, levels, 0), np.quantile(exact, levels, 0), 0, 0.1)
    np.testing.assert_allclose(ours.std(0), exact.std(0), rtol=0.05)


def entropy_of_responses(means, weights):
    y = np.linspace(-12, 12, 241)
    density = weights @ stats.norm.pdf(y, means[:, None], NOISE) / weights.sum()
    return special.entr(density).sum() * (y[1] - y[0])


@pytest.mark.filterwarnings("ignore::pymc_ace.DesignWarning")
def test_the_gain_about_a_part_of_the_group():
    centres = np.array([-1.0, 0, 1])
    shift, _, first = draws_in_order(centres, 40_000).T[:3]
    even = np.ones(len(first))
    marginal = entropy_of_responses(first, even)
    given = {
        "shift": entropy_of_responses(first - shift, even),
        "cuts": stats.norm(0, NOISE).entropy(),
    }
    for name, entropy in given.items():
        with ordered_model(centres):
            found = ace.evaluate({"x": [1.0]}, ace.SIL([name]), draws=8192, random_seed=1)
        assert found.value == pytest.approx(entropy - marginal, abs=0.025)
