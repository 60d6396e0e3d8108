"""Benchmarks of `Sequential`. The runs are scored in NumPy, on prior draws of their own."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from measure import Table, by_name, with_error
from problems import discounting, location
from scipy import special
from staircases import GUESS, LAPSE, chance_correct, weibull

import pymc_ace as ace


class Discounting:
    problem = staticmethod(discounting)
    name = "Delay discounting"
    published = 5.02
    sessions = 300
    trials = 20
    contrasts = 100_000

    @staticmethod
    def prior(rng, count):
        return np.exp(rng.normal(-4.25, 1.5, count)), np.abs(rng.normal(0, 2, count))

    @staticmethod
    def mean(truth, run):
        gap = run["now"] - 100 / (1 + truth[0] * run["delay"])
        return 0.5 + 0.49 * special.erf(gap / (0.001 + truth[1]))

    @staticmethod
    def outcome(mean, rng):
        return rng.binomial(1, mean)

    @staticmethod
    def log_likelihood(mean, y):
        return np.log(mean if y else 1 - mean)


class Location:
    problem = staticmethod(location)
    name = "Finding two sources"
    published = 10.93
    sessions = 30
    trials = 30
    contrasts = 500_000

    @staticmethod
    def prior(rng, count):
        return rng.normal(size=(2, 2, count))

    @staticmethod
    def mean(truth, run):
        squares = np.square(truth - run["x"][0][:, None]).sum(1)
        return np.log(0.1 + (1 / (1e-4 + squares)).sum(0))

    @staticmethod
    def outcome(mean, rng):
        return rng.normal(mean, 0.5)

    @staticmethod
    def log_likelihood(mean, y):
        return -2 * (y - mean) ** 2


def run_session(session, trials, respond, name="y"):
    """The runs with their outcomes, each trial's seconds, and whether there was a warning."""
    runs, seconds = [], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ace.DesignWarning)
        for _ in range(trials):
            began = time.perf_counter()
            design = session.next()
            chosen, y = time.perf_counter(), respond(design)
            resumed = time.perf_counter()
            session.observe(design, {name: y})
            seconds.append(chosen - began + time.perf_counter() - resumed)
            runs.append((design, y))
    return runs, seconds, bool(caught)


def participant(task, seed):
    """The contrastive lower bound of Foster et al. (2021) on one session's gain."""
    rng = np.random.default_rng([2021, seed])
    truth, session = task.prior(rng, 1), ace.Sequential(**task.problem(), random_seed=seed)
    runs, seconds, warned = run_session(
        session, task.trials, lambda run: task.outcome(task.mean(truth, run), rng)
    )
    own, others = (
        sum(task.log_likelihood(task.mean(draws, run), y[0]) for run, y in runs)
        for draws in (truth, task.prior(rng, task.contrasts))
    )
    return (
        own[0] - special.logsumexp(np.r_[own, others]) + np.log(task.contrasts + 1),
        seconds,
        warned,
    )


def milliseconds(seconds):
    return f"{1e3 * seconds:.0f} ms"


def gain(task):
    with ProcessPoolExecutor(2) as pool:
        sessions = pool.map(partial(participant, task), range(task.sessions))
        gains, seconds, warned = zip(*sessions, strict=True)
    what = f"{task.name}: {task.sessions} sessions of {task.trials} trials"
    ours = with_error(np.mean(gains), np.std(gains) / np.sqrt(task.sessions), 2)
    trial = milliseconds(np.median(seconds))
    return [(what, f"{task.published} (quoted)", ours, trial, str(sum(warned)))]


def observer(seed):
    """The errors in the threshold and the seconds of the trials: ours, then QUEST+'s."""
    from questplus import QuestPlus

    rng, levels = np.random.default_rng([2017, seed]), np.linspace(-3, 0, 61)
    threshold, slope = rng.uniform(-2.5, -0.5), rng.uniform(1.5, 5)
    luck = rng.random(40)

    def answers():
        draws = iter(luck)
        return lambda x: next(draws) < chance_correct(x, threshold, slope)

    session = ace.Sequential({"level": ace.Levels(levels)}, model=weibull(), random_seed=seed)
    respond = answers()
    _, ours, _ = run_session(session, 40, lambda design: respond(design["level"]), "correct")
    grid = {
        "threshold": np.linspace(-2.5, -0.5, 61),
        "slope": np.linspace(1.5, 5, 75),
        "lower_asymptote": GUESS,
        "lapse_rate": LAPSE,
    }
    quest = QuestPlus(
        stim_domain={"intensity": levels},
        param_domain=grid,
        outcome_domain={"response": ["yes", "no"]},
        func="weibull",
        stim_scale="log10",
    )
    respond, theirs = answers(), []
    for _ in range(40):
        began = time.perf_counter()
        stimulus = quest.next_stim
        quest.update(
            stim=stimulus, outcome={"response": "yes" if respond(stimulus["intensity"]) else "no"}
        )
        theirs.append(time.perf_counter() - began)
    estimates = (
        float(session.posterior.posterior["threshold"].mean()),
        quest.param_estimate["threshold"],
    )
    return np.array(estimates) - threshold, np.array([ours, theirs])


def quest(count=100):
    with ProcessPoolExecutor(2) as pool:
        errors, seconds = map(np.array, zip(*pool.map(observer, range(count)), strict=True))
    rows = []
    for side, name in enumerate(("Ours", "The `questplus` package, on a grid of 4,575")):
        squares = np.square(errors[:, side])
        error = np.sqrt(squares.mean())
        noise = squares.std() / np.sqrt(count) / (2 * error)
        rows.append((name, with_error(error, noise), milliseconds(np.median(seconds[:, side]))))
    return rows


def with_continuous_level(trials, seed):
    """An observer from the prior, the session that has tested it, and each trial's seconds."""
    rng = np.random.default_rng([200, seed])
    truth = {"threshold": rng.uniform(-2.5, -0.5), "slope": rng.uniform(1.5, 5)}
    session = ace.Sequential({"level": (-3, 0)}, model=weibull(), random_seed=seed)

    def respond(design):
        return rng.random(1) < chance_correct(design["level"], **truth)

    _, seconds, _ = run_session(session, trials, respond, "correct")
    return truth, session, seconds


def ranks_of_truth(seed):
    truth, session, _ = with_continuous_level(60, seed)
    draws = session.posterior.posterior
    return {name: float((draws[name] < value).mean()) for name, value in truth.items()}


def coverage(count=100):
    with ProcessPoolExecutor(2) as pool:
        ranks = pd.DataFrame(pool.map(ranks_of_truth, range(count)))
    return [(name, f"{ranks[name].between(0.05, 0.95).sum()} of {count}") for name in ranks]


def long_session():
    _, _, seconds = with_continuous_level(1000, seed=1)
    rows = []
    for first, last in pairwise((0, 20, 200, 1000)):
        part = seconds[first:last]
        times = (milliseconds(np.median(part)), milliseconds(max(part)))
        rows.append((f"{first + 1} to {last:,}", *times))
    return rows


TABLES = {
    "adaptive": Table(
        ("task", "a trained network's gain", "our gain", "median trial", "sessions that warned"),
        {
            "adaptive-discounting": partial(gain, Discounting),
            "adaptive-location": partial(gain, Location),
        },
    ),
    "staircase": Table(("method", "error in the threshold", "median trial"), by_name(quest)),
    "calibration": Table(("parameter", "90% intervals that hold it"), by_name(coverage)),
    "history": Table(("trials", "median", "slowest"), by_name(long_session)),
}
