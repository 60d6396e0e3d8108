"""Custom and penalised losses, and the information about a model indicator."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_ace as ace

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1, "starts": 1}


def rivals():
    """Two known curves, which differ most at x = 0.5."""
    with pm.Model() as model:
        x, curved = pm.Data("x", np.zeros(2)), pm.Bernoulli("curved", 0.5)
        pm.Normal("y", pm.math.switch(curved, x**2, x), 0.2, observed=np.zeros(2))
    return model


def slope(sd=1.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.zeros(3)), sd, observed=np.zeros(3))
    return model


def wrong_model(design, draws):
    return (draws.posterior_mean(lambda p: p["curved"]) > 0.5) != draws["curved"]


SEPARATION = np.sqrt(2) * 0.25 / 0.2


def test_zero_one_model_choice():
    estimate = ace.evaluate(
        {"x": [0.5, 0.5]}, ace.Custom(wrong_model), draws=8192, model=rivals(), random_seed=1
    )
    assert estimate.value == pytest.approx(stats.norm.cdf(-SEPARATION / 2), abs=0.005)


def test_information_about_a_model_indicator():
    def surprise(t):
        return special.entr((stats.norm.pdf(t) + stats.norm.pdf(t, SEPARATION)) / 2)

    gain = integrate.quad(surprise, -9, 11)[0] - stats.norm.entropy()
    estimate = ace.evaluate(
        {"x": [0.5, 0.5]}, ace.SIL(["curved"]), draws=4096, model=rivals(), random_seed=1
    )
    assert estimate.value == pytest.approx(-gain, abs=0.003)


@pytest.mark.parametrize("loss", [ace.Custom(wrong_model), ace.SIL(["curved"])])
def test_the_search_finds_where_rival_models_differ(loss):
    result = ace.optimize({"x": (0, 1)}, loss, model=rivals(), **QUIET)
    np.testing.assert_allclose(result.design["x"], 0.5, atol=0.12)


def test_probability_of_a_conclusive_result():
    def inconclusive(design, draws):
        return np.abs(draws.posterior_mean(lambda p: p["b"] > 0) - 0.5) < 0.45

    # The posterior mean over the posterior sd is normal, with variance Σx² = 3.
    exact = 1 - 2 * stats.norm.sf(stats.norm.ppf(0.95) / np.sqrt(3))
    estimate = ace.evaluate(
        {"x": [1, 1, -1]}, ace.Custom(inconclusive), draws=4096, model=slope(), random_seed=1
    )
    assert estimate.value == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("sd", [1.0, 1e-5])
def test_posterior_means_hold_however_informative_the_experiment(sd):
    loss = ace.Custom(lambda design, draws: (draws.posterior_mean("b") - draws["b"]) ** 2)
    estimate = ace.evaluate({"x": [1, 1, -1]}, loss, draws=4096, model=slope(sd), random_seed=1)
    assert estimate.value == pytest.approx(1 / (1 + 3 / sd**2), rel=0.03)


def test_a_cost_moves_the_optimum_to_where_it_balances_the_gain():
    loss = ace.Penalized("sil", lambda design: 0.25 * (design["x"] ** 2).sum())
    result = ace.optimize({"x": (0, 2)}, loss, model=slope(), **QUIET)
    assert (result.design["x"] ** 2).sum() == pytest.approx(1, abs=0.1)
    assert result.loss.value == pytest.approx(0.25 - np.log(2) / 2, abs=0.002)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (ace.Custom(lambda design, draws: 1.0), "one loss for each"),
        (ace.Custom(lambda design, draws: draws["c"]), "no variable 'c'"),
        (ace.Custom(lambda design, draws: draws.posterior_mean(lambda p: 1.0)), "one row for each"),
        (ace.Penalized("sil", lambda design: design["x"]), "Sum it"),
        ("entropy", "'sil'"),
    ],
)
def test_faulty_losses_are_explained(loss, message):
    with pytest.raises((ValueError, KeyError), match=message):
        ace.optimize({"x": (0, 2)}, loss, model=slope(), **QUIET)
