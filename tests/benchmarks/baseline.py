"""The baseline: a plain nested estimate in NumPy float64, driven at the paper's settings.

For each coordinate, the paper makes Q estimates of B × B draws and two of B̃ × B̃. The baseline
gets its sufficient statistics for nothing and uses a matrix product, so it errs on the quick side.
"""

import time

import numpy as np
from problems import PROBLEMS
from threadpoolctl import threadpool_limits

from pymc_ace.api.setup import set_up

DRAWS, TEST_DRAWS, SWEEPS = 1000, 20_000, 20


def _seconds(experiment, setting, draws, rows):
    parameters, observed = experiment.probe(setting, draws)
    state = experiment.state(parameters, setting)
    statistics = experiment.statistics(state | observed, setting, draws).reshape(-1, draws).T.copy()
    natural = experiment.natural_parameters(state, setting, draws).reshape(-1, draws)
    began = time.perf_counter()
    for first in range(0, rows, 100):
        log_likelihood = statistics[first : first + 100] @ natural
        top = log_likelihood.max(1, keepdims=True)
        np.log(np.exp(log_likelihood - top).mean(1))
    return (time.perf_counter() - began) * draws / rows


def seconds_per_sweep(name):
    """Extrapolated from one coordinate. None where there is no nested matrix product to time."""
    setup = set_up(**PROBLEMS[name]())
    experiment = setup.loss.experiment
    if not experiment.factorises or setup.loss.name not in ("SIL", "SEL"):
        return None
    setting = experiment.setting(setup.space.unpack(setup.feasible))
    candidates = 10 if name == "potato" else 20  # the paper's Q
    with threadpool_limits(1):
        line = candidates * _seconds(experiment, setting, DRAWS, DRAWS)
        test = 2 * _seconds(experiment, setting, TEST_DRAWS, 4000)
    return setup.space.size * (line + test)
