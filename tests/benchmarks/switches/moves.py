"""Switches for the moves that go beyond the paper's two, and for additions to those two."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from problems import discounting, doses, poisson, variety_trial
from reference import linear_model

import pymc_ace as ace
from switches import Switch
from switches.search import polynomial, surface

# One step on the approximation, and one on the loss itself.
BRIEF = {"starts": 1, "method": ace.ACE(max_sweeps=2)}


def whole_budget():
    """Mean k is measured x[k] times, at a price of k² each."""
    model = linear_model(lambda x: pt.diag(pt.sqrt(x)), 4, 4)
    budget = [lambda design: 1000 - design["x"] @ [1, 4, 9, 16]]
    space = {"x": ace.Integers(1, 1000)}
    return {"space": space, "loss": "a", "model": model, "constraints": budget, "starts": 2}


def whole_total():
    weights = np.arange(1, 9) ** 2
    model = linear_model(lambda x: pt.diag(pt.sqrt(x / weights)), 8, 8)
    space = {"x": ace.Integers(1, 200, total=200)}
    return {"space": space, "loss": "a", "model": model, "starts": 2}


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


def carry_over_with_trend(n_runs=8):
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(n_runs))
        beta = pm.Normal("beta", shape=3)
        mean = beta[0] * x + beta[1] * pt.cumsum(x) + beta[2] * pt.arange(x.shape[0]) / n_runs
        pm.Normal("y", pt.tanh(mean), 1, observed=np.zeros(n_runs))
    return {"space": {"x": (-1, 1)}, "loss": "sil", "model": model, "starts": 2}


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
    "carry-over-with-trend": carry_over_with_trend,
    "carry-over-52": lambda: carry_over_with_trend(52) | BRIEF,
    "counts-under-a-budget": counts_under_a_budget,
    "doses-100-from-a-spread": lambda: (
        doses(100) | {"start": {"dose": np.linspace(-2, 2, 100)}, "starts": 1}
    ),
    "poisson-24-runs": lambda: poisson(0.5) | {"n_runs": 24} | BRIEF,
    "ordered-treatments": ordered_treatments,
    "pool-with-doses": pool_with_doses,
    "quintic-a": lambda: polynomial(6, degree=5, loss="a") | {"starts": 2},
    "surface-capped": lambda: (
        surface(40, domain=ace.Levels([-1, 0, 1])) | {"max_distinct": 11, "starts": 2}
    ),
    "varieties-45": lambda: variety_trial((5, 4, 3), n_runs=45) | {"starts": 2},
    "whole-budget": whole_budget,
    "whole-total": whole_total,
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
        ("poisson-24-runs",),
    ),
    unplanned("anneal", "Anneal()", "location-12"),
    unplanned("refine-by-gradient", "RefineByGradient(parts=(Polish(),))", "helicopter"),
    unplanned("along-ties", "AlongTies(parts=_USUAL_MOVES)", "equal-spacing"),
    unplanned("along-equal-values", "AlongEqualValues(parts=_USUAL_MOVES)", "three-values"),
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
        "capped-losses",
        "search/moves/coordinates.py",
        "super().best_value(values[is_valid], capped)",
        "super().best_value(values[is_valid], losses[is_valid])",
        ("quintic-a",),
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
    unplanned("polish-of-settings", "Polish()", "doses-40"),
    Switch(
        "screened-destinations",
        "search/moves/counts.py",
        "if len(settings) and sweep.screener.scheme.is_precise:",
        "if False:",
        ("surface-capped",),
    ),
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
        "trade-within-a-mixture",
        "search/moves/trade.py",
        "trades += _within_mixture(sweep, x, i)",
        "pass",
        ("whole-total",),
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
    Switch(
        "fewer-expensive-steps",
        "search/moves/polish.py",
        "count //= 2 ",
        "pass ",
        ("carry-over-52",),
    ),
]

SWITCHES = STAGES + EXCHANGES + LISTS + COUNTS + TRADES + POLISH
