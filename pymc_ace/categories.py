"""The labels of an input, and the numbers that the model holds for them."""

import datetime
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import DesignWarning, quoted

_LABEL_TYPES = (str, pd.Interval, pd.Period, datetime.date, datetime.time, datetime.timedelta)
_LARGEST_EXACT = 2**53  # beyond it, neighbouring whole numbers share a float
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d($|[ T]\d\d:)")  # other orders are ambiguous
_DURATION = re.compile(r"-?\d+ days?\b")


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
    return np.array(cells.tolist()) if kinds <= {int, float} or len(kinds) == 1 else cells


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


def _plain(label: str) -> str:
    """Some systems write an accent apart from its letter."""
    return unicodedata.normalize("NFC", label.strip())


def matching_label(given: Any, labels: Sequence[Any]) -> int | None:
    """The position of `given` among `labels`, or of the only one that it differs from in form."""

    def loosely(label: Any) -> str:
        return _plain(str(label)).casefold()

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


def _unshared(forms: Sequence[Any]) -> dict[Any, int]:
    """The position of each form that occurs once."""
    counts = Counter(forms)
    return {form: k for k, form in enumerate(forms) if counts[form] == 1 and form is not None}


def holds_labels(values: Any) -> bool:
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
        own = np.array([as_number(label) for label in labels])
        is_float = np.array([isinstance(label, float) for label in labels], bool)
        is_small = np.abs(own) < _LARGEST_EXACT
        is_exact = is_small | (is_float & np.isfinite(own))
        spare = np.arange(len(own)) + (np.floor(own[is_small].max()) + 1 if is_small.any() else 0)
        are_distinct = len(set(own[is_exact])) == is_exact.sum()
        numbers = np.where(is_exact & are_distinct, own, spare)
        return cls(labels, tuple(numbers.tolist()), True, is_ordered)

    @cached_property
    def _by_text(self) -> dict[str, int]:
        texts = [str(label) for label in self.labels]
        # Spreadsheets trim spaces, and put an apostrophe before what would pass for a formula.
        trimmed = _unshared([_plain(text) for text in texts])
        marked = _unshared([f"'{text}" for text in texts])
        return trimmed | marked | {text: place for place, text in enumerate(texts)}

    @cached_property
    def _by_meaning(self) -> dict[Any, int]:
        return _unshared([_meaning(label) for label in self.labels])

    def position(self, cell: Any) -> int | None:
        """That of the label which `cell` spells, if there is just one."""
        cell = as_scalar(cell)
        for text in (str(cell), _plain(str(cell))):
            if text in self._by_text:
                return self._by_text[text]
        if (meaning := _meaning(cell)) in self._by_meaning:
            return self._by_meaning[meaning]
        return matching_label(cell, self.labels) if isinstance(cell, str | bool) else None

    def number(self, cell: Any) -> float:
        """NaN for an unknown label."""
        cell = as_scalar(cell)
        is_named = is_label(cell) or isinstance(cell, bool)
        if is_named and (place := self.position(cell)) is not None:
            return self.numbers[place]
        number = as_number(cell)
        return np.nan if self.is_column and number not in self.numbers else number

    def unknown(self, cell: Any) -> str:
        more = f" and {len(self.labels) - 40} more" * (len(self.labels) > 40)
        cell = as_scalar(cell)
        if isinstance(self.labels[0], datetime.date) and not isinstance(cell, datetime.date):
            more += " (write a date with its year first)"
        return f"{cell!r}, which is not one of its labels: {quoted(self.labels[:40])}{more}"

    def encoded(self, values: Any, subject: str) -> Any:
        if not (self.is_column or holds_labels(values)):
            return values
        cells = as_cells(values)
        numbers = np.array([self.number(cell) for cell in cells.flat]).reshape(cells.shape)
        for cell in cells[np.isnan(numbers)]:
            raise ValueError(f"{subject} holds {self.unknown(cell)}. Use one of those.")
        return numbers

    def in_table(self, cells: list[Any], subject: str) -> Array:
        """A file turns labels such as "1" into numbers, which may then pass for indices."""
        numbers = np.array([self.number(cell) for cell in cells])
        if self.is_column:
            return numbers
        texts = map(str, self.labels)
        lookalikes = dict(zip(map(as_number, texts), self.numbers, strict=True))
        if holds_labels(cells) or not set(numbers) <= set(lookalikes):
            is_index = (-len(self.labels) <= numbers) & (numbers < len(self.labels))
            return np.where(is_index, numbers, np.nan)  # not, say, a spreadsheet's count of days
        as_labels = np.array([lookalikes[number] for number in numbers])
        if not set(numbers) <= set(self.numbers):
            return as_labels
        if (as_labels != numbers).any():
            warnings.warn(
                f"{subject} holds numbers that could be labels, but they were read as indices "
                "from 0. For labels, make the column text, with `.astype(str)`.",
                DesignWarning,
                stacklevel=2,
            )
        return numbers

    def decoded(self, numbers: Array) -> Array:
        labels = dict(zip(self.numbers, self.labels, strict=True))
        cells = [labels[n] if n in labels else self.labels[int(n)] for n in np.ravel(numbers)]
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
    columns = {name: own for name, own in categories.items() if own.is_column}
    return {n: columns[n].decoded(v) if n in columns else v for n, v in design.items()}


def with_integers(design: Design, whole: Collection[str]) -> Design:
    """A search holds every input as floats, which can neither index nor count."""
    return {
        name: values.astype(np.int64) if name in whole and not (values % 1).any() else values
        for name, values in design.items()
    }


def in_users_terms(
    function: Any, categories: Mapping[str, Categories], whole: Collection[str]
) -> Callable[..., Any]:
    """A user's function of the design, which is given labels, and integers for `whole` inputs."""
    if not categories and not whole:
        return function

    def call(design: Design, *others: Any) -> Any:
        shown = as_shown(with_integers(design, whole), categories)
        for name in (n for n in shown if n in categories and not categories[n].is_column):
            shown[name] = indices = shown[name].view(_Indices)
            indices.categories = categories[name]
        return function(shown, *others)

    call.__name__ = getattr(function, "__name__", type(function).__name__)
    return call
