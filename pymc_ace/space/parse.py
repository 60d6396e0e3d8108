"""Turn the domains that a user gives into bounds for each coordinate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories, as_cells, as_number, holds_labels, is_label
from pymc_ace.errors import quoted
from pymc_ace.space.domains import Integers, Levels, Simplex
from pymc_ace.space.totals import narrowed


@dataclass(frozen=True)
class Layout:
    """A design input's shape, its run axis if it has one, and its columns' labels.

    If it `is_count`, a plain range holds whole numbers only. `categories` are its own labels.
    """

    shape: tuple[int, ...]
    run_axis: int | None = None
    columns: Sequence[Any] | None = None
    is_count: bool = False
    categories: Categories | None = None

    @property
    def column_axis(self) -> int:
        return 0 if self.run_axis == 1 and len(self.shape) == 2 else len(self.shape) - 1


def _broadcast(value: Any, shape: tuple[int, ...], subject: str, side: str) -> Array:
    try:
        bound = as_cells(value).astype(float)  # NumPy alone would count a date's nanoseconds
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


def _as_numbers(domain: Levels, categories: Categories | None, subject: str) -> Levels:
    if categories:
        numbers = categories.encoded(domain.values, f"The space of {subject}")
    elif np.isnan(numbers := [as_number(value) for value in domain.values]).any():
        raise ValueError(
            f"The Levels of {subject} are labels, but the model has none for it. It must be a "
            "categorical column, or index a variable whose `dims` has those labels as its coords."
        )
    return Levels(numbers, replace=domain.replace)


def _rows_along(index: Array, axis: int) -> Array:
    return np.moveaxis(index, axis, -1).reshape(-1, index.shape[axis])


class Bounds:
    """What the domains allow. Each `index` gives the coordinates of an input, or of a part of one.

    `levels` holds an array of settings, or None, for each coordinate. Each row of `mixtures` sums
    to its coordinates' `total`. In each of `without_repeats` all values differ. `sparse` gives
    an input's axis of parts, and the most of them that may be above zero.
    """

    def __init__(self, size: int) -> None:
        self.lower, self.upper, self.total = np.full((3, size), np.nan)
        self.levels = np.full(size, None, dtype=object)
        self.is_whole = np.zeros(size, bool)
        self.mixtures: list[Array] = []
        self.without_repeats: list[Array] = []
        self.sparse: dict[str, tuple[int, int]] = {}
        self.notes: list[str] = []

    def add(self, name: str, domain: Any, index: Array, layout: Layout) -> None:
        if isinstance(domain, Simplex):
            self._simplex(name, domain, index, layout.column_axis)
        elif isinstance(domain, Mapping):
            self._by_column(domain, index, layout, repr(name))
        else:
            self._simple(domain, index, layout, repr(name))

    def _interval(self, lower: Any, upper: Any, index: Array, subject: str) -> None:
        low = _broadcast(lower, index.shape, subject, "lower")
        high = _broadcast(upper, index.shape, subject, "upper")
        if (reversed_ := low > high).any():
            raise ValueError(
                f"The bounds of {subject} are reversed: {low[reversed_][0]:g} is above "
                f"{high[reversed_][0]:g}. Write (lower, upper)."
            )
        self.lower[index], self.upper[index] = low, high

    def _simple(self, domain: Any, index: Array, layout: Layout, subject: str) -> None:
        own = layout.categories
        if isinstance(domain, Levels):
            return self._levels(_as_numbers(domain, own, subject), index, subject)
        if own and (own.is_column or holds_labels(domain)):
            raise ValueError(
                f"{subject} is categorical, so its space must list labels, as in "
                f"ace.Levels({list(own.labels[:8])}); got {domain!r}."
            )
        if isinstance(domain, Integers):
            return self._integers(domain, index, subject)
        is_sequence = isinstance(domain, tuple | list) or np.ndim(domain) > 0
        if not is_sequence or isinstance(domain, range) or len(domain) != 2:
            raise ValueError(
                f"The space of {subject} must be (lower, upper), ace.Levels([...]) or "
                f"ace.Integers(lower, upper), or for a matrix ace.Simplex() or a dict of columns; "
                f"got {domain!r}."
            )
        if layout.is_count:
            return self._integers(Integers(domain[0], domain[1]), index, subject)
        return self._interval(domain[0], domain[1], index, subject)

    def _levels(self, domain: Levels, index: Array, subject: str) -> None:
        self._interval(domain.values[0], domain.values[-1], index, subject)
        shared = np.empty(1, object)
        shared[0] = np.array(domain.values)
        self.levels[index.ravel()] = shared
        if not domain.replace:
            if index.size > len(domain.values):
                raise ValueError(
                    f"{subject} needs {index.size} different values, but its Levels have only "
                    f"{len(domain.values)}. List more, use fewer runs, or drop `replace=False`."
                )
            self.without_repeats.append(index.ravel())

    def _integers(self, domain: Integers, index: Array, subject: str) -> None:
        self._interval(domain.lower, domain.upper, index, subject)
        lower, upper = np.ceil(self.lower[index]) + 0.0, np.floor(self.upper[index])
        if (lower > upper).any():
            raise ValueError(f"The bounds of {subject} hold no whole number. Widen them.")
        self.lower[index], self.upper[index], self.is_whole[index] = lower, upper, True
        if domain.total is not None:
            if not index.ndim:
                raise ValueError(f"{subject} is one number, which has no `total`. Leave that out.")
            self._sum_to(domain.total, _rows_along(index, -1), "Integers", subject)

    def _sum_to(self, total: float, rows: Array, domain: str, subject: str) -> None:
        lower, upper, rounding = self.lower[rows], self.upper[rows], 1e-12 * abs(total)
        least, most = lower.sum(-1, keepdims=True), upper.sum(-1, keepdims=True)
        fits = (least <= total + rounding) & (most >= total - rounding) & (lower <= upper)
        if not fits.all():
            raise ValueError(
                f"No {'mixture' if domain == 'Simplex' else 'split'} fits the {domain} bounds of "
                f"{subject}: the lower ones sum to {least.max():g} and the upper ones to "
                f"{most.min():g}, and {total:g} must lie between. Change them or the `total`."
            )
        self.lower[rows], self.upper[rows] = narrowed(lower, upper, total)
        self.total[rows] = total
        self.mixtures.append(rows)

    def _simplex(self, name: str, domain: Simplex, index: Array, axis: int) -> None:
        subject, total = repr(name), float(domain.total)
        if not index.ndim or index.shape[axis] < 2:
            raise ValueError(
                f"Simplex needs {subject} to have a column for each of several components."
            )
        rows, upper = _rows_along(index, axis), total if domain.upper is None else domain.upper
        self._interval(domain.lower, upper, np.moveaxis(index, axis, -1), subject)
        if total == 1 < (most := self.upper[rows].max()):
            self.notes.append(
                f"The Simplex of {subject} has an upper bound of {most:g}, but its rows are "
                "proportions that sum to 1. For percentages or amounts, give it `total=`."
            )
        self.lower[rows] = np.maximum(self.lower[rows], 0)
        self.upper[rows] = np.minimum(self.upper[rows], total)
        self._sum_to(total, rows, "Simplex", subject)
        if domain.max_nonzero is not None and domain.max_nonzero < rows.shape[1]:
            self._check_sparse(rows, domain.max_nonzero, total, subject)
            self.sparse[name] = axis, domain.max_nonzero

    def _check_sparse(self, rows: Array, most: int, total: float, subject: str) -> None:
        needed, upper = self.lower[rows] > 0, self.upper[rows]
        largest = np.take_along_axis(upper, np.lexsort((-upper, ~needed))[:, :most], 1)
        if needed.sum(1).max() > most or largest.sum(1).min() < total * (1 - 1e-12):
            raise ValueError(
                f"No mixture of {subject} has only {most} parts above zero, given its bounds and "
                f"its total of {total:g}. Raise `max_nonzero`, or widen the bounds."
            )

    def _by_column(
        self, domains: Mapping[Any, Any], index: Array, layout: Layout, subject: str
    ) -> None:
        if index.ndim < 2:
            raise ValueError(
                f"A dict of columns needs a matrix, but {subject} has shape {layout.shape}. "
                "Give it (lower, upper) or ace.Levels([...])."
            )
        columns = np.moveaxis(index, layout.column_axis, 0)
        count, labels = len(columns), list(layout.columns or range(len(columns)))
        named = Categories.of_indices(labels)
        for key, domain in domains.items():
            place = labels.index(key) if key in labels else None
            if place is None and is_label(key):
                place = named.position(key)
            if place is None and isinstance(key, int | np.integer) and -count <= key < count:
                place = int(key)
            if place is None:
                raise ValueError(
                    f"{subject} has no column {key!r}. Its columns are: {quoted(labels)}."
                )
            column = columns[place]
            if not np.isnan(self.lower[column]).all():
                raise ValueError(f"Column {key!r} of {subject} is given twice. Keep one.")
            self._simple(domain, column, layout, f"column {key!r} of {subject}")
        unset = np.isnan(self.lower[columns]).reshape(count, -1).any(1)
        if lacking := [labels[j] for j in np.flatnonzero(unset)]:
            raise ValueError(
                f"The space of {subject} lacks the columns {quoted(lacking)}. Give every column; "
                "equal bounds, such as (1, 1), hold one constant."
            )
