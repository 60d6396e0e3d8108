"""Benchmarks of `Sequential`. The runs are scored in NumPy, on prior draws of their own."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
from problems import discounting, location
from scipy import special
from staircases import GUESS, LAPSE, chance_correct, weibull

import pymc_ace as ace


class Discounting:
    problem, trials, contrasts = staticmethod(discounting), 20, 100_000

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
    problem, trials, contrasts = staticmethod(location), 30, 500_000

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


def gain(task, count, _=""):
    with ProcessPoolExecutor(2) as pool:
        gains, seconds, warned = zip(
            *pool.map(partial(participant, task), range(count)), strict=True
        )
    return (
        f"gain {np.mean(gains):.2f} ± {np.std(gains) / count**0.5:.2f} nats over {count} sessions, "
        f"{sum(warned)} with a warning; a trial takes {1e3 * np.median(seconds):.0f} ms "
        f"(median), and {1e3 * np.quantile(seconds, 0.99):.0f} ms at the 99th percentile"
    )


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


def staircase(_="", count=200):
    with ProcessPoolExecutor(2) as pool:
        errors, seconds = map(np.array, zip(*pool.map(observer, range(count)), strict=True))
    ours, theirs = np.sqrt(np.square(errors).mean(0))
    excess = np.square(errors) @ [1, -1] / (ours + theirs)
    medians, means = 1e3 * np.median(seconds, (0, 2)), 1e3 * seconds.mean((0, 2))
    return (
        f"root mean square error {ours:.4f} against QUEST+'s {theirs:.4f} (difference "
        f"{excess.mean():+.4f} ± {excess.std() / count**0.5:.4f}); a trial takes {medians[0]:.1f} "
        f"against {medians[1]:.1f} ms (median), {means[0]:.1f} against {means[1]:.1f} ms (mean)"
    )


def long_session(seed, trials=200):
    rng = np.random.default_rng([200, seed])
    truth = {"threshold": rng.uniform(-2.5, -0.5), "slope": rng.uniform(1.5, 5)}
    session = ace.Sequential({"level": (-3, 0)}, model=weibull(), random_seed=seed)

    def respond(design):
        return rng.random(1) < chance_correct(design["level"], **truth)

    _, seconds, _ = run_session(session, trials, respond, "correct")
    draws = {name: session.posterior.posterior[name].to_numpy().ravel() for name in truth}
    covered = [0.05 < np.mean(draws[name] < truth[name]) < 0.95 for name in truth]
    return covered, seconds, draws, session.history


def calibration(_="", count=100):
    with ProcessPoolExecutor(2) as pool:
        covered, _, draws, histories = zip(*pool.map(long_session, range(count)), strict=True)
    shifts, ratios, model = [], [], weibull()
    for ours, history in zip(draws[:3], histories, strict=False):
        with model:
            pm.set_data({"level": history["level"], "seen": history["correct"]})
            fit = pm.sample(4000, chains=2, random_seed=1, progressbar=False).posterior
        shifts += [abs(v.mean() - fit[n].mean()) / fit[n].std() for n, v in ours.items()]
        ratios += [v.std() / fit[n].std() for n, v in ours.items()]
    return (
        f"90% intervals cover {np.mean(covered, 0).round(2)} of {count} thresholds and slopes; "
        f"beside pm.sample in 3 sessions, means differ by up to {max(shifts):.3f} sd, and the sds' "
        f"ratio is {min(ratios):.3f} to {max(ratios):.3f}"
    )


def history_growth(_=""):
    seconds = 1e3 * np.array([long_session(seed, 1000)[1] for seed in range(2)])
    return "; ".join(
        f"trials {first + 1} to {last}: median {np.median(part):.0f}, mean {part.mean():.0f}, "
        f"slowest {part.max():.0f} ms"
        for first, last in ((0, 20), (20, 200), (200, 500), (500, 1000))
        for part in [seconds[:, first:last]]
    )


ADAPTIVE = {
    "adaptive-discounting": partial(gain, Discounting, 500),
    "adaptive-location": partial(gain, Location, 200),
    "staircase": staircase,
    "calibration": calibration,
    "history": history_growth,
}
