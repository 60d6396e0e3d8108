"""Where the elements of a design input may lie, other than in an interval."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_ace.arguments import as_count
from pymc_ace.categories import as_scalar, is_label
from pymc_ace.space.indexing import MOST_COORDINATES


@dataclass(frozen=True, init=False)
class Levels:
    """A finite set of settings: numbers on a dial, categories or a list of candidates.

    Parameters
    ----------
    values
        The allowed numbers, in any order. For an index input or a categorical column, they may be
        its labels: text, dates, durations or intervals.
    replace
        If False, no value is used twice.

    Examples
    --------
    >>> space = {"temperature": Levels([20, 25, 40]), "patient": Levels(range(500), replace=False)}
    >>> space = {"site": Levels(["east", "west"])}
    """

    values: tuple[Any, ...]
    replace: bool = True

    def __init__(self, values: Iterable[Any], *, replace: bool = True) -> None:
        if not isinstance(replace, bool | np.bool_):
            raise TypeError(f"`replace` in Levels must be True or False; got {replace!r}.")
        object.__setattr__(self, "values", _distinct(values))
        object.__setattr__(self, "replace", bool(replace))


def _are_labels(listed: list[Any]) -> bool:
    """Text alone is labels. Among other values it is of their kind, as "2" is in [1, "2"]."""
    others = [value for value in listed if not isinstance(value, str)]
    if not others:
        return bool(listed)
    return any(map(is_label, others))


def _distinct(values: Iterable[Any]) -> tuple[Any, ...]:
    """Each value once: numbers in rising order, labels in the order given."""
    if isinstance(values, str):
        return (str(values),)
    wrong_kind = f"Levels takes a list of numbers, or one of labels; got {values!r}."
    if not np.iterable(values):
        raise ValueError(wrong_kind)
    listed = [as_scalar(value) for value in values]
    if any(pd.isna(value) is True for value in listed):
        raise ValueError(
            f"Levels takes finite numbers or labels, but one is missing in {values!r}. Drop it."
        )
    try:
        if _are_labels(listed):
            return tuple(dict.fromkeys(listed))
        numbers = np.array(listed, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(wrong_kind) from None
    if numbers.size == 0:
        raise ValueError("Levels is empty, so no setting is allowed. List at least one.")
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise ValueError(f"Levels takes a flat list of finite numbers, got {values!r}.")
    return tuple(np.unique(numbers).tolist())


def _check_total(total: object, domain: str) -> None:
    if isinstance(total, bool) or not isinstance(total, Real) or not np.isfinite(float(total)):
        raise ValueError(f"`total` in {domain} must be one finite number; got {total!r}.")


@dataclass(frozen=True)
class Integers:
    """Whole numbers, such as the users in each arm of a test.

    Parameters
    ----------
    lower, upper
        The least and the greatest: numbers, or arrays that broadcast to the input.
    total
        What they must sum to over the last axis.

    Examples
    --------
    >>> space = {"users": Integers(100, 6000, total=6000)}
    """

    lower: ArrayLike
    upper: ArrayLike
    _: KW_ONLY
    total: int | None = None

    def __post_init__(self) -> None:
        if self.total is not None:
            _check_total(self.total, "Integers")
            if self.total % 1:
                raise ValueError(
                    f"Whole numbers cannot sum to {self.total}. Round the `total` of Integers, or "
                    "use ace.Simplex(total=...) for amounts."
                )


@dataclass(frozen=True)
class Simplex:
    """Rows of amounts that sum to a total: a mixture, or a budget that is all spent.

    Parameters
    ----------
    lower, upper
        Bounds on the amounts: one number for all, or one for each component.
    total
        The sum of each row.
    max_nonzero
        The most components above zero in a row.

    Examples
    --------
    >>> space = {"recipe": Simplex(lower=[0.1, 0.0, 0.2], upper=0.7)}
    >>> space = {"spend": Simplex(total=5000, max_nonzero=3)}
    """

    lower: ArrayLike = 0
    upper: ArrayLike | None = None
    _: KW_ONLY
    total: float = 1
    max_nonzero: int | None = None

    def __post_init__(self) -> None:
        _check_total(self.total, "Simplex")
        if self.total <= 0:
            raise ValueError(f"`total` in Simplex must be above 0; got {self.total!r}.")
        if self.max_nonzero is not None:
            as_count(self.max_nonzero, "max_nonzero", MOST_COORDINATES)
