"""What the moves of one step share: random numbers, a sample, a test and a deadline."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.judge import ExactJudge, Judge
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Problem
from pymc_ace.space.space import Space

T = TypeVar("T")


@dataclass
class Sweep:
    """One pass of a start over its design.

    Attributes
    ----------
    level
        0 while a start explores, and 1 while it is refined on larger samples.
    number
        Of the start's step, from 1. It is 0 outside any start.
    wants_approximation
        The start is one that begins on the normal approximation.
    saw_invalid
        A move has met a design at which the model is invalid.
    obstacle
        Why it is so, if that is known.
    """

    problem: Problem
    rng: np.random.Generator
    deadline: float = np.inf
    level: int = 0
    number: int = 0
    wants_approximation: bool = False
    saw_invalid: bool = False
    obstacle: str = ""

    def __post_init__(self) -> None:
        self.scheme = self.problem.scheme
        self.space = self.problem.space
        self.method = self.problem.method

    @property
    def is_first(self) -> bool:
        return self.number == 1

    def out_of_time(self) -> bool:
        return time.time() > self.deadline

    def while_in_time(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            if self.out_of_time():
                return
            yield item

    def fresh_objective(self, level: int) -> Objective:
        return self.problem.fresh_objective(self.rng, level)

    @cached_property
    def objective(self) -> Objective:
        """The sample on which the moves look for proposals."""
        return self.fresh_objective(level=0)

    @cached_property
    def judge(self) -> Judge | ExactJudge:
        if self.scheme.exact:
            return ExactJudge(self.objective)
        return Judge(self.problem, self.rng, self.deadline)

    @cached_property
    def screener(self) -> Objective:
        """The quickest objective that ranks candidates, on draws of its own."""
        problem = self.problem
        if not self.scheme.is_precise:
            problem = problem.approximation() or problem
        return problem.fresh_objective(self.rng, min(self.level, 1))

    def use(self, objective: Objective) -> None:
        """From now on, look for proposals on `objective`, and test them on new draws."""
        self.objective = objective
        vars(self).pop("judge", None)

    @contextmanager
    def within(self, space: Space) -> Iterator["Sweep"]:
        """This sweep, on the same sample, in a part of the space."""
        inner = replace(self, problem=replace(self.problem, space=space))
        inner.use(replace(self.objective, space=space))
        yield inner
        self.saw_invalid |= inner.saw_invalid
        self.obstacle = inner.obstacle

    def mean_losses(self, x: Array, candidates: Array, on: Objective | None = None) -> Array:
        """(candidates,): up to a constant, and infinite where the model is invalid."""
        objective = on or self.objective
        means = objective.trial(x, candidates).mean(axis=1)
        is_valid = np.isfinite(means)
        self.saw_invalid |= not is_valid.all()
        self.obstacle = self.obstacle or objective.sample.obstacle
        return np.where(is_valid, means, np.inf)

    def try_best(self, x: Array, candidates: Array) -> Array:
        """The best feasible row of `candidates`, if it passes the acceptance test; or else `x`."""
        differs = candidates != x  # (candidates, coordinates)
        changed = np.flatnonzero(differs.any(axis=0))
        candidates = candidates[differs.any(axis=1)]
        candidates = np.vstack([x, candidates[self.space.allows(candidates, changed)]])
        if len(candidates) == 1:
            return x
        best = int(self.mean_losses(x, candidates).argmin())
        proposal = candidates[best]
        if best > 0 and self.judge.accepts(x, proposal):
            return proposal
        return x
