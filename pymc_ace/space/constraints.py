"""Constraints: functions of the design, which are at least 0 where it is feasible."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import quoted

Constraint = Callable[[Design], Any]

ROUNDING = 1e-12  # a constraint that is short by no more than this is met
UNDEFINED = -1e30  # the value of one that gives NaN or fails: far from met, but finite in a sum


def sparsity(name: str, axis: int, most: int) -> Constraint:
    """That at `most` so many parts of the input `name`, along `axis`, are above zero."""

    def max_nonzero(design: Design) -> Array:
        return most - (design[name] > 0).sum(axis)

    return max_nonzero


def checked_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """The user's argument, which may be None, one function or several."""
    if constraints is None:
        return ()
    if not isinstance(constraints, list | tuple):
        constraints = [constraints]
    for constraint in constraints:
        if not callable(constraint):
            raise TypeError(
                f"Each constraint must be a function of the design dict, got {constraint!r}. "
                'Example: lambda design: 10 - design["x"].sum().'
            )
    return tuple(constraints)


def constraint_name(constraint: Constraint) -> str:
    return getattr(constraint, "__name__", type(constraint).__name__)


def constraint_values(constraint: Constraint, design: Design) -> Array:
    """Its entries at `design`, as a flat array."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(constraint(design))
    except Exception as error:
        error.add_note(
            f"This arose in the constraint {constraint_name(constraint)}, which is given a dict of "
            f"arrays with the keys {quoted(design)}."
        )
        raise
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"The constraint {constraint_name(constraint)} must return numbers that are at least 0 "
            f"where the design is feasible, not {values.dtype} values. For a <= b, return b - a."
        )
    return np.where(np.isnan(values), UNDEFINED, values).ravel()


def probed_values(constraint: Constraint, design: Design) -> Array:
    """At a design made up to learn the constraint's shape, such as one with all runs equal.

    The constraint need not be defined there, so an error counts as a failure to meet it.
    """
    try:
        return constraint_values(constraint, design)
    except Exception:
        return np.array([UNDEFINED])
