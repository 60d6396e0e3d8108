"""The best design at each number of runs, each with a head start from the nearest size so far.

That size's settings are shared out over the new runs in proportion, and a short search goes on from
there. Where runs are many and a nearby size has been searched, the sharing out is enough.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pymc_ace.arrays import Array, label_rows, ranks_among_equals
from pymc_ace.errors import TooFewRunsError, UnsupportedModelError
from pymc_ace.losses.base import ModelLoss
from pymc_ace.results.result import Result
from pymc_ace.search.controls import Controls
from pymc_ace.space.feasible import make_feasible
from pymc_ace.space.totals import rounded_to_total
from pymc_ace.studies.driver import run
from pymc_ace.studies.specification import Specification
from pymc_ace.studies.trials import ROUGH, Estimates, ImpossibleSizeError

_NEARBY = 1.5  # a ratio of sizes within which many runs are just shared out as before
_GOLDEN_RATIO = 0.618034  # whose multiples spread evenly, modulo 1


class RunTrials:
    """`Trials` that search for a design. They get a head start if the size `counts_runs`."""

    loss: ModelLoss

    def __init__(
        self, specify_at: Callable[[int], Specification], estimates: Estimates, counts_runs: bool
    ) -> None:
        self._specify_at = specify_at
        self._counts_runs = counts_runs
        self._estimates = estimates
        self._controls = estimates.controls
        self._specs: dict[int, Specification] = {}
        self._searched: list[int] = []
        self.results: dict[int, Result] = {}

    def attempt(self, size: int) -> None:
        spec = self._specs[size] = self._specified(size)
        self.loss = spec.loss
        self.results[size] = self._best_design(spec, size)

    def estimate_again(self, size: int, thoroughness: float) -> None:
        self.results[size] = self._estimated(self._specs[size], self.results[size], thoroughness)

    def _specified(self, size: int) -> Specification:
        try:
            spec = self._specify_at(size)
            return self._with_head_start(spec, size) if self.results and self._counts_runs else spec
        except UnsupportedModelError:
            raise
        except ValueError as error:
            # Until some size has worked, the fault may well lie in the arguments.
            if self.results or isinstance(error, TooFewRunsError):
                raise ImpossibleSizeError(str(error)) from error
            raise

    def _point(self, spec: Specification, result: Result) -> Array:
        dag = spec.binding.dag
        design = result.design
        return spec.space.pack(
            {name: dag.numbers(name, design[name], "a design") for name in design}
        )

    def _with_head_start(self, spec: Specification, size: int) -> Specification:
        nearest = _nearest(self.results, size)
        old = self._specs[nearest].space
        space = spec.space
        before = self._point(self._specs[nearest], self.results[nearest])
        x = spec.feasible.copy()
        x[space.run_of < 0] = before[old.run_of < 0]
        if len(space.rows):
            settings = before[old.rows]  # (runs, factors)
            # Other data that differ between runs repeat as a pattern, and so must the settings.
            is_patterned = old.strata is None or len(np.unique(old.strata[spec.fixed_runs :])) > 1
            if is_patterned and size > nearest:
                runs = np.arange(size) % nearest
            else:
                runs = resized_runs(settings, size, spec.fixed_runs)
            x[space.rows] = settings[runs]
        x = make_feasible(space, space.nearest(x), np.random.default_rng(0))
        return replace(spec, feasible=x, has_start=True) if space.is_feasible(x) else spec

    def _best_design(self, spec: Specification, size: int) -> Result:
        problem = spec.problem(self._controls.method)
        describe = spec.describer(problem)
        if self._can_share_out(spec, size):
            neighbour = self.results[_nearest(self._searched, size)]
            fields = describe(problem.fallback)
            shared_out = replace(neighbour, **{k: fields[k] for k in ("design", "data", "_sheet")})
            return self._estimated(spec, shared_out, ROUGH)
        self._searched.append(size)
        result = run(problem, self._controls_for(spec, size), describe, spec.fingerprint)
        return replace(result, gain=np.nan) if self.results else result  # it had a head start

    def _can_share_out(self, spec: Specification, size: int) -> bool:
        is_nearby = any(1 / _NEARBY < other / size < _NEARBY for other in self._searched)
        return is_nearby and spec.has_start and spec.space.has_many_runs and spec.loss.needs_pilot

    def _controls_for(self, spec: Specification, size: int) -> Controls:
        whole = self._controls
        own = replace(whole, began=time.time(), progressbar=False, thoroughness=ROUGH)
        if whole.max_time:
            own.max_time = max(whole.after(1.0) - time.time(), 1) / 4
        if whole.checkpoint is not None:
            path = Path(whole.checkpoint)
            own.checkpoint = path.with_name(f"{path.stem}-{size}{path.suffix}")
        if whole.starts is None and (self.results or whole.max_time or spec.space.has_many_runs):
            return replace(own, starts=2)  # the neighbour's design, and one independent of it
        return own

    def _estimated(self, spec: Specification, result: Result, thoroughness: float) -> Result:
        design = spec.space.unpack(self._point(spec, result))
        estimate = self._estimates(spec.loss, design, thoroughness)
        others = (note for note in result.warnings if note not in result.loss.warnings)
        return replace(result, loss=estimate, warnings=(*estimate.warnings, *others))


def _nearest(sizes: Iterable[int], size: int) -> int:
    return min(sizes, key=lambda other: abs(np.log(other / size)))


def resized_runs(rows: Array, size: int, fixed: int = 0) -> Array:
    """Which of the runs to take for a design of another `size`, with its settings in proportion.

    Runs keep their places where they can, and so their random numbers.
    """
    first, labels = label_rows(rows[fixed:])
    counts = np.bincount(labels)
    shares = counts * (size - fixed) / counts.sum()
    # Among equal claims, those that are rounded up are spread over the settings.
    spread = 1e-7 * (np.arange(len(counts)) * _GOLDEN_RATIO % 1 - 0.5)
    wanted = rounded_to_total(shares + np.where(shares % 1 > 0, spread, 0)).astype(int)
    stays = (ranks_among_equals(labels) < wanted[labels]) & (np.arange(len(labels)) < size - fixed)
    runs = np.full(size - fixed, -1)
    runs[np.flatnonzero(stays)] = np.flatnonzero(stays)
    runs[runs < 0] = np.repeat(first, wanted - np.bincount(labels[stays], minlength=len(first)))
    return np.r_[np.arange(fixed), fixed + runs]
