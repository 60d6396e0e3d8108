"""Models without a likelihood, the regression behind them, and `Annealing` beside ACE.

python tests/benchmarks/simulated.py [STUDY ...]
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import problems
import simulators

import pymc_ace as ace
from pymc_ace.api.designs import DesignReader
from pymc_ace.api.study import Study
from pymc_ace.inference.learnt.library import Library, Simulations
from pymc_ace.processes import single_blas_thread

QUIET = {"random_seed": 1, "progressbar": False}
HIDDEN = (simulators.decay, simulators.doses, simulators.saturation)


def timed(call, *arguments, **keywords):
    began = time.perf_counter()
    return call(*arguments, **QUIET | keywords), time.perf_counter() - began


def hidden():
    for build in HIDDEN:
        exact = ace.evaluate({}, model=build(False), **QUIET)
        learnt, seconds = timed(ace.evaluate, {}, model=build(True))
        print(f"{build.__name__:12}{learnt}, against {exact.value:.3f}{seconds:6.1f} s")
        exact = ace.summary(model=build(False), **QUIET)
        learnt, seconds = timed(ace.summary, model=build(True))
        ratios = (learnt["sd_after"] / exact["sd_after"]).round(3).tolist()
        print(
            f"{'':12}sd_after {ratios}, reliable {learnt.attrs['reliable']}{seconds:6.1f} s",
            flush=True,
        )


def line():
    result, seconds = timed(ace.optimize, {"x": (-10, 10)}, model=simulators.noisy_line())
    print(f"noisy line  {np.sort(result.design['x']).round(2)}, {result.loss}{seconds:6.1f} s")


def regressions():
    """The mean log error on held-out simulations, of 16,384. Lower is better."""
    from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
    from sklearn.multioutput import MultiOutputRegressor

    rivals = {
        "boosting": MultiOutputRegressor(HistGradientBoostingRegressor(max_iter=300)),
        "forest": ExtraTreesRegressor(min_samples_leaf=5),
    }
    models = [(build(True), {}) for build in HIDDEN]
    for model, design in [*models, (simulators.noisy_line(), {"x": np.repeat([-10, 10], 5)})]:
        experiment = DesignReader(Study(model=model), None).read(design, "it").experiment()
        simulations = Simulations.run(experiment, experiment.base, 16_384, seed=0)
        test = Simulations(*(each[simulations.held_out] for each in simulations))
        train = Simulations(*(each[~simulations.held_out] for each in simulations))
        for name, steps in (("ridge", 0), ("network", 2000)):
            began = time.perf_counter()
            with single_blas_thread():
                error = Library(experiment, simulations, steps).errors(test)[:-1].mean()
            print(f"{name} {error:.3f} ({time.perf_counter() - began:.1f} s)", end="   ")
        for name, rival in rivals.items():
            began = time.perf_counter()
            squares = np.square(rival.fit(train.data, train.z).predict(test.data) - test.z).mean(0)
            print(
                f"{name} {np.log(squares).mean() / 2:.3f} ({time.perf_counter() - began:.1f} s)",
                end="   ",
            )
        print(flush=True)


def annealing():
    """ACE is given the time that `Annealing` took."""
    death = {"space": {"t": (0, 10)}, "model": simulators.death()}
    for name, problem in (("death", death), ("potato", problems.potato())):
        annealed, seconds = timed(ace.optimize, **problem, method=ace.Annealing())
        exchanged, _ = timed(ace.optimize, **problem, max_time=seconds)
        print(
            f"{name:8}{seconds:5.1f} s: Annealing {annealed.loss}, ACE {exchanged.loss}", flush=True
        )
        if name == "death":
            print(f"{'':8}at the times {annealed.design['t']} and {exchanged.design['t']}")


if __name__ == "__main__":
    for study in (hidden, line, regressions, annealing):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
