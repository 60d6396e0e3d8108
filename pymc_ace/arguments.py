"""Checks of the arguments that several public functions share."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from itertools import takewhile
from numbers import Integral
from traceback import walk_stack
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.errors import DesignWarning
from pymc_ace.processes import available_cores

# Far beyond any useful number, so that a slip is refused before it fills the memory.
_MOST_CORES = 1024
MOST_DRAWS = 10_000_000
MOST_INNER_DRAWS = 2**18


def as_seed(random_seed: Any) -> int:
    """One integer from anything that `pm.sample` takes as a seed."""
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**31))
    if isinstance(random_seed, Integral) and int(random_seed) >= 0:
        return int(random_seed)
    try:
        return int(np.random.default_rng(random_seed).integers(2**31))
    except (TypeError, ValueError):
        raise ValueError(
            "`random_seed` must be a non-negative integer or a NumPy Generator; got "
            f"{random_seed!r}."
        ) from None


def as_count(value: Any, name: str, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise ValueError(f"`{name}` must be a whole number from 1 to {most:,}; got {value!r}.")
    return int(value)


def as_draws(draws: Any) -> int | tuple[int, int] | None:
    """A number of simulated experiments, or a pair of that and the number of inner draws."""
    if draws is None:
        return None
    if isinstance(draws, tuple | list) and len(draws) == 2:
        outer = as_count(draws[0], "draws", MOST_DRAWS)
        inner = as_count(draws[1], "draws", MOST_INNER_DRAWS)
        return outer, inner
    return as_count(draws, "draws", MOST_DRAWS)


def by_name(mapping: Any, argument: str, keys: str = "pm.Data names") -> dict[str, Any]:
    """A dict with names for keys, where the `pm.Data` variables themselves may have been used."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping | pd.DataFrame):
        raise TypeError(
            f"{argument} must be a dict whose keys are {keys}; got {type(mapping).__name__}."
        )
    return {getattr(key, "name", None) or key: value for key, value in mapping.items()}


def warn_of(messages: Iterable[str]) -> None:
    """Warn once of each, at the line of the user's own call."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    ours = list(takewhile(lambda module: module.startswith("pymc_ace."), modules))
    for message in dict.fromkeys(messages):
        warnings.warn(message, DesignWarning, stacklevel=len(ours) + 1)


def as_cores(cores: Any) -> int:
    return available_cores() if cores is None else as_count(cores, "cores", _MOST_CORES)


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor (for Dask, "
            f"client.get_executor()); got {type(executor).__name__}."
        )


def check_estimator(estimator: Any, draws: Any) -> None:
    if estimator not in (None, "refit"):
        raise ValueError(f'`estimator` must be "refit", or None for our choice; got {estimator!r}.')
    if estimator and isinstance(draws, tuple):
        raise ValueError('With estimator="refit", give `draws` as one number: that of the fits.')
