"""Translate between a space of named inputs and a flat table with one column per factor."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from pymc_ace.categories import as_number
from pymc_ace.designs._checks import check_count
from pymc_ace.space import Integers, Levels, Simplex

# Each column and each whole number of a range is listed, so a slip must not fill the memory.
MAX_COLUMNS = 10_000
_MAX_INTEGERS = 1_000_000


@dataclass(frozen=True)
class Factor:
    """A vector input, or one column of a matrix input."""

    name: str  # as error messages show it
    lower: float
    upper: float
    levels: tuple[float, ...] | None = None
    labels: tuple[Any, ...] = ()  # for the levels 0, 1, ...

    @property
    def varies(self) -> bool:
        return self.lower < self.upper

    @property
    def is_integer(self) -> bool:
        return self.levels is not None and all(
            level.is_integer() and abs(level) < 2**31 for level in self.levels
        )

    def decode(self, coded: np.ndarray) -> np.ndarray:
        """Map [-1, 1] to the factor's range."""
        # This form gives the bounds exactly, which centre + half-range * coded does not.
        settings = self.lower * ((1 - coded) / 2) + self.upper * ((1 + coded) / 2)
        return np.clip(settings, self.lower, self.upper)

    def match_levels(self, settings: np.ndarray, cure: str) -> np.ndarray:
        """Remove rounding error from settings that are levels, and refuse any that are not."""
        if self.levels is None:
            return settings
        levels = np.array(self.levels)
        midpoints = (levels[:-1] + levels[1:]) / 2
        nearest = levels[np.searchsorted(midpoints, settings)]
        missing = np.abs(nearest - settings) > 1e-9 * (self.upper - self.lower)
        if missing.any():
            needed = ", ".join(f"{setting:.12g}" for setting in np.unique(settings[missing]))
            raise ValueError(
                f"The design needs {self.name} at {needed}, which its Levels do not allow. {cure}"
            )
        return nearest


class _Input(NamedTuple):
    """One `pm.Data`: a vector with one factor, or a matrix with a factor for each column."""

    factors: list[Factor]
    is_matrix: bool

    def as_array(self, table: np.ndarray) -> np.ndarray:
        """Give the settings, of shape (runs, factors), the input's own shape and type."""
        # An integer pm.Data, such as a category index, does not take floats.
        if all(factor.is_integer for factor in self.factors):
            table = table.astype(int)
        if self.factors[0].labels:
            pairs = zip(self.factors, table.T, strict=True)
            table = np.column_stack([np.array(factor.labels)[column] for factor, column in pairs])
        return table if self.is_matrix else table[:, 0]


class FactorSet:
    """The factors of a space, and where each one goes in a design.

    `factors` lists only those that vary, while `n_columns` counts the constant ones too.
    """

    def __init__(self, space: Mapping[str, Any], columns: Mapping[str, int] | None) -> None:
        if not isinstance(space, Mapping) or not space:
            raise ValueError(
                f"space must map pm.Data names to ranges, such as {{'x': (0, 1)}}, got {space!r}."
            )
        widths = _read_widths(columns, space)
        self._inputs = {
            name: _read_input(name, domain, widths.get(name)) for name, domain in space.items()
        }
        every = [factor for own in self._inputs.values() for factor in own.factors]
        self.n_columns = len(every)
        self.factors = [factor for factor in every if factor.varies]
        if not self.factors:
            raise ValueError(
                f"Nothing in {list(space)} can vary. Give a factor a range or two Levels."
            )

    def assemble(self, settings: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Build the design from the settings of each factor that varies."""
        n_runs = len(settings[0])
        remaining = iter(settings)
        design = {}
        for name, own in self._inputs.items():
            columns = [
                next(remaining) if factor.varies else np.full(n_runs, factor.lower)
                for factor in own.factors
            ]
            design[name] = own.as_array(np.column_stack(columns))
        return design


def _read_widths(columns: Mapping[str, int] | None, space: Mapping[str, Any]) -> dict[str, int]:
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise ValueError(
            f"columns must map input names to counts, such as {{'X': 3}}, got {columns!r}."
        )
    unknown = [name for name in columns if name not in space]
    if unknown:
        raise ValueError(f"columns names {unknown}, but space has only {list(space)}.")
    return {
        name: check_count(f"columns[{name!r}]", width, 1, MAX_COLUMNS)
        for name, width in columns.items()
    }


def _as_levels(name: str, domain: Any) -> Any:
    """Turn `Integers` into the `Levels` that they allow, and leave any other domain as it is."""
    if getattr(domain, "replace", True) is False:
        raise ValueError(
            f"{name} has Levels with `replace=False`, but a classical design repeats its settings. "
            "Drop that, or use ace.optimize."
        )
    if not isinstance(domain, Integers):
        return domain
    lower, upper = _read_bounds(name, (domain.lower, domain.upper))
    if domain.total is not None or lower.ndim or not 0 <= upper - lower <= _MAX_INTEGERS:
        raise ValueError(
            f"In a classical design, the Integers of {name} take two numbers at most "
            f"{_MAX_INTEGERS:,} apart, and no `total`. Use ace.optimize for others."
        )
    return Levels(range(int(np.ceil(lower)), int(np.floor(upper)) + 1))


def _read_input(name: str, domain: Any, width: int | None) -> _Input:
    domain = _as_levels(name, domain)
    if isinstance(domain, Mapping):
        keys = _column_order(name, domain)
        factors = [_read_factor(f"{name}[{key!r}]", domain[key]) for key in keys]
    elif _has_bounds_by_column(name, domain):
        pairs = zip(*_read_bounds(name, domain), strict=True)
        factors = [_read_factor(f"{name}[{j}]", pair) for j, pair in enumerate(pairs)]
    elif width is not None:
        factors = [_read_factor(f"{name}[{j}]", domain) for j in range(width)]
    else:
        return _Input([_read_factor(name, domain)], is_matrix=False)
    if width not in (None, len(factors)):
        raise ValueError(
            f"columns gives {name} {width} columns, but space describes {len(factors)}. "
            f"Describe every column in space, and leave {name} out of columns."
        )
    if len({bool(factor.labels) for factor in factors}) > 1:
        raise ValueError(f"{name} is one array, so give all of its columns labels, or none.")
    return _Input(factors, is_matrix=True)


def _has_bounds_by_column(name: str, domain: Any) -> bool:
    if isinstance(domain, Levels):
        return False
    lower, _ = _read_bounds(name, domain)
    return lower.ndim > 0


def _column_order(name: str, domain: Mapping[Any, Any]) -> list[Any]:
    if not domain:
        raise ValueError(f"{name} has no columns in space. Give a range for each column.")
    positions = sorted(int(key) for key in domain if isinstance(key, Integral))
    if not positions:
        return list(domain)
    if positions != list(range(len(domain))):
        raise ValueError(
            f"The column keys of {name} are {list(domain)}, which do not say where each column "
            "goes. Use every position from 0 without gaps, or only labels."
        )
    return positions


def _read_levels(name: str, domain: Levels) -> Factor:
    """Distinct numbers stand for themselves. Any other levels are numbered from 0, in order."""
    numbers = [as_number(value) for value in domain.values]
    if not np.isnan(numbers).any() and len(set(numbers)) == len(numbers):
        return Factor(name, min(numbers), max(numbers), levels=tuple(sorted(numbers)))
    places = tuple(map(float, range(len(numbers))))
    return Factor(name, 0.0, places[-1], levels=places, labels=domain.values)


def _read_factor(name: str, domain: Any) -> Factor:
    domain = _as_levels(name, domain)
    if isinstance(domain, Levels):
        return _read_levels(name, domain)
    lower, upper = _read_bounds(name, domain)
    if lower.ndim:
        raise ValueError(f"{name} is one column, so its bounds must be two numbers.")
    if not (np.isfinite(lower) and np.isfinite(upper)):
        raise ValueError(f"{name} has bounds ({lower}, {upper}). Give finite bounds.")
    if lower > upper:
        raise ValueError(f"{name} has lower bound {lower} above upper bound {upper}. Swap them.")
    return Factor(name, float(lower), float(upper))


def _read_bounds(name: str, domain: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(domain, Simplex):
        raise ValueError(
            f"{name} is a Simplex, but a classical design sets each factor on its own, so its "
            "rows would not sum to one. Use ace.optimize for a mixture."
        )
    malformed = ValueError(
        f"{name} needs (lower, upper), each a number or one number per column, or Levels([...]) "
        f"for a list of settings, got {domain!r}."
    )
    if not isinstance(domain, tuple | list):
        raise malformed
    try:
        lower, upper = np.broadcast_arrays(*(np.asarray(end, dtype=float) for end in domain))
    except (TypeError, ValueError):
        raise malformed from None
    if lower.ndim > 1 or not 1 <= lower.size <= MAX_COLUMNS:
        raise ValueError(
            f"The bounds of {name} have shape {lower.shape}. A classical design has the same "
            f"range in every run: give numbers, or one number for each of 1 to {MAX_COLUMNS:,} "
            "columns."
        )
    return lower, upper
