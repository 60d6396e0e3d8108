"""`n_runs=` and `data=` on models as people write them, against the linear Gaussian closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference import as_posterior, assert_agrees, linear_sil

import pymc_ace as ace
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.read.dag import DAG

X = np.array([-1.0, 0.5, 1.0, 0.2, -0.3])
LINE = np.column_stack([np.ones(5), X])


def sil(model, design=None, **arguments):
    design = design or {"x": X}
    return ace.evaluate(design, draws=2048, model=model, random_seed=1, **arguments)


def line(x):
    beta = pm.Normal("beta", shape=2)
    return beta[0] + beta[1] * x


def gappy(n):
    return np.r_[np.nan, np.zeros(n - 1)]


STYLES = {
    "array": lambda n, x: pm.Normal("y", line(x), observed=np.zeros(n)),
    "series": lambda n, x: pm.Normal("y", line(x), observed=pd.Series(np.arange(n) / 3)),
    "data": lambda n, x: pm.Normal("y", line(x), observed=pm.Data("old", np.zeros(n))),
    "shape of x": lambda n, x: pm.Normal("y", line(x), observed=np.zeros(n), shape=x.shape),
    "fixed shape": lambda n, x: pm.Normal("y", line(x), observed=np.zeros(n), shape=n),
    "constant scale": lambda n, x: pm.Normal("y", line(x), np.ones(n), observed=np.zeros(n)),
    "ones column": lambda n, x: pm.Normal(
        "y", pt.stack([pt.ones(n), x], 1) @ pm.Normal("beta", shape=2), observed=np.zeros(n)
    ),
    "column": lambda n, x: pm.Normal("y", line(x)[:, None], observed=np.zeros((n, 1))),
    "missing": lambda n, x: pm.Normal("y", line(x), observed=gappy(n)),
    "missing, symbolic": lambda n, x: pm.CustomDist(
        "y", line(x), dist=lambda m, size: pm.Normal.dist(m, size=size), observed=gappy(n)
    ),
    "wide truncation": lambda n, x: pm.Truncated(
        "y",
        pm.CustomDist.dist(line(x), dist=lambda m, size: pm.Normal.dist(m, size=size)),
        lower=-20,
        observed=np.zeros(n),
    ),
}


def layout(model, names=("x",)):
    return DesignModel(DAG(model), list(names))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    ("style", "n"),
    [(s, n) for s in STYLES for n in (1, 2, 7) if n > 1 or not s.startswith(("missing", "ones"))],
)
def test_ways_to_write_the_response(style, n):
    with pm.Model() as model:
        STYLES[style](n, pm.Data("x", np.zeros(n)))
    assert_agrees(sil(model), linear_sil(LINE))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("observed", [np.zeros(2), gappy(2)])
@pytest.mark.parametrize("coords", [{}, {"run": ["first", "second"]}])
def test_dims_and_labels(coords, observed):
    with pm.Model(coords=coords | {"term": ["level", "slope"]}) as model:
        x, beta = pm.Data("x", [0, 0], dims="run"), pm.Normal("beta", dims="term")
        pm.Normal("y", beta[0] + beta[1] * x, observed=observed, dims="run")
    assert_agrees(sil(model), linear_sil(LINE))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("joint", [False, True])
def test_missing_values_among_replicates(joint):
    observed = gappy(6).reshape(3, 2)
    with pm.Model() as model:
        mean = line(pm.Data("x", np.zeros(3)))[:, None]
        if joint:
            pm.MvNormal("y", mean * np.ones(2), np.diag([1.0, 4.0]), observed=observed)
        else:
            pm.Normal("y", mean, np.array([1.0, 2.0]), observed=observed)
    assert_agrees(sil(model), linear_sil(np.vstack([LINE, LINE / 2])))


def test_a_model_made_by_observe_and_do():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(3))
        pm.Normal("y", line(x), pm.HalfNormal("sigma"), shape=x.shape)
    model = pm.observe(pm.do(model, {"sigma": 1.0}), {"y": np.zeros(3)})
    assert_agrees(sil(model), linear_sil(LINE))


def test_a_square_design_matrix():
    with pm.Model() as model:
        beta = pm.Normal("beta", np.zeros(2), np.array([1.0, 2.0]))
        pm.Normal("y", pm.Data("x", np.zeros((2, 2))) @ beta, observed=np.zeros(2))
    assert_agrees(sil(model, {"x": LINE}), linear_sil(LINE, np.diag([1.0, 4.0])))


def test_as_many_parameters_as_runs_that_are_summed_before_they_are_indexed():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(3))
        beta = sum(pm.Normal(name, 0, 0.5, shape=3) for name in "pqrs")
        pm.Normal("y", beta[0] + beta[1] * x + pm.Normal("u", shape=3), observed=np.zeros(3))
    compiled = layout(model)
    assert (compiled.parameters, compiled.latents) == (list("pqrs"), ["u"])


def test_as_many_subjects_as_times_are_told_apart_by_dims():
    with pm.Model(coords={"subject": range(2), "time": range(2)}) as model:
        x, slope = pm.Data("x", np.zeros(2), dims="time"), pm.Normal("slope", dims="subject")
        pm.Normal("y", slope[:, None] * x, observed=np.zeros((2, 2)), dims=("subject", "time"))
    assert_agrees(sil(model), 2 * linear_sil(X[:, None]))


@pytest.mark.parametrize("n", [1, 2, 5])
def test_other_inputs_come_from_data(n):
    with pm.Model() as model:
        x, scale = pm.Data("x", np.zeros(n)), pm.Data("scale", np.ones(n))
        pm.Normal("y", line(x), scale, observed=np.zeros(n))
    scales = np.linspace(0.5, 2, 5)
    assert_agrees(sil(model, data={"scale": scales}), linear_sil(LINE / scales[:, None]))
    assert_agrees(sil(model, data={"scale": 2}), linear_sil(LINE / 2))
    with pytest.raises(ValueError, match=r'\'scale\' has values for .* data=\{"scale": 1\}'):
        sil(model, {"x": np.zeros(4)})


def test_a_numpy_covariate_serves_only_the_old_number_of_runs():
    with pm.Model() as model:
        pm.Normal("y", line(pm.Data("x", np.zeros(5))), 1 + X**2, observed=np.zeros(5))
    assert_agrees(sil(model), linear_sil(LINE / (1 + X[:, None] ** 2)))
    with pytest.raises(ace.UnsupportedModelError, match=r"'y' uses a NumPy array.*pm\.Data"):
        sil(model, {"x": np.zeros(4)})


@pytest.mark.parametrize("dims", [None, "run"])
def test_a_response_that_the_design_does_not_move_is_measured_in_every_run(dims):
    with pm.Model() as model:
        x, a = pm.Data("x", np.zeros(3), dims=dims), pm.Normal("a")
        pm.Normal("y", a * x, observed=np.zeros(3), dims=dims)
        pm.Normal("z", a, observed=np.zeros(3), dims=dims)
    expected = linear_sil(np.r_[X, np.ones(5)][:, None])
    if dims:
        assert_agrees(sil(model), expected)
    else:
        with pytest.warns(ace.DesignWarning, match="'z' is taken to be measured in every run"):
            assert sil(model).value == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("old", [3, 6])
def test_more_runs_in_known_groups(old):
    with pm.Model() as model:
        x, group = pm.Data("x", np.zeros(old)), pm.Data("group", np.arange(old) % 3)
        effect = pm.Normal("effect", pm.Normal("centre"), 1, shape=3)
        pm.Normal("y", effect[group] * x, observed=np.zeros(old))
        pm.Normal("earlier", effect[0], observed=np.zeros(4))
    covariance = 0.4 * np.eye(4) + 0.2
    draws = np.random.default_rng(0).multivariate_normal(np.ones(4), covariance, 4000)
    posterior = as_posterior({"centre": draws[:, 3], "effect": draws[:, :3]})
    groups = np.array([0, 2, 2, 1, 0])
    expected = linear_sil(np.eye(4)[groups] * X[:, None], np.cov(draws.T))
    assert_agrees(sil(model, data={"group": groups}, posterior=posterior), expected)
    with pytest.raises(ValueError, match="An index in 'group' does not fit"):
        sil(model, data={"group": groups + 1}, posterior=posterior)


def test_a_prior_scaled_by_old_data_is_the_same_at_any_number_of_runs():
    with pm.Model() as model:
        x, w = pm.Data("x", np.zeros(5)), pm.Data("w", np.full(5, 2.0))
        pm.Normal("y", pm.Normal("b", 0, w.mean()) * x + w, observed=np.zeros(5))
    for design in (X, X[:4]):
        assert_agrees(sil(model, {"x": design}, data={"w": 7.0}), linear_sil(2 * design[:, None]))


def test_a_model_that_fits_one_number_of_runs_says_so():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(5))
        pm.Normal("y", line(pt.stack([x[k] for k in range(5)])), observed=np.zeros(5))
    assert_agrees(sil(model), linear_sil(LINE))
    with pytest.raises(ace.UnsupportedModelError, match="only fit 5 runs, not 6"):
        sil(model, {"x": np.zeros(6)})


def kernel(x):
    return np.exp(-0.5 * np.subtract.outer(x, x) ** 2) + 0.25 * np.eye(len(x))


def marginal_gp(x):
    gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
    gp.mean_func = lambda _: line(x)
    gp.marginal_likelihood("y", x[:, None], np.zeros(3), sigma=0.5)


def latent_gp(x):
    f = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, 1.0)).prior("f", x[:, None])
    pm.Normal("y", line(x) + f, 0.5, observed=np.zeros(3))


def latent_walk(x):
    walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), dims="run")
    pm.Normal("y", line(x) + walk, observed=np.zeros(3), dims="run")


@pytest.mark.parametrize(
    ("declare", "noise"),
    [
        (marginal_gp, kernel(X)),
        (latent_gp, kernel(X)),
        (latent_walk, np.minimum.outer(range(1, 6), range(1, 6)) + np.eye(5)),
    ],
)
def test_noise_that_is_correlated_across_runs(declare, noise):
    with pm.Model() as model:
        declare(pm.Data("x", np.arange(3.0), dims="run"))
    assert_agrees(sil(model), linear_sil(LINE, noise_covariance=noise))
