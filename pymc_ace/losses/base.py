"""What a loss, an estimator and a sample of draws each provide."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.estimate import Estimate
from pymc_ace.model.agreement import checking
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.study import Study

# The loss near a design, to first order, as one term for each unit.
Linearisation = Callable[[Design], Array]


class Candidates(NamedTuple):
    """Versions of one run, laid out as runs of their own: the run's number for each, and inputs."""

    runs: Array
    design: Design


class Surface(ABC):
    """The loss as a function of the design, on one fixed sample of draws."""

    @abstractmethod
    def losses(self, design: Design) -> Array:
        """One loss for each draw; NaN where the model is invalid."""

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        """(candidates, draws): the losses, up to a constant, with each version of one run.

        None means that there is no quicker way than `losses`.
        """
        return None

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        """The losses, and a function whose derivative at `design` is that of their mean."""
        raise NotImplementedError


@dataclass(frozen=True)
class SignedSum(Surface):
    parts: Sequence[tuple[float, Surface]]

    def losses(self, design: Design) -> Array:
        return np.sum([sign * part.losses(design) for sign, part in self.parts], axis=0)

    def run_losses(self, design: Design, run: int, versions: Candidates) -> Array | None:
        terms = []
        for sign, part in self.parts:
            if (losses := part.run_losses(design, run, versions)) is None:
                return None
            terms.append(sign * losses)
        return np.sum(terms, axis=0)

    def linearise(self, design: Design) -> tuple[Array, Linearisation]:
        terms = [(sign, *part.linearise(design)) for sign, part in self.parts]

        def linear(moved: Design) -> Array:
            units = [sign * function(moved) for sign, _, function in terms]
            same = len({len(unit) for unit in units}) == 1
            return np.sum(units if same else [unit.sum(keepdims=True) for unit in units], axis=0)

        return np.sum([sign * losses for sign, losses, _ in terms], axis=0), linear


@dataclass(frozen=True)
class Plan:
    """How a search samples a loss.

    Attributes
    ----------
    surface
        Makes a sample from a seed and a level. Each level is about four times as costly.
    cost
        Rough seconds for a sweep's work on one coordinate, by formula, so that it is repeatable.
    exact
        A sample is so precise that exchanges need no test.
    smooth
        The gradient is that of the sample's own loss, so that quasi-Newton steps apply.
    step
        For derivatives along the design, as a share of a coordinate's range. 0 if there are none.
    noiseless
        Every sample is the same.
    """

    name: str
    surface: Callable[[int, int], Surface]
    cost: float
    by_run: bool
    exact: bool = False
    smooth: bool = False
    step: float = 1e-6
    noiseless: bool = False


@dataclass(frozen=True)
class Sizes:
    """A user's choices for the search's estimator. None leaves the choice to a pilot run."""

    estimator: str | None = None
    outer: int | None = None
    inner: int | None = None
    guided: bool = True


@dataclass(frozen=True)
class Replicates:
    """Independent estimates of one loss. The same seed pairs them between designs."""

    values: Array
    estimator: str
    draws: int
    ess: float | None = None
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def shifted(self, amount: float) -> "Replicates":
        return replace(self, values=self.values + amount)

    def estimate(
        self, name: str, unit: str, notes: Sequence[str] = (), remarks: Sequence[str] = ()
    ) -> Estimate:
        """`notes` are about the model, and cast doubt on its numbers; `remarks` do not."""
        return Estimate(
            value=float(self.values.mean()),
            mcse=standard_error(self.values),
            name=name,
            unit=unit,
            estimator=self.estimator,
            draws=self.draws,
            ess=self.ess,
            reliable=bool(np.isfinite(self.values).all()) and not (self.doubts or notes),
            warnings=(*notes, *self.doubts, *self.notes, *remarks),
        )


def standard_error(values: Array) -> float:
    if not np.isfinite(values).all():
        return float("nan")
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else 0.0


@dataclass(frozen=True)
class Request:
    """What an estimate is asked for. Past `deadline`, it settles for the replicates that it has."""

    seed: int
    draws: int | tuple[int, int] | None = None
    deadline: float = np.inf
    threads: int = 1
    started: float = field(default_factory=time.time)


@dataclass(kw_only=True)
class ExpectedLoss(ABC):
    """A loss that is bound to a model. It holds array functions only, and can be pickled."""

    name: str
    unit: str = ""
    is_logarithmic: bool = False
    costs: list[Callable[[Design], float]] = field(default_factory=list)

    @property
    @abstractmethod
    def experiment(self) -> Experiment: ...

    @abstractmethod
    def replicates(self, design: Design, request: Request) -> Replicates:
        """Estimate the loss, leaving out `costs`."""

    @abstractmethod
    def plan(self, design: Design, sizes: Sizes, seed: int) -> Plan:
        """Choose how to sample the loss around designs as informative as this one."""

    @abstractmethod
    def signature(self, design: Design) -> Array:
        """A few losses on fixed draws, which tell this problem from another."""

    def exercise(self, design: Design) -> None:
        """Call the functions that binding has not called yet, so that they are checked."""
        return None

    def guide(self) -> Plan | None:
        """A quick, smooth approximation that leads a search towards good designs."""
        return None

    def cost(self, design: Design) -> float:
        return sum(cost(design) for cost in self.costs)


class Loss(ABC):
    """A loss to minimise."""

    @property
    def _about(self) -> Sequence[str]:
        return getattr(self, "var_names", None) or ()

    @abstractmethod
    def _bind(self, study: Study) -> ExpectedLoss: ...


def bind(loss: Loss, study: Study) -> ExpectedLoss:
    """The loss on a model, whose functions are checked against PyMC on the way."""
    with checking(), np.errstate(all="ignore"):
        bound = loss._bind(study)
        bound.exercise(study.examples[0])
    return bound


def as_names(var_names: Any) -> tuple[str, ...] | None:
    if var_names is None:
        return None
    listed = [var_names] if isinstance(var_names, str) or hasattr(var_names, "owner") else var_names
    names = tuple(dict.fromkeys(getattr(item, "name", item) for item in listed))
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`var_names` must name at least one variable, got {var_names!r}.")
    return names
