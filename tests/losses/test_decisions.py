"""Decisions, posterior intervals, and the information about derived quantities."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hierarchies import X, intercepts, intercepts_covariance
from reference import as_posterior, assert_agrees, search
from scipy import special, stats

import pymc_ace as ace

RUNS = np.array([[1, -1, 0.3], [1, 1, 0.5], [1, 0.2, -1], [1, 0, 1]])
CONTRASTS = np.array([[1, -1, 0], [0, 1, 1], [1, 1, 1.0]])


def linear(noise, derived=lambda b: b[0] - b[1]):
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        pm.Deterministic("derived", derived(b))
        pm.Normal("y", pm.Data("x", RUNS) @ b, noise, observed=np.zeros(4))
    return model, np.linalg.inv(np.eye(3) + RUNS.T @ RUNS / noise**2)


def score(loss, model, draws=1024, x=RUNS, **keywords):
    return ace.evaluate({"x": x}, loss, draws=draws, model=model, random_seed=1, **keywords)


def launch(name, break_even=0.5):
    def utility(parameters):
        value = parameters[name].reshape(len(parameters[name]), -1)[:, -1]
        return np.column_stack([np.full(len(value), 7.0), 7 + 1000 * (value - break_even)])

    return ace.Decision(utility)


def value_of_information(learnt, distance):
    """The normal linear loss integral, for the variance that the posterior mean will have."""
    z = distance / np.sqrt(learnt)
    return -1000 * np.sqrt(learnt) * (stats.norm.pdf(z) - z * stats.norm.sf(z))


@pytest.mark.parametrize(("noise", "break_even"), [(2, 0.5), (2, -0.5), (0.01, 0.5)])
def test_the_value_of_sample_information(noise, break_even):
    model, after = linear(noise)
    estimate = score(launch("b", break_even), model, 4096)
    assert_agrees(estimate, value_of_information(1 - after[2, 2], 0.5), 0.02)


def test_a_decision_in_a_hierarchy_and_under_a_posterior():
    estimate = score(launch("a"), intercepts(12, False), 2048, np.tile(X, 12))
    assert estimate.estimator == "latent gaussian"
    assert_agrees(estimate, value_of_information(1 - intercepts_covariance(12)[0, 0], 0.5), 0.02)
    (model, after), cube = linear(2), stats.qmc.Sobol(3, seed=0).random(4096)
    posterior = as_posterior({"b": special.ndtri(cube) + np.array([0, 0, 0.8])})
    estimate = score(launch("b"), model, 4096, posterior=posterior)
    assert_agrees(estimate, value_of_information(1 - after[2, 2], 0.3), 0.02)


def test_the_net_gain_is_polished_to_its_peak():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.zeros(1)), observed=np.zeros(1))
    result = search(
        {"x": (0, 5)}, ace.Penalized(launch("b"), lambda d: 30 * d["x"][0] ** 2), model=model
    )
    x = np.linspace(0.1, 5, 500)
    net = value_of_information(x**2 / (1 + x**2), 0.5) + 30 * x**2
    assert np.interp(result.design["x"][0], x, net) < 0.99 * net.min() < 0


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        (lambda p: p["derived"], r"shape \(draws, actions\).*returned shape \(509,\)"),
        (lambda p: p["b"].T, r"returned shape \(3, 509\)"),
        (lambda p: None, "returned NoneType"),
        (lambda p: np.log(p["b"] + np.array([9, 3, 9])), "NaN or infinite for action 1"),
        (lambda p: p["c"], "no parameter 'c'. It has: 'b', 'derived'"),
        (lambda p: p["y"], "no parameter 'y'"),
    ],
)
def test_a_faulty_utility_fails_before_the_search(utility, message):
    with pytest.raises((ValueError, KeyError), match=message):
        search({"x": (-1, 1)}, ace.Decision(utility), model=linear(1)[0])


@pytest.mark.parametrize("noise", [2, 0.01])
def test_posterior_sds_and_intervals(noise):
    model, after = linear(noise)

    def width(design, draws):
        low, high = draws.posterior_quantile("b", [0.05, 0.95])
        assert low.shape == draws["b"].shape == draws.posterior_quantile("b", 0.5).shape
        return (high - low)[:, 1]

    spread = ace.Custom(lambda design, draws: draws.posterior_sd("b")[:, 2])
    assert_agrees(score(ace.Custom(width), model, 256), 2 * 1.6449 * after[1, 1] ** 0.5)
    assert_agrees(score(spread, model, 256), after[2, 2] ** 0.5)
    with pytest.raises(ValueError, match=r"`q`.*between 0 and 1"):
        score(ace.Custom(lambda design, draws: draws.posterior_quantile("b", 95)), model)


@pytest.mark.parametrize(("noise", "size"), [(1, 1), (0.01, 1), (1, 2), (0.01, 2), (0.1, 3)])
def test_the_information_about_contrasts(noise, size):
    rows = CONTRASTS[:size]
    with (found := linear(noise))[0] as model:
        pm.Deterministic("contrasts", rows @ model["b"] + pm.Normal("idle", 0, 0.5))
    before, after = rows @ rows.T + 0.25, rows @ found[1] @ rows.T + 0.25
    estimate = score(ace.SIL(["contrasts"]), model, 256)
    assert estimate.reliable
    assert estimate.value == pytest.approx(
        np.linalg.slogdet(np.linalg.solve(before, after))[1] / 2, abs=0.03
    )


def test_information_does_not_change_with_the_scale():
    model, after = linear(0.5, lambda b: pt.exp(3 * (b[0] - b[1])))
    exact = 0.5 * np.log(CONTRASTS[0] @ after @ CONTRASTS[0] / 2)
    assert score(ace.SIL(["derived"]), model, 512).value == pytest.approx(exact, abs=0.03)


def test_a_contrast_in_a_hierarchy():
    with intercepts(12, False) as model:
        pm.Deterministic("sum", model["a"] + model["b"])
    exact = 0.5 * np.log(intercepts_covariance(12)[:2, :2].sum() / 2)
    assert score(ace.SIL(["sum"]), model, 128, np.tile(X, 12)).value == pytest.approx(
        exact, abs=0.03
    )


@pytest.mark.filterwarnings("ignore::pymc_ace.DesignWarning")
@pytest.mark.parametrize("sd", [1, 0.02])
def test_two_modes_are_right_or_if_sharp_flagged(sd):
    with pm.Model() as model:
        total = pm.Deterministic("total", pm.Normal("a") + pm.Normal("b"))
        pm.Normal("y", abs(total) * pm.Data("x", np.ones(1)), sd, observed=np.zeros(1))
    y = np.linspace(-6, 9, 20_000)
    density = stats.skewnorm.pdf(y, np.sqrt(2) / sd, scale=np.sqrt(2 + sd**2))
    exact = stats.norm.entropy(0, sd) - special.entr(density).sum() * (y[1] - y[0])
    estimate = score(ace.SIL(["total"]), model, 512, [1.0])
    assert estimate.reliable == (sd == 1) == (abs(estimate.value - exact) < 0.03)


def test_a_search_for_a_contrast():
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Deterministic("at_half", a + b / 2)
        pm.Normal("y", a + b * pm.Data("x", np.zeros(1)), 0.5, observed=np.zeros(1))
    result = search({"x": (-1, 1)}, ace.SIL(["at_half"]), model=model)
    assert result.design["x"][0] == pytest.approx(0.625, abs=0.08)
    assert result.loss.value == pytest.approx(
        0.5 * np.log(1 - 1.3125**2 / 1.640625 / 1.25), abs=0.03
    )


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        (lambda b: pt.concatenate([b, b[:1] * b[1]]), "3 elements, not 4"),
        (lambda b: pt.maximum(b[0] + b[1], 0), "no density"),
        (lambda b: pt.stack([b.sum(), pt.exp(b.sum())]), "determine one another"),
        (lambda b: pt.log(b[0] + b[1]), "NaN or infinite"),
    ],
)
def test_quantities_without_an_entropy_are_refused(derived, message):
    with pytest.raises(ace.UnsupportedModelError, match=f"'derived'.*{message}"):
        score(ace.SIL(["derived"]), linear(1, derived)[0])
