"""Follow-ups, sample sizes and other packages' models, each against an independent reference."""

import media_mix
import numpy as np
from closed_forms import beetle_ld50, beetles
from hierarchies import GRID, SITES, kriged, sensors
from measure import QUIET, Table, by_name, duration, number, numbers, timed
from problems import noisy_line, two_arms, two_arms_loss

import pymc_ace as ace


def ld50():
    keywords, _ = beetles("sil")
    del keywords["loss"]
    exact, _ = beetle_ld50()
    table, seconds = timed(ace.summary, var_names="ld50", **keywords)
    what = "The beetles' LD50: its sd now, its sd after, and the range of that"
    return [(what, numbers(exact, 5), numbers(table.iloc[0, :4], 5), duration(seconds))]


def two_sensors():
    """The reference is the best pair on a grid."""
    loss = ace.SEL(at={"x": GRID})
    result, seconds = timed(ace.optimize, {"x": (0, 1)}, loss, n_runs=2, **sensors("marginal"))
    on_grid = min(np.trace(kriged(np.r_[SITES, a, b])) for a in GRID for b in GRID)
    ours = np.trace(kriged(np.r_[SITES, result.design["x"]]))
    what = "The variance that two more sensors leave, beside the best pair on a grid"
    return [(what, number(on_grid), number(ours), duration(seconds))]


def precision():
    result, seconds = timed(ace.sample_size, **noisy_line(), target=0.18**2)
    return [("Runs for a precision", "120", str(result.size), duration(seconds))]


def assurance():
    result, seconds = timed(ace.sample_size, **two_arms(), target=0.3)
    exact = next(n for n in range(150, 200) if two_arms_loss(n // 2, n - n // 2) <= 0.3)
    what = "Runs for an assurance, with two binomial arms"
    return [(what, str(exact), str(result.size), duration(seconds))]


def marketing():
    """The references are nested estimates in NumPy, on the same 4,000 draws of a real fit."""
    mmm = media_mix.model()
    fit = mmm.fit(media_mix.OLD, media_mix.SALES, draws=2000, chains=2, **QUIET)
    study = {"model": mmm, "posterior": fit, "data": {"control_data": 0}}

    tests = {name: {"channel_data": spend} for name, spend in media_mix.LIFT_TESTS.items()}
    table, seconds = timed(ace.compare, tests, **study)
    right = [media_mix.nested(fit.posterior, spend, 8) for spend in media_mix.LIFT_TESTS.values()]
    ours = table.loc[list(tests), "loss"]
    what = "pymc-marketing: the SIL of three lift tests"
    rows = [(what, numbers(right), numbers(ours), duration(seconds))]

    budget = [lambda design: 8 * 190 - design["channel_data"].sum()]
    space = {"channel_data": (0, 2 * media_mix.USUAL)}
    plan, seconds = timed(ace.optimize, space, n_runs=8, constraints=budget, **study)
    right = media_mix.nested(fit.posterior, plan.design["channel_data"])
    ours = number(plan.loss, 2) + ("" if plan.loss.reliable else ", marked unreliable")
    return [*rows, ("The SIL of the best 8-week plan", number(right, 2), ours, duration(seconds))]


TABLES = {
    "answers": Table(
        ("question", "reference", "ours", "time"),
        by_name(ld50, two_sensors, precision, assurance, marketing),
    )
}
