"""Default searches: their losses beside other designs', their times, and other seeds' results."""

from functools import partial

import numpy as np
from measure import Table, by_name, duration, number, peak_memory, timed
from problems import PROBLEMS, PUBLISHED, arms_loss, logistic, potato, screening, variety_trial

import pymc_ace as ace

OVERSTALL = "Overstall and Woods (2017)"

# Each problem in words, another design, and its loss. That is None where the design is at hand.
RIVALS = {
    "potato": ("logistic, 16 runs, 3 factors", "acebayes 1.10, after 600 s", -3.822),
    "potato-d": ("the same under D", "acebayes 1.10, after 148 s", 11.391),
    "poisson-0.5": ("6 runs, 5 factors", "Woods et al.", None),
    "poisson-0.75": ("the same with wider priors", "Woods et al.", None),
    "helicopter": ("Gamma, 4 runs, SEL", "Woods et al.", None),
    "logistic4-16": ("16 runs, 4 factors", OVERSTALL, -3.388),
    "logistic4-48": ("48 runs", OVERSTALL, -5.149),
    "compartmental-spaced": ("15 times, kept apart", OVERSTALL, -4.490),
    "blocked-logistic": ("36 runs in random blocks", OVERSTALL, -4.193),
    "warfarin-3": ("3 times, 32 subjects", "2, 24 and 72 hours", -6.10),
    "warfarin-d": ("8 times, local D", "PopED 0.7.0, after 14 s", -36.20),
    "pool": ("20 of 2,000 candidates, D", "Fedorov exchange", -7.861),
    "location": ("two sources, 30 runs", "A scaled k-means grid", -8.816),
    "docking": ("100 runs", "Foster et al. (2020)", -1.084),
    "discounting": ("20 runs", "Foster et al. (2021)", -2.518),
}
OTHERS = {
    "compartmental": "15 times",
    "student-t": "heavy-tailed noise",
    "epidemic": "8 times, an ODE by `scan`",
    "field": "12 sites, a Matérn process",
    "doses-100": "logistic, 100 runs",
    "doses-1000": "1,000 runs",
}
SEEDS = range(1, 6)


def shown(loss):
    return number(loss, 4 if abs(float(loss)) < 1 else 3)


def beside_rival(name):
    description, rival, quoted = RIVALS[name]
    problem = PROBLEMS[name]()
    result, seconds = timed(ace.optimize, **problem)
    memory = peak_memory()
    if quoted is None:
        design = {"x": PUBLISHED[name]}
        theirs = shown(timed(ace.evaluate, design, problem["loss"], model=problem["model"])[0])
    else:
        theirs = f"{shown(quoted)} (quoted)"
    ours = shown(result.loss)
    return [(f"`{name}`: {description}", rival, theirs, ours, duration(seconds), memory)]


def alone(name):
    result, seconds = timed(ace.optimize, **PROBLEMS[name]())
    start = shown(result.loss.value + result.gain)
    ours = shown(result.loss)
    return [(f"`{name}`: {OTHERS[name]}", start, ours, duration(seconds), peak_memory())]


def over_seeds(name):
    """The designs are scored together, on common random numbers."""
    problem = PROBLEMS[name]()
    runs = {seed: timed(ace.optimize, **problem, random_seed=seed) for seed in SEEDS}
    designs = {seed: result for seed, (result, _) in runs.items()}
    losses = timed(ace.compare, designs, problem["loss"], model=problem["model"])[0]["loss"]
    slowest = max(seconds for _, seconds in runs.values())
    return [(f"`{name}`", shown(losses.min()), shown(losses.max()), duration(slowest))]


def split():
    result, seconds = timed(ace.optimize, **PROBLEMS["arms"]())
    least = min(arms_loss(np.array([6000 - 2 * n, n, n])) for n in range(3000))
    found = f"{arms_loss(result.design['users']) / least:.5f} times the least possible loss"
    return [("Split 6,000 users among three arms", found, duration(seconds))]


def candidates():
    """No design beats equal weights on all cells, by symmetry."""
    problem = variety_trial()
    result, seconds = timed(ace.optimize, **problem, max_time=15, cores=1)
    table = problem["model"]["table"].get_value()
    chosen = table[result.design["plot"]]
    loss = -np.linalg.slogdet(chosen.T @ chosen)[1]
    least = -np.linalg.slogdet(table.T @ table * len(chosen) / len(table))[1]
    work = "1,100 runs from 960 candidates, 267 coefficients, one core, `max_time=15`"
    found = f"D {number(loss, 1)}, where none is below {number(least, 1)}"
    return [(work, found, duration(seconds))]


def large():
    result, seconds = timed(ace.optimize, **logistic(100, lower=[-1] + [0] * 10, width=2))
    return [("Logistic, 100 runs and 10 factors", f"SIL {shown(result.loss)}", duration(seconds))]


def patience():
    rows = []
    for work, max_time in (("A screening design", None), ("The same with `max_time=10`", 10)):
        result, seconds = timed(ace.optimize, **screening(), max_time=max_time)
        rows.append((work, f"D {shown(result.loss)}", duration(seconds)))
    return rows


def hurry():
    result, seconds = timed(ace.optimize, **potato(), max_time=3)
    return [("`potato` with `max_time=3`", f"SIL {shown(result.loss)}", duration(seconds))]


def one_core():
    result, seconds = timed(ace.optimize, **potato(), cores=1)
    return [("`potato` on one core", f"SIL {shown(result.loss)}", duration(seconds))]


TABLES = {
    "rivals": Table(
        ("problem", "another design", "its loss", "ours", "time", "memory"),
        {name: partial(beside_rival, name) for name in RIVALS},
    ),
    "searches": Table(
        ("problem", "a typical start", "ours", "time", "memory"),
        {name: partial(alone, name) for name in OTHERS},
    ),
    "seeds": Table(
        ("problem", "best", "worst", "slowest"),
        {
            f"{name}-seeds": partial(over_seeds, name)
            for name in ("potato", "helicopter", "warfarin-d")
        },
    ),
    "budgets": Table(
        ("search", "result", "time"), by_name(split, candidates, large, patience, hurry, one_core)
    ),
}
