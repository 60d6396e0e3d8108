"""The interface of an estimator: what it applies to, what it costs, a sample and a diagnostic."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.estimators.simulated import (
    Report,
    SimulatedSample,
    Term,
    derivative_step,
    follows_the_design,
)
from pymc_ace.replicates import Effort, Replicates, valid_mean

_PILOT_DRAWS = 128
_DEAR = 1e-3  # seconds for one experiment, past which a pilot takes fewer
_PILOT_SECONDS = 0.8
_CHEAP = 3e-4  # below it the standard error is small, so that a smaller bias is worth having
_SEARCH_SHARE = 0.25  # a search only ranks designs, which takes about four effective draws
_FOR_SHAPES = 0.3  # of the usual bias, as a shape takes a few hundred effective draws
_HOPELESS = 10  # a shortfall that more draws of the same kind would not make up
_CLEARLY_BETTER = 0.8  # what a costlier estimator must bring the shortfall down to


@dataclass(frozen=True)
class Estimator(ABC):
    """A way to work out one term, with `inner` draws for each simulated posterior.

    A subclass gives `name`, `applies`, `cost` and `sample`. The rest have defaults.
    """

    term: Term
    inner: int

    name: ClassVar[str]  # as `Estimate.estimator` reports it
    is_exact: ClassVar[bool] = False  # see `Scheme`
    shares_draws: ClassVar[bool] = False  # all experiments have the same inner draws
    scores_jumps: ClassVar[bool] = False  # its gradient holds for binary responses too
    patience: ClassVar[float] = 4.0  # seconds of one core, by formula, that an estimate may take
    precision: ClassVar[float] = 0.002  # the standard error at which it stops: nats, or relative

    @classmethod
    @abstractmethod
    def applies(cls, term: Term) -> bool: ...

    @classmethod
    def suits(cls, term: Term) -> bool:
        """If it applies but does not suit, an estimate tries it last, and a search never does."""
        return cls.applies(term)

    @property
    @abstractmethod
    def cost(self) -> float:
        """Rough seconds for one simulated experiment, on one core."""

    @abstractmethod
    def sample(self, outer: int, seed: int, final: bool = False) -> SimulatedSample:
        """`outer` simulated experiments. If `final`, it may spend more to remove a known bias."""

    def bias(self, report: Report) -> float:
        """The diagnostic: a bound on the bias of a final sample, in nats."""
        return report.mean(report.gap)

    @classmethod
    def tuned(cls, term: Term, pilot: "Pilot") -> tuple["Estimator", float] | None:
        """The cheapest adequate one, or else the best, with its shortfall. None passes."""
        sizes = [32, 128] if pilot.for_search else [128, 512, 2048]
        return pilot.first_adequate(cls(term, n) for n in ([pilot.inner] if pilot.inner else sizes))

    @property
    def kind(self) -> "Estimator":
        """What stays the same as the inner draws grow."""
        return replace(self, inner=0)

    @property
    def step(self) -> float:
        """See `Scheme`. Responses that jump need a `linearise` of the sample's own."""
        experiment = self.term.experiment
        smooth = self.scores_jumps or follows_the_design(experiment)
        return derivative_step(experiment) if smooth else 0.0

    @property
    def favours_guide(self) -> bool:
        return False

    @property
    def sums_outcomes(self) -> bool:
        """See `Scheme`."""
        return False

    def for_rugged_search(self, pilot: "Pilot") -> "Estimator | None":
        """A quicker stand-in, if this one has to hunt for many modes in every experiment."""
        return None

    def crowding(self, report: Report) -> float:
        """One over the effective number of inner draws, which is what a search depends on."""
        return report.mean(report.share)

    def at_level(self, level: int) -> "Estimator":
        """For a search's larger samples."""
        return self

    def enlarged(self) -> "Estimator":
        """A search's estimator, made fit for an estimate when there is no time for a pilot."""
        return replace(self, inner=4 * self.inner)

    def pooled(self, design: Design, effort: Effort) -> Replicates | None:
        """The estimate, if its replicates are not just independent samples."""
        return None


@dataclass(frozen=True)
class Pilot:
    """A trial run at one design, which tells how far an estimator falls short.

    `inner` and `outer` are a user's choices, and so is the estimator if it is `forced`. The term
    is the whole loss if it is `alone`. Estimators in `failed` have been run in full, in vain.
    """

    design: Design
    seed: int
    for_search: bool = False
    alone: bool = True
    forced: bool = False
    outer: int | None = None
    inner: int | None = None
    failed: Sequence[Estimator] = ()

    def report(self, estimator: Estimator) -> Report:
        plain = replace(estimator, term=replace(estimator.term, scorer=None, custom=None))
        draws = (
            power_of_two(_PILOT_SECONDS / estimator.cost, 16, _PILOT_DRAWS // 2)
            if estimator.cost > _DEAR
            else _PILOT_DRAWS
        )
        draws = 2 * _PILOT_DRAWS if plain.shares_draws else draws
        return plain.sample(draws, self.seed, final=not plain.shares_draws).report(self.design)

    def shortfall(self, estimator: Estimator) -> float:
        """At most 1 if the estimator is adequate."""
        if any(old.kind == estimator.kind and old.inner >= estimator.inner for old in self.failed):
            return np.inf
        report = self.report(estimator)
        if self.for_search:
            return estimator.crowding(report) / _SEARCH_SHARE
        loss = np.nan_to_num(valid_mean(report.losses)) if self.alone else 0.0
        # A pilot is noisy, so it aims below what the estimate will be held to.
        aim = 0.3 if estimator.cost < _CHEAP else 0.8
        aim *= _FOR_SHAPES if estimator.term.reading and estimator.shares_draws else 1
        return estimator.bias(report) / (aim * estimator.term.tolerance(loss))

    def first_adequate(self, estimators: Iterable[Estimator]) -> tuple[Estimator, float] | None:
        """Of `estimators`, in order of cost, the first that is adequate, or else the best."""
        best, hopeless = None, []
        for estimator in estimators:
            if estimator.kind in hopeless:
                continue
            value = self.shortfall(estimator)
            if best is None or value < _CLEARLY_BETTER * best[1]:
                best = estimator, value
            if _HOPELESS < value < np.inf:
                hopeless.append(estimator.kind)
            if best[1] <= 1:
                break
        return best


def power_of_two(value: float, least: int, most: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(max(value, 1))), least, most))
