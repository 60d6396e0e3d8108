"""What each special path gains: the same seeded call, with the path and without it.

    python tests/benchmarks/ablate.py [SWITCH ...] [--seeds 1] [--jobs 2] [--only WORKLOAD ...]

Each call has a process to itself, and its time is the processor time it takes. The designs of a
search are scored by the whole package, on the same random numbers, and their numbers of settings
are in brackets. An estimate's score is its distance from the exact value, with ! if it is flagged
as unreliable. Lower is better.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numba
import numpy as np
from closed_forms import CASES, build
from problems import PROBLEMS, noisy_line
from switches import graph, inference, moves, search, space

import pymc_ace as ace

PACKAGE = Path(ace.__file__).parent
AREAS = (search, moves, space, graph, inference)
SWITCHES = {switch.name: switch for area in AREAS for switch in area.SWITCHES}
SEARCHES = PROBLEMS | {name: make for area in AREAS for name, make in area.SEARCHES.items()}
ESTIMATES = {name: make for area in AREAS for name, make in area.ESTIMATES.items()}
ESTIMATES |= {name: lambda name=name: build(name)[:2] for name in CASES}
GIVEN_TO_EVALUATE = ("loss", "model", "data", "posterior")


class Run(NamedTuple):
    seconds: float
    score: float
    is_reliable: bool
    settings: int = 0


def edited_source(switch):
    source = (PACKAGE / switch.file).read_text(encoding="utf-8")
    if source.count(switch.old) != 1:
        raise ValueError(f"The switch {switch.name!r} no longer matches {switch.file}.")
    return source.replace(switch.old, switch.new)


def switch_off(switch):
    """Make this process load the edited file, which it must not have imported yet."""
    path = PACKAGE / switch.file
    if any(getattr(module, "__file__", None) == str(path) for module in list(sys.modules.values())):
        raise RuntimeError(f"{switch.file} was imported before it could be edited.")
    code = compile(edited_source(switch), path, "exec")
    as_it_is = SourceFileLoader.get_code

    def get_code(loader, name):
        return code if Path(loader.path) == path else as_it_is(loader, name)

    SourceFileLoader.get_code = get_code


def warm_up():
    """So that imports and Numba's loading are not timed."""
    line = noisy_line()
    ace.evaluate({"x": np.ones(4)}, model=line["model"], draws=(16, 16), progressbar=False)


def count_settings(result):
    return len(result.to_dataframe().drop_duplicates())


def call(name, workload, seed):
    """Seconds, and the design or the estimate's error and reliability. None names no switch."""
    warnings.simplefilter("ignore")
    if name is not None:
        switch_off(SWITCHES[name])
    warm_up()
    quiet = {"random_seed": seed, "progressbar": False}
    if workload in SEARCHES:
        arguments = SEARCHES[workload]()
        began = time.process_time()
        result = ace.optimize(**arguments, cores=1, **quiet)
        return time.process_time() - began, (dict(result.design), count_settings(result))
    arguments, exact = ESTIMATES[workload]()
    began = time.process_time()
    estimate = ace.evaluate(**arguments, **quiet)
    return time.process_time() - began, (abs(estimate.value - exact), estimate.reliable)


def score(workload, design):
    warnings.simplefilter("ignore")
    arguments = SEARCHES[workload]()
    given = {key: arguments[key] for key in GIVEN_TO_EVALUATE if key in arguments}
    return ace.evaluate(design, **given, random_seed=0, progressbar=False).value


def in_own_process(function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, arguments)


def measure(name, workload, seed):
    try:
        seconds, found = in_own_process(call, name, workload, seed)
        if workload in SEARCHES:
            design, settings = found
            return Run(seconds, in_own_process(score, workload, design), True, settings)
    except Exception as error:
        print(f"Without {name}, {workload} fails: {error!r:.300}", flush=True)
        return Run(np.nan, np.nan, is_reliable=False)
    return Run(seconds, *found)


def described(runs):
    settings = f"({np.mean([run.settings for run in runs]):.3g})" if runs[0].settings else ""
    flag = " " if all(run.is_reliable for run in runs) else "!"
    return f"{np.mean([run.score for run in runs]):11.5g}{flag}{settings:6}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="SWITCH", help=", ".join(SWITCHES))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", nargs="*", metavar="WORKLOAD")
    options = parser.parse_args()
    switches = [SWITCHES[name] for name in options.names or SWITCHES]
    for switch in switches:
        edited_source(switch)
    pairs = [(each.name, load) for each in switches for load in options.only or each.workloads]
    numba.njit(lambda: 0)()  # once, before the processes fork
    seeds = range(1, options.seeds + 1)

    print(f"{'switch':30}{'workload':34}{'seconds':>8}{'off/on':>8}{'score on':>11}{'off':>18}")
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("fork")) as pool:
        futures = {}
        for name, workload in pairs:
            for key in ((None, workload), (name, workload)):
                if key not in futures:
                    futures[key] = [pool.submit(measure, *key, seed) for seed in seeds]
        for name, workload in pairs:
            on = [future.result() for future in futures[None, workload]]
            off = [future.result() for future in futures[name, workload]]
            seconds = np.mean([run.seconds for run in on])
            ratio = np.mean([run.seconds for run in off]) / seconds
            figures = f"{seconds:8.1f}{ratio:8.2f}{described(on)}{described(off)}"
            print(f"{name:30}{workload:34}{figures}", flush=True)


if __name__ == "__main__":
    main()
