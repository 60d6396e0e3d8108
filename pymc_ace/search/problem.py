"""What a search is to minimise, where, and on which samples."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.batches import standard_error
from pymc_ace.expected_loss import ExpectedLoss, Scheme
from pymc_ace.search.method import SearchMethod
from pymc_ace.search.objective import Objective
from pymc_ace.space.replicates import count_settings, is_replicated
from pymc_ace.space.space import Space

MOST_SCANNED = 20_000  # levels of one coordinate, in one sweep
_SECONDS_PER_LEVEL = 6e-6  # to scan a long list
_SLOW_SWEEP_SECONDS = 8.0  # by formula
_SHORT_LIST = 16  # levels, which are all tried as part of a coordinate's usual work
_RANDOM_DESIGNS = 8  # that show how far the losses range

# The normal approximation may replace the loss if they differ by less than the first of these, plus
# two standard errors, and if that sum is under the second. Both are in nats, or relative.
_APPROXIMATION_ERROR = 0.03
_MOST_APPROXIMATION_ERROR = 0.3


def scheme_for(loss: ExpectedLoss, method: SearchMethod, design: Design, seed: int) -> Scheme:
    """How to sample the loss near `design`, within the user's choices."""
    return loss.scheme(
        design,
        seed,
        estimator=method.estimator,
        guided=method.guide,
        outer=method.draws,
        inner=method.inner_draws,
    )


@dataclass(frozen=True)
class Problem:
    """A loss and a space. Each design here is a flat vector of the space's coordinates.

    Attributes
    ----------
    fallback
        A feasible design at which the model is valid.
    initial
        The user's design for the first start.
    replicated
        The scouted design, if it has few settings and many replicates.
    own
        The design that the model holds, if that is feasible and valid.
    """

    loss: ExpectedLoss
    space: Space
    scheme: Scheme
    method: SearchMethod
    fallback: Array
    initial: Array | None = None
    seed: int = 0
    replicated: Array | None = None
    own: Array | None = None

    def objective(self, seed: int, level: int) -> Objective:
        """The loss on one sample. Each `level` makes that about four times as large."""
        return Objective(self.loss, self.space, self.scheme, self.scheme.sample(seed, level))

    def fresh_objective(self, rng: np.random.Generator, level: int) -> Objective:
        return self.objective(int(rng.integers(2**62)), level)

    @cached_property
    def monitor(self) -> Objective:
        """The one sample on which all starts are compared."""
        return self.objective(self.seed + 1, level=1)

    @cached_property
    def loss_range(self) -> tuple[float, float]:
        """The lowest and the highest loss among the fallback and a few random designs."""
        rng = np.random.default_rng(self.seed)
        objective = self.objective(self.seed, level=0)
        designs = [self.fallback, *(self.space.random(rng) for _ in range(_RANDOM_DESIGNS))]
        losses = np.array([objective.losses(x).mean() for x in designs])
        valid = losses[np.isfinite(losses)]
        return float(valid.min()), float(valid.max())

    def __getstate__(self) -> dict[str, object]:
        """The monitor is large, and a worker can draw it again."""
        return {name: value for name, value in vars(self).items() if name != "monitor"}

    def takes_scouted(self, start: int) -> bool:
        """Whether this start, the first that the user has not given, begins at `replicated`."""
        first_free = 0 if self.initial is None else 1
        return self.replicated is not None and start == first_free

    def invalidity(self, x: Array) -> float:
        return self.loss.invalidity(self.space.unpack(x))

    def is_usable(self, x: Array) -> bool:
        """Whether `x` is feasible, and the model valid there."""
        return self.space.is_feasible(x) and not self.invalidity(x)

    def scale(self, loss: float) -> float:
        """The unit of changes in a loss of this size: a nat, or else the loss itself."""
        return 1.0 if self.loss.is_logarithmic else abs(loss)

    def tolerance(self, loss: float) -> float:
        """The change in a loss of this size that the user does not care about."""
        return (self.method.tolerance or 0) * self.scale(loss)

    @property
    def sweep_seconds(self) -> float:
        """The rough time of a sweep. It is a formula, so that a seed repeats."""
        space = self.space
        if self.replicated is not None:
            settings = count_settings(space, self.replicated)
            factors = space.rows.shape[1]
            seconds = self.scheme.cost * settings * (factors + 2)
            return 2 * seconds if self.scheme.exact else seconds
        lengths = [len(space.levels[i]) for i in space.listed]
        scanned = sum(min(length, MOST_SCANNED) for length in lengths if length > _SHORT_LIST)
        return self.scheme.cost * len(space.free) + _SECONDS_PER_LEVEL * scanned

    @property
    def sweeps_are_slow(self) -> bool:
        """Then the normal approximation and the gradient do what they can in their place."""
        return self.method.early_stopping and self.sweep_seconds > _SLOW_SWEEP_SECONDS

    def tuned(self, x: Array) -> "Problem":
        """With the scheme that suits designs as good as `x`."""
        scheme = scheme_for(self.loss, self.method, self.space.unpack(x), self.seed)
        replicated = x if is_replicated(self.space, x) else None
        tuned = replace(self, scheme=scheme, replicated=replicated)
        # With much data, posteriors are often so nearly normal that the approximation is the loss.
        if replicated is not None or self.space.is_whole.any():
            return tuned.accurate_approximation(x) or tuned
        return tuned

    def approximation(self) -> "Problem | None":
        """The problem under the normal approximation, if there is one and the loss is noisy."""
        if not self.method.guide or self.scheme.exact:
            return None
        scheme = self.loss.approximation()
        return replace(self, scheme=scheme) if scheme else None

    def accurate_approximation(self, x: Array) -> "Problem | None":
        """The same, if its loss at `x` is close to the real one."""
        approximation = self.approximation()
        if approximation is None:
            return None
        real = self.objective(self.seed, level=1).losses(x)
        approximate = approximation.objective(self.seed, level=1).losses(x)
        scale = self.scale(real.mean())
        error = np.hypot(standard_error(real), standard_error(approximate))
        allowed = _APPROXIMATION_ERROR * scale + 2 * error
        if abs(real.mean() - approximate.mean()) < allowed < _MOST_APPROXIMATION_ERROR * scale:
            return approximation
        return None
