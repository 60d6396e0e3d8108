"""A session's posterior, against closed forms and quadrature."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from staircases import chance_correct, weibull

import pymc_ace as ace
from pymc_ace.sequential.particles import Particles, assimilate

pytestmark = pytest.mark.filterwarnings("error::pymc_ace.DesignWarning")


def draws(session, name):
    values = session.posterior.posterior[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def regression(size, noise):
    with pm.Model() as model:
        x = pm.Data("x", np.zeros((1, size)))
        pm.Normal("y", x @ pm.Normal("b", shape=size), noise, observed=np.zeros(1))
    return ace.Sequential({"x": (-1, 1)}, model=model, random_seed=1)


def one_parameter(prior, response, **options):
    with pm.Model() as model:
        response(prior(), pm.Data("x", np.zeros(1)))
    return ace.Sequential({"x": (-1, 1)}, model=model, random_seed=1, **options)


@settings(max_examples=25)
@given(st.integers(1, 6), st.floats(-5, 1), st.floats(0, 9), st.integers(0, 99))
def test_an_outcome_however_sharp_or_surprising_gives_the_normal_posterior(rows, log_sd, y, seed):
    rng, variance = np.random.default_rng(seed), 100.0**log_sd

    def likelihoods(z):
        return np.stack([0 * z[0], stats.norm.logpdf(y, z[0], variance**0.5)])

    prior = Particles.of_prior(rows, 1024, rng)
    after = assimilate(prior, likelihoods(prior.z)[1], likelihoods, rng)
    error = (after.z[0] - y / (1 + variance)) * (1 + 1 / variance) ** 0.5
    assert abs(after.weights @ error) < 0.2
    assert after.weights @ error**2 == pytest.approx(1, abs=0.3)
    assert after.log_evidence == pytest.approx(
        stats.norm.logpdf(y, 0, (1 + variance) ** 0.5), abs=1
    )


@pytest.mark.parametrize(("size", "noise"), [(2, 1e-3), (12, 0.3)])
def test_a_regression_has_its_closed_form_after_single_runs_and_batches(size, noise):
    session, rng = regression(size, noise), np.random.default_rng(0)
    x = rng.uniform(-1, 1, (60, size))
    y = x @ rng.normal(size=size) + rng.normal(0, noise, 60)
    for rows in np.split(np.arange(60), [1, 2, 3, 4, 5, 10, 11, 50]):
        session.observe({"x": x[rows]}, {"y": y[rows]})
    covariance = np.linalg.inv(np.eye(size) + x.T @ x / noise**2)
    error = draws(session, "b") - covariance @ x.T @ y / noise**2
    white = np.linalg.solve(np.linalg.cholesky(covariance), error.T)
    assert np.abs(white.mean(1)).max() < 0.1
    assert np.abs(np.cov(white) - np.eye(size)).max() < 0.15


def test_a_staircase_agrees_with_quadrature_and_homes_in_on_the_threshold():
    session = ace.Sequential(
        {"level": ace.Levels(np.linspace(-3, 0, 31))}, model=weibull(), random_seed=1
    )
    rng = np.random.default_rng(1)
    grid = np.meshgrid(np.linspace(-2.5, -0.5, 800), np.linspace(1.5, 5, 100))
    weights = np.ones(grid[0].shape)
    for _ in range(60):
        design = session.next()
        correct = rng.random() < chance_correct(design["level"][0], -1.2, 3.0)
        session.observe(design, {"correct": correct})
        weights *= np.abs(1 - correct - chance_correct(design["level"][0], *grid))
    for name, values in zip(("threshold", "slope"), grid, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert draws(session, name).mean() == pytest.approx(mean, abs=0.08 * sd)
        assert draws(session, name).std() == pytest.approx(sd, rel=0.08)
    assert abs(session.history["level"][-20:].median() + 1.2) < 0.25


def test_a_mode_that_has_lost_its_particles_is_found_again():
    session = one_parameter(
        lambda: pm.Normal("a"),
        lambda a, x: pm.Normal("y", (1 - abs(x)) * a**2 + x * a, 0.05, observed=np.zeros(1)),
    )
    session.observe({"x": 0}, {"y": 4})
    assert np.mean(draws(session, "a") > 0) == pytest.approx(0.5, abs=0.06)
    session.observe({"x": 0.1}, {"y": 3.8})
    assert draws(session, "a").min() > 0
    session.observe({"x": 1}, {"y": -2})
    assert draws(session, "a").max() < 0


def test_a_range_that_moves_with_the_parameter():
    session = one_parameter(
        lambda: pm.Pareto("top", 3, 1), lambda top, x: pm.Uniform("y", x, top, observed=np.ones(1))
    )
    session.observe({"x": 0}, {"y": np.full(12, 0.5)})
    session.observe({"x": 0}, {"y": 9})  # beyond every particle
    assert stats.kstest(draws(session, "top"), stats.pareto(16, scale=9).cdf).statistic < 0.05


def test_a_discrete_parameter_has_its_probabilities():
    means = pt.as_tensor([0.0, 1.0, 2.0])
    session = one_parameter(
        lambda: pm.Categorical("kind", [0.7, 0.2, 0.1]),
        lambda kind, x: pm.Normal("y", means[kind] * x, 1, observed=np.zeros(1)),
    )
    y = [1.9, 0.8, 2.2, 1.5]
    for value in y:
        session.observe(session.next() | {"x": 1}, {"y": value})
    exact = special.softmax(np.log([0.7, 0.2, 0.1]) + stats.norm.logpdf(y, np.c_[0:3]).sum(1))
    assert np.allclose(np.bincount(draws(session, "kind")) / 4096, exact, atol=0.03)


def from_a_fit():
    fit = np.random.default_rng(0).normal(2, 0.5, (4, 2000))
    return one_parameter(
        lambda: pm.Flat("a"),
        lambda a, x: pm.Normal("y", a * x, 0.5, observed=np.zeros(1)),
        posterior=xr.Dataset({"a": (("chain", "draw"), fit)}),
    )


def test_it_starts_from_a_posterior():
    session = from_a_fit()
    session.observe({"x": 1}, {"y": 3})
    assert draws(session, "a").mean() == pytest.approx(2.5, abs=0.03)
    assert draws(session, "a").std() == pytest.approx(0.125**0.5, rel=0.05)


def test_it_warns_where_a_fitted_tail_is_a_guess():
    session = from_a_fit()
    with pytest.warns(ace.DesignWarning, match="'a' far out in the tail of `posterior`"):
        session.observe({"x": 1}, {"y": 12})
    with pytest.warns(ace.DesignWarning, match="cannot be trusted"):
        assert draws(session, "a").mean() > 4


def test_a_prior_is_followed_far_into_its_tail_or_there_is_a_warning():
    def measured(a, x):
        pm.Normal("y", a * x, 0.1, observed=np.zeros(1))

    cases = [(pm.Normal, (), 20.2), (pm.HalfNormal, (), 20.2), (pm.Gamma, (1, 10), 20.1)]
    for prior, arguments, y in cases:
        session = one_parameter(partial(prior, "a", *arguments), measured)
        session.observe({"x": 1}, {"y": y})
        assert draws(session, "a").mean() == pytest.approx(20, abs=0.01)
        assert draws(session, "a").std() == pytest.approx(0.1, rel=0.06)
    with pytest.warns(ace.DesignWarning, match="'a' far out in the tail of its prior"):
        one_parameter(lambda: pm.HalfNormal("a"), measured).observe({"x": 1}, {"y": 50})


def test_it_keeps_warning_of_a_posterior_that_it_could_not_smooth():
    angle = np.random.default_rng(0).uniform(0, 7, (1, 2000))
    ring = np.stack([np.cos(angle), np.sin(angle)], -1) * (2 + 0.05 * np.sin(99 * angle))[..., None]
    with pytest.warns(ace.DesignWarning, match="misses how 'a' depends"):
        session = one_parameter(
            lambda: pm.Normal("a", shape=2),
            lambda a, x: pm.Normal("y", a.sum() * x, observed=np.zeros(1)),
            posterior=xr.Dataset({"a": (("chain", "draw", "side"), ring)}),
        )
    with pytest.warns(ace.DesignWarning, match="misses how 'a' depends"):
        session.observe({"x": 1}, {"y": 0})


def test_it_warns_where_the_moves_cannot_keep_up():
    with pm.Model() as model:
        x, b = pm.Data("x", np.zeros((1, 30))), pm.Normal("b", shape=30)
        pm.Normal("y", pt.sin(9 * x @ b**2), 0.01, observed=np.zeros(1))
    session = ace.Sequential({"x": (0, 1)}, model=model, random_seed=1, particles=512)
    with pytest.warns(ace.DesignWarning, match="effective sample size is only about"):
        session.observe({"x": np.random.default_rng(0).random((20, 30))}, {"y": np.zeros(20)})


def test_runs_worked_out_together_have_pymcs_own_likelihood():
    with pm.Model() as model:
        x, heat, n = pm.Data("x", np.zeros(2)), pm.Data("heat", 0.0), pm.Data("n", [5, 5])
        a = pm.Normal("a")
        pm.Binomial("k", n, pm.math.sigmoid(a * x + heat), observed=pm.Data("seen", [0, 0]))
        pm.StudentT("t", 4, mu=a * x, observed=pm.Data("read", np.zeros(2)))
    session = ace.Sequential({"x": (0, 1), "heat": (0, 1)}, data={"n": 5}, model=model)
    rng = np.random.default_rng(0)
    logp = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")
    expected = []
    for size, warmth in ((1, 0.0), (50, 1.0), (3, 0.0), (40, 1.0)):
        design = {
            "x": rng.integers(2, size=size) * 1.0,
            "heat": warmth,
            "n": rng.integers(3, 6, size),
        }
        k, t = rng.integers(3, size=size), rng.integers(3, size=size) / 2
        session.observe(design, {"k": k, "t": t})
        expected.append(design | {"seen": k, "read": t})
    particles, total = session._belief.particles, 0
    for values in expected:
        pm.set_data(values, model)
        total += logp({"a": particles.z[0, 0]})
    assert particles.log_likelihood[0] == pytest.approx(total)
