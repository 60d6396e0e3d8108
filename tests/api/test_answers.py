"""Answers in the user's units: summaries, matching runs and simulated data."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from closed_forms import beetle_ld50, beetles
from hierarchies import X, intercepts, intercepts_covariance
from problems import noisy_line
from reference import as_posterior
from scipy import special, stats

import pymc_ace as ace
from pymc_ace.losses.spreads import Precisions

QUIET = {"random_seed": 1, "progressbar": False}
DESIGN = {"x": np.array([[1.0, -1], [1, 1], [1, 0.5]])}
SPREADS = ["sd_after", "sd_after_5%", "sd_after_95%"]


def plane(noise=1.0):
    with pm.Model(coords={"term": ["level", "$lope$"]}) as model:
        x, b = (
            pm.Data("x", np.zeros((5, 2)), dims=("run", "term")),
            pm.Normal("b", 0, 2, dims="term"),
        )
        pm.Deterministic("difference", b[0] - b[1])
        mean = pm.Deterministic("mean", x @ b, dims="run")
        pm.Normal("idle", 0, 3)
        pm.Normal("y", mean, noise, observed=np.zeros(5), dims="run")
    return model


@pytest.mark.parametrize("noise", [3, 0.01])
def test_the_summary_of_a_linear_model(noise):
    table = ace.summary(DESIGN, draws=1024, model=plane(noise), **QUIET)
    after = np.linalg.inv(np.eye(2) / 4 + DESIGN["x"].T @ DESIGN["x"] / noise**2)
    exact = np.sqrt([*np.diag(after), 9, np.array([1, -1]) @ after @ [1, -1]])
    assert list(table.index) == ["b[level]", "b[$lope$]", "idle", "difference"]
    assert list(table) == ["sd_now", *SPREADS, "mcse", "reliable"]
    assert table.attrs["reliable"] and table["reliable"].all()
    np.testing.assert_allclose(table["sd_now"], [2, 2, 3, 8**0.5], rtol=0.002)
    np.testing.assert_allclose(table[SPREADS], np.tile(exact, (3, 1)).T, rtol=0.02)
    assert (np.abs(table["sd_after"] - exact) < 5 * table["mcse"] + 0.002 * exact).all()


def test_the_beetles_ld50_against_quadrature():
    keywords, (spreads, gain) = beetles("sil")[0], beetle_ld50()
    information = ace.evaluate(**keywords | {"loss": ace.SIL(["ld50"])}, draws=512, **QUIET)
    del keywords["loss"]
    table = ace.summary(var_names="ld50", draws=2048, **keywords, **QUIET)
    np.testing.assert_allclose(table.to_numpy()[0, :4], spreads, rtol=0.02)
    assert information.reliable and information.value == pytest.approx(gain, abs=0.03)


def test_the_summary_of_a_hierarchy():
    table = ace.summary({"x": np.tile(X, 12)}, draws=128, model=intercepts(12, False), **QUIET)
    np.testing.assert_allclose(table["sd_after"], np.diag(intercepts_covariance(12)) ** 0.5, 0.02)


def test_a_variance_that_may_be_infinite_is_flagged():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Deterministic("ratio", a / b)
        pm.Normal("y", a + b * pm.Data("x", np.zeros(2)), observed=np.zeros(2))
        with pytest.warns(ace.DesignWarning, match="for 'ratio' are not reliable"):
            assert not ace.summary({"x": [0, 1]}, draws=64, **QUIET).attrs["reliable"]


@pytest.mark.parametrize(("name", "message"), [("c", "'c' in var_names"), ("mean", "the runs")])
def test_a_summary_of_no_parameter_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        ace.summary(DESIGN, [name], model=plane())


def test_the_forest_shows_shares_and_what_is_not_learnt():
    columns = {
        "sd_now": [2, 30],
        "sd_after": [0.5, 29.9],
        "sd_after_5%": [0.4, 29],
        "sd_after_95%": [0.8, 31],
    }
    table = pd.DataFrame(columns, index=["$a$", "b"])
    ax = ace.plot_summary({"_one": table, "two": table.iloc[:1]})
    assert [text.get_text() for text in ax.texts] == ["2.0 → 0.50", "30, not learnt", "2.0 → 0.50"]
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$a\$", "b"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_one", "two"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [0.2, 0.4])
    with pytest.raises(TypeError, match="summary returned"):
        ace.plot_summary(DESIGN)
    plt.close("all")


@pytest.mark.parametrize("loss", [ace.AOptimal(["b"]), ace.SEL(["b"]), ace.SIL(["b"])])
def test_the_runs_that_match_the_best_design(loss):
    """The slope's information is the sum of x², so 8 / (3 / 7) = 18.7 even runs match 8 ends."""
    designs = {"ends": {"x": [-1, 1] * 4}, "even": {"x": np.linspace(-1, 1, 8)}}
    given = {"model": noisy_line()["model"], "draws": 2048, **QUIET}
    table = ace.compare(designs, loss, efficiency=True, **given)
    assert table["runs_to_match"].tolist() == [8, 19]
    assert list(table) == ["rank", "loss", "mcse", "diff", "dse", "runs_to_match"]


def test_no_number_of_useless_runs_matches():
    designs = {"ends": {"x": [-1, 1]}, "middle": {"x": [0, 0]}}
    loss = ace.AOptimal(["b"], prior_information=True)
    table = ace.compare(designs, loss, efficiency=True, model=noisy_line()["model"], **QUIET)
    assert table["runs_to_match"].tolist() == [2, np.inf]


def test_matching_runs_stay_in_their_groups():
    with pm.Model():
        group, x = pm.Data("group", [0, 0, 1, 1]), pm.Data("x", np.zeros(4))
        pm.Normal("y", pm.Normal("u", shape=2)[group] + pm.Normal("b") * x, observed=np.zeros(4))
        designs = {"wide": {"x": [-1, 1] * 2}, "narrow": {"x": [-0.5, 0.5] * 2}}
        loss = ace.AOptimal(["b"], random_effects=["u"])
        assert ace.compare(designs, loss, efficiency=True)["runs_to_match"].tolist() == [4, 16]


def test_simulated_data_are_laid_out_as_pymc_does():
    model = plane(0.5)
    planned = ace.simulate(DESIGN, draws=4000, model=model, random_seed=1)
    theirs = pm.sample_prior_predictive(2, model=model, random_seed=1)
    assert type(planned) is type(theirs)
    for group in ("prior", "prior_predictive", "observed_data", "constant_data"):
        dims = ({n: v.dims for n, v in each[group].data_vars.items()} for each in (planned, theirs))
        assert next(dims) == next(dims)
    b, y = planned.prior["b"].values[0], planned.prior_predictive["y"].values[0]
    np.testing.assert_allclose(planned.prior["mean"][0], b @ DESIGN["x"].T)
    np.testing.assert_allclose([b.std(), (y - b @ DESIGN["x"].T).std()], [2, 0.5], rtol=0.04)
    assert az.summary(planned.prior["b"].to_dataset(), kind="stats").index[0] == "b[level]"
    assert planned.observed_data["y"].isnull().all() and model["x"].get_value().shape == (5, 2)


def test_a_follow_up_is_simulated_from_the_posteriors_own_draws():
    rates = np.linspace(0.2, 0.4, 200)
    with pm.Model():
        trials, p = pm.Data("trials", [5, 5]), pm.Beta("p", 1, 1)
        pm.Binomial("y", trials, p * pm.Data("x", np.ones(2)), observed=[1, 2])
        given = {
            "data": {"trials": 1000},
            "posterior": as_posterior({"p": rates}),
            "random_seed": 1,
        }
        planned = ace.simulate({"x": [1, 0.5, 0]}, **given)
    y, p = planned.prior_predictive["y"].values[0], planned.prior["p"].values[0]
    assert np.isin(p, rates).all() and y.dtype.kind == "i"
    np.testing.assert_allclose(y.mean(0), 1000 * p.mean() * np.array([1, 0.5, 0]), rtol=0.01)
    assert planned.constant_data["trials"].values.tolist() == [1000] * 3


def test_a_row_with_an_infinite_variance_leaves_the_others_reliable():
    with pm.Model() as model:
        b = pm.Normal("b")
        pm.Deterministic("ratio", 1 / b)
        pm.Normal("y", b * pm.Data("x", np.ones(2)), observed=np.zeros(2))
    with pytest.warns(ace.DesignWarning, match="The figures for 'ratio' are not reliable"):
        table = ace.summary({"x": np.ones(2)}, draws=512, model=model, **QUIET)
    assert table["reliable"].to_dict() == {"b": 1, "ratio": 0} and not table.attrs["reliable"]


def test_a_lag_whose_posterior_has_a_plateau_against_a_grid():
    """Once the lag may pass the first time, that sample says nothing more about it."""
    times = np.array([1.8, 2.5])

    def level(lag, ka):
        return 6 * (1 - np.exp(-ka * np.maximum(times - lag, 0)))

    with pm.Model() as model:
        waited = pt.maximum(pm.Data("t", times) - pm.LogNormal("lag", np.log(2), 0.2), 0)
        mean = 6 * (1 - pt.exp(-pm.LogNormal("ka", 0, 0.2) * waited))
        pm.Normal("y", mean, 0.2, observed=np.zeros(2))
    table = ace.summary({"t": times}, ["lag"], draws=4096, model=model, **QUIET)

    z, other = np.meshgrid(np.linspace(-5, 5, 201), np.linspace(-4, 4, 21))
    lag = 2 * np.exp(0.2 * z.ravel())
    means = level(lag[:, None], np.exp(0.2 * other.reshape(-1, 1)))
    log_prior = -0.5 * (z**2 + other**2).ravel()
    a, b, *noise = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(2048)).T[..., None]
    y = level(2 * np.exp(0.2 * a), np.exp(0.2 * b)) + 0.2 * np.hstack(noise)
    log_likelihood = (y @ means.T - np.square(means).sum(1) / 2) / 0.04
    weights = special.softmax(log_likelihood + log_prior, axis=1)
    variances = weights @ lag**2 - (weights @ lag) ** 2
    assert table.loc["lag", "sd_after"] == pytest.approx(variances.mean() ** 0.5, rel=0.03)
    assert table.attrs["reliable"]


@pytest.mark.parametrize(("noise", "is_resolved"), [(0.03, True), (0.5, False)])
def test_the_range_of_outcomes_is_told_from_the_noise_in_each_variance(noise, is_resolved):
    real, error, another = np.random.default_rng(0).normal(size=(3, 16, 256, 1))
    details = np.stack([np.exp(0.2 * real + noise * error), noise * another, 0 * real], axis=2)
    ends, doubt = Precisions.of(details).range()
    np.testing.assert_allclose(
        ends[:, 0], np.exp(0.1 * 1.645 * np.array([-1, 1]) - 0.01), rtol=0.04
    )
    assert (doubt < 0.05) == is_resolved
