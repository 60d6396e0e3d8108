"""What the benchmarks share: their tables, a stopwatch, and a process for each measurement."""

import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the tests' models

QUIET = {"random_seed": 1, "progressbar": False}


class Table(NamedTuple):
    """Each of the `measurements` gives some rows of text, with a cell for each of the `columns`."""

    columns: tuple[str, ...]
    measurements: dict[str, Callable]


def by_name(*functions):
    return {function.__name__.replace("_", "-"): function for function in functions}


def timed(call, *arguments, **keywords):
    """What one of our calls gives with seed 1, and the seconds that it took."""
    began = time.perf_counter()
    result = call(*arguments, **QUIET | keywords)
    return result, time.perf_counter() - began


def number(value, decimals=3):
    return f"{float(value):.{decimals}f}".replace("-", "−")


def numbers(values, decimals=3):
    return ", ".join(number(value, decimals) for value in values)


def with_error(value, error, decimals=3):
    return f"{number(value, decimals)} ± {number(error, decimals)}"


def duration(seconds):
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"


def peak_memory():
    """Of the largest among this process and its workers."""
    processes = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return f"{max(resource.getrusage(each).ru_maxrss for each in processes) / 1024:.0f} MB"


def in_own_process(function, empty_caches=False):
    """What `function` returns when nothing has been imported or worked out before it."""
    with tempfile.TemporaryDirectory() as folder:
        environment = dict(os.environ)
        if empty_caches:
            environment["PYTENSOR_FLAGS"] = f"base_compiledir={folder}"
            environment["NUMBA_CACHE_DIR"] = folder
        path = Path(folder, "call")
        path.write_bytes(pickle.dumps(function))
        command = [sys.executable, "-W", "ignore::FutureWarning", __file__, path]
        subprocess.run(command, env=environment, stdout=sys.stderr, check=True)
        return pickle.loads(path.read_bytes())


if __name__ == "__main__":
    exchange = Path(sys.argv[1])
    asked = pickle.loads(exchange.read_bytes())
    exchange.write_bytes(pickle.dumps(asked()))
