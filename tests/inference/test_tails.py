"""Under a truth, a posterior's missed tail must show in the weights themselves."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_ace as ace
from pymc_ace.scoring.tails import pareto_shape


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.7])
def test_the_shape_of_pareto_weights(shape):
    weights = stats.genpareto.rvs(shape, size=(64, 1024), random_state=0)
    assert pareto_shape(weights) == pytest.approx(shape, abs=0.07)


def test_the_interval_along_a_curved_ridge_against_quadrature():
    """Given the ED50, the posterior of the greatest effect is normal."""
    dose = np.repeat([0.0, 5, 25, 50, 100], 4)
    with pm.Model() as model:
        rise = pm.Normal("top", 0, 100) * dose / (pm.LogNormal("ed50", 3, 1) + dose)
        pm.Normal("y", rise, 8, observed=0 * dose)
    given = {"truth": {"top": 12, "ed50": 20}, "model": model, "random_seed": 1}
    rule = ace.Probability("top", above=0) > 0.975
    found = ace.power(rule, draws=256, progressbar=False, **given).iloc[0]

    z = np.linspace(-6, 6, 121)
    x = dose / (np.exp(3 + z)[:, None] + dose)
    precision = np.square(x).sum(1) / 64 + 1e-4
    grid = np.linspace(-150, 300, 901)
    widths = []
    for y in ace.simulate(draws=300, **given).prior_predictive["y"].to_numpy()[0]:
        mean = x @ y / 64 / precision
        weights = special.softmax((mean**2 * precision - np.log(precision) - z**2) / 2)
        cumulative = special.ndtr((grid[:, None] - mean) * precision**0.5) @ weights
        widths.append(np.ptp(np.interp([0.025, 0.975], cumulative, grid)))
    assert found["width"] == pytest.approx(np.mean(widths), rel=0.1)
