"""`posterior=`: reading it, the distribution fitted to it, and its warnings and errors."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference import as_posterior, assert_agrees, linear_sil
from scipy import stats

import pymc_ace as ace
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.read.dag import DAG

X = np.array([-1.0, 0.5, 2.0])
LINE = np.column_stack([np.ones(3), X])
COUNT = 4000
DRAWS = np.random.default_rng(0).multivariate_normal([1, 2], [[1, -0.6], [-0.6, 0.5]], COUNT)


def line_model(prior=pm.Normal, transform=lambda x: x):
    with pm.Model(coords={"term": ["level", "slope"]}) as model:
        x, beta = pm.Data("x", np.linspace(0, 1, 8)), prior("beta", dims="term")
        pm.Normal("y", beta[0] + beta[1] * transform(x), observed=np.arange(8) / 4)
    return model


def sil(model, posterior):
    return ace.evaluate({"x": X}, posterior=posterior, draws=2048, model=model, random_seed=1)


def test_what_pm_sample_returns_also_after_netcdf(tmp_path):
    with line_model() as model:
        sampler = pm.Metropolis()
        trace = pm.sample(
            500,
            tune=200,
            chains=2,
            cores=1,
            step=sampler,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    draws = trace.posterior["beta"].values.reshape(-1, 2)
    estimate = sil(model, trace)
    assert_agrees(estimate, linear_sil(LINE, np.cov(draws.T)), relative=0.02)
    trace.to_netcdf(tmp_path / "trace.nc")
    assert sil(model, az.from_netcdf(tmp_path / "trace.nc")).value == estimate.value


def test_flat_priors_and_potentials_are_replaced():
    with line_model(pm.Flat) as model:
        pm.Potential("ridge", -(model["beta"] ** 2).sum())
    assert_agrees(sil(model, as_posterior({"beta": DRAWS})), linear_sil(LINE, np.cov(DRAWS.T)))


def test_repeated_draws():
    repeats = as_posterior({"beta": np.repeat(DRAWS[:500], 8, axis=0)})
    assert_agrees(sil(line_model(), repeats), linear_sil(LINE, np.cov(DRAWS[:500].T)), 0.02)


def test_labels_are_matched_by_name():
    def labelled(labels):
        return as_posterior({"beta": DRAWS[:, ::-1]}, {"beta": ["term"]}, {"term": labels})

    expected = linear_sil(LINE, np.cov(DRAWS.T))
    assert_agrees(sil(line_model(), labelled(["slope", "level"])), expected)
    with pytest.raises(ValueError, match="'beta' has the labels 'curve'"):
        sil(line_model(), labelled(["slope", "curve"]))


def fitted(priors, draws):
    with pm.Model() as model:
        total = sum(pt.sum(prior(name)) for name, prior in zip(draws, priors, strict=True))
        pm.Normal("y", total * pm.Data("x", np.zeros(7)), observed=np.zeros(7))
    prior = DesignModel(DAG(model), ["x"], as_posterior(draws)).prior({})
    return prior.sample(2**14), prior.misfit


def half_normal_untransformed(name):
    return pm.HalfNormal(name, default_transform=None)


def shapes():
    """Priors, draws of a and b, and a function of both that shows their dependence."""
    rng = np.random.default_rng(1)
    u, v = rng.standard_normal((2, COUNT))
    coin, free = rng.random(COUNT) < 0.3, [pm.Normal, pm.Normal]
    return {
        "skew": (free, rng.gamma(2, size=COUNT), -np.exp(v / 2), lambda a, b: a * b),
        "bounds": (
            [half_normal_untransformed, pm.Uniform],
            abs(u),
            rng.beta(0.7, 3, COUNT),
            lambda a, b: a * b,
        ),
        "correlation": (free, u, u + 0.01 * v, lambda a, b: a - b),
        "banana": (free, u, u**2 + 0.3 * v, lambda a, b: b - a**2),
        "funnel": ([pm.HalfNormal, pm.Normal], np.exp(u), np.exp(u) * v, lambda a, b: b / a),
        "funnel reversed": (free, np.exp(u) * v, u, lambda a, b: a / np.exp(b)),
        "two modes": (free, u + 10 * coin, v - 6 * coin, lambda a, b: b + 0.6 * a),
        "crossed modes": (free, u, np.where(coin, 3, -3) * u + 0.2 * v, lambda a, b: abs(b / a)),
        "discrete": (
            [pm.Normal, lambda name: pm.Bernoulli(name, 0.5)],
            np.where(coin, 4 + 0.2 * u, u),
            coin * 1,
            lambda a, b: (a - 4 * b) / (1 - 0.8 * b),
        ),
        "count": (
            [lambda name: pm.Poisson(name, 3), pm.Normal],
            (counts := rng.poisson(3, COUNT)),
            counts + 0.3 * v,
            lambda a, b: b - a,
        ),
    }


MAY_WARN = ("funnel reversed", "crossed modes")


@pytest.mark.parametrize("name", shapes())
def test_the_shape_of_a_posterior_is_kept_or_warned_of(name):
    priors, a, b, both = shapes()[name]
    ours, notes = fitted(priors, {"a": a, "b": b})
    pairs = [(ours["a"], a), (ours["b"], b), (both(ours["a"], ours["b"]), both(a, b))]
    kept = all(stats.ks_2samp(*pair, method="asymp").statistic < 0.035 for pair in pairs)
    assert (kept and not notes) or (name in MAY_WARN and notes)


def test_bounds_hold_without_a_transform():
    priors, a, b, _ = shapes()["bounds"]
    ours, _ = fitted(priors, {"a": a, "b": b})
    assert ours["a"].min() > 0
    assert 0 < ours["b"].min() < ours["b"].max() < 1


def test_simplexes_and_zero_sums_stay_so():
    rng = np.random.default_rng(0)
    shares, effects = rng.dirichlet([2, 5, 9], COUNT), rng.normal(size=(COUNT, 3))
    priors = [lambda n: pm.Dirichlet(n, np.ones(3)), lambda n: pm.ZeroSumNormal(n, shape=3)]
    ours, _ = fitted(priors, {"a": shares, "b": effects - effects.mean(1, keepdims=True)})
    np.testing.assert_allclose(ours["a"].sum(0), 1)
    np.testing.assert_allclose(ours["b"].sum(0), 0, atol=1e-12)
    np.testing.assert_allclose(np.cov(ours["a"]), np.cov(shares.T), rtol=0.1)


@pytest.mark.parametrize(
    "transform",
    [
        lambda x: (x - x.mean()) / x.std(),
        lambda x: x / x.max(),
        lambda x: x - pt.median(x),
        lambda x: (x[None] - x[None].mean(1))[0],
    ],
)
def test_standardising_in_the_graph_is_warned_of(transform):
    with pytest.warns(ace.DesignWarning, match="standardises 'x'"):
        estimate = sil(line_model(transform=transform), as_posterior({"beta": DRAWS}))
    assert not estimate.reliable


@pytest.mark.parametrize(
    "transform",
    [
        lambda x: (x - 0.5) / 0.3,
        lambda x: pt.stack([x, x**2]).sum(0),
        lambda x: pt.stack([x, -x], axis=1).max(-1),
        pt.cumsum,
    ],
)
def test_other_sums_raise_no_alarm(transform):
    dag = DAG(line_model(transform=transform))
    assert DesignModel(dag, ["x"], as_posterior({"beta": DRAWS})).doubts == []


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"gamma": DRAWS}, "lacks the free variable 'beta'"),
        ({"beta": DRAWS[:, 0]}, r"'beta' has dimensions .* shape \(2,\)"),
        ({"beta": np.where(DRAWS > 4, np.nan, DRAWS)}, "'beta' holds NaN"),
        ({"beta": DRAWS[:20]}, "20 draws, too few to describe 'beta'"),
    ],
)
def test_a_faulty_posterior_is_named(draws, message):
    with pytest.raises(ValueError, match=message):
        sil(line_model(), as_posterior(draws))


def test_draws_outside_the_prior_and_other_objects_are_refused():
    with pytest.raises(ValueError, match="'beta' has draws outside the support"):
        sil(line_model(pm.HalfNormal), as_posterior({"beta": DRAWS}))
    with pytest.raises(TypeError, match=r"what pm\.sample returned"):
        sil(line_model(), {"beta": DRAWS})


def test_a_prior_with_no_sampler_is_replaced():
    def density_only(name, dims):
        return pm.CustomDist(name, 0.0, logp=lambda v, m: -((v - m) ** 2), dims=dims)

    expected = linear_sil(LINE, np.cov(DRAWS.T))
    assert_agrees(sil(line_model(density_only), as_posterior({"beta": DRAWS})), expected)


def test_a_choice_that_acts_through_a_fitted_variable_is_refused():
    with pm.Model() as model:
        plot = pm.Normal("beta", pm.Data("w", np.zeros(2)))
        pm.Normal("y", plot[np.array([0, 0, 1])], observed=np.zeros(3))
    with pytest.raises(ace.UnsupportedModelError, match="prior of 'beta' depends on 'w'"):
        ace.evaluate({"w": np.ones(2)}, posterior=as_posterior({"beta": DRAWS}), model=model)
