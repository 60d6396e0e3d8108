"""From a prepared problem to a result: what `optimize` and `minimize` share."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_ace.arguments import as_seed, warn_of
from pymc_ace.arrays import Array
from pymc_ace.processes import single_blas_thread
from pymc_ace.progress import bar_if_slow
from pymc_ace.results.checkpoints import CheckpointFile, Fingerprint
from pymc_ace.results.result import Result
from pymc_ace.search import finish
from pymc_ace.search.controls import Controls
from pymc_ace.search.multistart import Search, run_search
from pymc_ace.search.problem import Problem
from pymc_ace.search.progress import progress_bar
from pymc_ace.search.scout import scout
from pymc_ace.versions import versions

# The fields of a `Result` that say what a vector of coordinates stands for.
Describe = Callable[[Array], dict[str, Any]]

# For a first guess at the time that a search will take.
_TYPICAL_STARTS = 4
_TYPICAL_STEPS = 2

INVALID_REGION = (
    "The loss is invalid in part of the space (a log of zero or an overflowing rate, perhaps). The "
    "search avoided that part; narrower bounds would exclude it."
)


def _trace(search: Search) -> xr.Dataset:
    """Each start is a chain, padded with NaN to the length of the longest."""
    traces = {start.index: start.trace for start in search.starts if start.trace}
    if not traces:
        traces = {0: (np.nan,)}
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
    if any(start.saw_invalid for start in search.starts):
        notes.append(INVALID_REGION)
    notes += [start.obstacle for start in search.starts if start.obstacle][:1]
    return notes


class _Run:
    """A search with its checkpoint. Its state is kept here, to outlive an interruption."""

    def __init__(
        self, problem: Problem, controls: Controls, describe: Describe, fingerprint: Fingerprint
    ) -> None:
        self.controls = controls
        self.describe = describe
        self.file = None
        self.search = Search()
        seed = controls.random_seed
        if controls.checkpoint is not None:
            self.file = CheckpointFile(
                controls.checkpoint, problem, fingerprint, controls.starts, seed
            )
            self.search = self.file.search
            seed = self.file.seed
        self.problem = replace(problem, seed=as_seed(seed))

    @property
    def _expected_seconds(self) -> float:
        starts = self.controls.starts or _TYPICAL_STARTS
        rounds = 1 + -(-starts // self.controls.cores) * _TYPICAL_STEPS  # the first is for scouting
        return rounds * self.problem.sweep_seconds

    def advance(self) -> None:
        search = self.search
        controls = self.controls
        with progress_bar(controls.progressbar, controls.deadline, self._expected_seconds) as show:

            def report(search: Search) -> None:
                show(search)
                if self.file:
                    self.file.update(search, self.provisional)

            if search.scouted is None:
                search.scouted = scout(self.problem, end_of_budget=controls.after(1.0))
            self.problem = self.problem.tuned(search.scouted)
            controls.reserve = self.problem.loss.reserve
            run_search(self.problem, search, controls, report)

    def provisional(self) -> Result:
        return self._result(finish.provisional(self.problem, self.search))

    def conclude(self, interrupted: bool) -> Result:
        with bar_if_slow(self.controls.progressbar, "Choosing among the best designs") as report:
            found = finish.conclude(self.problem, self.search, self.controls, interrupted, report)
            report(1, "Scored the design")
        return self._result(found)

    def _result(self, found: finish.Conclusion) -> Result:
        fields = self.describe(found.x)
        notes = [
            *found.loss.warnings,
            *fields.pop("warnings"),
            *_search_notes(self.search, found.interrupted),
        ]
        if self.file:
            notes += self.file.notes
        agreeing = 0
        if not found.interrupted:
            agreeing = finish.count_agreeing_starts(self.problem, self.search)
        gain = np.nan
        if not np.isinf(found.loss.value):
            gain = finish.gain_over_random(self.problem, self.search)
        bound = found.bound
        max_time = self.controls.max_time
        settings = {
            "method": asdict(self.controls.method),
            "search_estimator": self.problem.scheme.name,
            "starts": len(self.search.starts),
            "agreeing_starts": agreeing,
            "bound_method": bound.method if bound else None,
            "max_time": None if max_time is None else float(max_time),
            "follow_up": False,
            **fields.pop("settings", {}),
            "random_seed": self.problem.seed,
            "versions": dict(versions()),
        }
        return Result(
            loss=found.loss,
            trace=_trace(self.search),
            gain=gain,
            converged=found.has_converged(agreeing),
            interrupted=found.interrupted,
            warnings=tuple(dict.fromkeys(notes)),
            settings=settings,
            efficiency_bound=bound.efficiency if bound else None,
            _derivative=bound.derivative if bound else {},
            **fields,
        )


def run(
    problem: Problem, controls: Controls, describe: Describe, fingerprint: Fingerprint
) -> Result:
    """Search. One Ctrl-C ends the sweeps, and a second one the final estimate too."""
    with single_blas_thread(), np.errstate(all="ignore"):
        state = _Run(problem, controls, describe, fingerprint)
        interrupted = False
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
    """The result, once the user has been given its warnings."""
    messages = list(result.warnings)
    if result.interrupted:
        messages.insert(0, "The search was interrupted; this is the best design so far.")
    warn_of(messages)
    return result
