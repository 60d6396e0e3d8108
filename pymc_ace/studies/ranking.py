"""Rank designs, with the error of their differences and the runs that would close each gap."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate

from pymc_ace.arrays import Array
from pymc_ace.batches import BatchMeans, standard_error
from pymc_ace.estimate import Estimate
from pymc_ace.model.binding import Binding
from pymc_ace.model.design_model import MOST_RUNS

_MOST_COPIES = 64  # of a design; one that needs more is for any purpose no match
_FEWEST_SIZES = 3  # a third point shows the curve's bend


@dataclass(frozen=True)
class Entry:
    """One design and its score. `repetitions` are the independent estimates behind that."""

    binding: Binding
    estimate: Estimate
    repetitions: Array
    is_logarithmic: bool


def ranking_table(entries: Mapping[Any, Entry]) -> pd.DataFrame:
    """A row for each design, the best first."""
    ranked = dict(sorted(entries.items(), key=lambda item: item[1].estimate.value))
    best, *others = ranked.values()
    loss = best.estimate
    table = pd.DataFrame(
        {
            "rank": range(len(ranked)),
            "loss": [entry.estimate.value for entry in ranked.values()],
            "mcse": [entry.estimate.mcse for entry in ranked.values()],
            "diff": [0.0, *(entry.estimate.value - loss.value for entry in others)],
            "dse": [difference_error(e.repetitions, best.repetitions) for e in ranked.values()],
        },
        index=pd.Index(list(ranked), tupleize_cols=False),
    )
    table.columns.name = f"{loss.name} ({loss.unit})" if loss.unit else loss.name
    table.attrs = {
        "loss": loss.name,
        "unit": loss.unit,
        "replicates": {name: tuple(entry.repetitions.tolist()) for name, entry in ranked.items()},
        "warnings": {name: entry.estimate.warnings for name, entry in ranked.items()},
        "notes": {name: entry.estimate.notes for name, entry in ranked.items()},
    }
    return table


def add_runs_to_match(
    table: pd.DataFrame, entries: Mapping[Any, Entry], score: Callable[[Binding], BatchMeans]
) -> None:
    """Add to the ranking the runs that each design needs to do what the best one does."""
    best = table["loss"].iloc[0]
    warnings = table.attrs["warnings"]
    needed = []
    for name in warnings:
        runs, doubts = runs_to_match(entries[name], best, score)
        needed.append(runs)
        warnings[name] += tuple(doubts)
    table["runs_to_match"] = needed


def difference_error(first: Array, second: Array) -> float:
    """The standard error of the difference of two means, paired as far as both have repetitions."""
    if first is second:
        return 0.0
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        return np.nan
    shorter, longer = sorted([first, second], key=len)
    common = len(shorter)
    if common < 2:  # one of them is exact
        return float(np.hypot(standard_error(first), standard_error(second)))
    if common == len(longer):
        return standard_error(first - second)
    # The longer one's mean is partly paired and partly not.
    paired = standard_error(common / len(longer) * longer[:common] - shorter)
    unpaired = longer.std(ddof=1) * np.sqrt(len(longer) - common) / len(longer)
    return float(np.hypot(paired, unpaired))


def _copies_at(losses: dict[int, float], target: float, is_logarithmic: bool) -> float:
    """By monotone interpolation, on scales where the loss falls about linearly."""
    values = np.array([*losses.values()])
    if values.min() > 0 and not is_logarithmic:
        values = np.log(values)
        target = np.log(target)
    log_copies = np.log([*losses])
    curve = interpolate.PchipInterpolator(log_copies, values)
    return np.exp(min(curve.solve(target, extrapolate=False), default=log_copies.max()))


def runs_to_match(
    entry: Entry, target: float, score: Callable[[Binding], BatchMeans]
) -> tuple[float, list[str]]:
    """How many runs of a design reach `target`, by doubling its copies; and the first doubt."""
    n_runs = entry.binding.n_runs
    loss = entry.estimate.value
    if not np.isfinite(loss):
        return np.inf, []
    if not target < loss:
        return n_runs, []
    losses = {1: loss}
    doubts: list[str] = []
    copies = 2
    while copies <= min(_MOST_COPIES, MOST_RUNS // n_runs):
        if min(losses.values()) <= target and len(losses) >= _FEWEST_SIZES:
            break
        try:
            found = score(entry.binding.repeated(copies))
        except ValueError as error:  # the ranking stands all the same
            return np.nan, [
                f"It has no `runs_to_match`, as its runs cannot be made {copies} times. For an "
                f"allocation, compare it at larger totals instead. The cause: {error}"
            ]
        losses[copies] = float(found.values.mean())
        if found.doubts and not doubts:
            doubts.append(f"With {copies} copies of it: {found.doubts[0]}")
        copies *= 2
    if not min(losses.values()) <= target:
        return np.inf, doubts
    runs = n_runs * _copies_at(losses, target, entry.is_logarithmic)
    return float(np.ceil(runs - 1e-4)), doubts  # a whole number must not round up
