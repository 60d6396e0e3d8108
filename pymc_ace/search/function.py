"""A user's own noisy function as an objective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.space.feasible import continuous
from pymc_ace.space.space import Space

_CALLS_FOR_A_MEAN = 8


@dataclass(frozen=True)
class FunctionSample:
    objective: "FunctionObjective"
    seed: int
    draws: int

    def losses(self, x: Array) -> Array:
        objective = self.objective
        # A function that returns only a mean is called several times, to learn its noise.
        calls = _CALLS_FOR_A_MEAN if objective.returns_mean and not objective.exact else 1
        draws, rngs = (
            max(self.draws // calls, 1),
            (np.random.default_rng([self.seed, k]) for k in range(calls)),
        )
        losses = np.concatenate([objective.call(x, draws, rng) for rng in rngs])
        return losses if np.isfinite(losses).all() else np.full(len(losses), np.inf)

    def trial(self, x: Array, candidates: Array) -> Array:
        return np.array(np.broadcast_arrays(*(self.losses(c) for c in candidates)))

    def gradient(self, x: Array, free: Array, step: float = 1e-7) -> tuple[float, Array]:
        space, value = self.objective.space, float(self.losses(x).mean())
        gradient = np.zeros(len(free))
        for k, i in enumerate(free if np.isfinite(value) else ()):
            move, moved = step * space.width[i], x.copy()
            moved[i] += move if x[i] + move <= space.upper[i] else -move
            gradient[k] = (self.losses(moved).mean() - value) / (moved[i] - x[i])
        return value, np.nan_to_num(gradient, posinf=0, neginf=0)


@dataclass(frozen=True)
class FunctionObjective:
    """`fn(x, draws, rng)` returns one loss for each draw, or their mean. `x` is a flat vector."""

    fn: Callable[[Array, int, np.random.Generator], Any]
    space: Space
    draws: int
    returns_mean: bool = False
    exact: bool = False
    smooth: bool = False
    differentiable: bool = False
    name: str = "monte carlo"
    is_logarithmic: bool = False
    needs_tuning: bool = False
    cost: float = 0.02

    @property
    def noiseless(self) -> bool:
        return self.exact

    def call(self, x: Array, draws: int, rng: np.random.Generator) -> Array:
        result = self.fn(x, draws, rng)
        losses = np.asarray(result, dtype=float)
        if result is None or losses.shape not in ((), (1,), (draws,)):
            raise ValueError(
                f"`fn` must return one loss for each of its {draws} draws, or their mean; got "
                f"{'None' if result is None else f'shape {losses.shape}'}."
            )
        return np.atleast_1d(losses)

    def sample(self, seed: int, level: int) -> FunctionSample:
        return FunctionSample(self, seed, self.draws * 4**level)

    def invalidity(self, x: Array) -> float:
        return float(not np.isfinite(self.call(x, self.draws, np.random.default_rng(0))).all())

    def tuned(self, x: Array, seed: int) -> "FunctionObjective":
        return self

    def guide(self) -> None:
        return None

    def examined(self, designs: list[Array]) -> "FunctionObjective":
        """The objective, with what trying it shows of its noise and its smoothness."""
        pairs = [
            [self.call(x, self.draws, np.random.default_rng(k)) for k in (0, 1)] for x in designs
        ]
        finite = [pair for pair in pairs if np.isfinite(pair[0]).all()]
        constant = all(np.ptp(np.concatenate(pair)) == 0 for pair in finite)
        known = replace(
            self,
            returns_mean=len(pairs[0][0]) == 1,
            exact=constant and len({pair[0][0] for pair in finite}) > 2,
        )
        free = continuous(self.space)[:4]
        fine, coarse = (known.sample(0, 0).gradient(designs[-1], free, h)[1] for h in (1e-7, 1e-4))
        smooth = bool(fine.any()) and np.allclose(fine, coarse, 0.05, 0.01 * np.abs(fine).max())
        return replace(known, smooth=smooth, differentiable=smooth)
