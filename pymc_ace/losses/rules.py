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

from pymc_ace.arrays import Array
from pymc_ace.losses.base import Loss, ModelLoss
from pymc_ace.losses.success import Quantity, success_loss
from pymc_ace.model.binding import Binding
from pymc_ace.scoring.posteriors import Posteriors

_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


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

    def of(self, posteriors: Posteriors, values: Array) -> Array:
        above = -np.inf if self.above is None else self.above
        below = np.inf if self.below is None else self.below
        is_within = (values > above) & (values < below)
        return posteriors.average(is_within[None].astype(float))[:, 0]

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

    def check(self, sign: str, threshold: float) -> None:
        if not 0 < threshold < np.inf:
            raise ValueError(
                f"{self} {sign} {threshold:g} says the same of every study. Compare it with a "
                "positive number."
            )


class Rule(Loss):
    """Rules combine by ``&``, ``|`` and ``~``. As a loss, one is the chance that it is not met."""

    @abstractmethod
    def statistics(self) -> Iterator[_Statistic]: ...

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
        names = (each.f for each in self.statistics() if isinstance(each.f, str))
        return list(dict.fromkeys(name.partition("[")[0] for name in names))

    def _bind(self, binding: Binding) -> ModelLoss:
        quantities = [each.f for each in self.statistics()]
        return success_loss(binding, str(self), quantities, self._verdicts)

    def _verdicts(self, posteriors: Posteriors, values: Array) -> Array:
        """`values` has a row for each of the `statistics`."""
        rows = dict(zip(self.statistics(), values, strict=True))
        return self.is_met(lambda statistic: statistic.of(posteriors, rows[statistic]))


@dataclass(frozen=True, repr=False)
class _Comparison(Rule):
    statistic: _Statistic
    sign: str
    threshold: float

    def __str__(self) -> str:
        return f"{self.statistic} {self.sign} {self.threshold:g}"

    def statistics(self) -> Iterator[_Statistic]:
        yield self.statistic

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

    def statistics(self) -> Iterator[_Statistic]:
        yield from self.first.statistics()
        yield from self.second.statistics()

    def is_met(self, value_of: Callable[[_Statistic], Array]) -> Array:
        join = np.logical_and if self.word == "and" else np.logical_or
        return join(self.first.is_met(value_of), self.second.is_met(value_of))


@dataclass(frozen=True, repr=False)
class _Not(Rule):
    opposite: Rule

    def __str__(self) -> str:
        return f"not ({self.opposite})"

    def statistics(self) -> Iterator[_Statistic]:
        return self.opposite.statistics()

    def is_met(self, value_of: Callable[[_Statistic], Array]) -> Array:
        return ~self.opposite.is_met(value_of)
