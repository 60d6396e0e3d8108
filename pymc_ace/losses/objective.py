"""A loss as the search sees it: a function of a flat vector of coordinates."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.losses.base import Candidates, ExpectedLoss, Plan, Sizes, Surface
from pymc_ace.losses.replicates import MOST_INVALID
from pymc_ace.model.experiment import Experiment
from pymc_ace.space.space import Space

_TOLERATED = MOST_INVALID / 4


def settled(losses: Array) -> Array:
    """Along the last axis, rare invalid draws take the mean; more make the loss infinite."""
    if np.isfinite(losses.sum()):
        return losses
    valid = np.isfinite(losses)
    count = valid.sum(-1, keepdims=True)
    mean = np.where(valid, losses, 0).sum(-1, keepdims=True) / np.maximum(count, 1)
    usable = count >= np.floor((1 - _TOLERATED) * losses.shape[-1] + 0.9)
    return np.where(usable, np.where(valid, losses, mean), np.inf)


def _as_runs(candidates: Array, index: Array, axis: int, run: int) -> Array:
    """One input, with each candidate's version of `run` as a run of its own."""
    return np.moveaxis(candidates[:, index.take(run, axis)], 0, axis)


@dataclass(frozen=True)
class ModelSample:
    objective: "ModelObjective"
    surface: Surface

    def _cost(self, x: Array) -> float:
        loss = self.objective.loss
        return loss.cost(self.objective.space.unpack(x)) if loss.costs else 0.0

    def losses(self, x: Array) -> Array:
        return settled(self.surface.losses(self.objective.space.unpack(x)) + self._cost(x))

    def trial(self, x: Array, candidates: Array) -> Array:
        space = self.objective.space
        runs = np.unique(space.run_of[(candidates != x).any(0)])
        if self.objective.plan.by_run and len(runs) == 1 and runs[0] >= 0:
            settings = {
                name: _as_runs(candidates, space.indices[name], layout.run_axis, runs[0])
                for name, layout in space.layouts.items()
                if layout.run_axis is not None
            }
            moved = Candidates(np.full(len(candidates), runs[0]), settings)
            losses = self.surface.run_losses(space.unpack(x), int(runs[0]), moved)
            if losses is not None:
                return settled(losses + np.array([[self._cost(c)] for c in candidates]))
        return np.array([self.losses(candidate) for candidate in candidates])

    def gradient(self, x: Array, free: Array) -> tuple[float, Array]:
        objective, space = self.objective, self.objective.space
        losses, linear = self.surface.linearise(space.unpack(x))
        value = float(settled(losses + self._cost(x)).mean())
        gradient = np.zeros(space.size)
        if not np.isfinite(value):
            return np.inf, gradient[free]
        step = np.zeros(space.size)
        step[free] = objective.plan.step * space.width[free]
        ahead, behind = np.minimum(x + step, space.upper), np.maximum(x - step, space.lower)
        if objective.plan.step <= 1e-6:  # small enough for a one-sided difference
            ahead, behind = np.where(x + step <= space.upper, ahead, behind), x
        centre = cache(lambda: linear(space.unpack(x)))

        def at(ends: Array, group: Array | int) -> Array:
            moved = x.copy()
            moved[group] = ends[group]
            return linear(space.unpack(moved)) if (moved != x).any() else centre()

        # Independent runs move together, one factor at a time.
        together = objective.plan.by_run and len(space.rows) > 0
        alone = free[space.run_of[free] < 0] if together else free
        for group in space.rows.T if together else ():
            if step[group].any():
                gradient[group] = at(ahead, group) - at(behind, group)
        for i in alone:
            gradient[i] = (at(ahead, i) - at(behind, i)).sum()
        for i in free if objective.loss.costs else ():
            ends = np.tile(x, (2, 1))
            ends[:, i] = ahead[i], behind[i]
            gradient[i] += self._cost(ends[0]) - self._cost(ends[1])
        return value, np.nan_to_num(gradient[free] / (ahead - behind)[free], posinf=0, neginf=0)


@dataclass(frozen=True)
class ModelObjective:
    loss: ExpectedLoss
    space: Space
    sizes: Sizes
    plan: Plan

    @property
    def name(self) -> str:
        return self.plan.name

    @property
    def exact(self) -> bool:
        return self.plan.exact

    @property
    def smooth(self) -> bool:
        return self.plan.smooth

    @property
    def noiseless(self) -> bool:
        return self.plan.noiseless

    @property
    def needs_tuning(self) -> bool:
        return self.plan.name != "quadrature"

    @property
    def differentiable(self) -> bool:
        return self.plan.step > 0

    @property
    def is_logarithmic(self) -> bool:
        return self.loss.is_logarithmic

    @property
    def cost(self) -> float:
        return self.plan.cost

    def sample(self, seed: int, level: int) -> ModelSample:
        return ModelSample(self, self.plan.surface(seed, level))

    def invalidity(self, x: Array) -> float:
        return invalidity(self.loss.experiment, self.space, x)

    def tuned(self, x: Array, seed: int) -> "ModelObjective":
        return replace(self, plan=self.loss.plan(self.space.unpack(x), self.sizes, seed))

    def guide(self) -> "ModelObjective | None":
        plan = None if self.plan.exact or not self.sizes.guided else self.loss.guide()
        return None if plan is None else replace(self, plan=plan)


def invalidity(experiment: Experiment, space: Space, x: Array) -> float:
    """Zero for a valid design. It falls as runs leave the region where the model is invalid."""
    cells = experiment.invalid_cells(experiment.setting(space.unpack(x)), 512)
    bad = np.vstack([array.reshape(-1, array.shape[-1]) for array in cells.values()])
    return float(bad.mean(1).sum()) if bad.any(0).mean() > _TOLERATED else 0.0
