"""A sample of the loss as the moves see it: a function of a flat vector of coordinates."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from pymc_ace.arrays import Array, label_rows
from pymc_ace.doubts import TOLERATED_INVALID
from pymc_ace.expected_loss import (
    SMALL_STEP,
    Candidates,
    ExpectedLoss,
    Linearisation,
    Sample,
    Scheme,
)
from pymc_ace.space.feasible import continuous
from pymc_ace.space.planes import PlaneSpace
from pymc_ace.space.replicates import is_replicated
from pymc_ace.space.space import Space

SCREENED_AT_ONCE = 2048  # settings, which bounds the memory that screening takes


def without_invalid(losses: Array) -> Array:
    """Along the last axis, rare invalid draws take the mean; more make the loss infinite."""
    if np.isfinite(losses.sum()):
        return losses
    valid = np.isfinite(losses)
    count = valid.sum(axis=-1, keepdims=True)
    mean = np.where(valid, losses, 0).sum(axis=-1, keepdims=True) / np.maximum(count, 1)
    fewest_valid = np.floor((1 - TOLERATED_INVALID) * losses.shape[-1] + 0.9)
    return np.where(count >= fewest_valid, np.where(valid, losses, mean), np.inf)


@dataclass(frozen=True)
class Objective:
    """A sample of the loss, plus the design's cost. An invalid design has an infinite loss."""

    loss: ExpectedLoss
    space: Space
    scheme: Scheme
    sample: Sample
    _latest: dict[bytes, Array] = field(default_factory=dict, init=False)

    def _cost(self, x: Array) -> float:
        return self.loss.cost(self.space.unpack(x)) if self.loss.costs else 0.0

    @property
    def _updates_one_run(self) -> bool:
        return self.scheme.by_run and self.space.row_of_run is None

    def candidates(self, runs: Array | int, settings: Array) -> Candidates:
        return Candidates(np.broadcast_to(runs, len(settings)), self.space.as_runs(settings))

    def screen(self, x: Array, run: int, settings: Array) -> Array | None:
        """Rough losses, up to a constant, with `run` at each of many `settings`. None if slow."""
        if not self._updates_one_run:
            return None
        design = self.space.unpack(x)
        parts = []
        for first in range(0, len(settings), SCREENED_AT_ONCE):
            versions = self.candidates(run, settings[first : first + SCREENED_AT_ONCE])
            part = self.sample.screen(design, run, versions)
            if part is None:
                return None
            parts.append(part)
        losses = np.concatenate(parts)
        if self.loss.costs:
            moved = x.copy()
            for k, setting in enumerate(settings):
                moved[self.space.rows[run]] = setting
                losses[k] += self._cost(moved)
        return np.where(np.isfinite(losses), losses, np.inf)

    def losses(self, x: Array) -> Array:
        """(draws,): the loss of each simulated experiment."""
        return without_invalid(self.sample.losses(self.space.unpack(x)) + self._cost(x))

    def reference(self, x: Array) -> Array:
        """As `losses`, for a design that many others are compared with."""
        key = x.tobytes()
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = self.losses(x)
        return self._latest[key]

    def trial(self, x: Array, candidates: Array) -> Array:
        """(candidates, draws): their losses up to a constant, for candidates close to `x`."""
        space = self.space
        runs = np.unique(space.run_of[(candidates != x).any(0)])
        if self._updates_one_run and len(runs) == 1 and runs[0] >= 0:
            moved = self.candidates(runs[0], candidates[:, space.rows[runs[0]]])
            losses = self.sample.run_losses(space.unpack(x), int(runs[0]), moved)
            if losses is not None:
                costs = [[self._cost(c)] for c in candidates] if self.loss.costs else 0.0
                return without_invalid(losses + costs)
        if self._sums_over_replicates(x):
            return np.array(np.broadcast_arrays(*(self.change(x, c) for c in candidates)))
        return np.array(np.broadcast_arrays(*map(self.losses, candidates)))

    def _sums_over_replicates(self, x: Array) -> bool:
        """Whether a change is best found as a sum of one-run changes, which are far less noisy."""
        space = self.space
        if not (self.scheme.sums_outcomes and space.has_many_runs):
            return False
        return space.row_of_run is not None or is_replicated(space, x)

    def change(self, x: Array, y: Array) -> Array:
        """(draws,): the losses of `y` less those of `x`."""
        outside_runs = self.space.run_of < 0
        if self._sums_over_replicates(y) and (x[outside_runs] == y[outside_runs]).all():
            return self._change_run_by_run(x, y)
        return self.losses(y) - self.reference(x)

    def _change_run_by_run(self, x: Array, y: Array) -> Array:
        """The sum of each run's own effect, at a design half way between: a midpoint rule."""
        space = self.space
        rows = space.rows if space.row_of_run is None else space.rows[space.row_of_run]
        old = x[rows]  # (runs, factors)
        new = y[rows]
        moved = np.flatnonzero((old != new).any(axis=1))
        # Exchangeable runs that make the same move have the same effect.
        strata = moved if space.strata is None else space.strata[moved]
        first, labels = label_rows(np.column_stack([old[moved], new[moved], strata]))
        every_other = moved[np.argsort(labels, kind="stable")[1::2]]
        halfway = old.copy()
        halfway[every_other] = new[every_other]
        design = space.unpack(x) | space.as_runs(halfway)

        total = np.zeros(1) + self._cost(y) - self._cost(x)
        for run, count in zip(moved[first], np.bincount(labels), strict=True):
            ends = self.candidates(run, np.stack([old[run], new[run]]))
            losses = self.sample.run_losses(design, int(run), ends)
            assert losses is not None
            total = total + count * (losses[1] - losses[0])
        return without_invalid(total)

    def gradient(self, x: Array, free: Array) -> tuple[float, Array]:
        """The mean loss, and its derivative in the `free` coordinates by finite differences."""
        space = self.space
        if isinstance(space, PlaneSpace):  # in which a step may take another coordinate off bounds
            moving = continuous(space.whole)
            value, slope = replace(self, space=space.whole).gradient(space.expand(x), moving)
            return value, (slope @ space.plane.basis[moving])[free]
        losses, linear = self.sample.linearise(space.unpack(x))
        value = float(without_invalid(losses + self._cost(x)).mean())
        if not np.isfinite(value):
            return np.inf, np.zeros(len(free))

        step = np.zeros(space.size)
        step[free] = self.scheme.step * space.width[free]
        ahead = np.minimum(x + step, space.upper)
        behind = np.maximum(x - step, space.lower)
        if self.scheme.step <= SMALL_STEP:  # one side will do: forwards, unless out of bounds
            ahead = np.where(x + step <= space.upper, ahead, behind)
            behind = x
        rises = self._rises(linear, x, free, ahead, behind)
        if self.loss.costs:
            for i in free:
                ends = np.tile(x, (2, 1))
                ends[:, i] = ahead[i], behind[i]
                rises[i] += self._cost(ends[0]) - self._cost(ends[1])
        return value, np.nan_to_num(rises[free] / (ahead - behind)[free], posinf=0, neginf=0)

    def _rises(
        self, linear: Linearisation, x: Array, free: Array, ahead: Array, behind: Array
    ) -> Array:
        """(coordinates,): the change in `linear` as each free one goes from `behind` to `ahead`."""
        space = self.space
        at_x = cache(lambda: linear(space.unpack(x)))

        def at(ends: Array, coordinates: Array | int) -> Array:
            moved = x.copy()
            moved[coordinates] = ends[coordinates]
            return linear(space.unpack(moved)) if (moved != x).any() else at_x()

        rises = np.zeros(space.size)
        alone = free
        if self.scheme.by_run and len(space.rows):
            # Each run has a term of its own, so all runs can move at once, one factor at a time.
            alone = free[space.run_of[free] < 0]
            is_free = np.zeros(space.size, bool)
            is_free[free] = True
            for factor in space.rows.T:
                if is_free[factor].any():
                    by_run = at(ahead, factor) - at(behind, factor)
                    if space.row_of_run is not None:
                        by_run = np.bincount(space.row_of_run, by_run)
                    rises[factor] = by_run
        for i in alone:
            rises[i] = (at(ahead, i) - at(behind, i)).sum()
        return rises
