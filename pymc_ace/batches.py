"""Repeat an estimate on independent batches of random numbers, which gives its standard error.

estimate = mean of the R batches' values,    mcse = their standard deviation / √R
"""

import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.estimate import Estimate
from pymc_ace.processes import LocalPool, can_fork
from pymc_ace.progress import Report, no_report

T = TypeVar("T")

BATCHES = 16  # batches in an estimate, at least
_FEWEST_BATCHES = 4  # that are run even after the deadline
_MOST_THREADS = 4  # more would only wait for the interpreter
_WORTH_FORKING = 0.8  # seconds of work


@dataclass(frozen=True)
class Effort:
    """What an estimate may spend. Past `deadline`, it settles for the batches that it has.

    Attributes
    ----------
    cores, executor
        The batches share the cores. The executor is for a method's own workers.
    waiting_threads
        If a method has workers of its own, so many batches at a time wait for them. Else None.
    thoroughness
        Times the usual work, where `draws` leaves that open.
    estimator
        The name of the one that the user has asked for.
    is_after_search
        The user's call is one that has no `draws`, so a warning must give another cure.
    """

    seed: int
    draws: int | tuple[int, int] | None = None
    deadline: float = np.inf
    cores: int = 1
    executor: Executor | None = None
    waiting_threads: int | None = None
    started: float = field(default_factory=time.time)
    report: Report = no_report
    thoroughness: float = 1.0
    estimator: str | None = None
    is_after_search: bool = False

    @property
    def cure_for_noise(self) -> str:
        if not self.is_after_search:
            return "Give a larger `draws`"
        if self.is_timed:
            return "Score the design with ace.evaluate, which has no time limit"
        return "Score the design with ace.evaluate and a larger `draws`"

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
    details: Sequence[Array] = ()  # for each batch, those of its `Scores`
    failed: Array | None = None  # for each experiment, whether its fit did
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


class _Job(NamedTuple):
    seed: int
    deadline: float  # after which the batch is left out


def _run_batch(work: Callable[[int], T], seed: int, deadline: float) -> list[T]:
    """The batch's result, or nothing if it is too late."""
    if time.time() > deadline:
        return []
    with np.errstate(all="ignore"):
        return [work(seed)]


def _in_threads(work: Callable[[int], T], jobs: list[_Job], count: int) -> Generator[list[T]]:
    pool = ThreadPoolExecutor(count)
    try:
        yield from pool.map(lambda job: _run_batch(work, *job), jobs)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C does not wait


def _in_processes(work: Callable[[int], T], jobs: list[_Job], count: int) -> Generator[list[T]]:
    """A batch whose worker fails is run here, which also raises any error as it should be."""
    with closing(LocalPool(work, count)) as pool:
        pending = []
        with suppress(BrokenProcessPool):
            for job in jobs:
                pending.append(pool.submit(_run_batch, *job))
        for job, future in zip_longest(jobs, pending):
            has_failed = future is None or future.exception()
            yield _run_batch(work, *job) if has_failed else future.result()


def run_batches(
    work: Callable[[int], T], effort: Effort, indices: range, seconds_each: float = 0.0
) -> list[T]:
    """`work` at each batch's own seed, until the deadline. `seconds_each` is a first guess.

    Threads help where NumPy releases the interpreter, and long work repays forked processes.
    """
    jobs: list[_Job] = []
    for index in indices:
        [seed] = np.random.SeedSequence([effort.seed, index]).generate_state(1)
        deadline = effort.deadline if index >= _FEWEST_BATCHES else np.inf
        jobs.append(_Job(int(seed), deadline))
    seconds = seconds_each * len(jobs)
    threads = effort.waiting_threads or min(effort.cores, _MOST_THREADS)
    may_fork = can_fork() and effort.waiting_threads is None
    batches: Generator[list[T]]
    if threads == 1:
        batches = (_run_batch(work, *job) for job in jobs)
    elif seconds > _WORTH_FORKING and may_fork:
        batches = _in_processes(work, jobs, min(effort.cores, len(jobs)))
    else:
        batches = _in_threads(work, jobs, threads)

    began = time.time()
    status = "Simulating more experiments" if indices.start else "Simulating experiments"
    effort.report(indices.start / indices.stop, status, seconds / effort.cores or None)
    results = []
    with closing(batches):
        for finished, batch in enumerate(batches, start=1):
            results += batch
            seconds_left = (time.time() - began) * (len(jobs) / finished - 1)
            effort.report((indices.start + finished) / indices.stop, status, seconds_left)
    return results


def valid_mean(losses: Array) -> float:
    """Over the draws at which the model is valid. NaN if there are none."""
    valid = np.isfinite(losses)
    return float(losses[valid].mean()) if valid.any() else np.nan
