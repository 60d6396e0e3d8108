"""Read the domains that a user gives into a `Space`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories, as_cells, as_number, holds_labels, is_label
from pymc_ace.errors import quoted
from pymc_ace.space.box import Box
from pymc_ace.space.constraints import Constraint, checked_constraints, sparsity
from pymc_ace.space.domains import Integers, Levels, Simplex
from pymc_ace.space.indexing import Layout, end_to_end
from pymc_ace.space.space import Space, fields_of
from pymc_ace.space.totals import narrowed


def read_space(
    domains: Mapping[str, Any],
    layouts: Mapping[str, Layout],
    constraints: Sequence[Constraint] | Constraint | None = (),
) -> Space:
    """`domains` and `layouts` are by the inputs' names."""
    constraints = checked_constraints(constraints)
    indexing = end_to_end({name: layouts[name] for name in domains})
    reader = _DomainReader(size=sum(index.size for index in indexing.indices.values()))
    for name, index in indexing.indices.items():
        reader.add(name, domains[name], index, layouts[name])
    return Space(
        **fields_of(reader.box()),
        **fields_of(indexing),
        constraints=(*constraints, *reader.constraints),
        without_repeats=reader.without_repeats,
        notes=reader.notes,
    )


def _broadcast(value: Any, shape: tuple[int, ...], subject: str, side: str) -> Array:
    """One `side` of the bounds, "lower" or "upper", for each element."""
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
        return Levels(numbers, replace=domain.replace)
    numbers = np.array([as_number(value) for value in domain.values])
    if np.isnan(numbers).any():
        raise ValueError(
            f"The Levels of {subject} are labels, but the model has none for it. It must be a "
            "categorical column, or index a variable whose `dims` has those labels as its coords."
        )
    return Levels(numbers, replace=domain.replace)


def _rows_along(index: Array, axis: int) -> Array:
    return np.moveaxis(index, axis, -1).reshape(-1, index.shape[axis])


def _column_number(key: Any, labels: list[Any], subject: str) -> int:
    """The column that a key of the user's dict stands for: by its label, or else its position."""
    if key in labels:
        return labels.index(key)
    if is_label(key):
        position = Categories.of_indices(labels).position(key)
        if position is not None:
            return position
    if isinstance(key, int | np.integer) and -len(labels) <= key < len(labels):
        return int(key)
    raise ValueError(f"{subject} has no column {key!r}. Its columns are: {quoted(labels)}.")


class _DomainReader:
    """Fills in the fields of a `Space`, one domain after another.

    Each `index` gives the coordinates of an input, or of one of its columns, and each `subject`
    names them in an error. A bound is NaN until it has been read.
    """

    def __init__(self, size: int) -> None:
        self.lower = np.full(size, np.nan)
        self.upper = np.full(size, np.nan)
        self.total = np.full(size, np.nan)
        self.levels = np.full(size, None, dtype=object)
        self.is_whole = np.zeros(size, bool)
        self.mixtures: list[Array] = []
        self.without_repeats: list[Array] = []
        self.constraints: list[Constraint] = []
        self.notes: list[str] = []

    def box(self) -> Box:
        has_levels = np.array([levels is not None for levels in self.levels], bool)
        return Box(
            lower=self.lower,
            upper=self.upper,
            levels=self.levels,
            is_whole=self.is_whole,
            is_discrete=self.is_whole | has_levels,
            mixtures=self.mixtures,
            total=self.total,
        )

    def add(self, name: str, domain: Any, index: Array, layout: Layout) -> None:
        if isinstance(domain, Simplex):
            self._simplex(name, domain, index, layout.column_axis)
        elif isinstance(domain, Mapping):
            self._by_column(domain, index, layout, repr(name))
        else:
            self._elementwise(domain, index, layout, repr(name))

    def _interval(self, lower: Any, upper: Any, index: Array, subject: str) -> None:
        low = _broadcast(lower, index.shape, subject, "lower")
        high = _broadcast(upper, index.shape, subject, "upper")
        is_reversed = low > high
        if is_reversed.any():
            raise ValueError(
                f"The bounds of {subject} are reversed: {low[is_reversed][0]:g} is above "
                f"{high[is_reversed][0]:g}. Write (lower, upper)."
            )
        self.lower[index] = low
        self.upper[index] = high

    def _elementwise(self, domain: Any, index: Array, layout: Layout, subject: str) -> None:
        """A domain that is the same for each element: a range, Levels or Integers."""
        categories = layout.categories
        if isinstance(domain, Levels):
            return self._levels(_as_numbers(domain, categories, subject), index, subject)
        if categories and (categories.is_column or holds_labels(domain)):
            raise ValueError(
                f"{subject} is categorical, so its space must list labels, as in "
                f"ace.Levels({list(categories.labels[:8])}); got {domain!r}."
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
        # Wrapped as one object, the list is shared by the coordinates, not spread over them.
        wrapped = np.empty(1, object)
        wrapped[0] = np.array(domain.values)
        self.levels[index.ravel()] = wrapped
        if not domain.replace:
            if index.size > len(domain.values):
                raise ValueError(
                    f"{subject} needs {index.size} different values, but its Levels have only "
                    f"{len(domain.values)}. List more, use fewer runs, or drop `replace=False`."
                )
            self.without_repeats.append(index.ravel())

    def _integers(self, domain: Integers, index: Array, subject: str) -> None:
        self._interval(domain.lower, domain.upper, index, subject)
        lower = np.ceil(self.lower[index]) + 0.0  # adding 0 turns -0 into 0
        upper = np.floor(self.upper[index])
        if (lower > upper).any():
            raise ValueError(f"The bounds of {subject} hold no whole number. Widen them.")
        self.lower[index] = lower
        self.upper[index] = upper
        self.is_whole[index] = True
        if domain.total is not None:
            if not index.ndim:
                raise ValueError(f"{subject} is one number, which has no `total`. Leave that out.")
            self._sum_to(domain.total, _rows_along(index, -1), "Integers", subject)

    def _sum_to(self, total: float, rows: Array, domain: str, subject: str) -> None:
        """Make each of `rows` (rows, parts) a mixture. `domain` is "Simplex" or "Integers"."""
        lower = self.lower[rows]
        upper = self.upper[rows]
        least = lower.sum(-1, keepdims=True)
        most = upper.sum(-1, keepdims=True)
        rounding = 1e-12 * abs(total)
        fits = (least <= total + rounding) & (most >= total - rounding) & (lower <= upper)
        if not fits.all():
            noun = "mixture" if domain == "Simplex" else "split"
            raise ValueError(
                f"No {noun} fits the {domain} bounds of "
                f"{subject}: the lower ones sum to {least.max():g} and the upper ones to "
                f"{most.min():g}, and {total:g} must lie between. Change them or the `total`."
            )
        self.lower[rows], self.upper[rows] = narrowed(lower, upper, total)
        self.total[rows] = total
        self.mixtures.append(rows)

    def _simplex(self, name: str, domain: Simplex, index: Array, axis: int) -> None:
        subject = repr(name)
        total = float(domain.total)
        if not index.ndim or index.shape[axis] < 2:
            raise ValueError(
                f"Simplex needs {subject} to have a column for each of several components."
            )
        rows = _rows_along(index, axis)
        upper = total if domain.upper is None else domain.upper
        self._interval(domain.lower, upper, np.moveaxis(index, axis, -1), subject)
        most = self.upper[rows].max()
        if total == 1 and most > 1:
            self.notes.append(
                f"The Simplex of {subject} has an upper bound of {most:g}, but its rows are "
                "proportions that sum to 1. For percentages or amounts, give it `total=`."
            )
        self.lower[rows] = np.maximum(self.lower[rows], 0)
        self.upper[rows] = np.minimum(self.upper[rows], total)
        self._sum_to(total, rows, "Simplex", subject)
        if domain.max_nonzero is not None and domain.max_nonzero < rows.shape[1]:
            self._check_sparse(rows, domain.max_nonzero, total, subject)
            self.constraints.append(sparsity(name, axis, domain.max_nonzero))

    def _check_sparse(self, rows: Array, most: int, total: float, subject: str) -> None:
        """Refuse bounds under which `most` parts cannot make up the total."""
        is_needed = self.lower[rows] > 0
        upper = self.upper[rows]
        by_priority = np.lexsort((-upper, ~is_needed))  # the needed parts, then the largest
        capacity = np.take_along_axis(upper, by_priority[:, :most], 1).sum(1)
        if is_needed.sum(1).max() > most or capacity.min() < total * (1 - 1e-12):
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
        labels = list(layout.columns or range(len(columns)))
        for key, domain in domains.items():
            column = columns[_column_number(key, labels, subject)]
            if not np.isnan(self.lower[column]).all():
                raise ValueError(f"Column {key!r} of {subject} is given twice. Keep one.")
            self._elementwise(domain, column, layout, f"column {key!r} of {subject}")
        is_unset = np.isnan(self.lower[columns]).reshape(len(columns), -1).any(1)
        lacking = [labels[j] for j in np.flatnonzero(is_unset)]
        if lacking:
            raise ValueError(
                f"The space of {subject} lacks the columns {quoted(lacking)}. Give every column; "
                "equal bounds, such as (1, 1), hold one constant."
            )
