"""The pseudo-Bayesian losses: their values, and known optima found by search."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from problems import helicopter
from scipy import special

import pymc_ace as ace
from pymc_ace.losses.fisher.criteria import Criterion, total_information

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


def dose_response(runs=4):
    with pm.Model() as model:
        x, a, b = pm.Data("x", np.zeros(runs)), pm.Normal("a", 0, 0.5), pm.Normal("b", 2, 0.2)
        pm.Deterministic("ld50", -a / b)
        pm.Bernoulli("y", logit_p=pm.Deterministic("eta", a + b * x), observed=np.zeros(runs))
    return model


def quadratic(runs):
    with pm.Model() as model:
        x, beta = pm.Data("x", np.zeros((runs, 2))), pm.Normal("beta", shape=6)
        mean = beta[0] + x @ beta[1:3] + x**2 @ beta[3:5] + beta[5] * x.prod(1)
        pm.Normal("y", mean, 1.0, observed=np.zeros(runs))
    return model


X, AT = np.array([-1, -0.2, 0.5, 1]), np.array([-0.5, 0, 0.8])


def covariance(a, b):
    p, terms = special.expit(a + b * X), np.column_stack([X**0, X])
    return np.linalg.inv(terms.T * p * (1 - p) @ terms)


def prediction_variance(a, b, weights):
    slopes = np.column_stack([AT**0, AT]) * weights[:, None]
    return np.trace(slopes @ covariance(a, b) @ slopes.T) / len(AT)


def ld50_variance(a, b):
    slope = np.array([-1 / b, a / b**2])
    return slope @ covariance(a, b) @ slope


CRITERIA = {
    "D": (ace.DOptimal, {}, lambda a, b: np.linalg.slogdet(covariance(a, b))[1]),
    "A": (ace.AOptimal, {}, lambda a, b: np.trace(covariance(a, b))),
    "E": (ace.EOptimal, {}, lambda a, b: np.linalg.eigvalsh(covariance(a, b))[-1]),
    "D of one": (ace.DOptimal, {"var_names": ["b"]}, lambda a, b: np.log(covariance(a, b)[1, 1])),
    "A of a ratio": (ace.AOptimal, {"var_names": ["ld50"]}, ld50_variance),
    "V": (
        ace.VOptimal,
        {"at": {"x": AT}},
        lambda a, b: prediction_variance(a, b, 0.25 / np.cosh((a + b * AT) / 2) ** 2),
    ),
    "V of the predictor": (
        ace.VOptimal,
        {"at": {"x": AT}, "var_names": ["eta"]},
        lambda a, b: prediction_variance(a, b, AT**0),
    ),
}


@pytest.mark.parametrize("name", CRITERIA)
def test_values_match_quadrature(name):
    kind, keywords, exact = CRITERIA[name]
    model = dose_response()
    local = ace.evaluate({"x": X}, kind(**keywords, point={"a": 0.3, "b": 1.5}), model=model)
    assert (local.value, local.mcse) == (pytest.approx(exact(0.3, 1.5), rel=1e-9), 0)
    z, w = np.polynomial.hermite_e.hermegauss(15)
    mean = w @ np.array([[exact(0.5 * u, 2 + 0.2 * v) for v in z] for u in z]) @ w / w.sum() ** 2
    assert ace.evaluate(
        {"x": X}, kind(**keywords), model=model, random_seed=1
    ).value == pytest.approx(mean, rel=2e-3)


def test_locally_optimal_logistic_design():
    loss = ace.DOptimal(point={"a": 0.5, "b": 2.0})
    result = ace.optimize({"x": (-3, 3)}, loss, model=dose_response(), starts=2, **QUIET)
    eta = np.sort(0.5 + 2 * result.design["x"])
    np.testing.assert_allclose(eta, np.repeat([-1.5434, 1.5434], 2), atol=2e-4)
    assert len(np.unique(eta)) == 2


@pytest.mark.parametrize(("runs", "log_det"), [(6, 5.590), (9, 8.553)])
def test_box_and_draper_quadratic_designs(runs, log_det):
    result = ace.optimize({"x": (-1, 1)}, "D", model=quadratic(runs), **QUIET)
    assert -result.loss.value == pytest.approx(log_det, abs=6e-4)


def test_scheffe_mixture_uses_vertices_and_edge_midpoints():
    with pm.Model() as model:
        x, beta = pm.Data("x", np.full((6, 3), 1 / 3)), pm.Normal("beta", shape=6)
        pm.Normal("y", x @ beta[:3] + (x * pt.roll(x, 1, axis=1)) @ beta[3:], observed=np.zeros(6))
    design = ace.optimize({"x": ace.Simplex()}, "d", model=model, starts=4, **QUIET).design["x"]
    lattice = np.vstack([np.eye(3), (1 - np.eye(3)) / 2])
    assert np.abs(design[:, None] - lattice).max(2).min(0).max() < 1e-3


def test_helicopter_v_design_has_two_runs_at_each_end():
    arguments = helicopter()
    arguments["loss"] = ace.VOptimal(var_names=["eta"])
    design = ace.optimize(**arguments, starts=4, **QUIET).design["x"]
    ends = np.repeat([[0.07, 0.09, 0.12], [0.12, 0.03, 0.07]], 2, axis=0)
    np.testing.assert_allclose(design[design[:, 0].argsort()], ends, atol=1e-6)


def test_a_singular_start_recovers():
    start = {"x": np.zeros((6, 2))}
    with pytest.warns(ace.DesignWarning, match="singular"):
        assert ace.evaluate(start, "d", model=quadratic(6), draws=32).value == np.inf
    result = ace.optimize({"x": (-1, 1)}, "d", start=start, model=quadratic(6), starts=1, **QUIET)
    assert result.loss.value < -5.5


@pytest.mark.parametrize("runs", [1, 4, 5])
def test_too_few_runs(runs):
    with pytest.raises(ValueError, match="at least 6 runs"):
        ace.optimize({"x": (-1, 1)}, "d", n_runs=runs, model=quadratic(6), **QUIET)


def test_a_space_that_cannot_identify_the_parameters():
    with pytest.raises(ValueError, match=r"'beta'.*rank 4"):
        ace.optimize({"x": ace.Levels([-1, 1])}, "a", model=quadratic(8), **QUIET)


def test_a_point_must_name_parameters():
    with pytest.raises(ValueError, match=r"'c' in `point`.*'a', 'b'"):
        ace.evaluate({"x": X}, ace.DOptimal(point={"c": 1}), model=dose_response())


@pytest.mark.parametrize("kind", ["trace", "determinant", "largest"])
@pytest.mark.parametrize("n_targets", [None, 2])
def test_a_low_rank_addition_gives_what_factorising_anew_gives(kind, n_targets):
    rng = np.random.default_rng(0)
    targets = None if n_targets is None else rng.normal(size=(5, n_targets, 3))
    criterion = Criterion(kind, targets, ridge=np.ones((5, 3)))
    information = total_information(rng.normal(size=(7, 5, 1, 3)))
    roots = rng.normal(size=(4, 5, 2, 3))
    anew = [criterion.value(information + total_information(each[None])) for each in roots]
    np.testing.assert_allclose(criterion.value_with(information, roots), anew)


def test_a_search_that_keeps_only_the_total_information_finds_the_same(monkeypatch):
    monkeypatch.setattr("pymc_ace.losses.fisher.criteria._LARGE", 0)
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(6))
        pm.Normal("y", (x[:, None] ** np.arange(3)) @ pm.Normal("b", shape=3), observed=np.zeros(6))
    result = ace.optimize(
        {"x": (-1, 1)}, "d", model=model, starts=1, random_seed=1, progressbar=False
    )
    np.testing.assert_allclose(np.sort(result.design["x"]), [-1, -1, 0, 0, 1, 1], atol=1e-3)
