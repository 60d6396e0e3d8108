"""Rules that say whether a study has succeeded, such as P(effect > 0 | y) > 0.975.

    power(ξ) = P( the rule is met ),    loss(ξ) = 1 − power(ξ)

The chance is over the responses y, and over the truth that they are simulated from.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.losses.success import Quantity, success_loss
from pymc_ace.model.binding import Binding
from pymc_ace.scoring.posteriors import Posteriors

_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}

# The effective draws that a posterior needs.
_DRAWS_IN_TAIL = 4  # beyond a probability's threshold, on average
_ESS_LIMITS = (150, 4000)
_ESS_FOR_WIDTH = 800  # which gives a 95% interval's width to about 3%

_IMAGINED = 30_000  # posteriors, among which some should meet any rule that can be met
_LOG_WIDTHS = (-25, 25)  # the range of their intervals' widths
_MEAN_SHARPNESS = 4  # the sd of their log weights, which runs from flat to nearly certain


def _number(value: Any, role: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
        raise TypeError(f"{role} must be one number; got {value!r}.")
    return float(value)


@dataclass(frozen=True)
class _Statistic(ABC):
    """A number that is read from the posterior of the quantity `f`."""

    f: Quantity

    def __post_init__(self) -> None:
        if hasattr(self.f, "owner"):  # a variable of the model
            object.__setattr__(self, "f", getattr(self.f, "name", None))
        if not (isinstance(self.f, str) or callable(self.f)):
            raise TypeError(
                f'ace.{type(self).__name__} takes a name, a label such as "b[dose]", or a function '
                f"of the parameters; got {self.f!r}."
            )

    @property
    def subject(self) -> str:
        return self.f if isinstance(self.f, str) else getattr(self.f, "__name__", "f").strip("<>")

    @abstractmethod
    def of(self, posteriors: Posteriors, values: Array) -> Array:
        """(data sets,), from the values of `f` at all the draws."""

    @abstractmethod
    def of_points(self, points: Array, weights: Array) -> Array:
        """(posteriors,), each with `weights` on a few `points` (posteriors or 1, points)."""

    @abstractmethod
    def wanted_ess(self, threshold: float) -> float: ...

    @property
    def ends(self) -> list[float]:
        """The values of `f` at which it changes."""
        return []

    @abstractmethod
    def check(self, sign: str, threshold: float) -> None:
        """Refuse a comparison that is a slip."""

    def _compared(self, sign: str, threshold: Any) -> "Rule":
        number = _number(threshold, f"What {self} is compared with")
        self.check(sign, number)
        return _Comparison(self, sign, number)

    def __gt__(self, threshold: float) -> "Rule":
        return self._compared(">", threshold)

    def __ge__(self, threshold: float) -> "Rule":
        return self._compared(">=", threshold)

    def __lt__(self, threshold: float) -> "Rule":
        return self._compared("<", threshold)

    def __le__(self, threshold: float) -> "Rule":
        return self._compared("<=", threshold)


@dataclass(frozen=True, init=False)
class Probability(_Statistic):
    """The posterior probability that a quantity lies strictly within a range.

    Compare it with a number to make a rule.

    Parameters
    ----------
    f
        A scalar: a name, an element's label such as ``"b[dose]"``, or a function that takes the
        parameters by name, with the draws first, and returns one value for each draw.
    above, below
        The ends of the range. Give at least one.

    Examples
    --------
    >>> print(Probability("effect", above=0) > 0.975)
    P(effect > 0) > 0.975
    """

    above: float | None
    below: float | None

    def __init__(
        self, f: Quantity, *, above: float | None = None, below: float | None = None
    ) -> None:
        for name, end in (("above", above), ("below", below)):
            object.__setattr__(self, name, end if end is None else _number(end, f"`{name}`"))
        super().__init__(f)
        if above is None and below is None:
            raise ValueError("ace.Probability needs a range. Give it `above=`, `below=` or both.")
        if above is not None and below is not None and above >= below:
            raise ValueError(
                f"No value is both above {above:g} and below {below:g}. For one outside a range, "
                "join two rules with |."
            )

    def __str__(self) -> str:
        if self.below is None:
            return f"P({self.subject} > {self.above:g})"
        start = "" if self.above is None else f"{self.above:g} < "
        return f"P({start}{self.subject} < {self.below:g})"

    @property
    def ends(self) -> list[float]:
        return [end for end in (self.above, self.below) if end is not None]

    def _is_within(self, values: Array) -> Array:
        above = -np.inf if self.above is None else self.above
        below = np.inf if self.below is None else self.below
        return (values > above) & (values < below)

    def of(self, posteriors: Posteriors, values: Array) -> Array:
        return posteriors.average(self._is_within(values)[None].astype(np.float32))[:, 0]

    def of_points(self, points: Array, weights: Array) -> Array:
        return (weights * self._is_within(points)).sum(1)

    def wanted_ess(self, threshold: float) -> float:
        return float(np.clip(_DRAWS_IN_TAIL / min(threshold, 1 - threshold), *_ESS_LIMITS))

    def check(self, sign: str, threshold: float) -> None:
        if 1 < threshold <= 100:
            raise ValueError(
                f"{self} is a probability, not a percentage. Write {sign} {threshold / 100:g}."
            )
        if not 0 < threshold < 1:
            raise ValueError(
                f"{self} {sign} {threshold:g} says the same of every study. Compare it with a "
                "number between 0 and 1."
            )


@dataclass(frozen=True)
class Width(_Statistic):
    """The width of a quantity's equal-tailed posterior interval.

    Compare it with a number to make a rule.

    Parameters
    ----------
    f
        As for `Probability`.
    prob
        The probability that the interval holds.

    Examples
    --------
    >>> print(Width("effect") < 0.5)
    the width of effect's 95% interval < 0.5
    """

    prob: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < _number(self.prob, "`prob`") < 1:
            raise ValueError(f"`prob` must lie between 0 and 1, as 0.95 does; got {self.prob:g}.")

    def __str__(self) -> str:
        return f"the width of {self.subject}'s {100 * self.prob:g}% interval"

    def of(self, posteriors: Posteriors, values: Array) -> Array:
        low, high = posteriors.quantiles(values, 0.5 + np.array([-0.5, 0.5]) * self.prob).T
        return high - low

    def of_points(self, points: Array, weights: Array) -> Array:
        """One point has no width. Several stand for a posterior of any width."""
        if points.shape[1] == 1:
            return np.zeros(len(weights))
        log_widths = np.linspace(*_LOG_WIDTHS, len(weights))
        return np.exp(np.random.default_rng(0).permutation(log_widths))

    def wanted_ess(self, threshold: float) -> float:
        return _ESS_FOR_WIDTH

    def check(self, sign: str, threshold: float) -> None:
        if not 0 < threshold < np.inf:
            raise ValueError(
                f"{self} {sign} {threshold:g} says the same of every study. Compare it with a "
                "positive number."
            )


class Rule(Loss):
    """Rules combine by ``&``, ``|`` and ``~``. As a loss, one is the chance that it is not met."""

    @abstractmethod
    def comparisons(self) -> Iterator["_Comparison"]: ...

    @abstractmethod
    def is_met(self, value_of: Callable[[_Statistic], Array]) -> Array:
        """(data sets,)"""

    def _joined(self, word: str, other: Any) -> "Rule":
        if not isinstance(other, Rule):
            raise TypeError(
                f"A rule joins only another rule, not {other!r}. Put each comparison in brackets, "
                "as in (a > 0.975) & (b < 0.5)."
            )
        return _Joined(word, self, other)

    def __and__(self, other: "Rule") -> "Rule":
        return self._joined("and", other)

    def __or__(self, other: "Rule") -> "Rule":
        return self._joined("or", other)

    def __invert__(self) -> "Rule":
        return _Not(self)

    def __bool__(self) -> bool:
        raise TypeError(
            "A rule is neither true nor false before the study. In place of `and`, `or`, `not` and "
            "a chain of comparisons, write &, | and ~, with each comparison in brackets."
        )

    def __repr__(self) -> str:
        return str(self)

    @property
    def _about(self) -> Sequence[str]:
        names = (f for f in self.quantities if isinstance(f, str))
        return list(dict.fromkeys(name.partition("[")[0] for name in names))

    def _bind(self, binding: Binding) -> ModelLoss:
        return success_loss(binding, self)

    @property
    def quantities(self) -> list[Quantity]:
        """In the methods below, `values` has a row for each of these."""
        return list(dict.fromkeys(each.statistic.f for each in self.comparisons()))

    @property
    def wanted_ess(self) -> float:
        return max(each.statistic.wanted_ess(each.threshold) for each in self.comparisons())

    def verdicts(self, posteriors: Posteriors, values: Array) -> Array:
        rows = dict(zip(self.quantities, values, strict=True))
        return self.is_met(lambda statistic: statistic.of(posteriors, rows[statistic.f]))

    def verdicts_if_known(self, values: Array) -> Array:
        """For posteriors that are sure of those values."""
        rows = dict(zip(self.quantities, values[..., None], strict=True))
        sure = np.ones((values.shape[1], 1))
        return self.is_met(lambda statistic: statistic.of_points(rows[statistic.f], sure))

    def check_possible(self, values: Array) -> None:
        """Refuse it, if no posterior within the range of `values` would meet it."""
        rng = np.random.default_rng(0)
        imagined = {}
        for f, row in zip(self.quantities, values, strict=True):
            statistics = (each.statistic for each in self.comparisons() if each.statistic.f == f)
            limits = np.clip([np.nanmin(row), np.nanmax(row)], -1e300, 1e300)
            named = [end for statistic in statistics for end in statistic.ends]
            ends = np.unique(np.clip([*limits, *named], *limits))
            # No probability changes between two ends, so one point stands for each such stretch.
            points = np.r_[ends, (ends[1:] + ends[:-1]) / 2]
            sharpness = rng.exponential(_MEAN_SHARPNESS, (_IMAGINED, 1))
            logs = sharpness * rng.standard_normal((_IMAGINED, len(points)))
            imagined[f] = points[None], special.softmax(logs, axis=1)
        if not self.is_met(lambda statistic: statistic.of_points(*imagined[statistic.f])).any():
            raise ValueError(
                f"No study can meet this rule: {self}. Its parts contradict each other, or the "
                "priors rule out its range. Check its signs and limits."
            )


@dataclass(frozen=True, repr=False)
class _Comparison(Rule):
    statistic: _Statistic
    sign: str
    threshold: float

    def __str__(self) -> str:
        return f"{self.statistic} {self.sign} {self.threshold:g}"

    def comparisons(self) -> Iterator["_Comparison"]:
        yield self

    def is_met(self, value_of: Callable[[_Statistic], Array]) -> Array:
        return _COMPARISONS[self.sign](value_of(self.statistic), self.threshold)


@dataclass(frozen=True, repr=False)
class _Joined(Rule):
    word: str
    first: Rule
    second: Rule

    def __str__(self) -> str:
        def shown(part: Rule) -> str:
            needs_brackets = isinstance(part, _Joined) and part.word != self.word
            return f"({part})" if needs_brackets else str(part)

        return f"{shown(self.first)} {self.word} {shown(self.second)}"

    def comparisons(self) -> Iterator[_Comparison]:
        yield from self.first.comparisons()
        yield from self.second.comparisons()

    def is_met(self, value_of: Callable[[_Statistic], Array]) -> Array:
        join = np.logical_and if self.word == "and" else np.logical_or
        return join(self.first.is_met(value_of), self.second.is_met(value_of))


@dataclass(frozen=True, repr=False)
class _Not(Rule):
    opposite: Rule

    def __str__(self) -> str:
        return f"not ({self.opposite})"

    def comparisons(self) -> Iterator[_Comparison]:
        return self.opposite.comparisons()

    def is_met(self, value_of: Callable[[_Statistic], Array]) -> Array:
        return ~self.opposite.is_met(value_of)
