"""A follow-up gives what the posterior's own draws give, whatever their shape."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from reference import as_posterior, assert_agrees, binned, exact_sel, exact_sil, linear_sil
from scipy import stats

import pymc_ace as ace

COUNT, X = 4000, np.array([0.6, 1.5])
QUICK = {"starts": 1, "cores": 1, "random_seed": 1, "progressbar": False}


def shapes():
    """A prior, its draws, and the mean response as a function of them."""
    rng = np.random.default_rng(3)
    u, v = rng.standard_normal((2, COUNT))
    angle, sign = rng.uniform(0, 2 * np.pi, COUNT), rng.choice([-1, 1], COUNT)

    def free():
        return pm.Normal("b", 0, 9, shape=2)

    ring = np.c_[np.cos(angle), np.sin(angle)] * (2 + 0.05 * u[:, None])
    shares = rng.dirichlet([6, 0.2, 0.2], COUNT)
    return {
        "ring": (free, ring, lambda b, x: x * (b[0] ** 2 + b[1] ** 2)),
        "modes": (free, np.c_[sign * (2 + 0.1 * u), v], lambda b, x: x * b[0] ** 2),
        "wedge": (
            lambda: pm.Uniform("b", 0, 1, shape=2),
            np.sort(rng.random((COUNT, 2)), axis=1),
            lambda b, x: 5 * x * (b[0] > b[1]) + b[0],
        ),
        "shares": (lambda: pm.Dirichlet("b", np.ones(3)), shares, lambda b, x: 9 * x * b[1]),
    }


def follow_up(name, noise=pm.Normal):
    prior, draws, mean = shapes()[name]
    with pm.Model() as model:
        b = prior()
        mu = mean(b, pm.Data("x", np.zeros(5)))
        pm.Deterministic("level", mean(b, 1.0))
        noise("y", mu, 0.3, observed=np.zeros(5))
    return {"model": model, "posterior": as_posterior({"b": draws})}, lambda x: mean(draws.T, x)


def tables(mean, design, family=stats.norm):
    means = [mean(x)[:, None] for x in design]
    return [binned(family(m, 0.3), np.arange(m.min() - 2, m.max() + 2, 0.04)) for m in means]


@pytest.mark.parametrize("name", shapes())
def test_information_and_variance(name):
    given, mean = follow_up(name)
    arguments = (np.full(COUNT, 1 / COUNT), *tables(mean, X))
    assert_agrees(
        ace.evaluate({"x": X}, **given, draws=8192, random_seed=1), exact_sil(*arguments), 0.02
    )
    variance = ace.evaluate({"x": X}, ace.SEL(["level"]), **given, draws=8192, random_seed=1)
    assert_agrees(variance, exact_sel(*arguments, [mean(1.0)]), 0.03)


def test_a_response_without_a_fast_form():
    given, mean = follow_up("ring", pm.Logistic)
    expected = exact_sil(np.full(COUNT, 1 / COUNT), *tables(mean, X, stats.logistic))
    assert_agrees(ace.evaluate({"x": X}, **given, draws=4096, random_seed=1), expected, 0.03)


def test_a_search_is_not_drawn_to_what_the_fit_invents():
    """On the ring the radius is known, so runs that measure it teach next to nothing."""
    with pm.Model() as model:
        b, x = pm.Normal("b", 0, 9, shape=2), pm.Data("x", np.zeros(2))
        pm.Normal("y", x * (b**2).sum() + (1 - x) * 0.3 * b[0], 0.5, observed=np.zeros(2))
    posterior = as_posterior({"b": shapes()["ring"][1]})
    result = ace.optimize({"x": (0, 1)}, posterior=posterior, model=model, **QUICK)
    np.testing.assert_allclose(result.design["x"], 0, atol=0.02)


def test_a_poor_fit_that_cannot_be_avoided_is_flagged_without_blaming_the_sampler():
    given, _ = follow_up("ring")
    with pytest.warns(ace.DesignWarning, match="smooth distribution.*sample more of them"):
        assert not ace.evaluate({"x": 1e4 * X}, **given, draws=256, random_seed=1).reliable


def test_draws_that_nearly_suffice_beat_a_poor_fit_and_say_how_many_are_needed():
    given, mean = follow_up("ring")
    design = np.array([420.0])
    spread = mean(design[0]).std()  # of a mean that is nearly normal
    with pytest.warns(ace.DesignWarning, match="Sample 16,000 draws or more"):
        found = ace.evaluate({"x": design}, **given, draws=2048, random_seed=1)
    assert found.value == pytest.approx(-np.log(spread / 0.3), abs=0.15)


def line(dims=None):
    with pm.Model(coords={"sample": ["p", "q"]}) as model:
        b = pm.Normal("b", shape=2, dims=dims)
        pm.Normal("y", b[0] + b[1] * pm.Data("x", np.zeros(3)), observed=np.zeros(3))
    return model


DRAWS = np.random.default_rng(0).normal(size=(COUNT, 2))


def score(model, posterior):
    return ace.evaluate({"x": X}, posterior=posterior, draws=2048, model=model, random_seed=1)


def test_a_dimension_called_sample_is_the_models_own_unless_draws_were_stacked():
    named = score(line("sample"), as_posterior({"b": DRAWS}, {"b": ["sample"]}))
    assert_agrees(named, linear_sil(np.vander(X, 2)[:, ::-1], np.cov(DRAWS.T)))
    stacked = xr.Dataset({"b": (("k", "sample"), DRAWS.T)})
    assert score(line(), stacked).value == named.value


def test_a_posterior_may_be_the_path_of_its_file(tmp_path):
    posterior, path = as_posterior({"b": DRAWS}), tmp_path / "fit.nc"
    posterior.to_netcdf(path)
    assert score(line(), path) == score(line(), str(path)) == score(line(), posterior)
    with pytest.raises(FileNotFoundError, match=r"other\.nc.*to_netcdf"):
        score(line(), tmp_path / "other.nc")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="not a netCDF file of posterior draws"):
        score(line(), path)


def walk(x, b):
    steps = pm.Normal("steps", dims="run")
    pm.Bernoulli("y", logit_p=b * x + pt.cumsum(steps), observed=np.zeros(3), dims="run")


@pytest.mark.filterwarnings("ignore::pymc_ace.DesignWarning")
@pytest.mark.parametrize("design", [[0.5], [0.0, 9.0]])
def test_noise_that_runs_share_is_refused(design):
    with pm.Model() as model:
        walk(pm.Data("x", np.zeros(3), dims="run"), pm.Normal("b"))
    posterior = as_posterior({"b": DRAWS[:, 0]})
    with pytest.raises(ace.UnsupportedModelError, match="runs of 'y' are correlated"):
        ace.evaluate({"x": design}, posterior=posterior, model=model)
