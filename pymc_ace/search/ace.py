"""Approximate coordinate exchange: Algorithm 1 of Woods, Overstall, Adamou and Waite.

A design ξ is a flat vector of its coordinates xᵢⱼ. For each of them in turn:

1. spread Q values over its range;
2. estimate the expected loss Φ̃ᵢⱼ at each, from B simulated experiments;
3. smooth those estimates by a Gaussian process, the emulator Φ̂;
4. move to the minimum of Φ̂, with the probability p* that Algorithm 2 (`accept.py`) gives.

That is one sweep. The paper repeats it until convergence, as `multistart.py` does here.
`moves/coordinates.py` adapts steps 1 and 4 to levels, constraints and invalid designs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.search.emulator import fit_emulator

_GRID = np.linspace(0, 1, 257)  # where the emulator's minimum is sought, as shares of the range


def space_filling(lower: float, upper: float, size: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube in one dimension: a random value in each of `size` equal intervals."""
    return lower + (upper - lower) * (np.arange(size) + rng.random(size)) / size


class Line(ABC):
    """The designs that differ from the current one in one coordinate."""

    @abstractmethod
    def values(self) -> Array:
        """(Q,): the values of the coordinate to try, ζᵢⱼ."""

    @abstractmethod
    def expected_losses(self, values: Array) -> Array:
        """(Q,): the Monte Carlo estimate Φ̃ᵢⱼ at each value."""

    @abstractmethod
    def design_at(self, value: float) -> Array:
        """(coordinates,): the design ξₚ in which the coordinate has this value."""

    def best_value(self, values: Array, losses: Array) -> float:
        """The minimum of the emulator Φ̂."""
        emulator = fit_emulator(values, losses)
        low = values.min()
        high = values.max()
        grid = np.minimum(low + (high - low) * _GRID, high)
        return float(grid[emulator(grid).argmin()])


def exchange_coordinates(
    x: Array,
    coordinates: Iterable[int],
    line_through: Callable[[Array, int], Line],
    accepts: Callable[[Array, Array], bool],
) -> Array:
    """One sweep from the design `x`. `accepts(current, proposal)` is Algorithm 2."""
    for coordinate in coordinates:
        line = line_through(x, coordinate)
        values = line.values()
        if len(values) < 2:
            continue
        losses = line.expected_losses(values)
        best = line.best_value(values, losses)
        if best == x[coordinate]:
            continue
        proposal = line.design_at(best)
        if accepts(x, proposal):
            x = proposal
    return x
