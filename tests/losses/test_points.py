"""The settings that a loss predicts at."""

import numpy as np
import pymc as pm
import pytest
from reference import as_posterior

import pymc_ace as ace

RUNS = np.array([0.0, 1.0, 1.0, 3.0])
QUICK = {"starts": 1, "cores": 1, "progressbar": False, "random_seed": 1}


@pytest.fixture(scope="module")
def parabola():
    with pm.Model() as model:
        x = pm.Data("x", RUNS)
        b = pm.Normal("b", shape=3)
        pm.Normal("y", b[0] + b[1] * x + b[2] * x**2, observed=np.zeros(4))
    return model


def mean_variance(points, prior_precision=0):
    terms = np.vander(RUNS, 3)
    covariance = np.linalg.inv(terms.T @ terms + prior_precision * np.eye(3))
    at = np.vander(points, 3)
    return np.vecdot(at @ covariance, at).mean()


@pytest.mark.parametrize(
    ("at", "points"),
    [
        ((0, 3), (np.arange(3000) + 0.5) / 1000),
        ([0, 3], [0, 3]),
        (ace.Levels([0, 2]), [0, 2]),
        (ace.Integers(0, 3), [0, 1, 2, 3]),
    ],
)
def test_a_space_is_averaged_over(parabola, at, points):
    found = ace.evaluate({"x": RUNS}, ace.VOptimal(at={"x": at}), model=parabola)
    assert found.value == pytest.approx(mean_variance(points), rel=0.004)


def test_sel_takes_a_range_too(parabola):
    found = ace.evaluate({"x": RUNS}, ace.SEL(at={"x": (0, 2)}), model=parabola, random_seed=1)
    assert found.value == pytest.approx(mean_variance(np.linspace(0, 2, 999), 1), rel=0.015)
    assert "average over x from 0" in found.notes[0]


def test_the_result_says_that_it_averaged_over_the_levels(parabola):
    result = ace.optimize({"x": ace.Levels([0, 1, 3])}, "v", model=parabola, **QUICK)
    assert "Note: The loss is an average over x at 0, 1, 3. For other settings" in repr(result)
    assert result.warnings == ()


def test_a_session_keeps_its_range(parabola, tmp_path):
    session = ace.Sequential({"x": (0, 3)}, ace.VOptimal(at={"x": (1, 3)}), model=parabola)
    session.save(tmp_path / "session.nc")
    loaded = ace.Sequential.load(tmp_path / "session.nc", model=parabola)
    np.testing.assert_array_equal(loaded.next(2)["x"], session.next(2)["x"])


SITES = np.array([[0], [1], [3], [4]])
SEEN = np.array([0.3, -0.2, 0.8, 0.1])
LENGTH = as_posterior({"length": np.random.default_rng(0).normal(1.5, 1e-5, 400)})


def survey(sites=SITES):
    with pm.Model() as model:
        process = pm.gp.Marginal(cov_func=pm.gp.cov.Matern12(1, pm.Gamma("length", 9, 6)))
        x = pm.Data("x", sites, dims=("site", "axis"))
        process.marginal_likelihood("y", x, SEEN, sigma=pm.Data("noise", 0.7), dims="site")
    return model, process


def kriging_variance(sites, noise, at):
    def kernel(first, second):
        return np.exp(-abs(first - second.T) / 1.5)

    weights = np.linalg.solve(kernel(sites, sites) + np.diag(noise) ** 2, kernel(sites, at))
    return np.mean(1 - np.vecdot(weights.T, kernel(at, sites)))


def test_new_sites_and_points_keep_their_fractions_and_their_own_noise():
    new = np.array([[1.9], [5.5]])
    at = np.array([[0.4], [2.5], [5.1]])
    given = {"data": {"noise": 0.1}, "posterior": LENGTH, "model": survey()[0]}
    found = ace.evaluate({"x": new}, ace.SEL(at={"x": at}), draws=256, **given)
    exact = kriging_variance(np.r_[SITES, new], [0.7] * 4 + [0.1] * 2, at)
    assert found.value == pytest.approx(exact, abs=0.002)


def test_a_prediction_in_the_model_blocks_nothing():
    model, process = survey(SITES * 1.0)
    spread = as_posterior({"length": np.random.default_rng(0).gamma(9, 1 / 6, 1000)})

    def scores():
        design = {"x": [[2.0], [2.2]]}
        given = {"model": model, "draws": 256, "random_seed": 1}
        yield ace.evaluate(design, **given).value
        yield ace.evaluate(design, posterior=spread, **given).value
        yield ace.summary(design, posterior=spread, **given)["sd_after"].to_dict()

    before = list(scores())
    with model:
        process.conditional("map", np.linspace(0, 5, 20)[:, None])
        pm.Flat("unused")
    assert list(scores()) == before
    with pytest.raises(ace.UnsupportedModelError, match="'map' is conditioned on the old runs"):
        ace.evaluate({"x": [[2.0]]}, ace.SEL(["map"]), posterior=spread, model=model)
