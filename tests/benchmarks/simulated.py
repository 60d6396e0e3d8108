"""Models without a likelihood, the regression behind them, and `Annealing` beside ACE."""

from functools import partial

import numpy as np
import problems
import simulators
from measure import Table, by_name, duration, number, numbers, timed, with_error

import pymc_ace as ace
from pymc_ace.api.designs import DesignReader
from pymc_ace.api.study import Study
from pymc_ace.inference.learnt.library import Library, Simulations
from pymc_ace.processes import single_blas_thread

HIDDEN = {
    simulators.decay: "Counts that decay",
    simulators.doses: "Deaths at four doses",
    simulators.saturation: "Saturation with unknown noise",
}


def hidden(build):
    """Each model is scored with its likelihood, and with that hidden in a simulator."""
    exact, _ = timed(ace.evaluate, {}, model=build(False))
    learnt, seconds = timed(ace.evaluate, {}, model=build(True))
    information = (number(exact), with_error(learnt.value, learnt.mcse), duration(seconds))

    exact, _ = timed(ace.summary, model=build(False))
    learnt, seconds = timed(ace.summary, model=build(True))
    error = (learnt["sd_after"] / exact["sd_after"] - 1).abs().max()
    return [(HIDDEN[build], *information, f"{error:.1%}", duration(seconds))]


def noisy_line():
    """By quadrature, the best design has five runs at each end, and a loss of −5.131."""
    result, seconds = timed(ace.optimize, {"x": (-10, 10)}, model=simulators.noisy_line())
    runs = numbers(np.sort(result.design["x"]), 0)
    return [(runs, with_error(result.loss.value, result.loss.mcse), duration(seconds))]


def regressions(build):
    """The geometric mean of the parameters' errors on held-out simulations."""
    from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
    from sklearn.multioutput import MultiOutputRegressor

    experiment = DesignReader(Study(model=build(True)), None).read({}, "it").experiment()
    simulations = Simulations.run(experiment, experiment.base, 16_384, seed=0)
    test = Simulations(*(each[simulations.held_out] for each in simulations))
    train = Simulations(*(each[~simulations.held_out] for each in simulations))
    with single_blas_thread():
        libraries = [Library(experiment, simulations, steps) for steps in (2000, 0)]
        log_errors = [library.errors(test)[:-1].mean() for library in libraries]
    boosting = MultiOutputRegressor(HistGradientBoostingRegressor(max_iter=300, random_state=0))
    for rival in (boosting, ExtraTreesRegressor(min_samples_leaf=5, random_state=0)):
        residuals = rival.fit(train.data, train.z).predict(test.data) - test.z
        log_errors.append(np.log(np.square(residuals).mean(0)).mean() / 2)
    return [(HIDDEN[build], *map(number, np.exp(log_errors)))]


def beside_ace(what, problem):
    """ACE is given the time that `Annealing` took."""
    annealed, seconds = timed(ace.optimize, **problem, method=ace.Annealing())
    exchanged, _ = timed(ace.optimize, **problem, max_time=seconds)
    return [(what, duration(seconds), number(annealed.loss, 4), number(exchanged.loss, 4))]


def annealed_death():
    problem = {"space": {"t": (0, 10)}, "model": simulators.death()}
    return beside_ace("A death process, with one time to choose", problem)


def annealed_potato():
    return beside_ace("`potato`, with 48 coordinates", problems.potato())


TABLES = {
    "hidden": Table(
        ("model", "SIL", "SIL learnt", "time", "largest error in `sd_after`", "time"),
        {f"hidden-{build.__name__}": partial(hidden, build) for build in HIDDEN},
    ),
    "simulator-search": Table(("runs", "SIL learnt", "time"), by_name(noisy_line)),
    "regressions": Table(
        ("model", "ridge with a network", "ridge alone", "gradient boosting", "a forest"),
        {f"regress-{build.__name__}": partial(regressions, build) for build in HIDDEN},
    ),
    "annealing": Table(
        ("problem", "time", "`Annealing`", "ACE"), by_name(annealed_death, annealed_potato)
    ),
}
