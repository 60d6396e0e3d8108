"""One sweep of coordinate exchange: the paper's Algorithm 1."""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.acceptance import Judge
from pymc_ace.search.emulator import fit_emulator
from pymc_ace.search.objective import Objective
from pymc_ace.search.problem import Sweep
from pymc_ace.search.scan import is_long_list, shortlist
from pymc_ace.space.space import Space

_FINE_GRID = np.linspace(0, 1, 257)


def feasible_values(space: Space, x: Array, coordinate: int, values: Array) -> tuple[Array, Array]:
    """Those of `values` that the constraints allow, and the edges of the allowed stretches."""

    def allowed(points: Array) -> Array:
        return np.array([space.is_feasible(c) for c in space.moved(x, coordinate, points)], bool)

    values = np.unique(np.r_[values, x[coordinate]])
    inside = allowed(values)
    edges = np.flatnonzero(inside[1:] != inside[:-1])[:6]
    good = np.where(inside[edges], values[edges], values[edges + 1])
    bad = np.where(inside[edges], values[edges + 1], values[edges])
    if space.levels[coordinate] is not None or not len(edges):
        return values[inside], good
    is_whole = space.is_whole[coordinate]
    for _ in range(int(np.abs(good - bad).max()).bit_length() if is_whole else 10):
        middle = (good + bad) // 2 if is_whole else (good + bad) / 2
        passes = allowed(middle)
        good, bad = np.where(passes, middle, good), np.where(passes, bad, middle)
    return values[inside], good


def line_values(sweep: Sweep, x: Array, coordinate: int) -> Array:
    """The current value, both ends, a stratified spread, and two points close by."""
    space, rng, count = sweep.space, sweep.rng, sweep.method.candidates
    lower, width, here = space.lower[coordinate], space.width[coordinate], x[coordinate]
    if is_long_list(sweep, coordinate):
        return shortlist(sweep, x, coordinate, count)
    if space.is_discrete[coordinate]:
        values = space.levels[coordinate]
        if values is None and width < 2 * count:
            values = lower + np.arange(width + 1)
        elif values is None:
            picks = lower + (np.arange(count) + rng.random(count)) / count * width
            near = here + np.outer([-1, 1], [1, width ** rng.uniform(0.1, 0.8)]).ravel()
            values = np.clip(np.r_[lower, picks, near, lower + width].round(), lower, lower + width)
        if not space.is_restricted:
            return values
        return np.union1d(*feasible_values(space, x, coordinate, values))

    def spread(size: int) -> Array:
        inner = lower + width * (np.arange(size) + rng.random(size)) / size
        return np.r_[lower, inner, space.upper[coordinate]]

    near = here + width * np.array([-1, 1]) * np.exp(rng.uniform(np.log(0.003), np.log(0.1)))
    near = near[(near > lower) & (near < space.upper[coordinate])]
    if not space.is_restricted:
        return np.r_[spread(count - 2), near]
    off = [0.0] * bool(lower < 0 < space.upper[coordinate])  # which an either/or may call for
    values, edges = feasible_values(space, x, coordinate, np.r_[spread(3 * count), near, off])
    thinned = values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
    return np.r_[thinned, edges, np.intersect1d(near, values)]


def _propose(sweep: Sweep, objective: Objective, x: Array, coordinate: int) -> Array | None:
    space = sweep.space
    others = np.setdiff1d(line_values(sweep, x, coordinate), x[coordinate])
    if not len(others):
        return None
    values = np.r_[x[coordinate], others]
    candidates = space.moved(x, coordinate, values)
    candidates[0] = x
    losses = sweep.means(objective, x, candidates)
    best, finite = int(losses.argmin()), np.isfinite(losses)
    fallback = candidates[best] if best else None
    if space.is_discrete[coordinate] or finite.sum() < 4:
        return fallback

    low, high = values[finite].min(), values[finite].max()
    grid = np.minimum(low + (high - low) * _FINE_GRID, high)
    # A few enormous losses, near a singular design, would flatten the rest of the emulator.
    middle = np.median(losses[finite])
    capped = np.minimum(losses[finite], middle + 5 * (middle - losses[best]))
    lowest = grid[[fit_emulator(values[finite], capped)(grid).argmin()]]
    [emulated] = space.moved(x, coordinate, lowest)
    if not space.is_feasible(emulated):
        return fallback
    if not sweep.method.early_stopping:
        return None if lowest == x[coordinate] else emulated
    if np.abs(lowest - values[best]) < 0.004 * space.width[coordinate]:
        return fallback
    before, after = sweep.means(objective, x, np.stack([x, emulated]))
    return emulated if after - before < losses[best] - losses[0] else fallback


def exchange_coordinates(sweep: Sweep, objective: Objective, judge: Judge, x: Array) -> Array:
    for coordinate in sweep.space.free:
        if sweep.out_of_time():
            break
        proposal = _propose(sweep, objective, x, coordinate)
        if proposal is not None and judge.accepts(x, proposal):
            x = proposal
    return x
