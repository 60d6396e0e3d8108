"""The labels of an input, and the numbers that the model holds for them.

A cell is one value as a user gave it: a number, text, a date, or anything else that a table holds.
"""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arguments import warn_of
from pymc_ace.arrays import Array, Design
from pymc_ace.errors import quoted

_LABEL_TYPES = (str, pd.Interval, pd.Period, datetime.date, datetime.time, datetime.timedelta)
_LARGEST_EXACT = 2**53  # beyond it, neighbouring whole numbers share a float
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d($|[ T]\d\d:)")  # other orders are ambiguous
_DURATION = re.compile(r"-?\d+ days?\b")
_MAX_LISTED = 40  # labels in an error message


def as_scalar(cell: Any) -> Any:
    """A NumPy scalar as that of Python or pandas. Its own `item` makes some dates numbers."""
    if isinstance(cell, np.datetime64):
        return pd.Timestamp(cell)
    if isinstance(cell, np.timedelta64):
        return pd.Timedelta(cell)
    return cell.item() if isinstance(cell, np.generic) else cell


def as_cells(values: Any) -> Array:
    """An array of such scalars, from any container."""
    if not isinstance(values, list | tuple | pd.Series | pd.DataFrame):
        values = np.asarray(values)
    is_numpy_time = isinstance(values, np.ndarray) and values.dtype.kind in "mM"
    given = values if is_numpy_time else np.asarray(values, dtype=object)
    return np.fromiter(map(as_scalar, given.flat), object, given.size).reshape(given.shape)


def as_array(labels: Any) -> Array:
    """With one of NumPy's own types, unless that would change a label."""
    cells = as_cells(labels)
    kinds = {type(cell) for cell in cells.flat}
    if kinds <= {int, float} or len(kinds) == 1:
        return np.array(cells.tolist())
    return cells


def is_label(cell: Any) -> bool:
    """Whether no float can stand for it: text, an interval, a time or a long serial number."""
    cell = as_scalar(cell)
    return isinstance(cell, _LABEL_TYPES) or (isinstance(cell, int) and abs(cell) >= _LARGEST_EXACT)


def as_number(cell: Any) -> float:
    """NaN for what is not one."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return np.nan
    try:
        return float(cell.replace("−", "-") if isinstance(cell, str) else cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _normalised(label: str) -> str:
    """Without outer spaces, and with each accent joined to its letter, as not all systems do."""
    return unicodedata.normalize("NFC", label.strip())


def matching_label(given: Any, labels: Sequence[Any]) -> int | None:
    """The position of `given` among `labels`, or of the only one that it differs from in form."""

    def loosely(label: Any) -> str:
        return _normalised(str(label)).casefold()

    for form in (str, loosely):
        wanted = form(given)
        matches = [place for place, label in enumerate(labels) if form(label) == wanted]
        if len(matches) == 1:
            return matches[0]
    return None


def _meaning(label: Any) -> Any:
    """What a date, a duration or an interval stands for, however it is written. Otherwise None."""
    text = label.strip() if isinstance(label, str) else ""
    with suppress(ValueError):
        if isinstance(label, datetime.date) or _ISO_DATE.match(text):
            time = pd.Timestamp(text or label)
            return (time.tz_convert("UTC") if time.tzinfo else time).isoformat()
        if isinstance(label, datetime.timedelta) or _DURATION.match(text):
            return pd.Timedelta(text or label)
    return label if isinstance(label, pd.Interval) else None


def _unique_positions(forms: Sequence[Any]) -> dict[Any, int]:
    """The position of each form that occurs once."""
    counts = Counter(forms)
    return {
        form: place for place, form in enumerate(forms) if counts[form] == 1 and form is not None
    }


def holds_labels(values: Any) -> bool:
    """Whether any cell `is_label`. A numeric array is not gone through cell by cell."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values.dtype.kind in "iu" and bool((np.abs(values) >= _LARGEST_EXACT).any())
    return any(map(is_label, as_cells(values).flat))


@dataclass(frozen=True)
class Categories:
    """An input holds `numbers[k]` for `labels[k]`.

    In a data frame's column (`is_column`), nothing else is allowed, and users see only the labels.
    Otherwise the numbers are indices, which users may give too. `declared` holds the categories of
    an unordered `pd.Categorical` that would not be taken for one without its type.
    """

    labels: tuple[Any, ...]
    numbers: tuple[float, ...]
    is_column: bool = False
    is_ordered: bool = False
    declared: tuple[Any, ...] = ()

    @classmethod
    def of_indices(cls, labels: Sequence[Any]) -> "Categories":
        return cls(tuple(map(as_scalar, labels)), tuple(range(len(labels))))

    @classmethod
    def of_column(cls, labels: Sequence[Any], is_ordered: bool) -> "Categories":
        """A label that reads as a number is held as that, so that the two cannot be confused."""
        labels = tuple(map(as_scalar, labels))
        as_read = np.array([as_number(label) for label in labels])
        is_float = np.array([isinstance(label, float) for label in labels], bool)
        is_small = np.abs(as_read) < _LARGEST_EXACT
        is_exact = is_small | (is_float & np.isfinite(as_read))
        are_distinct = len(set(as_read[is_exact])) == is_exact.sum()

        # The other labels get whole numbers above all of those.
        first_spare = np.floor(as_read[is_small].max()) + 1 if is_small.any() else 0
        spare = first_spare + np.arange(len(labels))
        numbers = np.where(is_exact & are_distinct, as_read, spare)
        return cls(labels, tuple(numbers.tolist()), is_column=True, is_ordered=is_ordered)

    @cached_property
    def _by_text(self) -> dict[str, int]:
        texts = [str(label) for label in self.labels]
        # Spreadsheets trim spaces, and put an apostrophe before what would pass for a formula.
        trimmed = _unique_positions([_normalised(text) for text in texts])
        marked = _unique_positions([f"'{text}" for text in texts])
        return trimmed | marked | {text: place for place, text in enumerate(texts)}

    @cached_property
    def _by_meaning(self) -> dict[Any, int]:
        return _unique_positions([_meaning(label) for label in self.labels])

    def position(self, cell: Any) -> int | None:
        """That of the label which `cell` spells, if there is just one."""
        cell = as_scalar(cell)
        for text in (str(cell), _normalised(str(cell))):
            if text in self._by_text:
                return self._by_text[text]
        meaning = _meaning(cell)
        if meaning in self._by_meaning:
            return self._by_meaning[meaning]
        if isinstance(cell, str | bool):
            return matching_label(cell, self.labels)
        return None

    def number(self, cell: Any) -> float:
        """What the model holds for a cell. NaN for an unknown label."""
        cell = as_scalar(cell)
        if is_label(cell) or isinstance(cell, bool):
            place = self.position(cell)
            if place is not None:
                return self.numbers[place]
        number = as_number(cell)
        if self.is_column and number not in self.numbers:
            return np.nan
        return number

    def unknown(self, cell: Any) -> str:
        """The part of an error message that names a cell and the labels that it could have been."""
        cell = as_scalar(cell)
        text = f"{cell!r}, which is not one of its labels: {quoted(self.labels[:_MAX_LISTED])}"
        if len(self.labels) > _MAX_LISTED:
            text += f" and {len(self.labels) - _MAX_LISTED} more"
        if isinstance(self.labels[0], datetime.date) and not isinstance(cell, datetime.date):
            text += " (write a date with its year first)"
        return text

    def encoded(self, values: Any, subject: str) -> Any:
        """`values` with numbers in place of labels. `subject` names them in an error."""
        if not (self.is_column or holds_labels(values)):
            return values
        cells = as_cells(values)
        numbers = np.array([self.number(cell) for cell in cells.flat]).reshape(cells.shape)
        strangers = cells[np.isnan(numbers)]
        if strangers.size:
            raise ValueError(f"{subject} holds {self.unknown(strangers[0])}. Use one of those.")
        return numbers

    def in_table(self, cells: list[Any], subject: str) -> Array:
        """The numbers for a table's column, with NaN for each cell that is unknown.

        A file turns labels such as "1" into numbers, which may then pass for indices. If a column
        could be either, it is read as indices, with a warning.
        """
        numbers = np.array([self.number(cell) for cell in cells])
        if self.is_column:
            return numbers
        labels_as_numbers = [as_number(str(label)) for label in self.labels]
        index_of = dict(zip(labels_as_numbers, self.numbers, strict=True))
        could_be_labels = not holds_labels(cells) and set(numbers) <= set(index_of)
        if not could_be_labels:
            is_index = (-len(self.labels) <= numbers) & (numbers < len(self.labels))
            return np.where(is_index, numbers, np.nan)  # not, say, a spreadsheet's count of days

        as_labels = np.array([index_of[number] for number in numbers])
        could_be_indices = set(numbers) <= set(self.numbers)
        if not could_be_indices:
            return as_labels
        if (as_labels != numbers).any():
            warn_of(
                [
                    f"{subject} holds numbers that could be labels, but they were read as indices "
                    "from 0. For labels, make the column text, with `.astype(str)`."
                ]
            )
        return numbers

    def decoded(self, numbers: Array) -> Array:
        """The label for each number. A negative index counts from the end."""
        label_of = dict(zip(self.numbers, self.labels, strict=True))
        cells = [
            label_of[number] if number in label_of else self.labels[int(number)]
            for number in np.ravel(numbers)
        ]
        return as_array(cells).reshape(np.shape(numbers))


class _Indices(np.ndarray):
    """Indices that also compare equal to their labels, where NumPy would quietly say False."""

    categories: Any

    def __array_finalize__(self, source: Any) -> None:
        self.categories = getattr(source, "categories", None)

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __eq__(self, other: Any) -> Any:
        return np.asarray(self) == self.categories.encoded(other, "A comparison")

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.isin and len(arguments) > 1 and arguments[0] is self:
            wanted = self.categories.encoded(arguments[1], "A comparison")
            return np.isin(np.asarray(self), wanted, *arguments[2:], **keywords)
        return super().__array_function__(function, types, arguments, keywords)


def as_shown(design: Design, categories: Mapping[str, Categories]) -> Design:
    """With labels in a data frame's columns. Indices stay, as `pm.set_data` needs them."""
    shown = dict(design)
    for name, values in design.items():
        if name in categories and categories[name].is_column:
            shown[name] = categories[name].decoded(values)
    return shown


def with_integers(design: Design, whole: Collection[str]) -> Design:
    """A search holds every input as floats, which can neither index nor count."""
    converted = dict(design)
    for name, values in design.items():
        if name in whole and not (values % 1).any():
            converted[name] = values.astype(np.int64)
    return converted


def in_users_terms(
    function: Any, categories: Mapping[str, Categories], whole: Collection[str]
) -> Callable[..., Any]:
    """A user's function of the design, which is given labels, and integers for `whole` inputs."""
    if not categories and not whole:
        return function

    def call(design: Design, *others: Any) -> Any:
        shown = as_shown(with_integers(design, whole), categories)
        for name in design:
            if name in categories and not categories[name].is_column:
                indices = shown[name].view(_Indices)
                indices.categories = categories[name]
                shown[name] = indices
        return function(shown, *others)

    call.__name__ = getattr(function, "__name__", type(function).__name__)
    return call
