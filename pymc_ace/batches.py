"""Repeat an estimate on independent batches of random numbers, which gives its standard error.

estimate = mean of the R batches' values,    mcse = their standard deviation / √R
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.estimate import Estimate

T = TypeVar("T")

BATCHES = 16  # batches in an estimate, at least
_FEWEST_BATCHES = 4  # that are run even after the deadline


@dataclass(frozen=True)
class Effort:
    """What an estimate may spend. Past `deadline`, it settles for the batches that it has."""

    seed: int
    draws: int | tuple[int, int] | None = None
    deadline: float = np.inf
    threads: int = 1
    started: float = field(default_factory=time.time)
    report: Callable[[float], None] = lambda done: None  # told the fraction that is done
    thoroughness: float = 1.0  # times the usual work, where `draws` leaves that open

    @property
    def outer(self) -> int | None:
        """The number of simulated experiments, if the user has set it."""
        return self.draws[0] if isinstance(self.draws, tuple) else self.draws

    @property
    def inner(self) -> int | None:
        """The number of inner draws, if the user has set it."""
        return self.draws[1] if isinstance(self.draws, tuple) else None

    @property
    def is_timed(self) -> bool:
        return bool(np.isfinite(self.deadline))


@dataclass(frozen=True)
class BatchMeans:
    """Independent estimates of one loss. The same seed pairs them between designs."""

    values: Array
    estimator: str
    draws: int
    ess: float | None = None
    doubts: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    details: Sequence[Array] = ()  # for each batch, those of its report
    notes: tuple[str, ...] = ()

    def estimate(self, name: str, unit: str) -> Estimate:
        value = float(self.values.mean())
        mcse = standard_error(self.values)
        return Estimate(
            value,
            mcse,
            name,
            unit,
            estimator=self.estimator,
            draws=self.draws,
            ess=self.ess,
            reliable=bool(np.isfinite(value)) and not self.doubts,
            warnings=self.doubts + self.remarks,
            notes=self.notes,
        )


def standard_error(values: Array) -> float:
    """Of their mean."""
    if not np.isfinite(values).all():
        return float("nan")
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else 0.0


def run_batches(work: Callable[[int], T], effort: Effort, indices: range, most: int = 0) -> list[T]:
    """`work` at each batch's own seed, until the deadline. Progress is a fraction of `most`.

    NumPy releases the interpreter, so threads help.
    """

    def run_batch(index: int) -> list[T]:
        """The batch's result, or nothing if it is too late."""
        if index >= _FEWEST_BATCHES and time.time() > effort.deadline:
            return []
        effort.report(index / max(most, indices.stop))
        [seed] = np.random.SeedSequence([effort.seed, index]).generate_state(1)
        with np.errstate(all="ignore"):
            return [work(int(seed))]

    if effort.threads == 1:
        return [result for index in indices for result in run_batch(index)]
    pool = ThreadPoolExecutor(effort.threads)
    try:
        return [result for results in pool.map(run_batch, indices) for result in results]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C does not wait


def valid_mean(losses: Array) -> float:
    """Over the draws at which the model is valid. NaN if there are none."""
    valid = np.isfinite(losses)
    return float(losses[valid].mean()) if valid.any() else np.nan
