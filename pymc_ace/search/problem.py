"""What a search is to minimise, and the state that the moves of one sweep share."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.expected_loss import ExpectedLoss, Scheme
from pymc_ace.replicates import standard_error
from pymc_ace.search.method import ACE
from pymc_ace.search.objective import Objective
from pymc_ace.space.replicates import count_settings, is_replicated
from pymc_ace.space.space import Space

MOST_SCANNED = 20_000  # levels of one coordinate, in one sweep
_PER_LISTED = 6e-6  # seconds
_FAITHFUL = 0.03  # nats, or relative


def scheme_for(loss: ExpectedLoss, method: ACE, design: Design, seed: int) -> Scheme:
    sizes = {"outer": method.draws, "inner": method.inner_draws}
    return loss.scheme(design, seed, estimator=method.estimator, guided=method.guide, **sizes)


@dataclass(frozen=True)
class Problem:
    """`fallback` is a feasible, valid design, and `initial` begins the first start.

    If the scouted design has few settings and many replicates, it is kept as `replicated`.
    `own` is the design that the model holds, if that is feasible and valid.
    """

    loss: ExpectedLoss
    space: Space
    scheme: Scheme
    method: ACE
    fallback: Array
    initial: Array | None = None
    seed: int = 0
    replicated: Array | None = None
    own: Array | None = None

    def objective(self, seed: int, level: int) -> Objective:
        return Objective(self.loss, self.space, self.scheme, self.scheme.sample(seed, level))

    @cached_property
    def monitor(self) -> Objective:
        """All starts are compared on the same sample."""
        return self.objective(self.seed + 1, 1)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "monitor"}

    def takes_scouted(self, start: int) -> bool:
        """Whether this start, the first that the user has not given, begins at `replicated`."""
        return self.replicated is not None and start == (self.initial is not None)

    def invalidity(self, x: Array) -> float:
        return self.loss.invalidity(self.space.unpack(x))

    def scale(self, value: float) -> float:
        return 1.0 if self.loss.is_logarithmic else abs(value)

    def tuned(self, x: Array) -> "Problem":
        """With the scheme that suits designs as good as `x`."""
        scheme = scheme_for(self.loss, self.method, self.space.unpack(x), self.seed)
        tuned = replace(self, scheme=scheme, replicated=x if is_replicated(self.space, x) else None)
        # With many replicates, posteriors are often so nearly normal that the guide is the loss.
        is_large = tuned.replicated is not None or self.space.is_whole.any()
        return (is_large and tuned.faithful_guide(x)) or tuned

    @property
    def sweep_seconds(self) -> float:
        """By formula."""
        space, cost = self.space, self.scheme.cost
        if self.replicated is not None:
            settings = count_settings(space, self.replicated)
            return cost * settings * (space.rows.shape[1] + 2) * (1 + self.scheme.exact)
        lists = [len(space.levels[i]) for i in space.listed]
        return cost * len(space.free) + _PER_LISTED * sum(
            min(n, MOST_SCANNED) for n in lists if n > 16
        )

    def faithful_guide(self, x: Array) -> "Problem | None":
        """The guided problem, if its loss at `x` is close to the real one."""
        if (guide := self.guided()) is None:
            return None
        real, rough = (p.objective(self.seed, 1).losses(x) for p in (self, guide))
        allowed = _FAITHFUL * self.scale(real.mean()) + 2 * np.hypot(
            standard_error(real), standard_error(rough)
        )
        return (
            guide
            if abs(real.mean() - rough.mean()) < allowed < 0.3 * self.scale(real.mean())
            else None
        )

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

    @cached_property
    def screener(self) -> Objective:
        """The quickest objective that ranks candidates, on draws of its own."""
        problem = self.problem if self.scheme.is_precise else self.problem.guided() or self.problem
        return problem.objective(int(self.rng.integers(2**62)), min(self.level, 1))

    @contextmanager
    def within(self, space: Space, objective: Objective) -> Iterator[tuple["Sweep", Objective]]:
        """This sweep and its objective, in a part of the space."""
        inner = replace(self, problem=replace(self.problem, space=space))
        yield inner, replace(objective, space=space)
        self.saw_invalid |= inner.saw_invalid

    def means(self, objective: Objective, x: Array, candidates: Array) -> Array:
        means = objective.trial(x, candidates).mean(1)
        self.saw_invalid |= not np.isfinite(means).all()
        return np.where(np.isfinite(means), means, np.inf)
