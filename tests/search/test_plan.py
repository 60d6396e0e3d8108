"""A search's plan, the loop that runs it, and the paper's two algorithms by themselves."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest

import pymc_ace as ace
from pymc_ace.api.specification import specify
from pymc_ace.search import plan
from pymc_ace.search.accept import accept, simulate_losses, t_test
from pymc_ace.search.ace import Line, exchange_coordinates, space_filling
from pymc_ace.search.run import Move, Outcome
from pymc_ace.search.scout import scout

SEARCH = {"starts": 1, "random_seed": 1, "progressbar": False, "cores": 1}
INTERVAL = {"x": (-1, 1)}


def line(runs=4):
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(runs))
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, observed=np.zeros(runs))
    return model


def printed(space=INTERVAL, loss="d", runs=4, method=None, **keywords):
    problem = specify(space, loss, model=line(runs), **keywords).problem(method or ace.ACE())
    return str(plan.make_plan(problem.tuned(scout(problem, np.inf))))


def test_the_plan_of_the_paper_prints_only_the_exchanges():
    assert printed(loss="sil", method=ace.ACE.paper()).splitlines() == [
        "Each step, on the nested estimator:",
        "1. sweep on fresh draws",
        "   1. move each run by itself, and end the sweep "
        "(unless the design is many replicates of few settings)",
        "      1. coordinate exchange",
        "      2. point exchange",
    ]


@pytest.mark.parametrize(
    ("move", "keywords"),
    [
        ("normal approximation", {"loss": "sil"}),
        ("shift replicates", {"runs": 40}),
        ("Fedorov", {"space": {"x": ace.Levels(np.linspace(-1, 1, 41))}}),
        ("trade", {"constraints": [lambda d: 2 - (d["x"] ** 2).sum()]}),
        ("ties", {"constraints": [lambda d: -abs(d["x"][0] - d["x"][1])]}),
    ],
)
def test_a_move_is_planned_only_where_it_suits(move, keywords):
    assert move in printed(**keywords)
    assert move not in printed()


class Jump(Move):
    """To a design that is better than a random one, but not the best."""

    name = "jump"

    def apply(self, sweep, x):
        return Outcome(np.array([-0.9, -0.9, 0.9, 0.9]), skips_rest=True, converged=True)


class Unsuited(Jump):
    def suits(self, problem):
        return False


class NeverDue(Jump):
    def is_due(self, sweep, x):
        return False


@pytest.mark.parametrize(("move", "end"), [(Jump(), 0.9), (Unsuited(), 1), (NeverDue(), 1)])
def test_a_toy_move_runs_on_its_conditions(move, end, monkeypatch):
    monkeypatch.setattr(plan, "MOVES", [move, *plan.MOVES])
    result = ace.optimize(INTERVAL, "d", start={"x": [0, 0, 0, 0.1]}, model=line(), **SEARCH)
    # The information is diag(4, 4 end²). The trace shows the start, before any later repair.
    assert result.trace.loss.values[0, -1] == pytest.approx(-np.log(16 * end**2), abs=1e-6)


def test_the_two_algorithms_alone_minimise_a_noisy_loss():
    rng = np.random.default_rng(0)
    best = np.array([0.3, -0.6])

    def fresh_losses(x):
        return np.square(x - rng.normal(best, 0.2, (4000, 2))).sum(axis=1)

    @dataclass
    class PlainLine(Line):
        x: np.ndarray
        coordinate: int

        def values(self):
            return space_filling(-1, 1, 20, rng)

        def expected_losses(self, values):
            return np.array([fresh_losses(self.design_at(value)).mean() for value in values])

        def design_at(self, value):
            return np.where(np.arange(2) == self.coordinate, value, self.x)

    def accepts(x, proposal):
        return accept(lambda: t_test(*simulate_losses(fresh_losses, x, proposal)), rng)

    x = exchange_coordinates(np.zeros(2), range(2), PlainLine, accepts)
    np.testing.assert_allclose(x, best, atol=0.03)
