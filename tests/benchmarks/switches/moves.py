"""Switches for the moves that go beyond the paper's two, and for additions to those two."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from problems import discounting, doses, variety_trial
from reference import linear_model

import pymc_ace as ace
from switches import Switch
from switches.search import polynomial, surface


def whole_budget():
    """Mean k is measured x[k] times, at a price of k² each."""
    model = linear_model(lambda x: pt.diag(pt.sqrt(x)), 4, 4)
    budget = [lambda design: 1000 - design["x"] @ [1, 4, 9, 16]]
    space = {"x": ace.Integers(1, 1000)}
    return {"space": space, "loss": "a", "model": model, "constraints": budget, "starts": 2}


def ordered_treatments():
    """Each treatment is used once, in runs of differing weight, so only a swap can move one."""
    weights = np.random.default_rng(0).uniform(0, 2, 12)
    model = linear_model(lambda x: (x * weights)[:, None], 12, 1)
    space = {"x": ace.Levels(range(12), replace=False)}
    return {"space": space, "loss": "d", "model": model, "starts": 2}


def counts_under_a_budget():
    budget = [lambda design: 3 - design["x"].sum()]
    given = {"constraints": budget, "max_distinct": 2, "starts": 2}
    return polynomial(20, degree=1, domain=(0, 1)) | given


def pool_with_doses():
    """Each run takes one of 2,000 items and a dose, so the settings cannot be listed."""
    rows = np.random.default_rng(0).normal(size=(2000, 4))
    with pm.Model() as model:
        item = pm.Data("item", np.arange(8), dims="run")
        dose = pm.Data("dose", np.ones(8), dims="run")
        logit = dose * (pt.as_tensor(rows)[item] @ pm.Normal("beta", shape=4))
        pm.Bernoulli("y", logit_p=logit, observed=np.zeros(8), dims="run")
    space = {"item": ace.Levels(range(2000)), "dose": (0, 1)}
    return {"space": space, "loss": "d", "model": model, "starts": 2}


def thin_ridge():
    """A session's ninth run, against the log 2 nats that no binary outcome can exceed.

    The run is chosen here, so the time that this takes is not counted.
    """
    problem = discounting(1)
    session = ace.Sequential(**problem, random_seed=1)
    now = np.array([50, 30, 40, 35, 32, 33, 34, 33.5])
    session.observe({"now": now, "delay": np.full(8, 100.0)}, {"y": now > 100 / 3})
    given = {"model": problem["model"], "posterior": session.posterior}
    return {"design": session.next(), **given}, -np.log(2)


SEARCHES = {
    "counts-under-a-budget": counts_under_a_budget,
    "doses-100-from-a-spread": lambda: (
        doses(100) | {"start": {"dose": np.linspace(-2, 2, 100)}, "starts": 1}
    ),
    "ordered-treatments": ordered_treatments,
    "pool-with-doses": pool_with_doses,
    "quintic-a": lambda: polynomial(6, degree=5, loss="a") | {"starts": 2},
    "surface-capped": lambda: (
        surface(40, domain=ace.Levels([-1, 0, 1])) | {"max_distinct": 11, "starts": 2}
    ),
    "varieties-45": lambda: variety_trial((5, 4, 3), n_runs=45) | {"starts": 2},
    "whole-budget": whole_budget,
}
ESTIMATES = {"thin-ridge": thin_ridge}


def unplanned(name, entry, *workloads):
    """The move is taken off its list."""
    return Switch(name, "search/plan.py", f"    {entry},\n", "\n", workloads)


STAGES = [
    unplanned("on-approximation", "OnApproximation(parts=(SWEEP,))", "poisson-0.75"),
    Switch(
        "approximation-stands-in",
        "search/moves/stages.py",
        "converged=stands_in",
        "converged=False",
        ("blocked-logistic",),
    ),
    unplanned("anneal", "Anneal()", "location-12"),
    unplanned("refine-by-gradient", "RefineByGradient(parts=(Polish(),))", "helicopter"),
    unplanned("along-ties", "AlongTies(parts=_USUAL_MOVES)", "equal-spacing"),
    Switch(
        "zoom",
        "sequential/planner.py",
        "    sweep = Sweep(problem, rng)\n",
        "    return _one_start(problem, x)\n",
        ("thin-ridge",),
    ),
]

EXCHANGES = [
    Switch(
        "values-near-the-current",
        "search/moves/coordinates.py",
        "nearby = nearby[(nearby > lower) & (nearby < upper)]",
        "nearby = nearby[:0]",
        ("spaced-times",),
    ),
    Switch(
        "edges-by-bisection",
        "search/moves/coordinates.py",
        "for _ in range(bisections):",
        "for _ in ():",
        ("whole-budget",),
    ),
    Switch(
        "new-points",
        "search/moves/points.py",
        "count = count_new_settings(sweep) if space.rows.shape[1] > 1 else 0",
        "count = 0",
        ("surface-14",),
    ),
]

LISTS = [
    Switch(
        "fedorov",
        "search/moves/fedorov.py",
        "listed = _candidate_list(sweep, x) if _can_exchange(problem) else None",
        "listed = None",
        ("varieties-45",),
    ),
    Switch(
        "fedorov-in-lots",
        "search/moves/fedorov.py",
        "lot = max(len(runs) // 4, 1)",
        "lot = 1",
        ("quadratic-1200-listed",),
    ),
    Switch(
        "shortlist",
        "search/moves/scan.py",
        "return levels is not None and len(levels) > 2 * sweep.method.candidates",
        "return False",
        ("pool-with-doses",),
    ),
    Switch(
        "ranked-levels",
        "search/moves/scan.py",
        "    screener = sweep.screener\n",
        "    return None\n",
        ("pool-with-doses",),
    ),
]

COUNTS = [
    unplanned("polish-of-settings", "Polish()", "logistic4-48"),
    Switch(
        "screened-destinations",
        "search/moves/counts.py",
        "if len(settings) and sweep.screener.scheme.is_precise:",
        "if False:",
        ("logistic4-48",),
    ),
    # `max_distinct` needs `SettingBySetting`, so this turns off only its use for many runs.
    Switch(
        "setting-by-setting",
        "space/replicates.py",
        "has_many_runs=has_many_runs",
        "has_many_runs=False",
        ("doses-40",),
    ),
    unplanned("gather-runs", "GatherRuns()", "doses-100-from-a-spread"),
    unplanned(
        "replicates-together",
        "ReplicatesTogether(parts=(CoordinateExchange(), Trade()))",
        "surface-capped",
    ),
    unplanned("count-exchange", "CountExchange()", "surface-capped"),
    unplanned("rebalance", "Rebalance()", "counts-under-a-budget"),
]

TRADES = [
    Switch(
        "trade",
        "search/moves/trade.py",
        "        may_swap = bool(",
        "        return Outcome(x)\n        may_swap = bool(",
        ("whole-budget",),
    ),
    Switch(
        "trade-between-runs",
        "search/moves/trade.py",
        "trades += _between_runs(sweep, x, i)",
        "pass",
        ("ordered-treatments",),
    ),
    Switch(
        "trade-along-constraints",
        "search/moves/trade.py",
        "trades += _along_constraints(sweep, x, i)",
        "pass",
        ("whole-budget",),
    ),
    Switch(
        "trades-left-to-the-polish",
        "search/moves/trade.py",
        "left_by_polish = _left_by_polish(sweep, x)",
        "left_by_polish = np.ones(space.size, bool)",
        ("spaced-times",),
    ),
]

# `ACE(polish=)` asks for a polish, so each kind gives way to the other.
POLISH = [
    Switch(
        "fewer-expensive-steps",
        "search/moves/polish.py",
        "count = _STOCHASTIC_STEPS // 2 ",
        "pass ",
        ("field",),
    ),
    Switch(
        "quasi-newton-polish",
        "search/moves/polish.py",
        "        return _quasi_newton(sweep, objective, x, free)\n",
        "        return _stochastic_descent(sweep, x, free)\n",
        ("quintic-a",),
    ),
    Switch(
        "stochastic-polish",
        "search/moves/polish.py",
        "if sweep.scheme.smooth and _is_constrained(sweep.space):",
        "if True:",
        ("poisson-0.75",),
    ),
]

SWITCHES = STAGES + EXCHANGES + LISTS + COUNTS + TRADES + POLISH
