"""Differential equations and Gaussian processes, against their formulas."""

import gc
import signal
import weakref

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hierarchies import GRID, NOISE, SITES, decay, intercepts, kernel, kriged, sensors
from hypothesis import given
from hypothesis import strategies as st
from reference import as_posterior, assert_agrees, linear_sil
from scipy import linalg

import pymc_ace as ace
from pymc_ace import arrays, progress
from pymc_ace.batches import BATCHES
from pymc_ace.graph import by_draw, program
from pymc_ace.inference.latent_gaussian import _ExactEffects

QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("loss", ["sil", "d"])
@pytest.mark.parametrize("solver", ["expm", "ode"])
def test_a_solver_gives_what_the_formula_gives_on_all_draws_at_once(solver, loss, monkeypatch):
    def score(name):
        draws = (64, 256) if loss == "sil" else 64
        return ace.evaluate({"x": 3.0}, loss, draws=draws, model=decay(name), random_seed=1).value

    stacked, sizes = by_draw._stacked, []
    monkeypatch.setattr(
        by_draw, "_stacked", lambda results: sizes.append(len(results)) or stacked(results)
    )
    assert score(solver) == pytest.approx(score("formula"), abs=1e-4)
    assert max(sizes) <= 2


@given(st.integers(0, 999), st.integers(1, 4), st.floats(-3, 1.5))
def test_the_matrix_exponential_matches_scipy(seed, size, log_scale):
    matrices = np.random.default_rng(seed).normal(size=(3, size, size)) * 10**log_scale
    ours, expected = (
        np.moveaxis(arrays.expm(np.moveaxis(matrices, 0, -1)), -1, 0),
        linalg.expm(matrices),
    )
    np.testing.assert_allclose(ours, expected, 1e-9, 1e-11 * max(np.abs(expected).max(), 1))


def test_a_path_is_solved_once_for_a_set_of_draws_and_goes_with_them(monkeypatch):
    t, rate, solved = pt.dvector(), pt.dscalar(), []
    path = pytensor.scan(
        lambda y, r: y * r, None, pt.ones((), "float64"), rate, 9, return_updates=False
    )
    scan = program.run_scan
    monkeypatch.setattr(program, "run_scan", lambda *a: solved.append(1) or scan(*a))
    at = program.Program({t: "t", rate: "rate"}, [pt.interp(t, np.arange(1.0, 10), path)], ["t"])
    rates = np.array([0.5, 0.9])
    for time in (2.0, 5.0):
        np.testing.assert_allclose(at({"t": np.array([[time]]), "rate": rates})[0], [rates**time])
    assert len(solved) == 1
    np.testing.assert_allclose(at({"t": np.array([[2.0]]), "rate": rates / 2})[0], [rates**2 / 4])
    alive = weakref.ref(rates)
    del rates
    gc.collect()
    assert alive() is None


def test_a_joint_normal_takes_the_fast_path():
    x = np.array([0.0, 0.1, 0.5])
    with pm.Model() as model:
        sites = pm.Data("x", x)
        covariance = pm.gp.cov.ExpQuad(1, 0.2)(sites[:, None]) + 0.1 * pt.eye(sites.shape[0])
        pm.MvNormal("y", pm.Normal("b") * sites, covariance, observed=x)
    estimate = ace.evaluate({"x": x}, draws=2048, model=model, random_seed=1)
    assert estimate.estimator == "nested"
    assert_agrees(estimate, linear_sil(x[:, None], None, kernel(x, x) + 0.1 * np.eye(3)))


FORMS = ["marginal", "latent", "centred", "basis"]


@pytest.mark.parametrize("new", [[0.1, 0.2], [0.55, 1.0]])
@pytest.mark.parametrize("form", FORMS)
def test_a_follow_up_leaves_the_kriging_variance(form, new):
    loss = ace.SEL(at={"x": GRID})
    estimate = ace.evaluate({"x": new}, loss, **sensors(form), draws=512, random_seed=1)
    assert_agrees(estimate, np.diag(kriged(np.r_[SITES, new])).mean(), 0.02)


def test_a_follow_up_about_a_trend_allows_for_the_old_runs():
    with pm.Model() as model:
        x, b = pm.Data("x", SITES), pm.Normal("b")
        gp = pm.gp.Marginal(
            mean_func=pm.gp.mean.Linear(b[None]), cov_func=pm.gp.cov.ExpQuad(1, 0.2)
        )
        gp.marginal_likelihood("y", x[:, None], np.zeros(5), NOISE)

    def precision(sites):
        return 1 + sites @ np.linalg.solve(
            kernel(sites, sites) + NOISE**2 * np.eye(len(sites)), sites
        )

    posterior = as_posterior(
        {"b": np.random.default_rng(0).normal(size=4000) / np.sqrt(precision(SITES))}
    )
    for new in ([0.85], [2.0]):
        expected = 0.5 * np.log(precision(SITES) / precision(np.r_[SITES, new]))
        estimate = ace.evaluate({"x": new}, posterior=posterior, model=model, random_seed=1)
        assert_agrees(estimate, expected, 0.04)


def test_the_next_two_sensors_go_where_least_is_known():
    result = ace.optimize(
        {"x": (0, 1)}, ace.SEL(at={"x": GRID}), n_runs=2, **sensors("marginal"), **QUICK
    )
    best = min(np.trace(kriged(np.r_[SITES, a, b])) for a in GRID for b in GRID)
    assert np.trace(kriged(np.r_[SITES, result.design["x"]])) < 1.02 * best


@pytest.mark.parametrize("form", ["marginal", "latent"])
def test_sensors_without_old_runs(form):
    model, new = sensors(form)["model"], np.array([0.2, 0.7])
    estimate = ace.evaluate(
        {"x": new}, ace.SEL(at={"x": GRID}), draws=512, model=model, random_seed=1
    )
    assert_agrees(estimate, np.diag(kriged(new)).mean(), 0.02)


def test_a_slow_estimate_shows_a_bar_and_stops_on_ctrl_c(monkeypatch, capsys, request):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    keywords, started = {"draws": 64, "model": intercepts(8, True), "random_seed": 1}, []
    ace.evaluate({"x": np.ones(24)}, **keywords, progressbar=False)
    assert not capsys.readouterr().err
    ace.compare({"a": {"x": np.ones(24)}, "b": {"x": np.zeros(24)}}, **keywords)
    assert capsys.readouterr().err

    def interrupted(sample, design):
        started.append(sample)
        if len(started) == 3:
            signal.raise_signal(signal.SIGINT)
        return scores(sample, design)

    # A job in the background inherits a handler that ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    scores = _ExactEffects.scores
    monkeypatch.setattr(_ExactEffects, "scores", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ace.evaluate({"x": np.ones(24)}, **keywords | {"draws": 4096})
    assert len(started) < BATCHES


def test_a_run_sheet_shows_the_whole_plots_of_a_joint_response():
    plot = np.array([0, 0, 1, 1, 2, 2])
    with pm.Model() as model:
        oven, x, b = (
            pm.Data("oven", np.zeros(3)),
            pm.Data("x", np.zeros(6)),
            pm.Normal("b", shape=3),
        )
        covariance = np.eye(6) + (plot == plot[:, None])
        pm.MvNormal("y", b[0] + b[1] * oven[plot] + b[2] * x, covariance, observed=np.zeros(6))
    result = ace.optimize({"oven": (-1, 1), "x": (-1, 1)}, "d", model=model, **QUICK)
    sheet = result.to_dataframe()
    np.testing.assert_array_equal(sheet["oven"], result.design["oven"][plot])
    assert ace.evaluate(sheet, "d", model=model).value == pytest.approx(result.loss.value)
