"""The expected loss as a function of the design, which is all that a search sees of a model.

    Φ(ξ) = E l(ξ, y, ψ) ≈ 1/B Σₖ l(ξ, yₖ, ψₖ)        (equation 1 of Woods et al.)

An `ExpectedLoss` is Φ. A `Sample` is the sum, with the random numbers behind each simulated
experiment (ψₖ, yₖ) held fixed. A `Scheme` draws samples, and says what may be assumed of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.batches import BatchMeans, Effort

# The loss near a design, to first order, as one term for each unit.
Linearisation = Callable[[Design], Array]

RESERVE = 1.5  # seconds of a long search's budget that go to the final estimate
SMALL_STEP = 1e-6  # of a coordinate's range: small enough for a one-sided difference


class Candidates(NamedTuple):
    """Versions of one run, laid out as runs of their own: the run's number for each, and inputs."""

    runs: Array  # (candidates,)
    design: Design


# The derivative of the mean loss in the number of replicates of each candidate.
Sensitivity = Callable[[Candidates], Array]


class Exchanges(ABC):
    """A design whose runs move among listed candidates, at some of which it `is_valid`."""

    is_valid: Array

    @abstractmethod
    def changes(self, source: int, amount: int) -> Array:
        """The change in the mean loss if `amount` runs went from `source` to each candidate."""

    @abstractmethod
    def move(self, source: int, destination: int, amount: int) -> None: ...


class SignedExchanges(Exchanges):
    """Those of a signed sum of losses."""

    def __init__(self, terms: Sequence[tuple[float, Exchanges]]) -> None:
        self._terms = terms
        self.is_valid = np.all([term.is_valid for _, term in terms], axis=0)

    def changes(self, source: int, amount: int) -> Array:
        total = np.sum([sign * term.changes(source, amount) for sign, term in self._terms], axis=0)
        return np.where(np.isfinite(total), total, np.inf)

    def move(self, source: int, destination: int, amount: int) -> None:
        for _, term in self._terms:
            term.move(source, destination, amount)


class Sample(ABC):
    """The loss as a function of the design, on one fixed set of random numbers."""

    obstacle = ""  # why the latest invalid design was so, if that is known

    @abstractmethod
    def losses(self, design: Design) -> Array:
        """(draws,): the loss of each simulated experiment; NaN where the model is invalid."""

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        """(candidates, draws): the losses, up to a constant, with each version of one run.

        None means that there is no quicker way than `losses`.
        """
        return None

    def screen(self, design: Design, run: int, versions: Candidates) -> Array | None:
        """As the mean of `run_losses`, for a great many versions. It need only rank them well."""
        losses = self.run_losses(design, run, versions)
        return None if losses is None else losses.mean(1)

    def exchanges(self, design: Design, listed: Candidates, room: int) -> Exchanges | None:
        """None if there are no quick updates, or they need over `room` array elements."""
        return None

    def by_counts(
        self, design: Design, runs: Candidates, counts: Array
    ) -> tuple[Array, Sensitivity]:
        """The losses if each of `runs` were made `counts` times, which need not be whole."""
        raise NotImplementedError

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        """The losses, and a function whose derivative at `design` is that of their mean."""
        losses = self.losses(design)

        def linear(moved: Design) -> Array:
            same = all(np.array_equal(moved[name], design[name]) for name in design)
            return (losses if same else self.losses(moved)).mean(keepdims=True)

        return losses, linear


@dataclass(frozen=True)
class SignedSum(Sample):
    """Samples on the same experiments, each with its sign, as in a difference of two gains."""

    terms: Sequence[tuple[float, Sample]]

    def losses(self, design: Design) -> Array:
        return np.sum([sign * term.losses(design) for sign, term in self.terms], axis=0)

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        return self._total(lambda term: term.run_losses(design, run, versions))

    def screen(self, design: Design, run: int, versions: Candidates) -> Array | None:
        return self._total(lambda term: term.screen(design, run, versions))

    def exchanges(self, design: Design, listed: Candidates, room: int) -> Exchanges | None:
        parts = []
        for sign, term in self.terms:
            exchanges = term.exchanges(design, listed, room)
            if exchanges is None:
                return None
            parts.append((sign, exchanges))
        return SignedExchanges(parts)

    def _total(self, part: Callable[[Sample], Array | None]) -> Array | None:
        parts = []
        for sign, term in self.terms:
            losses = part(term)
            if losses is None:
                return None
            parts.append(sign * losses)
        return np.sum(parts, axis=0)

    def by_counts(
        self, design: Design, runs: Candidates, counts: Array
    ) -> tuple[Array, Sensitivity]:
        terms = [(sign, *term.by_counts(design, runs, counts)) for sign, term in self.terms]

        def sensitivity(candidates: Candidates) -> Array:
            return np.sum([sign * function(candidates) for sign, _, function in terms], axis=0)

        return np.sum([sign * losses for sign, losses, _ in terms], axis=0), sensitivity

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        terms = [(sign, *term.linearise(design)) for sign, term in self.terms]

        def linear(moved: Design) -> Array:
            units = [sign * function(moved) for sign, _, function in terms]
            if len({len(unit) for unit in units}) > 1:  # some terms are not by run
                units = [unit.sum(keepdims=True) for unit in units]
            return np.sum(units, axis=0)

        return np.sum([sign * losses for sign, losses, _ in terms], axis=0), linear


@dataclass(frozen=True)
class Scheme:
    """How a search samples a loss.

    Attributes
    ----------
    sample
        Makes a sample from a seed and a level. Each level is about four times as costly.
    cost
        Rough seconds for a sweep's work on one coordinate, by formula, so that it is repeatable.
    by_run
        Each run has a term of its own in `run_losses` and `linearise`.
    exact
        A sample is so precise that exchanges need no test.
    smooth
        The gradient is that of the sample's own loss, so that quasi-Newton steps apply.
    step
        For derivatives along the design, as a share of a coordinate's range. 0 if there are none.
    noiseless
        Every sample is the same.
    favours_approximation
        The normal approximation is close enough to this loss for every start to begin on it.
    starts_slowly
        A sample's first score costs far more than later ones, as when it solves an ODE.
    by_counts
        Its samples have `by_counts`.
    sums_outcomes
        `run_losses` sums over the run's outcomes, so it is far less noisy than `losses`.
    multimodal
        Posteriors have many modes and the loss many minima, so that a long descent beats sweeps.
    finer
        A slower and truer scheme. It chooses among the optima of this one, and refines the winner.
    """

    name: str
    sample: Callable[[int, int], Sample]
    cost: float
    by_run: bool = False
    exact: bool = False
    smooth: bool = False
    step: float = SMALL_STEP
    noiseless: bool = False
    favours_approximation: bool = False
    starts_slowly: bool = False
    by_counts: bool = False
    sums_outcomes: bool = False
    multimodal: bool = False
    finer: "Scheme | None" = None

    @property
    def is_precise(self) -> bool:
        """Whether one sample ranks many versions of a run well."""
        return self.exact or self.sums_outcomes


@dataclass(kw_only=True)
class ExpectedLoss(ABC):
    """A loss that is ready to score designs. It holds array functions only, and can be pickled.

    Differences measure progress if it `is_logarithmic`, and otherwise ratios. `doubts` make any
    estimate of it unreliable, and `remarks` do not. If it `needs_pilot`, the right scheme depends
    on how informative the design is.
    """

    name: str
    unit: str = ""
    is_logarithmic: bool = False
    needs_pilot: bool = False
    costs: list[Callable[[Design], float]] = field(default_factory=list)
    doubts: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @abstractmethod
    def _batch_means(self, design: Design, effort: Effort) -> BatchMeans:
        """Estimate the loss, leaving out `costs`."""

    @abstractmethod
    def scheme(self, design: Design, seed: int, **choices: Any) -> Scheme:
        """For designs like this one. Users may choose `estimator`, `outer`, `inner`, `guided`."""

    @abstractmethod
    def invalidity(self, design: Design) -> float:
        """Zero where the loss is defined, and smaller the closer `design` is to that."""

    @property
    def reserve(self) -> float:
        """Seconds to keep back for the final estimate, once a scheme is chosen."""
        return RESERVE

    def approximation(self) -> Scheme | None:
        """The loss under normal posteriors, which is quick and smooth. None if there is none."""
        return None

    @property
    def is_convex(self) -> bool:
        """Whether it is convex in the counts of independent runs, and has an `efficiency`."""
        return False

    def efficiency(self, value: float, least: float) -> float:
        """Of a design with the loss `value`, against one with `least`."""
        raise NotImplementedError

    def cost(self, design: Design) -> float:
        return sum(cost(design) for cost in self.costs)

    def batch_means(self, design: Design, effort: Effort) -> BatchMeans:
        cost = self.cost(design)
        if not np.isfinite(cost):
            raise ValueError(
                f"The cost in ace.Penalized is {cost} at this design. It must be finite."
            )
        with np.errstate(all="ignore"):
            found = self._batch_means(design, effort)
        return replace(
            found,
            values=found.values + cost,
            doubts=self.doubts + found.doubts,
            remarks=found.remarks + self.remarks,
            notes=self.notes + found.notes,
        )
