"""What an estimator declares: the terms that it suits, its cost, its samples and its bias.

Most estimators are a `Method` of inference, which turns data sets into posteriors.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from pymc_ace.arrays import Design
from pymc_ace.batches import BATCHES, BatchMeans, Effort
from pymc_ace.inference.steps import SimulateInferScore
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import ScoredSample, Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets
from pymc_ace.simulation.smoothness import derivative_step


@dataclass(frozen=True)
class Estimator(ABC):
    """A way to work out one term of a loss, with `inner` draws for each simulated posterior."""

    term: Term
    inner: int

    name: ClassVar[str]
    # Why it does not apply, for a user who has asked for it by name.
    requirement: ClassVar[str] = "That estimator does not apply to this model and loss"

    # Seconds of one core that an estimate may take, as `cost` counts them.
    patience: ClassVar[float] = 4.0
    # The standard error at which an estimate stops: in nats, or as a fraction of the loss.
    precision: ClassVar[float] = 0.002

    # Seconds before its first experiment.
    setup_seconds: ClassVar[float] = 0.0

    # It takes no pilot run, and is for estimates that no other gives adequately, or as quickly.
    is_last_resort: ClassVar[bool] = False
    # One sample is so precise that a search needs no acceptance test.
    is_exact: ClassVar[bool] = False
    # All simulated experiments have the same inner draws.
    shares_draws: ClassVar[bool] = False
    # Its samples have a `linearise` of their own, which gives a search its gradients.
    has_gradient: ClassVar[bool] = False
    # When asked for by name, it takes a distribution fitted to a `posterior=`, never the draws.
    needs_density: ClassVar[bool] = False
    # A search cannot afford it thousands of times, and takes the normal approximation if it may.
    is_too_slow_to_search: ClassVar[bool] = False
    # A search may run on this term alone, if the loss's other terms are small beside it.
    may_be_searched_alone: ClassVar[bool] = False

    # Which terms it is for, and at what cost.

    @classmethod
    @abstractmethod
    def applies(cls, term: Term) -> bool:
        """Whether it can work out this term at all."""

    @classmethod
    def suits(cls, term: Term) -> bool:
        """If it applies but does not suit, an estimate tries it last, and a search never does."""
        return cls.applies(term)

    @property
    @abstractmethod
    def cost(self) -> float:
        """Rough seconds for one simulated experiment: a formula, so that a seed repeats."""

    @property
    def smallest_batch(self) -> int:
        """The fewest experiments in one batch of an estimate."""
        return 4

    def least_seconds(self, outer: int | None = None) -> float:
        """Of one core, for an estimate on `outer` experiments, or else on the fewest that serve."""
        return self.setup_seconds + self.cost * (outer or BATCHES * self.smallest_batch)

    @classmethod
    def assess(cls, term: Term, pilot: Any) -> "Assessment | None":
        """Its cheapest version that the `Pilot` finds adequate, or its best. None declines."""
        if pilot.inner:
            sizes = [pilot.inner]
        elif pilot.for_search:
            sizes = [32, 128]
        else:
            sizes = [128, 512, 2048]
        return pilot.first_adequate(cls(term, inner) for inner in sizes)

    # The estimate, and how far to trust it.

    @abstractmethod
    def sample(self, outer: int, seed: int, final: bool = False) -> ScoredSample:
        """`outer` simulated experiments. If `final`, it may spend more to remove a known bias."""

    @contextmanager
    def at_work(self, design: Design, effort: Effort) -> Iterator[tuple["Estimator", Effort]]:
        """Around an estimate, for whatever all its batches share, such as worker processes."""
        yield self, effort

    @property
    def is_fused(self) -> bool:
        """Whether its samples take a few experiments at a time, and so need little memory."""
        return self.term.scorer.can_be_fused

    @property
    def remarks(self) -> tuple[str, ...]:
        """What a user should know of an estimate that it has made."""
        return ()

    @property
    def doubts(self) -> tuple[str, ...]:
        """Those that its own checks have raised, while it was `at_work`."""
        return ()

    def pooled(self, design: Design, effort: Effort) -> BatchMeans | None:
        """The whole estimate, if it is not just the mean of independent samples."""
        return None

    def bias(self, scores: Scores) -> float:
        """A bound on the bias of a final sample, in nats."""
        return scores.mean_gap

    def inverse_ess(self, scores: Scores) -> float:
        """One over the effective number of inner draws, which is what a search depends on."""
        return scores.inverse_ess

    @property
    def reported_name(self) -> str:
        """What `Estimate.estimator` says."""
        return self.name

    def is_at_least(self, other: "Estimator") -> bool:
        """Whether it is the same method as `other`, with as many inner draws or more."""
        return self.is_like(other) and self.inner >= other.inner

    def is_like(self, other: "Estimator") -> bool:
        """Whether the two differ in nothing but their number of inner draws."""
        return replace(self, inner=other.inner) == other

    # What a search needs to know.

    @property
    def step(self) -> float:
        """For derivatives along the design, as a fraction of a range. 0 if there are none."""
        return derivative_step(self.term.experiment) if self.has_gradient else 0.0

    @property
    def sums_outcomes(self) -> bool:
        """Whether its shortcut for one run sums over the outcomes, and so has little noise."""
        return False

    @property
    def is_multimodal(self) -> bool:
        """Whether it has to look for many modes in every simulated posterior."""
        return False

    def at_level(self, level: int) -> "Estimator":
        """Its version for a search's larger samples."""
        return self

    def enlarged(self) -> "Estimator":
        """A search's estimator, made fit for an estimate when there is no time for a pilot."""
        return replace(self, inner=4 * self.inner)


@dataclass(frozen=True)
class Method(Estimator):
    """A method of inference. A subclass gives `name`, `applies`, `cost` and `infer`."""

    @abstractmethod
    def infer(self, data: DataSets, seed: int) -> Posteriors:
        """The posterior of each data set. One seed must give all designs the same numbers."""

    def seeded(self, seed: int) -> Callable[[DataSets], Posteriors]:
        """`infer` at one seed. A search calls it often, so it may keep what no data set changes."""
        return partial(self.infer, seed=seed)

    def fused(self, outer: int, seed: int, final: bool) -> ScoredSample | None:
        """Simulating, inferring and scoring in one, if it has a quicker form of that.

        Such a sample may count the generating parameters among its draws, as they are one exact
        draw from the posterior. It may also offer a search gradients and one-run updates.
        """
        return None

    def unfused(self, outer: int, seed: int) -> ScoredSample:
        simulation = self.term.simulation(outer, seed, population_first=True)
        # Inner draws from the simulation's own seed could repeat the truths.
        return SimulateInferScore(self.term, simulation, self.seeded(seed + 2**32))

    def sample(self, outer: int, seed: int, final: bool = False) -> ScoredSample:
        if self.is_fused and (fused := self.fused(outer, seed, final)):
            return fused
        return self.unfused(outer, seed)


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """An estimator's verdict on itself. Those that are not `adequate` are ranked by `shortfall`."""

    estimator: Estimator
    adequate: bool
    shortfall: float

    @classmethod
    def trusted(cls, estimator: Estimator) -> "Assessment":
        """For an estimator that is taken without measuring its shortfall."""
        return cls(estimator=estimator, adequate=True, shortfall=0.0)
