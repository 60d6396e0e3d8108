"""Default `evaluate` calls against exact values."""

from functools import partial

import numpy as np
from closed_forms import CASES, build
from hierarchies import X, decay, intercepts, intercepts_covariance, unknown_spread
from measure import Table, by_name, duration, number, timed, with_error
from problems import WARFARIN_POINT, WARFARIN_TIMES, warfarin

import pymc_ace as ace

# By the start of the cases' names.
FAMILIES = {
    "linear": "Linear Gaussian: 2, 6 and 20 parameters; gains of 1 to 30 nats",
    "one coefficient": "One coefficient among several",
    "blocks": "Random block effects",
    "carry-over": "Carry-over between runs",
    "follow-up": "A conjugate follow-up from 4,000 draws",
    "unknown noise": "Regression with unknown noise",
    "beetles": "The beetles, against quadrature",
}


def largest_errors(family):
    in_nats = []
    as_shares = []
    slowest = 0
    for name in (name for name in CASES if name.startswith(family)):
        keywords, exact, _ = build(name)
        estimate, seconds = timed(ace.evaluate, **keywords)
        slowest = max(slowest, seconds)
        if estimate.unit == "nats":
            in_nats.append(abs(estimate.value - exact))
        else:
            as_shares.append(abs(estimate.value / exact - 1))
    errors = f"SIL {max(in_nats):.3f} nats"
    if as_shares:
        errors += f", SEL {max(as_shares):.2%}"
    return [(FAMILIES[family], errors, duration(slowest))]


def against(what, reference, *arguments, **keywords):
    estimate, seconds = timed(ace.evaluate, *arguments, **keywords)
    return what, number(reference), with_error(estimate.value, estimate.mcse), duration(seconds)


def warfarin_times():
    """The references are from a separate program in NumPy and SciPy."""
    problem = warfarin()
    model = problem["model"]
    local = ace.DOptimal(point=WARFARIN_POINT, random_effects="own")
    sparse = {name: np.array([2.0, 24, 72]) for name in WARFARIN_TIMES}
    return [
        against("Warfarin's usual 8 times", -7.055, WARFARIN_TIMES, problem["loss"], model=model),
        against("The same under local D", -35.99, WARFARIN_TIMES, local, model=model),
        against("Warfarin at 2, 24 and 72 hours", -6.10, sparse, problem["loss"], model=model),
    ]


def many_groups():
    exact = 0.5 * np.linalg.slogdet(intercepts_covariance(1000)[:2, :2])[1]
    what = "A linear mixed model of 1,000 groups"
    design = {"x": np.tile(X, 1000)}
    return [against(what, exact, design, ace.SIL(["a", "b"]), model=intercepts(1000, True))]


def spread():
    keywords, exact = unknown_spread(50)
    return [against("An unknown spread between 50 groups", exact, **keywords)]


def ode():
    exact, _ = timed(ace.evaluate, {"x": 3.0}, model=decay("formula"))
    what = "`pm.ode`, beside its analytic solution"
    return [against(what, exact, {"x": 3.0}, model=decay("ode"))]


TABLES = {
    "accuracy": Table(
        ("cases", "largest error", "slowest"),
        {family.replace(" ", "-"): partial(largest_errors, family) for family in FAMILIES},
    ),
    "hierarchies": Table(
        ("design", "reference", "ours", "time"), by_name(warfarin_times, many_groups, spread, ode)
    ),
}
