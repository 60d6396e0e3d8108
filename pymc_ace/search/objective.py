"""A sample of the loss as the moves see it: a function of a flat vector of coordinates."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.doubts import TOLERATED_INVALID
from pymc_ace.expected_loss import SMALL_STEP, Candidates, ExpectedLoss, Sample, Scheme
from pymc_ace.space.space import Space


def settled(losses: Array) -> Array:
    """Along the last axis, rare invalid draws take the mean; more make the loss infinite."""
    if np.isfinite(losses.sum()):
        return losses
    valid = np.isfinite(losses)
    count = valid.sum(-1, keepdims=True)
    mean = np.where(valid, losses, 0).sum(-1, keepdims=True) / np.maximum(count, 1)
    usable = count >= np.floor((1 - TOLERATED_INVALID) * losses.shape[-1] + 0.9)
    return np.where(usable, np.where(valid, losses, mean), np.inf)


def _as_runs(candidates: Array, index: Array, axis: int, run: int) -> Array:
    """One input, with each candidate's version of `run` as a run of its own."""
    return np.moveaxis(candidates[:, index.take(run, axis)], 0, axis)


@dataclass(frozen=True)
class Objective:
    """It adds the design's cost. An invalid design has an infinite loss."""

    loss: ExpectedLoss
    space: Space
    scheme: Scheme
    sample: Sample

    def _cost(self, x: Array) -> float:
        return self.loss.cost(self.space.unpack(x)) if self.loss.costs else 0.0

    def losses(self, x: Array) -> Array:
        """One for each draw."""
        return settled(self.sample.losses(self.space.unpack(x)) + self._cost(x))

    def trial(self, x: Array, candidates: Array) -> Array:
        """(candidates, draws): their losses up to a constant, for candidates close to `x`."""
        space = self.space
        runs = np.unique(space.run_of[(candidates != x).any(0)])
        if self.scheme.by_run and len(runs) == 1 and runs[0] >= 0:
            settings = {
                name: _as_runs(candidates, space.indices[name], layout.run_axis, runs[0])
                for name, layout in space.layouts.items()
                if layout.run_axis is not None
            }
            moved = Candidates(np.full(len(candidates), runs[0]), settings)
            losses = self.sample.run_losses(space.unpack(x), int(runs[0]), moved)
            if losses is not None:
                return settled(losses + np.array([[self._cost(c)] for c in candidates]))
        return np.array(np.broadcast_arrays(*map(self.losses, candidates)))

    def gradient(self, x: Array, free: Array) -> tuple[float, Array]:
        """The mean loss, and its derivative in the `free` coordinates."""
        space = self.space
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
                gradient[group] = at(ahead, group) - at(behind, group)
        for i in alone:
            gradient[i] = (at(ahead, i) - at(behind, i)).sum()
        for i in free if self.loss.costs else ():
            ends = np.tile(x, (2, 1))
            ends[:, i] = ahead[i], behind[i]
            gradient[i] += self._cost(ends[0]) - self._cost(ends[1])
        return value, np.nan_to_num(gradient[free] / (ahead - behind)[free], posinf=0, neginf=0)
