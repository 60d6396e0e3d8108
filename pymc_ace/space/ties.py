"""Find the coordinates that constraints tie together: one dose for a cohort, one heat for a batch.

A constraint is only a function, so it is probed. Take its entries that hold at every constant
design, but fail at a random one. From a constant design, a set of coordinates can move by itself
without breaking them only if it is made of whole ties. Each such set that is found splits the
coordinates further, and those that are never parted are tied.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array, label_rows
from pymc_ace.space.constraints import ROUNDING, probed_values
from pymc_ace.space.planes import find_plane
from pymc_ace.space.replicates import joined
from pymc_ace.space.space import Reduction, Space, Ties

_RANDOM_DESIGNS = 12


@dataclass(frozen=True)
class EqualValues:
    """Coordinates with the same label take the same value."""

    labels: Array
    strict: bool = False

    def reduced(self, space: Space) -> Reduction:
        shared, kept, position = joined(space, self.labels)
        return Reduction(shared, kept, lambda y: y[position])


def columns_of(space: Space) -> Array:
    """For each coordinate, the number of its factor. An input without runs is one factor."""
    columns = np.zeros(space.size, int)
    for k, index in enumerate(space.indices.values()):
        columns[index] = -1 - k
    columns[space.rows] = np.arange(space.rows.shape[1])
    return columns


class _Probe:
    """The constraints, at designs that may ignore fixed runs, totals and each run's own bounds."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.rng = np.random.default_rng(0)
        # Each coordinate takes the domain of the widest in its column.
        self.widest = np.arange(space.size)
        if len(space.rows):
            runs = space.width[space.rows].argmax(0)
            self.widest[space.rows] = space.rows[runs, np.arange(len(runs))]
        self.low, self.high = self.design(0.3), self.design(0.7)
        constants = [self.design(0.0), self.low, self.high, self.design(1.0)]
        randoms = [self.design(self.rng.random(space.size)) for _ in range(_RANDOM_DESIGNS)]
        self.entries = []
        for constraint in space.constraints:
            values = [probed_values(constraint, space.unpack(x)) for x in constants + randoms]
            if len({len(own) for own in values}) > 1:
                values = [own.min(initial=0, keepdims=True) for own in values]
            holds = np.array(values) >= -ROUNDING
            always = holds[: len(constants)].all(0)
            if not holds[:, always].all():
                self.entries.append((constraint, always))

    def design(self, shares: Array | float) -> Array:
        """Each coordinate at a share of its range."""
        space, widest = self.space, self.widest
        shares = np.broadcast_to(shares, space.size)
        x = space.lower[widest] + shares * space.width[widest]
        x = np.where(space.is_whole, x.round(), x)
        for i in np.flatnonzero(np.isin(widest, space.listed)):
            levels = space.levels[widest[i]]
            x[i] = levels[min(int(shares[i] * len(levels)), len(levels) - 1)]
        return x

    def violation(self, x: Array) -> float:
        design, total = self.space.unpack(x), 0.0
        for constraint, entries in self.entries:
            values = probed_values(constraint, design)
            values = values[entries] if values.shape == entries.shape else values
            total -= values[values < -ROUNDING].sum()
        return total

    def allows_any(self, labels: Array) -> bool:
        """Whether the entries hold at random designs with one value for each label."""
        designs = (
            self.design(self.rng.random(len(labels))[labels]) for _ in range(_RANDOM_DESIGNS)
        )
        return not any(map(self.violation, designs))

    def strain(self, moved: Array, start: Array, end: Array) -> float:
        """The violation once the `moved` coordinates have gone from `start` to `end`."""
        x = start.copy()
        x[moved] = end[moved]
        return self.violation(x)

    def can_move(self, moved: Array) -> bool:
        """In either direction, so that an order among the runs is no tie."""
        low, high = self.low, self.high
        return not (self.strain(moved, low, high) and self.strain(moved, high, low))

    def next_to_low(self) -> Array:
        """The next level, or a thousandth of the range further."""
        space, widest = self.space, self.widest
        x = self.low + np.where(space.is_whole, 1, 1e-3 * space.width[widest])
        for i in np.flatnonzero(np.isin(widest, space.listed)):
            levels = space.levels[widest[i]]
            x[i] = levels[min(np.searchsorted(levels, self.low[i]) + 1, len(levels) - 1)]
        return x


# From a group of coordinates to parts of it that may be able to move by themselves.
Guess = Callable[[_Probe, Array], Iterator[Array]]


def _singles(probe: _Probe, group: Array) -> Iterator[Array]:
    yield from group[:, None]


def _factors(probe: _Probe, group: Array) -> Iterator[Array]:
    columns = columns_of(probe.space)[group]
    return (group[columns == column] for column in np.unique(columns))


def _runs(probe: _Probe, group: Array) -> Iterator[Array]:
    runs = probe.space.run_of[group]
    return (group[runs == run] for run in np.unique(runs))


def _consecutive(probe: _Probe, group: Array) -> Iterator[Array]:
    return (group[:end] for end in range(2, len(group) - 1))


def _in_turn(probe: _Probe, group: Array) -> Iterator[Array]:
    for period in range(len(group) // 2 + 1, 1, -1):
        if probe.can_move(group[::period]):
            yield from (group[first::period] for first in range(period))


def _mirrored(probe: _Probe, group: Array) -> Iterator[Array]:
    return (group[[k, -1 - k]] for k in range(len(group) // 2))


def _interacting(probe: _Probe, group: Array) -> Iterator[Array]:
    """Coordinates of different ties add their violations up. Those of one tie fall short of it."""

    def strain(moved: Array) -> float:
        return probe.strain(moved, probe.low, probe.high)

    alone = {i: strain(np.array([i])) for i in group}
    while len(group):
        part, group = group[:1], group[1:]
        while own := strain(part):
            linked = [i for i in group if strain(np.r_[part, i]) < (own + alone[i]) * (1 - 1e-9)]
            if not linked:
                break
            part, group = np.r_[part, linked], np.setdiff1d(group, linked)
        yield part


def _opposed(probe: _Probe, group: Array) -> Iterator[Array]:
    """Where only the worst tie counts, two coordinates that part within it make it worse still."""
    bottom, middle, top = (probe.design(share) for share in (0.0, 0.5, 1.0))
    while len(group):
        raised = middle.copy()
        raised[group[0]] = top[group[0]]
        alone = max(probe.violation(raised), probe.strain(group[:1], middle, bottom))
        linked = [i for i in group[1:] if probe.strain(np.array([i]), raised, bottom) > alone]
        yield (part := np.array([group[0], *linked]))
        group = np.setdiff1d(group, part)


_GUESSES = (_singles, _factors, _runs, _consecutive, _in_turn, _mirrored, _interacting, _opposed)


def _groups(labels: Array) -> list[Array]:
    """Those of more than one coordinate."""
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [group for group in groups if len(group) > 1]


def _split(probe: _Probe, labels: Array, guess: Guess) -> Array:
    labels = labels.copy()
    for group in _groups(labels):
        for part in guess(probe, group):
            if len(part) < len(group) and probe.can_move(part):
                labels[part] = labels.max() + 1 + np.unique(labels[part], return_inverse=True)[1]
    return labels


def _joinable(space: Space, labels: Array) -> Array:
    """`labels`, with a label of its own for each coordinate that could not follow its group."""
    alone = np.zeros(space.size, bool)
    for group in space.without_repeats:
        alone[group] = True
    for group in _groups(labels):
        alone[group] |= space.lower[group].max() > space.upper[group].min()
    for rows in space.mixtures:  # which are tied whole, or not at all
        distinct = np.unique(labels[rows], axis=0)
        is_whole = len(np.unique(distinct)) == distinct.size and not alone[rows].any()
        alone[rows] = not is_whole or np.isin(np.delete(labels, rows), distinct).any()
    return label_rows(np.column_stack([labels, alone * np.arange(1, space.size + 1)]))[1]


def equal_values(space: Space, x: Array) -> Ties:
    """The coordinates of a factor that are equal in `x`. Fixed coordinates stay apart."""
    fixed = (space.width == 0) * np.arange(1, space.size + 1)
    labels = label_rows(np.column_stack([columns_of(space), x, fixed]))[1]
    return EqualValues(_joinable(space, labels))


def _find_equal_values(space: Space) -> EqualValues | None:
    """None unless some constraint favours them."""
    if not (probe := _Probe(space)).entries:
        return None
    labels = label_rows(np.column_stack([probe.low, probe.high]))[1]
    for guess in _GUESSES:
        labels = _split(probe, labels, guess)
    labels = _joinable(space, labels)
    groups, near = _groups(labels), probe.next_to_low()
    columns = np.unique(columns_of(space), return_inverse=True)[1]
    if not groups and not probe.allows_any(columns):
        return None  # the constraint compares factors, not runs
    needed = all(probe.strain(group[-1:], probe.low, near) for group in groups)
    return EqualValues(labels, strict=needed and probe.allows_any(labels))


def with_ties(space: Space) -> Space:
    """The space, with the ties that its constraints make."""
    return replace(space, ties=find_ties(space))


def find_ties(space: Space) -> Ties | None:
    """Equal values keep the runs and their quick updates, so they go first if they say all."""
    if not space.constraints:
        return None
    with np.errstate(all="ignore"):
        equal = _find_equal_values(space)
        plane = find_plane(space)
    if equal is None or plane is None:
        return equal or plane
    says_all = equal.strict and len(equal.reduced(space).space.free) == len(plane.kept)
    return equal if says_all else plane
