"""The paper's sweep (`ace.py`), adapted to levels, constraints and designs that are invalid."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.ace import Line, exchange_coordinates, space_filling
from pymc_ace.search.moves.scan import is_long_list, shortlist
from pymc_ace.search.run import Move, Outcome
from pymc_ace.search.sweep import Sweep
from pymc_ace.space.space import Space

_MOST_EDGES = 6  # of the feasible stretches of one line; each takes a bisection
_BISECTIONS = 10  # which find an edge to a thousandth of the gap between two values
_NEARBY = (0.003, 0.1)  # shares of the range, between which the two close values lie
_SAME_VALUE = 0.004  # share of the range, within which the emulator adds nothing to a tried value
_FEWEST_EMULATED = 4  # valid values, to fit an emulator to


def feasible_values(space: Space, x: Array, coordinate: int, values: Array) -> tuple[Array, Array]:
    """Those of `values` that the constraints allow, and the edges of the allowed stretches."""

    def are_allowed(points: Array) -> Array:
        designs = space.moved(x, coordinate, points)
        return np.array([space.is_feasible(design) for design in designs], bool)

    values = np.unique(np.r_[values, x[coordinate]])
    allowed = are_allowed(values)
    crossings = np.flatnonzero(allowed[1:] != allowed[:-1])[:_MOST_EDGES]
    inside = np.where(allowed[crossings], values[crossings], values[crossings + 1])
    outside = np.where(allowed[crossings], values[crossings + 1], values[crossings])
    if space.levels[coordinate] is not None or not len(crossings):
        return values[allowed], inside

    is_whole = space.is_whole[coordinate]
    bisections = int(np.abs(inside - outside).max()).bit_length() if is_whole else _BISECTIONS
    for _ in range(bisections):
        middle = (inside + outside) // 2 if is_whole else (inside + outside) / 2
        passes = are_allowed(middle)
        inside = np.where(passes, middle, inside)
        outside = np.where(passes, outside, middle)
    return values[allowed], inside


def _whole_values(sweep: Sweep, x: Array, coordinate: int) -> Array:
    """All of a short range; or else its ends, a spread, and some values near the current one."""
    count = sweep.method.candidates
    lower = sweep.space.lower[coordinate]
    width = sweep.space.width[coordinate]
    if width < 2 * count:
        return lower + np.arange(width + 1)
    spread = lower + space_filling(0, 1, count, sweep.rng) * width
    distances = [1, width ** sweep.rng.uniform(0.1, 0.8)]
    nearby = x[coordinate] + np.outer([-1, 1], distances).ravel()
    return np.clip(np.r_[lower, spread, nearby, lower + width].round(), lower, lower + width)


def _discrete_values(sweep: Sweep, x: Array, coordinate: int) -> Array:
    space = sweep.space
    values = space.levels[coordinate]
    if values is None:
        values = _whole_values(sweep, x, coordinate)
    if not space.is_restricted:
        return values
    return np.union1d(*feasible_values(space, x, coordinate, values))


def _continuous_values(sweep: Sweep, x: Array, coordinate: int) -> Array:
    """Both ends of the range, a spread between them, and two values near the current one."""
    space = sweep.space
    count = sweep.method.candidates
    lower = space.lower[coordinate]
    upper = space.upper[coordinate]
    share = np.exp(sweep.rng.uniform(*np.log(_NEARBY)))
    nearby = x[coordinate] + space.width[coordinate] * np.array([-1, 1]) * share
    nearby = nearby[(nearby > lower) & (nearby < upper)]
    if not space.is_restricted:
        return np.r_[lower, space_filling(lower, upper, count - 2, sweep.rng), upper, nearby]

    # Constraints may rule out much of the range, so spread more values, and thin those that pass.
    tried = np.r_[lower, space_filling(lower, upper, 3 * count, sweep.rng), upper, nearby]
    if lower < 0 < upper:
        tried = np.r_[tried, 0.0]  # an either/or may call for the factor to be off
    allowed, edges = feasible_values(space, x, coordinate, tried)
    evenly = np.unique(np.linspace(0, len(allowed) - 1, count).round().astype(int))
    return np.r_[allowed[evenly], edges, np.intersect1d(nearby, allowed)]


@dataclass
class _FeasibleLine(Line):
    """The current value is always tried, and comes first."""

    sweep: Sweep
    x: Array
    coordinate: int

    def values(self) -> Array:
        sweep = self.sweep
        if is_long_list(sweep, self.coordinate):
            values = shortlist(sweep, self.x, self.coordinate, sweep.method.candidates)
        elif sweep.space.is_discrete[self.coordinate]:
            values = _discrete_values(sweep, self.x, self.coordinate)
        else:
            values = _continuous_values(sweep, self.x, self.coordinate)
        current = self.x[self.coordinate]
        return np.r_[current, np.setdiff1d(values, current)]

    def expected_losses(self, values: Array) -> Array:
        designs = self.sweep.space.moved(self.x, self.coordinate, values)
        designs[0] = self.x  # exactly, whatever a mixture's rescaling has rounded
        return self.sweep.mean_losses(self.x, designs)

    def design_at(self, value: float) -> Array:
        return self.sweep.space.moved(self.x, self.coordinate, np.array([value]))[0]

    def best_value(self, values: Array, losses: Array) -> float:
        """The emulator's minimum, unless a tried value is lower on the same draws."""
        space = self.sweep.space
        best_tried = values[losses.argmin()]
        is_valid = np.isfinite(losses)
        if space.is_discrete[self.coordinate] or is_valid.sum() < _FEWEST_EMULATED:
            return best_tried

        emulated = super().best_value(values[is_valid], losses[is_valid])
        design = self.design_at(emulated)
        if not space.is_feasible(design):
            return best_tried
        if not self.sweep.method.early_stopping:
            return emulated
        if abs(emulated - best_tried) < _SAME_VALUE * space.width[self.coordinate]:
            return best_tried
        before, after = self.sweep.mean_losses(self.x, np.stack([self.x, design]))
        if after - before < losses.min() - losses[0]:
            return emulated
        return best_tried


class CoordinateExchange(Move):
    name = "coordinate exchange"

    def apply(self, sweep: Sweep, x: Array) -> Outcome:
        coordinates = sweep.while_in_time(sweep.space.free)
        line_through = partial(_FeasibleLine, sweep)
        return Outcome(exchange_coordinates(x, coordinates, line_through, sweep.judge.accepts))
