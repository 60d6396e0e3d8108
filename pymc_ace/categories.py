"""The labels of an input, and the numbers that the model holds for them."""

import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.errors import DesignWarning, quoted


def as_number(cell: Any) -> float:
    """NaN for what is not one."""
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


def holds_labels(values: Any) -> bool:
    if isinstance(values, np.ndarray) and values.dtype.kind not in "OUT":
        return False
    return any(isinstance(cell, str) for cell in np.asarray(values, dtype=object).flat)


@dataclass(frozen=True)
class Categories:
    """An input holds `numbers[k]` for `labels[k]`.

    In a data frame's column (`is_column`), nothing else is allowed, and users see only the labels.
    Otherwise the numbers are indices, which users may give too.
    """

    labels: tuple[Any, ...]
    numbers: tuple[float, ...]
    is_column: bool = False
    is_ordered: bool = False

    @classmethod
    def of_column(cls, labels: Sequence[Any], is_ordered: bool) -> "Categories":
        """A label that reads as a number is held as that, so that the two cannot be confused."""
        own = np.array([as_number(label) for label in labels])
        read = own[np.isfinite(own)]
        spare = np.arange(len(own)) + (np.floor(read.max()) + 1 if len(read) else 0)
        numbers = np.where(np.isfinite(own) & (len(set(read)) == len(read)), own, spare)
        return cls(tuple(labels), tuple(numbers.tolist()), True, is_ordered)

    @cached_property
    def _by_text(self) -> dict[str, float]:
        texts = dict(zip(map(str, self.labels), self.numbers, strict=True))
        # Spreadsheets trim spaces, and put an apostrophe before what would pass for a formula.
        forms = {form: n for t, n in texts.items() for form in (_plain(t), f"'{t}")}
        return forms | texts

    def number(self, cell: Any) -> float:
        """NaN for an unknown label."""
        if isinstance(cell, str | bool | np.bool_):
            for text in (str(cell), _plain(str(cell))):
                if text in self._by_text:
                    return self._by_text[text]
        number = as_number(cell)
        return np.nan if self.is_column and number not in self.numbers else number

    def unknown(self, cell: Any) -> str:
        more = f" and {len(self.labels) - 40} more" * (len(self.labels) > 40)
        cell = cell.item() if isinstance(cell, np.generic) else cell
        return f"{cell!r}, which is not one of its labels: {quoted(self.labels[:40])}{more}"

    def encoded(self, values: Any, subject: str) -> Any:
        if not (self.is_column or holds_labels(values)):
            return values
        cells = np.asarray(values, dtype=object)
        numbers = np.array([self.number(cell) for cell in cells.flat]).reshape(cells.shape)
        for cell in cells[np.isnan(numbers)]:
            raise ValueError(f"{subject} holds {self.unknown(cell)}. Use one of those.")
        return numbers

    def in_table(self, cells: list[Any], subject: str) -> Array:
        """A file turns labels such as "1" into numbers, which may then pass for indices."""
        numbers = np.array([self.number(cell) for cell in cells])
        lookalikes = dict(zip(map(as_number, self.labels), self.numbers, strict=True))
        if self.is_column or holds_labels(cells) or not set(numbers) <= set(lookalikes):
            return numbers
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
        return np.array(cells).reshape(np.shape(numbers))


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


def given_labels(function: Any, categories: Mapping[str, Categories]) -> Callable[[Design], Any]:
    """A user's function of the design, which may compare its inputs with labels."""
    if not categories:
        return function

    def call(design: Design) -> Any:
        shown = as_shown(design, categories)
        for name in (n for n in shown if n in categories and not categories[n].is_column):
            shown[name] = indices = shown[name].view(_Indices)
            indices.categories = categories[name]
        return function(shown)

    call.__name__ = getattr(function, "__name__", type(function).__name__)
    return call
