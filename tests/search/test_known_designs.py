"""A search returns no less than it knew: the model's own values, its start, a random design."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference import linear_model, search

import pymc_ace as ace
from pymc_ace.api.specification import specify
from pymc_ace.search.finish import choose
from pymc_ace.search.multistart import Search
from pymc_ace.search.start import Start

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ace.DesignWarning")


def increments(times):
    """Counts in the gaps between times, with a rate for each gap. Equal gaps are best."""
    with pm.Model() as model:
        gaps = pt.diff(pt.concatenate([[0], pm.Data("t", times)]))
        rates = pm.LogNormal("rates", 0, 0.1, shape=len(times))
        pm.Poisson("y", rates * gaps, observed=np.ones(len(times)))
    return model


@pytest.mark.parametrize("times", [np.arange(1.0, 7), np.zeros(6)])
def test_a_model_that_is_valid_only_at_rising_times(times):
    loss = ace.DOptimal(point={"rates": 1})
    result = search({"t": (0, 12)}, loss, model=increments(times), starts=2)
    np.testing.assert_allclose(result.design["t"], np.arange(2, 13, 2), atol=0.05)


def test_a_model_that_is_valid_only_near_its_own_values():
    own = np.array([3.0, 8, 1, 6])
    with pm.Model() as model:
        x = pm.Data("x", own)
        room = 0.01 - pt.square(x - own[None]).sum()
        pm.Normal("y", pm.Normal("b") * x + 0 * pt.sqrt(room), observed=np.zeros(4))
    x = search({"x": (0, 10)}, "a", model=model, starts=2).design["x"]
    assert np.linalg.norm(x - own) <= 0.1
    assert np.linalg.norm(x) > np.linalg.norm(own) + 0.02  # a larger norm is better


def test_own_values_show_the_way_to_a_narrow_peak():
    with pm.Model() as model:
        x = pm.Data("x", [[0.301, 0.7, 0.5]])
        height = pt.exp(-1e5 * pt.square(x - [0.3, 0.7, 0.5]).sum(1))
        pm.Normal("y", pm.Normal("b") * height, observed=[0.0])
    result = search({"x": (0, 1)}, "d", model=model, starts=2)
    assert result.loss.value == pytest.approx(0, abs=0.01)


def test_own_values_meet_a_constraint_that_gives_no_hint():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", [17.0, 4, 29]), observed=np.zeros(3))
    secret = [lambda d: -float(not np.array_equal(d["x"][:2], [17, 4]))]
    result = search({"x": ace.Integers(0, 999)}, "d", constraints=secret, model=model, starts=2)
    assert result.design["x"].tolist() == [17, 4, 999]


def waves(n_runs):
    """Twenty-one coefficients of one factor, which a design of few settings cannot identify."""
    return linear_model(lambda x: pt.cos(x[:, None] * np.arange(21)), n_runs, 21)


def test_a_search_without_time_is_as_good_as_a_random_design():
    def loss(x):
        terms = np.cos(np.outer(x, np.arange(21)))
        return -np.linalg.slogdet(terms.T @ terms)[1]

    result = search({"x": (0, np.pi)}, "d", model=waves(100), max_time=1e-6)
    randoms = np.random.default_rng(0).uniform(0, np.pi, (9, 100))
    assert loss(result.design["x"]) <= np.median([loss(x) for x in randoms])


@pytest.mark.parametrize("loss", ["d", "sil"])
def test_an_unfinished_start_does_not_displace_a_better_design(loss):
    good, poor = np.linspace(0, np.pi, 24), np.linspace(0, 1, 24)
    problem = specify({"x": (0, np.pi)}, loss, start={"x": good}, model=waves(24)).problem(
        ace.ACE()
    )
    cut_short = Start(1, poor, trace=(problem.monitor.losses(poor).mean(),))
    x, converged = choose(problem, Search(poor, [cut_short]), hurry=True, deadline=0)
    assert not converged
    assert problem.monitor.change(good, x).mean() < 1e-3
