"""From a prepared problem to a result: what `optimize` and `minimize` share."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_ace.arguments import as_seed, warn_of
from pymc_ace.arrays import Array
from pymc_ace.estimate import Estimate
from pymc_ace.replicates import Effort
from pymc_ace.results.checkpoints import CheckpointFile, Fingerprint
from pymc_ace.results.result import Result
from pymc_ace.search.bound import Bound, proven
from pymc_ace.search.controls import Controls
from pymc_ace.search.multistart import (
    Search,
    agreeing_starts,
    choose,
    raise_if_all_failed,
    run_search,
    scout,
)
from pymc_ace.search.problem import Problem
from pymc_ace.search.progress import progress_bar
from pymc_ace.search.workers import single_blas_thread
from pymc_ace.versions import versions

# The fields of a `Result` that say what a vector of coordinates stands for.
Describe = Callable[[Array], dict[str, Any]]

INVALID_REGION = (
    "The loss is invalid in part of the space (a log of zero or an overflowing rate, perhaps). The "
    "search avoided that part; narrower bounds would exclude it."
)
_TIGHT = 0.995  # an efficiency bound that leaves nothing worth a longer search
_SCOUTING = 0.2  # of the time that the set-up has left
_HURRY = 3000  # coordinates' worth of time, without which the finalists are not scored again


def _trace(search: Search) -> xr.Dataset:
    traces = {start.index: start.trace for start in search.starts if start.trace} or {0: (np.nan,)}
    values = np.full((len(traces), max(map(len, traces.values()))), np.nan)
    for row, trace in zip(values, traces.values(), strict=True):
        row[: len(trace)] = trace
    coords = {"chain": list(traces), "draw": np.arange(values.shape[1])}
    return xr.Dataset({"loss": (("chain", "draw"), values)}, coords)


def _search_notes(search: Search, interrupted: bool) -> list[str]:
    notes = list(search.notes)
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
    return notes + [INVALID_REGION] * any(start.saw_invalid for start in search.starts)


class _Run:
    def __init__(
        self, problem: Problem, controls: Controls, describe: Describe, fingerprint: Fingerprint
    ) -> None:
        self.problem, self.controls, self.describe = problem, controls, describe
        self.file, self.search, seed = None, Search(), controls.random_seed
        if controls.checkpoint is not None:
            self.file = CheckpointFile(
                controls.checkpoint, problem, fingerprint, controls.starts, seed
            )
            self.search, seed = self.file.search, self.file.seed
        self.problem = replace(problem, seed=as_seed(seed))

    def result(
        self, x: Array, loss: Estimate, settled: bool, interrupted: bool, bound: Bound | None = None
    ) -> Result:
        ranked, fields, is_infinite = self.search.ranked(), self.describe(x), np.isinf(loss.value)
        random = [s for s in ranked if not (s.perturbed or self.problem.takes_scouted(s.index))]
        fresh = [s.trace[0] for s in random if np.isfinite(s.trace[0])]
        notes = [
            *loss.warnings,
            *fields.pop("warnings"),
            *_search_notes(self.search, interrupted),
            *(self.file.notes if self.file else ()),
        ]
        agreeing, bound = (
            0 if interrupted else agreeing_starts(self.problem, self.search),
            None if is_infinite else bound,
        )
        is_tight = bound is not None and bound.efficiency >= _TIGHT
        settings = {
            "method": asdict(self.controls.method),
            "search_estimator": self.problem.scheme.name,
            "starts": len(self.search.starts),
            "agreeing_starts": agreeing,
            "bound_method": bound and bound.method,
            "max_time": self.controls.max_time and float(self.controls.max_time),
            "follow_up": fields.pop("follow_up", False),
            "random_seed": self.problem.seed,
            "versions": dict(versions()),
        }
        return Result(
            loss=loss,
            trace=_trace(self.search),
            gain=float(np.median(fresh) - ranked[0].value) if fresh and not is_infinite else np.nan,
            converged=((settled and agreeing > 1) or is_tight) and not is_infinite,
            interrupted=interrupted,
            warnings=tuple(dict.fromkeys(notes)),
            settings=settings,
            efficiency_bound=bound.efficiency if bound else None,
            _derivative=bound.derivative if bound else {},
            **fields,
        )

    def rough_loss(self, warning: str) -> Estimate:
        ranked, loss = self.search.ranked(), self.problem.loss
        value = ranked[0].value if ranked else np.nan
        rough = Estimate(value, np.nan, loss.name, loss.unit, reliable=False, warnings=(warning,))
        return replace(rough, notes=loss.notes)

    def provisional(self) -> Result:
        """The best design so far, with the search's own estimate of its loss."""
        note = "The loss is the search's own rough figure. Score the design with ace.evaluate."
        return self.result(self.best_so_far(), self.rough_loss(note), False, True)

    def best_so_far(self) -> Array:
        ranked = self.search.ranked()
        x = ranked[0].x if ranked else self.search.scouted
        return self.problem.fallback if x is None else x

    def advance(self) -> None:
        search, controls = self.search, self.controls
        with progress_bar(controls.progressbar, controls.deadline) as show:
            if search.scouted is None:
                now = time.time()
                soon = now + _SCOUTING * (controls.after(1.0) - now)
                search.scouted = scout(self.problem, self.problem.fallback, soon)
            self.problem = self.problem.tuned(search.scouted)
            controls.reserve = self.problem.loss.reserve

            def report(search: Search) -> None:
                show(search)
                if self.file:
                    self.file.update(search, self.provisional)

            run_search(self.problem, search, controls, report)
        raise_if_all_failed(search)

    def conclude(self, interrupted: bool) -> Result:
        problem, controls, now = self.problem, self.controls, time.time()
        hurry = interrupted or (controls.max_time or np.inf) < _HURRY * problem.scheme.cost
        x, settled, bound = self.best_so_far(), False, None
        try:
            # Tidying and the bound may take a part of what is left for the final estimate.
            soon = now if interrupted else now + (controls.after(1.0) - now) / 3
            x, settled = choose(problem, self.search, hurry, soon)
            chosen = x
            if not interrupted and time.time() < controls.after(1.0):
                x, bound = proven(problem, x, soon)
            settled &= x is chosen  # or else all the starts missed something
            deadline = now + 1 if interrupted else max(controls.after(1.0) + 0.5, now + 0.5)
            # This seed is none that the search has used.
            effort = Effort(
                problem.seed + 3,
                None,
                deadline,
                min(controls.cores, 4),
                thoroughness=controls.thoroughness,
            )
            replicates = problem.loss.replicates(problem.space.unpack(x), effort)
            loss = replicates.estimate(problem.loss.name, problem.loss.unit)
        except Exception as error:  # a search is worth more than its last estimate
            cause = f"{type(error).__name__}: {error}".rstrip(".")
            loss = self.rough_loss(
                f"The final estimate failed ({cause}). The design stands, with the search's own "
                "rough figure for its loss."
            )
        return self.result(x, loss, settled, interrupted, bound)


def run(
    problem: Problem, controls: Controls, describe: Describe, fingerprint: Fingerprint
) -> Result:
    with single_blas_thread(), np.errstate(all="ignore"):
        state, interrupted = _Run(problem, controls, describe, fingerprint), False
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
    return result


def announced(result: Result) -> Result:
    stopped = ["The search was interrupted; this is the best design so far."] * result.interrupted
    warn_of([*stopped, *result.warnings], depth=4)
    return result
