"""`truth=` and `pilot=` with every loss, against conjugate formulas."""

import numpy as np
import pymc as pm
import pytest
from closed_forms import as_posterior
from scipy import special, stats

import pymc_ace as ace

QUIET = {"random_seed": 1, "progressbar": False}
X = np.array([-1.0, 0.5, 2, 2])
TERMS = np.column_stack([np.ones(4), X])
TRUE = np.array([0.5, 1.8])
TRUTH = {"a": 0.5, "b": 1.8}

# The posterior covariance; and the mean and covariance, over the data, of its mean's error.
AFTER = np.linalg.inv(np.eye(2) + TERMS.T @ TERMS)
BIAS = -AFTER @ TRUE
NOISE = AFTER - AFTER @ AFTER


def line(prior=pm.Normal):
    with pm.Model() as model:
        a = prior("a")
        b = prior("b")
        pm.Deterministic("total", a + b)
        pm.Deterministic("square", b**2)
        pm.Normal("y", a + b * pm.Data("x", X), observed=np.zeros(4))
    return model


def self_information(rows):
    rows = np.atleast_2d(rows)
    before = rows @ rows.T
    after = rows @ AFTER @ rows.T
    squares = rows @ (NOISE + np.outer(BIAS, BIAS)) @ rows.T
    at_prior = rows @ TRUE @ np.linalg.solve(before, rows @ TRUE)
    log_ratio = np.log(np.linalg.det(after) / np.linalg.det(before))
    return (log_ratio + np.trace(np.linalg.solve(after, squares)) - at_prior) / 2


def above_two(parameters):
    return np.column_stack([0 * parameters["b"], parameters["b"] - 1.5])


@pytest.mark.parametrize(
    ("loss", "exact"),
    [
        (ace.SIL(), self_information(np.eye(2))),
        (ace.SIL(["b"]), self_information([0, 1])),
        (ace.SIL(["total"]), self_information([1, 1])),
        (ace.SEL(["b"]), NOISE[1, 1] + BIAS[1] ** 2),
        (ace.Decision(above_two), -0.3 * stats.norm.sf(1.5, 1.8 + BIAS[1], NOISE[1, 1] ** 0.5)),
        (ace.Custom(lambda design, draws: draws.posterior_mean("b") - draws["b"]), BIAS[1]),
    ],
)
def test_each_loss_is_its_definition_averaged_over_the_truth(loss, exact):
    found = ace.evaluate({}, loss, truth=TRUTH, draws=1024, model=line(), **QUIET)
    assert found.reliable
    assert found.value == pytest.approx(exact, abs=3 * found.mcse + 0.01 * abs(exact))
    assert "a = 0.5, b = 1.8" in found.notes[-1]


def test_the_information_about_a_class_is_the_log_ratio_at_the_true_one():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("k", 0.3), observed=0.0)
    y = 1 + stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    exact = np.log(0.3) - special.log_expit(special.logit(0.3) + y - 0.5).mean()
    found = ace.evaluate({}, ace.SIL(["k"]), truth={"k": 1}, draws=1024, model=model, **QUIET)
    assert found.value == pytest.approx(exact, abs=0.01)


def test_d_at_a_truth_is_the_local_design_under_vague_priors(tmp_path):
    with pm.Model() as model:
        logit = pm.Normal("a", 0, 100) + pm.Normal("b", 0, 100) * pm.Data("x", np.zeros(2))
        pm.Bernoulli("y", logit_p=logit, observed=np.zeros(2))
    given = {"model": model, "checkpoint": tmp_path / "search.nc", "starts": 2, **QUIET}
    result = ace.optimize({"x": (-3, 3)}, "d", truth={"a": 0, "b": 1}, **given)
    np.testing.assert_allclose(np.sort(result.design["x"]), [-1.5434, 1.5434], atol=0.01)
    assert ace.load(tmp_path / "search.nc").settings["sources"] == {"a": "truth", "b": "truth"}
    with pytest.raises(ValueError, match=r"checkpoint|another"):
        ace.optimize({"x": (-3, 3)}, "d", truth={"a": 0, "b": 2}, **given)
    with pytest.warns(ace.DesignWarning, match="no `truth=`"):
        ace.simulate(result, model=model, draws=2)


def test_flat_priors_give_least_squares():
    table = ace.summary(var_names=["b"], truth=TRUTH, draws=256, model=line(pm.Flat), **QUIET)
    assert table["sd_now"].item() == np.inf
    assert table["sd_after"].item() == pytest.approx(
        np.linalg.inv(TERMS.T @ TERMS)[1, 1] ** 0.5, 0.01
    )
    with pytest.raises(ace.UnsupportedModelError, match=r'improper.*truth=\{"b"'):
        ace.summary(truth={"a": 0}, model=line(pm.Flat), **QUIET)
    with pytest.raises(ace.UnsupportedModelError, match="infinite information"):
        ace.evaluate({}, "sil", truth=TRUTH, model=line(pm.Flat), **QUIET)


def test_a_deterministic_fixes_the_one_variable_that_is_left():
    truth = {"total": pm.Uniform.dist(2, 3), "a": 0.5}
    drawn = ace.simulate(truth=truth, model=line(), draws=200, random_seed=1).prior
    assert 1.5 < drawn["b"].min() < 1.55 and 2.45 < drawn["b"].max() < 2.5
    with pytest.raises(ValueError, match="more than one value of 'b'"):
        ace.simulate(truth={"square": 4}, model=line())
    with pytest.raises(ValueError, match="fix already"):
        ace.simulate(truth=TRUTH | {"total": 1}, model=line())


def groups(centred):
    with pm.Model(coords={"term": ["level", "dose"]}) as model:
        b = pm.Normal("b", dims="term")
        spread = pm.HalfNormal("spread")
        u = pm.Normal("u", 0, spread, shape=4) if centred else spread * pm.Normal("u", shape=4)
        noise = pm.Normal("noise", 0, 1e-3, shape=8)
        mean = b[0] + b[1] * (np.arange(8) % 2) + u[np.arange(8) // 2] + noise
        pm.Normal("y", mean, 1e-3, observed=np.zeros(8))
    return model


def fit(**changes):
    noise = 1e-4 * np.random.default_rng(0).normal(size=(400, 7))
    draws = {"spread": 3 + noise[:, 0], "b": 7 + noise[:, 1:3], "u": 1 + noise[:, 3:]} | changes
    return as_posterior(**{name: own for name, own in draws.items() if own is not None})


@pytest.mark.parametrize("centred", [True, False])
def test_a_pilot_supplies_the_population_and_the_groups_are_new(centred):
    given = {"pilot": fit(), "sizes": {"u": 6}, "draws": 2000, "random_seed": 1}
    simulated = ace.simulate(truth={"b[dose]": 2}, model=groups(centred), **given)
    y = simulated.prior_predictive["y"].to_numpy()[0]
    np.testing.assert_allclose(y[:, 1] - y[:, 0], 2, atol=0.02)
    assert y[:, 0].mean() == pytest.approx(7, abs=0.3)
    assert y[:, 0].std() == pytest.approx(3, rel=0.1)
    assert "'b', 'spread' from `pilot`" in simulated.attrs["notes"]


def test_a_variable_whose_elements_are_all_set_needs_no_prior():
    with pm.Model(coords={"term": ["level", "dose"]}) as model:
        pm.Normal("y", TERMS @ pm.Flat("b", dims="term"), observed=np.zeros(4))
    truth = {"b[dose]": pm.Normal.dist(2, 0.1), "b[level]": -1}
    simulated = ace.simulate(truth=truth, model=model, draws=400, random_seed=1)
    np.testing.assert_allclose(simulated.prior["b"][0].mean("draw"), [-1, 2], atol=0.02)
    np.testing.assert_allclose(simulated.prior["b"][0].std("draw"), [0, 0.1], atol=0.02)
    assert "from the prior" not in simulated.attrs["notes"]


def correlated():
    with pm.Model() as model:
        factor, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
        u = pm.MvNormal("u", np.zeros(2), chol=factor, shape=(4, 2))
        pm.Normal("y", u[:, 0] + u[:, 1] * X, observed=np.zeros(4))
    return model


@pytest.mark.parametrize("correlation", [0.6, [[1, 0.6], [0.6, 1]]])
def test_a_covariance_is_set_by_its_sds_and_correlations(correlation):
    truth = {"L_stds": [2, 0.5], "L_corr": correlation}
    given = {"sizes": {"u": 6}, "draws": 1000, "random_seed": 1}
    u = ace.simulate(truth=truth, model=correlated(), **given).prior["u"].to_numpy()
    np.testing.assert_allclose(np.cov(u.reshape(-1, 2).T), [[4, 0.6], [0.6, 0.25]], rtol=0.08)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"L_stds": 1}, "needs both of 'L_stds', 'L_corr'"),
        ({"L_stds": [1, -1], "L_corr": 0}, "2 standard deviations"),
        ({"L_stds": 1, "L_corr": 1.2}, "positive definite 2 by 2"),
    ],
)
def test_a_bad_covariance_is_refused(truth, message):
    with pytest.raises(ValueError, match=message):
        ace.simulate(truth=truth, model=correlated())


def test_true_weights_must_sum_to_one():
    with pm.Model() as model:
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), [-5, 5], 1, observed=np.zeros(8))
    simulated = ace.simulate(truth={"w": [0.3, 0.7]}, model=model, random_seed=1)
    assert (simulated.prior_predictive["y"] > 0).mean() == pytest.approx(0.7, abs=0.03)
    with pytest.raises(ValueError, match=r"w = \[0.3, 0.3\], which its prior rules out"):
        ace.simulate(truth={"w": 0.3}, model=model)


def test_a_per_run_variable_can_be_set():
    truth = {"b": 0, "spread": 0, "noise": np.arange(8)}
    y = ace.simulate(truth=truth, model=groups(True), draws=3).prior_predictive["y"]
    np.testing.assert_allclose(y[0, 0], np.arange(8), atol=0.01)


def test_beside_a_posterior_the_effects_below_the_truth_are_drawn_afresh():
    given = {"posterior": fit(), "model": groups(True), "random_seed": 1}
    drawn = ace.simulate(truth={"spread": 5}, **given).prior
    assert drawn["u"].std() == pytest.approx(5, rel=0.1) and drawn["b"].mean() == pytest.approx(
        7, 0.01
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"truth": {"spread": pm.Normal.dist()}}, "its prior rules out"),
        ({"truth": {"b[age]": 1}}, r"not an element.*'b\[level\]'"),
        ({"truth": [{"b": 0}, {"b": 1}]}, "Only ace.power"),
        ({"pilot": fit(spread=None)}, "`pilot` has no draws of 'spread'"),
        ({"pilot": {"spread": 1}}, "`pilot` must be"),
    ],
)
def test_a_bad_truth_or_pilot_is_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ace.simulate(model=groups(True), **keywords)


def test_a_vague_poisson_regression_is_refused_by_the_name_of_its_prior():
    with pm.Model() as model:
        x = np.linspace(-2, 2, 40)
        log_rate = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x
        pm.Poisson("y", pm.math.exp(log_rate), observed=np.zeros(40))
    with pytest.raises(ValueError, match=r"prior of '[ab]'.*truth=\{"):
        ace.evaluate({}, model=model, **QUIET)


@pytest.mark.parametrize("centred", [True, False])
def test_one_number_for_all_the_groups_effects_is_warned_of(centred):
    with pytest.warns(ace.DesignWarning, match="every group the same 'u'"):
        ace.summary(var_names=["b"], truth={"u": 2}, draws=16, model=groups(centred), **QUIET)


def test_the_notes_give_a_covariance_as_it_was_stated():
    simulated = ace.simulate(truth={"L_stds": [2, 0.5], "L_corr": 0.6}, model=correlated())
    assert "L_stds = [2, 0.5], L_corr = 0.6" in simulated.attrs["notes"]
