"""Where the elements of a design input may lie, other than in an interval."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, init=False)
class Levels:
    """A finite set of settings: numbers on a dial, counts or category indices.

    Parameters
    ----------
    values
        The allowed numbers, in any order.

    Examples
    --------
    >>> space = {"temperature": Levels([20, 25, 40]), "catalyst": Levels(range(3))}
    """

    values: tuple[float, ...]

    def __init__(self, values: Iterable[float]) -> None:
        try:
            numbers = np.array(list(values), dtype=float)
        except (TypeError, ValueError):
            raise ValueError(
                f"Levels takes a list of numbers, got {values!r}. For categories, pass their "
                "indices, such as Levels([0, 1, 2]), and index a coefficient with them."
            ) from None
        if numbers.size == 0:
            raise ValueError("Levels is empty, so no setting is allowed. List at least one.")
        if numbers.ndim != 1 or not np.isfinite(numbers).all():
            raise ValueError(f"Levels takes a flat list of finite numbers, got {values!r}.")
        object.__setattr__(self, "values", tuple(np.unique(numbers).tolist()))


@dataclass(frozen=True)
class Simplex:
    """Rows of proportions that sum to one: a mixture.

    Parameters
    ----------
    lower, upper
        Bounds on the proportions: one number for all, or one for each component.

    Examples
    --------
    >>> space = {"recipe": Simplex(lower=[0.1, 0.0, 0.2], upper=0.7)}
    """

    lower: ArrayLike = 0.0
    upper: ArrayLike = 1.0
