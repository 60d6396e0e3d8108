"""The parts of approximate coordinate exchange, and the whole."""

import numpy as np
import pymc as pm
import pytest
from closed_forms import beetle_model, beetle_posterior
from hypothesis import given
from hypothesis import strategies as st
from problems import helicopter
from scipy import stats

import pymc_ace as ace
from pymc_ace.search.emulator import fit_emulator
from pymc_ace.search.judge import probability_better

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


def line(runs=4, sd=1.0):
    with pm.Model() as model:
        x = pm.Data("x", [0] * runs)
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, sd, observed=np.zeros(runs))
    return model


@given(st.integers(0, 1000), st.floats(0.2, 0.8))
def test_the_emulator_finds_a_noisy_minimum(seed, lowest):
    x, grid = np.linspace(0, 1, 20), np.linspace(0, 1, 201)
    losses = (x - lowest) ** 2 + np.random.default_rng(seed).normal(0, 0.003, 20)
    assert grid[fit_emulator(x, losses)(grid).argmin()] == pytest.approx(lowest, abs=0.05)


def test_the_emulator_is_close_to_the_greatest_likelihood():
    x = np.linspace(0, 1, 20)
    losses = np.sin(7 * x) + np.random.default_rng(0).normal(0, 0.1, 20)
    z = (losses - losses.mean()) / losses.std(ddof=1)

    def likelihood(scale, nugget):
        matrix = np.exp(-0.5 * ((x[:, None] - x) / scale) ** 2) + nugget * np.eye(20)
        return stats.multivariate_normal(cov=matrix).logpdf(z)

    best = max(
        likelihood(s, n) for s in np.geomspace(0.05, 1, 30) for n in np.geomspace(1e-3, 1, 30)
    )
    fitted = fit_emulator(x, losses)
    assert likelihood(fitted.length_scale, fitted.nugget) > best - 1.5


@given(st.integers(0, 1000), st.floats(-0.5, 0.5))
def test_the_t_test_matches_scipy(seed, shift):
    current, proposed = np.random.default_rng(seed).normal([[0], [shift]], 1, (2, 40))
    for paired, test in ((True, stats.ttest_rel), (False, stats.ttest_ind)):
        expected = test(current, proposed, alternative="less").pvalue
        assert probability_better(current, proposed, "auto", paired) == pytest.approx(expected)


def test_the_binary_test_matches_simulated_posteriors():
    rng = np.random.default_rng(0)
    current, proposed = (
        np.r_[np.ones(12), np.zeros(28)],
        np.r_[np.ones(6), np.zeros(31), np.ones(3)],
    )
    separate = (rng.beta(10, 32, 10**5) < rng.beta(13, 29, 10**5)).mean()
    wins, losses = rng.dirichlet([7, 4, 32], 10**5).T[:2]
    assert probability_better(current, proposed, "auto", False) == pytest.approx(
        separate, abs=0.005
    )
    assert probability_better(current, proposed, "auto", True) == pytest.approx(
        (wins > losses).mean(), abs=0.005
    )


@pytest.mark.parametrize("paired", [True, False])
def test_the_rank_test_sees_through_heavy_tails(paired):
    current, proposed = np.random.default_rng(1).standard_cauchy((2, 400)) - np.array([[0], [1]])
    assert probability_better(current, proposed, "rank", paired) > 0.999
    assert probability_better(proposed, current, "rank", paired) < 0.001


@pytest.mark.parametrize(
    "method",
    [
        ace.ACE(),
        ace.ACE(estimator="importance", guide=False),
        ace.ACE(test="rank", guide=False, polish=False),
        ace.ACE.paper(max_sweeps=3, test_draws=2000, inner_draws=200),
    ],
    ids=["default", "importance", "rank", "paper"],
)
def test_a_line_is_best_learnt_from_its_ends(method):
    result = ace.optimize({"x": (-1, 1)}, method=method, model=line(), starts=1, **QUIET)
    np.testing.assert_allclose(np.sort(result.design["x"]), [-1, -1, 1, 1], atol=0.05)
    assert result.loss.value == pytest.approx(-np.log(5), abs=0.02)
    sweeps = result.trace.sizes["draw"] - 1
    assert (sweeps == method.max_sweeps) == (method.tolerance is None)
    assert not result.converged  # one start confirms nothing


def test_an_informative_experiment_is_searched_by_importance_sampling():
    result = ace.optimize({"x": (-1, 1)}, model=line(sd=1e-4), starts=1, **QUIET)
    assert result.settings["search_estimator"] == "importance"
    assert result.loss.value == pytest.approx(-np.log(4e8), abs=0.01)


def test_the_helicopter_beats_the_published_design():
    result = ace.optimize(**helicopter(), starts=1, **QUIET)
    assert result.design["x"].tolist() == [[0.07, 0.09, 0.12]] * 4
    assert result.loss.value == pytest.approx(0.2142, abs=0.001)


def test_the_beetle_follow_up_doses_near_the_ld50():
    posterior, model = beetle_posterior(), beetle_model()
    keywords = {"n_runs": 8, "data": {"trials": 60}, "posterior": posterior, "model": model}
    result = ace.optimize(
        {"dose": (1.69, 1.88)}, ace.SEL(var_names=["ld50"]), starts=1, **keywords, **QUIET
    )
    np.testing.assert_allclose(result.design["dose"], 1.7717, atol=0.012)
    assert model["dose"].get_value()[0] == 1.6907


def test_a_good_start_is_never_made_worse():
    start, method = {"x": [-1, 1, -1, 1]}, ace.ACE(max_sweeps=1, draws=16, guide=False)
    result = ace.optimize(
        {"x": (-1, 1)}, start=start, method=method, model=line(), starts=1, **QUIET
    )
    assert result.loss.value == pytest.approx(-np.log(5), abs=0.05)


def test_a_budget_that_is_spent_at_once_still_gives_a_design():
    result = ace.optimize({"x": (-1, 1)}, max_time=1e-6, model=line(), **QUIET)
    assert (np.abs(result.design["x"]) <= 1).all()
    assert result.loss.value < 0
    assert not result.converged


@pytest.mark.parametrize("reduce", [np.asarray, np.mean])
def test_minimize_a_noisy_function(reduce):
    def loss(x, draws, rng):
        return reduce(((x - rng.normal([0.3, -0.6], 0.2, (draws, 2))) ** 2).sum(1))

    result = ace.minimize(loss, [0, 0], (-1, 1), starts=1, **QUIET)
    np.testing.assert_allclose(result.design["x"], [0.3, -0.6], atol=0.02)
    assert result.loss.value == pytest.approx(0.08, abs=0.002)


def test_minimize_a_zero_one_loss():
    def miss(x, draws, rng):
        return np.abs(x[0] - rng.normal(0.4, 0.2, draws)) > 0.2

    assert ace.minimize(miss, [-0.9], (-1, 1), starts=1, **QUIET).design["x"] == pytest.approx(
        0.4, abs=0.06
    )


@pytest.mark.parametrize(
    "settings",
    [{"draws": 0}, {"draws": 10**9}, {"candidates": 2.5}, {"test": "z"}, {"tolerance": -1}],
)
def test_bad_tuning_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ace.ACE(**settings)
