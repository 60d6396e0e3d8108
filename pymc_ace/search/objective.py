"""What the search needs to know about the thing it minimises."""

import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.method import ACE
from pymc_ace.space.space import Space


class Sample(Protocol):
    """The loss on one fixed set of random numbers. An invalid design has an infinite loss."""

    def losses(self, x: Array) -> Array:
        """One for each draw."""

    def trial(self, x: Array, candidates: Array) -> Array:
        """(candidates, draws): their losses up to a constant, for candidates close to `x`."""

    def gradient(self, x: Array, free: Array) -> tuple[float, Array]:
        """The mean loss, and its derivative in the `free` coordinates."""


class Objective(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def exact(self) -> bool:
        """A sample is so precise that exchanges need no test."""

    @property
    def smooth(self) -> bool:
        """A sample's gradient is that of its own loss, not just a guess at the true one."""

    @property
    def noiseless(self) -> bool:
        """Every sample is the same."""

    @property
    def needs_tuning(self) -> bool:
        """Whether `tuned` depends on the design."""

    @property
    def differentiable(self) -> bool: ...

    @property
    def is_logarithmic(self) -> bool:
        """Differences in the loss, rather than ratios, measure progress."""

    @property
    def cost(self) -> float:
        """Rough seconds for one coordinate of a sweep."""

    def sample(self, seed: int, level: int) -> Sample:
        """Each level is about four times as large as the one before."""

    def invalidity(self, x: Array) -> float:
        """Zero where the loss is defined, and smaller the closer `x` is to that."""

    def tuned(self, x: Array, seed: int) -> "Objective":
        """The objective, sampled in a way that suits designs as good as `x`."""

    def guide(self) -> "Objective | None":
        """A cheap approximation, if there is one."""


@dataclass
class Context:
    """What the moves of one sweep share."""

    objective: Objective
    space: Space
    method: ACE
    rng: np.random.Generator
    deadline: float = np.inf
    level: int = 0
    saw_invalid: bool = False

    def out_of_time(self) -> bool:
        return time.time() > self.deadline

    def fresh_sample(self, level: int | None = None) -> Sample:
        seed = int(self.rng.integers(2**62))
        return self.objective.sample(seed, self.level if level is None else level)

    def means(self, sample: Sample, x: Array, candidates: Array) -> Array:
        means = sample.trial(x, candidates).mean(1)
        self.saw_invalid |= not np.isfinite(means).all()
        return np.where(np.isfinite(means), means, np.inf)
