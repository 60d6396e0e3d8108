"""Turn the domain that a user gives for one array into bounds for each of its elements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.errors import quoted
from pymc_ace.space.domains import Levels, Simplex


@dataclass(frozen=True)
class Layout:
    """A design input's shape, its run axis if it has one, and a matrix's column labels."""

    shape: tuple[int, ...]
    run_axis: int | None = None
    columns: Sequence[Any] | None = None

    @property
    def column_axis(self) -> int:
        return 0 if self.run_axis == 1 and len(self.shape) == 2 else len(self.shape) - 1


@dataclass
class Bounds:
    """`levels` holds an array of settings, or None, for each element."""

    lower: Array
    upper: Array
    levels: Array = field(init=False)
    is_mixture: bool = False

    def __post_init__(self) -> None:
        self.levels = np.full(self.lower.shape, None, dtype=object)


def _broadcast(value: Any, shape: tuple[int, ...], subject: str, side: str) -> Array:
    try:
        bound = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"The {side} bound of {subject} must be numeric, got {value!r}.") from None
    if not np.isfinite(bound).all():
        raise ValueError(
            f"The {side} bound of {subject} is not finite: {value!r}. Give the most extreme "
            "setting that could be run."
        )
    try:
        return np.broadcast_to(bound, shape).copy()
    except ValueError:
        raise ValueError(
            f"The {side} bound of {subject} has shape {bound.shape}, which does not broadcast to "
            f"its shape {shape}. Give one number, one for each column, or one for each element."
        ) from None


def _interval(lower: Any, upper: Any, shape: tuple[int, ...], subject: str) -> Bounds:
    bounds = Bounds(
        _broadcast(lower, shape, subject, "lower"), _broadcast(upper, shape, subject, "upper")
    )
    reversed_ = bounds.lower > bounds.upper
    if reversed_.any():
        raise ValueError(
            f"The bounds of {subject} are reversed: {bounds.lower[reversed_][0]:g} is above "
            f"{bounds.upper[reversed_][0]:g}. Write (lower, upper)."
        )
    return bounds


def _simple(domain: Any, shape: tuple[int, ...], subject: str) -> Bounds:
    if isinstance(domain, Levels):
        bounds = _interval(domain.values[0], domain.values[-1], shape, subject)
        bounds.levels.fill(np.array(domain.values))
        return bounds
    is_sequence = isinstance(domain, tuple | list) or np.ndim(domain) > 0
    if not is_sequence or isinstance(domain, range) or len(domain) != 2:
        raise ValueError(
            f"The space of {subject} must be (lower, upper) or ace.Levels([...]), or for a matrix "
            f"ace.Simplex() or a dict of columns; got {domain!r}."
        )
    return _interval(domain[0], domain[1], shape, subject)


def _mixture(domain: Simplex, layout: Layout, subject: str) -> Bounds:
    axis = layout.column_axis
    if not layout.shape or layout.shape[axis] < 2:
        raise ValueError(
            f"Simplex needs {subject} to have a column for each of several components."
        )
    moved = np.moveaxis(np.empty(layout.shape), axis, -1).shape
    given = _interval(domain.lower, domain.upper, moved, subject)
    lower, upper = np.maximum(given.lower, 0), np.minimum(given.upper, 1)
    least, most = lower.sum(-1, keepdims=True), upper.sum(-1, keepdims=True)
    if (least > 1 + 1e-12).any() or (most < 1 - 1e-12).any() or (lower > upper).any():
        raise ValueError(
            f"No mixture fits the Simplex bounds of {subject}: the lower ones sum to "
            f"{least.max():g} and the upper ones to {most.min():g}, and 1 must lie between."
        )
    # The other components' bounds can narrow a component's range.
    tight_lower = np.clip(1 - (most - upper), lower, upper)
    tight_upper = np.clip(1 - (least - lower), tight_lower, upper)
    return Bounds(np.moveaxis(tight_lower, -1, axis), np.moveaxis(tight_upper, -1, axis), True)


def _by_column(domains: Mapping[Any, Any], layout: Layout, subject: str) -> Bounds:
    if len(layout.shape) != 2:
        raise ValueError(
            f"A dict of columns needs a matrix, but {subject} has shape {layout.shape}. "
            "Give it (lower, upper) or ace.Levels([...])."
        )
    axis = layout.column_axis
    count = layout.shape[axis]
    labels = list(layout.columns or range(count))
    bounds = Bounds(np.full(layout.shape, np.nan), np.full(layout.shape, np.nan))
    for key, domain in domains.items():
        if key not in labels and not (isinstance(key, int | np.integer) and -count <= key < count):
            raise ValueError(f"{subject} has no column {key!r}. Its columns are: {quoted(labels)}.")
        where = (slice(None),) * axis + (labels.index(key) if key in labels else key,)
        if not np.isnan(bounds.lower[where]).all():
            raise ValueError(f"Column {key!r} of {subject} is given twice. Keep one.")
        column = _simple(domain, (layout.shape[1 - axis],), f"column {key!r} of {subject}")
        bounds.lower[where], bounds.upper[where] = column.lower, column.upper
        bounds.levels[where] = column.levels
    lacking = [labels[j] for j in np.flatnonzero(np.isnan(bounds.lower).any(1 - axis))]
    if lacking:
        raise ValueError(
            f"The space of {subject} lacks the columns {quoted(lacking)}. Give every column; equal "
            "bounds, such as (1, 1), hold one constant."
        )
    return bounds


def parse_domain(name: str, domain: Any, layout: Layout) -> Bounds:
    if isinstance(domain, Simplex):
        return _mixture(domain, layout, repr(name))
    if isinstance(domain, Mapping):
        return _by_column(domain, layout, repr(name))
    return _simple(domain, layout.shape, repr(name))
