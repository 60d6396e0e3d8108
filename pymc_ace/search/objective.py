"""A sample of the loss as the moves see it: a function of a flat vector of coordinates."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from pymc_ace.arrays import Array, label_rows
from pymc_ace.doubts import TOLERATED_INVALID
from pymc_ace.expected_loss import SMALL_STEP, Candidates, ExpectedLoss, Sample, Scheme
from pymc_ace.space.feasible import continuous
from pymc_ace.space.planes import PlaneSpace
from pymc_ace.space.replicates import is_replicated
from pymc_ace.space.space import Space

SCREENED_AT_ONCE = 2048


def settled(losses: Array) -> Array:
    """Along the last axis, rare invalid draws take the mean; more make the loss infinite."""
    if np.isfinite(losses.sum()):
        return losses
    valid = np.isfinite(losses)
    count = valid.sum(-1, keepdims=True)
    mean = np.where(valid, losses, 0).sum(-1, keepdims=True) / np.maximum(count, 1)
    usable = count >= np.floor((1 - TOLERATED_INVALID) * losses.shape[-1] + 0.9)
    return np.where(usable, np.where(valid, losses, mean), np.inf)


@dataclass(frozen=True)
class Objective:
    """It adds the design's cost. An invalid design has an infinite loss."""

    loss: ExpectedLoss
    space: Space
    scheme: Scheme
    sample: Sample
    _latest: dict[bytes, Array] = field(default_factory=dict, init=False)

    def _cost(self, x: Array) -> float:
        return self.loss.cost(self.space.unpack(x)) if self.loss.costs else 0.0

    @property
    def _by_row(self) -> bool:
        return self.scheme.by_run and self.space.row_of_run is None

    def candidates(self, runs: Array | int, settings: Array) -> Candidates:
        return Candidates(np.broadcast_to(runs, len(settings)), self.space.as_runs(settings))

    def screen(self, x: Array, run: int, settings: Array) -> Array | None:
        """Rough losses, up to a constant, with `run` at each of many `settings`. None if slow."""
        if not self._by_row:
            return None
        design, parts = self.space.unpack(x), []
        for first in range(0, len(settings), SCREENED_AT_ONCE):
            moved = self.candidates(run, settings[first : first + SCREENED_AT_ONCE])
            if (part := self.sample.screen(design, run, moved)) is None:
                return None
            parts.append(part)
        losses, moved_x = np.concatenate(parts), x.copy()
        for k, setting in enumerate(settings) if self.loss.costs else ():
            moved_x[self.space.rows[run]] = setting
            losses[k] += self._cost(moved_x)
        return np.where(np.isfinite(losses), losses, np.inf)

    def losses(self, x: Array) -> Array:
        """One for each draw."""
        return settled(self.sample.losses(self.space.unpack(x)) + self._cost(x))

    def reference(self, x: Array) -> Array:
        """As `losses`, for a design that many others are compared with."""
        if (key := x.tobytes()) not in self._latest:
            self._latest.clear()
            self._latest[key] = self.losses(x)
        return self._latest[key]

    def trial(self, x: Array, candidates: Array) -> Array:
        """(candidates, draws): their losses up to a constant, for candidates close to `x`."""
        space = self.space
        runs = np.unique(space.run_of[(candidates != x).any(0)])
        if self._by_row and len(runs) == 1 and runs[0] >= 0:
            moved = self.candidates(runs[0], candidates[:, space.rows[runs[0]]])
            losses = self.sample.run_losses(space.unpack(x), int(runs[0]), moved)
            if losses is not None:
                costs = [[self._cost(c)] for c in candidates] if self.loss.costs else 0.0
                return settled(losses + costs)
        if self._counts_runs(x):
            return np.array(np.broadcast_arrays(*(self.change(x, c) for c in candidates)))
        return np.array(np.broadcast_arrays(*map(self.losses, candidates)))

    def _counts_runs(self, x: Array) -> bool:
        space = self.space
        is_tied = space.row_of_run is not None
        return (
            self.scheme.sums_outcomes
            and space.has_many_runs
            and (is_tied or is_replicated(space, x))
        )

    def change(self, x: Array, y: Array) -> Array:
        """The losses of `y` less those of `x`.

        Among many replicates it is the sum of each one's own effect, half way between the designs.
        """
        space, outside = self.space, self.space.run_of < 0
        if not self._counts_runs(y) or (x[outside] != y[outside]).any():
            return self.losses(y) - self.reference(x)
        rows = space.rows if space.row_of_run is None else space.rows[space.row_of_run]
        moved = np.flatnonzero((x[rows] != y[rows]).any(1))
        kinds = moved if space.strata is None else space.strata[moved]
        first, labels = label_rows(np.column_stack([x[rows[moved]], y[rows[moved]], kinds]))
        halfway, went = x[rows], moved[np.argsort(labels, kind="stable")[1::2]]
        halfway[went] = y[rows[went]]
        design = space.unpack(x) | space.as_runs(halfway)
        total = np.zeros(1) + self._cost(y) - self._cost(x)
        for run, count in zip(moved[first], np.bincount(labels), strict=True):
            ends = self.candidates(run, np.stack([x[rows[run]], y[rows[run]]]))
            losses = self.sample.run_losses(design, int(run), ends)
            assert losses is not None
            total = total + count * (losses[1] - losses[0])
        return settled(total)

    def gradient(self, x: Array, free: Array) -> tuple[float, Array]:
        """The mean loss, and its derivative in the `free` coordinates."""
        space = self.space
        if isinstance(space, PlaneSpace):  # in which a step may take another coordinate off bounds
            moving = continuous(space.whole)
            value, slope = replace(self, space=space.whole).gradient(space.expand(x), moving)
            return value, (slope @ space.plane.basis[moving])[free]
        losses, linear = self.sample.linearise(space.unpack(x))
        value = float(settled(losses + self._cost(x)).mean())
        gradient = np.zeros(space.size)
        if not np.isfinite(value):
            return np.inf, gradient[free]
        step = np.zeros(space.size)
        step[free] = self.scheme.step * space.width[free]
        ahead, behind = np.minimum(x + step, space.upper), np.maximum(x - step, space.lower)
        if self.scheme.step <= SMALL_STEP:
            ahead, behind = np.where(x + step <= space.upper, ahead, behind), x
        centre = cache(lambda: linear(space.unpack(x)))

        def at(ends: Array, group: Array | int) -> Array:
            moved = x.copy()
            moved[group] = ends[group]
            return linear(space.unpack(moved)) if (moved != x).any() else centre()

        # Independent runs move together, one factor at a time.
        together = self.scheme.by_run and len(space.rows) > 0
        alone = free[space.run_of[free] < 0] if together else free
        for group in space.rows.T if together else ():
            if step[group].any():
                change, rows = at(ahead, group) - at(behind, group), space.row_of_run
                gradient[group] = change if rows is None else np.bincount(rows, change)
        for i in alone:
            gradient[i] = (at(ahead, i) - at(behind, i)).sum()
        for i in free if self.loss.costs else ():
            ends = np.tile(x, (2, 1))
            ends[:, i] = ahead[i], behind[i]
            gradient[i] += self._cost(ends[0]) - self._cost(ends[1])
        return value, np.nan_to_num(gradient[free] / (ahead - behind)[free], posinf=0, neginf=0)
