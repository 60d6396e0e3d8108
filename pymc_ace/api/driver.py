"""From a prepared problem to a result: what `optimize` and `minimize` share."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pymc_ace.api.arguments import as_count, as_seed, warn_of
from pymc_ace.api.checkpoints import CheckpointFile
from pymc_ace.arrays import Array, Design
from pymc_ace.estimate import Estimate
from pymc_ace.losses.base import Request
from pymc_ace.results.result import Result, Sheet
from pymc_ace.search.method import ACE
from pymc_ace.search.multistart import MOST_STARTS, Options, Search, choose, run_search, scout
from pymc_ace.search.objective import Objective
from pymc_ace.search.progress import progress_bar
from pymc_ace.search.start import Problem
from pymc_ace.search.workers import available_cores, refuse_rerun_script, single_blas_thread
from pymc_ace.space.space import Space
from pymc_ace.versions import versions


@dataclass
class Controls:
    """The arguments that steer a search, checked."""

    method: Any
    starts: Any
    max_time: Any
    cores: Any
    executor: Executor | None
    checkpoint: str | os.PathLike[str] | None
    random_seed: Any
    progressbar: bool
    began: float = field(default_factory=time.time)

    def __post_init__(self) -> None:
        refuse_rerun_script()
        self.method = ACE() if self.method is None else self.method
        if not isinstance(self.method, ACE):
            raise TypeError(f"`method` must be an ace.ACE(...); got {self.method!r}.")
        if self.starts is not None:
            self.starts = as_count(self.starts, "starts", MOST_STARTS)
        cores = available_cores() if self.cores is None else as_count(self.cores, "cores", 1024)
        self.cores = min(cores, self.starts or 32)
        if self.max_time is not None and not (
            isinstance(self.max_time, Real) and 0 < float(self.max_time) < np.inf
        ):
            raise ValueError(
                f"`max_time` must be a positive number of seconds; got {self.max_time!r}."
            )
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(
                "`executor` must be a concurrent.futures.Executor (for Dask, "
                f"client.get_executor()); got {type(self.executor).__name__}."
            )
        self.random_seed = None if self.random_seed is None else as_seed(self.random_seed)

    def after(self, share: float, most_left: float = np.inf) -> float:
        """The time at which `share` of the budget is spent, or only `most_left` seconds remain."""
        if self.max_time is None:
            return np.inf
        return self.began + max(share * self.max_time, self.max_time - most_left)


@dataclass(frozen=True)
class Job:
    """`fallback` is feasible and valid. `design` gives a vector in the form that users see."""

    objective: Objective
    space: Space
    fallback: Array
    initial: Array | None
    loss: Estimate
    estimate: Callable[[Array, Request], Estimate]
    signature: Callable[[], Array]
    design: Callable[[Array], Design]
    sheet: Callable[[Design], Sheet]
    data: Design = field(default_factory=dict)
    prediction_points: Sequence[Design] = ()
    saw_invalid: bool = False
    follow_up: bool = False
    signature_moved: Callable[[], bool] = bool
    notes: Sequence[str] = ()


def _trace(search: Search) -> xr.Dataset:
    traces = {start.index: start.trace for start in search.starts if start.trace} or {0: (np.nan,)}
    values = np.full((len(traces), max(map(len, traces.values()))), np.nan)
    for row, trace in zip(values, traces.values(), strict=True):
        row[: len(trace)] = trace
    coords = {"chain": list(traces), "draw": np.arange(values.shape[1])}
    return xr.Dataset({"loss": (("chain", "draw"), values)}, coords)


def _search_notes(job: Job, search: Search, interrupted: bool) -> list[str]:
    notes = [*job.notes, *search.notes]
    if search.scouted is not None and not search.ranked() and not interrupted:
        notes.append(
            "No start finished a sweep within `max_time`, so this is only a roughly improved "
            "design. Allow more time."
        )
    failed = [start for start in search.starts if start.failure]
    if failed:
        which = ", ".join(str(start.index) for start in failed[:10])
        notes.append(
            f"{len(failed)} of {len(search.starts)} starts failed (number {which}), the first "
            f"with: {failed[0].failure.rstrip('.')}. The other starts' results were kept."
        )
    if job.saw_invalid or any(start.saw_invalid for start in search.starts):
        notes.append(
            "The loss is invalid in part of the space (a log of zero or an overflowing rate, "
            "perhaps). The search avoided that part; narrower bounds would exclude it."
        )
    return notes


class _Run:
    def __init__(self, job: Job, controls: Controls) -> None:
        self.job, self.controls = job, controls
        self.file, self.search, seed = None, Search(), controls.random_seed
        if controls.checkpoint is not None:
            self.file = CheckpointFile(controls.checkpoint, *self._identity(), seed)
            self.search, seed = self.file.search, self.file.seed
        seed = as_seed(seed)
        self.problem = Problem(job.objective, job.space, controls.method, seed, job.fallback)
        self.options = Options(
            job.initial,
            controls.starts,
            controls.after(0.85, 1.5),
            controls.cores,
            controls.executor,
        )

    def _identity(self) -> tuple[dict[str, Any], Array, int]:
        job, space, rng = self.job, self.job.space, np.random.default_rng(0)
        description = {
            "inputs": {name: layout.shape for name, layout in space.layouts.items()},
            "loss": job.loss.name,
            "method": asdict(self.controls.method),
            "starts": self.controls.starts,
        }
        points = [space.random(rng) for _ in range(4)]
        levels = [np.sum(np.sin(levels)) for levels in space.levels if levels is not None]
        initial = np.zeros(0) if job.initial is None else job.initial
        losses = job.signature()
        parts = [losses, space.lower, space.upper, levels, initial, points[0]]
        return (
            description,
            np.concatenate([*parts, *map(space.slack, points)]),
            len(losses) * job.signature_moved(),
        )

    def result(self, x: Array, loss: Estimate, converged: bool, interrupted: bool) -> Result:
        job, ranked = self.job, self.search.ranked()
        fresh = [s.trace[0] for s in ranked if not s.perturbed and np.isfinite(s.trace[0])]
        design, is_infinite = job.design(x), bool(np.isinf(loss.value))
        notes = [
            *loss.warnings,
            *_search_notes(job, self.search, interrupted),
            *(self.file.notes if self.file else ()),
        ]
        return Result(
            design=design,
            loss=loss,
            trace=_trace(self.search),
            gain=float(np.median(fresh) - ranked[0].value) if fresh and not is_infinite else np.nan,
            converged=converged and not is_infinite,
            interrupted=interrupted,
            warnings=tuple(dict.fromkeys(notes)),
            data=job.data,
            settings={
                "method": asdict(self.controls.method),
                "search_estimator": self.problem.objective.name,
                "starts": len(self.search.starts),
                "max_time": self.controls.max_time and float(self.controls.max_time),
                "follow_up": job.follow_up,
                "random_seed": self.problem.seed,
                "versions": dict(versions()),
            },
            _sheet=job.sheet(design),
            _prediction_points=tuple(job.prediction_points),
        )

    def provisional(self) -> Result:
        """The best design so far, with the search's own estimate of its loss."""
        ranked = self.search.ranked()
        note = "The loss is the search's own rough figure. Score the design with ace.evaluate."
        value = ranked[0].value if ranked else np.nan
        loss = replace(self.job.loss, value=value, reliable=False, warnings=(note,))
        return self.result(self.best_so_far(), loss, False, True)

    def best_so_far(self) -> Array:
        ranked = self.search.ranked()
        x = ranked[0].x if ranked else self.search.scouted
        return self.job.fallback if x is None else x

    def advance(self) -> None:
        search, controls = self.search, self.controls
        with progress_bar(controls.progressbar, self.options.deadline) as show:
            if search.scouted is None:
                search.scouted = scout(self.problem, self.job.fallback, controls.after(0.2))
            tuned = self.job.objective.tuned(search.scouted, self.problem.seed)
            self.problem = replace(self.problem, objective=tuned)

            def report(search: Search) -> None:
                show(search)
                if self.file:
                    self.file.update(search, self.provisional)

            run_search(self.problem, search, self.options, report)
        if search.starts and all(start.failure for start in search.starts) and not search.ranked():
            raise RuntimeError(f"Every start failed, the first with: {search.starts[0].failure}")

    def conclude(self, interrupted: bool) -> Result:
        controls, now = self.controls, time.time()
        hurry = interrupted or (controls.max_time or np.inf) < 3000 * self.problem.objective.cost
        x, converged = self.best_so_far(), False
        try:
            x, converged = choose(self.problem, self.search, self.options, hurry)
            deadline = now + 1 if interrupted else max(controls.after(1.0) + 0.5, now + 0.5)
            # This seed is none that the search has used.
            request = Request(self.problem.seed + 3, None, deadline, min(controls.cores, 4))
            loss = self.job.estimate(x, request)
        except Exception as error:  # a search is worth more than its last estimate
            cause = f"{type(error).__name__}: {error}".rstrip(".")
            note = (
                f"The final estimate failed ({cause}). The design stands, with the search's own "
                "rough figure for its loss."
            )
            loss = replace(self.provisional().loss, warnings=(note,))
        return self.result(x, loss, converged, interrupted)


def run(job: Job, controls: Controls) -> Result:
    with single_blas_thread(), np.errstate(all="ignore"):
        state, interrupted = _Run(job, controls), False
        try:
            try:
                state.advance()
            except KeyboardInterrupt:
                interrupted = True
            if state.file:
                state.file.update(state.search, state.provisional, final=True)
            result = state.conclude(interrupted)
        except KeyboardInterrupt:
            result = state.provisional()
        if state.file:
            with suppress(KeyboardInterrupt):
                state.file.update(state.search, lambda: result, final=True)
            notes = dict.fromkeys([*result.warnings, *state.file.notes])
            result = replace(result, warnings=tuple(notes))
    stopped = ["The search was interrupted; this is the best design so far."] * result.interrupted
    warn_of([*stopped, *result.warnings], depth=4)
    return result
