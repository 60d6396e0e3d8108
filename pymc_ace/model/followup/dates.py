"""The dates of the new runs, and the data that follow from them, such as a trend or the month."""

import re
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.arrays import Array

# Each field of a date, and the lengths of its cycle, by which a model may divide it.
_FIELDS = {
    "hour": (24,),
    "day of the week": (7,),
    "day of the month": (),
    "day of the year": (365, 365.25),
    "ISO week": (52,),
    "month": (12,),
    "quarter": (4,),
    "year": (),
}
_ATTRIBUTES = {
    "day of the week": "day_of_week",
    "day of the month": "day",
    "day of the year": "day_of_year",
}
_CALENDAR_STEPS = ("YS", "YE", "QS", "QE", "MS", "ME", "B")
_LEAST_FILLED = 0.5  # of a grid of dates: with more gaps than runs, the next are anyone's guess
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].*)?)?")


@dataclass(frozen=True)
class Rule:
    """How an input follows from the dates. `values` takes those of the old and the new runs."""

    meaning: str
    values: Callable[[pd.DatetimeIndex], Array]


def as_dates(labels: Sequence[Any]) -> pd.DatetimeIndex | None:
    """None unless every label is a date, a period or a date written as in 2024-01-31."""
    cells = list(labels)
    kind = pd.api.types.infer_dtype(cells, skipna=False)
    if kind == "period":
        return pd.PeriodIndex(cells).to_timestamp()
    is_written = kind == "string" and all(_ISO_DATE.fullmatch(cell.strip()) for cell in cells)
    if not (is_written or kind in ("datetime", "datetime64", "date")):
        return None
    try:
        return pd.DatetimeIndex(cells)
    except ValueError:  # their offsets from UTC differ, or they only look like dates
        dates = pd.DatetimeIndex(pd.to_datetime(cells, utc=True, errors="coerce"))
        return None if dates.hasnans else dates


def _wall_clock(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """A day stays one day long across a clock change, unless the runs are hours apart."""
    local = dates.tz_localize(None)
    if dates.tz is None or (local[1:] - local[:-1]).min() >= pd.Timedelta(days=1):
        return local
    return dates.tz_convert(None)


def date_step(dates: pd.DatetimeIndex) -> Any:
    """The longest step whose grid holds all the dates, or None if they are too irregular."""
    if len(dates) < 2:
        return None
    clock = _wall_clock(dates)
    shortest = (clock[1:] - clock[:-1]).min()
    step = pd.DateOffset(days=shortest.days)
    if shortest != pd.Timedelta(days=shortest.days):
        step = shortest
    candidates = [step, *_CALENDAR_STEPS, *(pd.DateOffset(months=n) for n in (1, 3, 12))]
    with warnings.catch_warnings(action="ignore"):  # pandas 3 warns that it will return an offset
        if len(dates) > 2 and dates.inferred_freq:
            candidates.insert(0, dates.inferred_freq)
    if (clock[-1] - clock[0]) / shortest > 100 * len(dates):
        return None
    grids = [pd.date_range(dates[0], dates[-1], freq=candidate) for candidate in candidates]
    fitting = [k for k, grid in enumerate(grids) if dates.isin(grid).all()]
    best = min(fitting, key=lambda k: len(grids[k]), default=None)
    if best is None or len(dates) < _LEAST_FILLED * len(grids[best]):
        return None
    return candidates[best]


def _field(name: str, offset: int, cycle: float, dates: pd.DatetimeIndex) -> Array:
    if name == "ISO week":
        field = dates.isocalendar().week
    else:
        field = getattr(dates, _ATTRIBUTES.get(name, name))
    return (field.to_numpy(float) + offset) / cycle


def _days(dates: pd.DatetimeIndex) -> Array:
    clock = _wall_clock(dates)
    return np.asarray((clock - clock[0]) / pd.Timedelta(days=1))


def _months(dates: pd.DatetimeIndex) -> Array:
    return np.asarray(12 * dates.year + dates.month)


def _rows(dates: pd.DatetimeIndex) -> Array:
    return np.arange(len(dates))


def _line(clock: Callable[..., Array], old: Array, dates: pd.DatetimeIndex) -> Array:
    """The straight line through the first and the last of the `old` values."""
    elapsed = clock(dates) - clock(dates)[0]
    with np.errstate(all="ignore"):
        line = old[0] + (old[-1] - old[0]) * elapsed / elapsed[len(old) - 1]
    return np.where(np.isclose(line, line.round(), rtol=0, atol=1e-9), line.round(), line)


def _is_close(first: Array, second: Array, old: Array) -> bool:
    return bool(np.allclose(first, second, rtol=0, atol=1e-6 * np.ptp(old)))  # as float32 keeps


def fitting_rules(old: Array, dates: pd.DatetimeIndex) -> list[Rule]:
    """All the rules that give an input its `old` values. One that never varied has none."""
    old = old.astype(float)
    if len(old) < 3 or not np.ptp(old) > 0:
        return []
    rules = []
    for name, cycles in _FIELDS.items():
        offsets = (0, 1) if name == "day of the week" else (0, -1)  # counted from 0, or from 1
        rules += [
            Rule(f"the {name}", partial(_field, name, offset, cycle))
            for offset in offsets
            for cycle in (1, *cycles)
        ]
    rules += [
        Rule("a straight line in time", partial(_line, _days, old)),
        Rule("a straight line in time", partial(_line, _months, old)),
        Rule("a count of the runs", partial(_line, _rows, old)),
    ]
    return [rule for rule in rules if _is_close(rule.values(dates), old, old)]


@dataclass(frozen=True)
class Dates:
    """The `old` runs' dates, the `step` to the next, and the `rules` that each input fits."""

    old: pd.DatetimeIndex
    step: Any
    rules: Mapping[Hashable, Sequence[Rule]]

    def following(self, count: int) -> pd.DatetimeIndex | None:
        if self.step is None:
            return None
        dates = pd.date_range(self.old[-1], periods=count + 1, freq=self.step)
        return pd.DatetimeIndex(dates[1:], freq=None)

    def continued(self, key: Hashable, count: int, subject: str, cure: str) -> Array:
        """An input in `count` new runs, unless its rules disagree there."""
        dates = self.old.append(self.following(count))
        first, *others = self.rules[key]
        values = first.values(dates)
        old, new = np.split(values, [len(self.old)])
        for other in others:
            rival = other.values(dates)[len(self.old) :]
            if not _is_close(new, rival, old):
                run = int(np.abs(new - rival).argmax())
                raise ValueError(
                    f"{subject} could be {first.meaning} or {other.meaning}: both fit the old "
                    f"runs, but on {dates[len(old) + run]:%Y-%m-%d} they give {new[run]:g} and "
                    f"{rival[run]:g}. {cure}"
                )
        return new
