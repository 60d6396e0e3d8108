"""What a search is to minimise, and the state that the moves of one sweep share."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import ExpectedLoss, Scheme
from pymc_ace.search.method import ACE
from pymc_ace.search.objective import Objective
from pymc_ace.space.space import Space


def scheme_for(loss: ExpectedLoss, method: ACE, design: Design, seed: int) -> Scheme:
    sizes = {"outer": method.draws, "inner": method.inner_draws}
    return loss.scheme(design, seed, estimator=method.estimator, guided=method.guide, **sizes)


@dataclass(frozen=True)
class Problem:
    """`fallback` is a feasible, valid design, and `initial` begins the first start."""

    loss: ExpectedLoss
    space: Space
    scheme: Scheme
    method: ACE
    fallback: Array
    initial: Array | None = None
    seed: int = 0

    def objective(self, seed: int, level: int) -> Objective:
        return Objective(self.loss, self.space, self.scheme, self.scheme.sample(seed, level))

    @cached_property
    def monitor(self) -> Objective:
        """All starts are compared on the same sample."""
        return self.objective(self.seed + 1, 1)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "monitor"}

    def invalidity(self, x: Array) -> float:
        return self.loss.invalidity(self.space.unpack(x))

    def scale(self, value: float) -> float:
        return 1.0 if self.loss.is_logarithmic else abs(value)

    def tuned(self, x: Array) -> "Problem":
        """With the scheme that suits designs as good as `x`."""
        scheme = scheme_for(self.loss, self.method, self.space.unpack(x), self.seed)
        return replace(self, scheme=scheme)

    def guided(self) -> "Problem | None":
        """On a cheap approximation of the loss, if there is one and it is needed."""
        guide = self.loss.guide() if self.method.guide and not self.scheme.exact else None
        return replace(self, scheme=guide) if guide else None


@dataclass
class Sweep:
    """One pass of a start over its coordinates. At a higher `level`, its samples are larger."""

    problem: Problem
    rng: np.random.Generator
    deadline: float = np.inf
    level: int = 0
    saw_invalid: bool = False

    def __post_init__(self) -> None:
        problem = self.problem
        self.scheme, self.space, self.method = problem.scheme, problem.space, problem.method

    def out_of_time(self) -> bool:
        return time.time() > self.deadline

    def fresh_objective(self, level: int | None = None) -> Objective:
        seed = int(self.rng.integers(2**62))
        return self.problem.objective(seed, self.level if level is None else level)

    def means(self, objective: Objective, x: Array, candidates: Array) -> Array:
        means = objective.trial(x, candidates).mean(1)
        self.saw_invalid |= not np.isfinite(means).all()
        return np.where(np.isfinite(means), means, np.inf)
