"""Find the coordinates that constraints tie together: one dose for a cohort, one heat for a batch.

A constraint is only a function, so it is probed. Take its entries that hold at every constant
design, but fail at a random one. From a constant design, a set of coordinates can move by itself
without breaking them only if it is made of whole ties. Each such set that is found splits the
coordinates further, and those that are never parted are tied.

This is partition refinement. There are too many sets to try, so `_GUESSES` offers the likely ones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_ace.arrays import Array, label_rows
from pymc_ace.space.constraints import ROUNDING, Constraint, probed_values
from pymc_ace.space.planes import find_plane
from pymc_ace.space.replicates import joined
from pymc_ace.space.space import Reduction, Space, Ties

_RANDOM_DESIGNS = 12  # more would miss fewer ties, at more calls of each constraint


@dataclass(frozen=True)
class EqualValues:
    """Coordinates with the same label take the same value. `strict` is as in `Ties`."""

    labels: Array
    strict: bool = False

    def reduced(self, space: Space) -> Reduction:
        smaller, kept, position = joined(space, self.labels)
        return Reduction(smaller, kept, lambda y: y[position])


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
            widest_runs = space.width[space.rows].argmax(0)
            self.widest[space.rows] = space.rows[widest_runs, np.arange(len(widest_runs))]
        self.listed = np.flatnonzero(np.isin(self.widest, space.listed))
        # The two constant designs between which coordinates are moved.
        self.low = self.design(0.3)
        self.high = self.design(0.7)
        self.entries = self._tying_entries()

    def _tying_entries(self) -> list[tuple[Constraint, Array]]:
        """Each constraint that may tie, with a mask of its entries that constant designs meet."""
        space = self.space
        constants = [self.design(0.0), self.low, self.high, self.design(1.0)]
        randoms = [self.design(self.rng.random(space.size)) for _ in range(_RANDOM_DESIGNS)]
        found: list[tuple[Constraint, Array]] = []
        for constraint in space.constraints:
            seen = [probed_values(constraint, space.unpack(x)) for x in constants + randoms]
            if len({len(values) for values in seen}) > 1:  # its entries cannot be matched up
                seen = [values.min(initial=0, keepdims=True) for values in seen]
            holds = np.array(seen) >= -ROUNDING  # (designs, entries)
            holds_if_constant = np.all(holds[: len(constants)], axis=0)
            if not holds[:, holds_if_constant].all():
                found.append((constraint, holds_if_constant))
        return found

    def design(self, shares: Array | float) -> Array:
        """Each coordinate at a share of its range."""
        space = self.space
        widest = self.widest
        shares = np.broadcast_to(shares, space.size)
        x = space.lower[widest] + shares * space.width[widest]
        x = np.where(space.is_whole, x.round(), x)
        for i in self.listed:
            levels = space.levels[widest[i]]
            x[i] = levels[min(int(shares[i] * len(levels)), len(levels) - 1)]
        return x

    def violation(self, x: Array) -> float:
        """The total shortfall of the entries that may tie."""
        design = self.space.unpack(x)
        total = 0.0
        for constraint, entries in self.entries:
            values = probed_values(constraint, design)
            if values.shape == entries.shape:
                values = values[entries]
            total -= values[values < -ROUNDING].sum()
        return total

    def allows_any(self, labels: Array) -> bool:
        """Whether the entries hold at random designs with one value for each label."""
        for _ in range(_RANDOM_DESIGNS):
            shares = self.rng.random(len(labels))
            if self.violation(self.design(shares[labels])):
                return False
        return True

    def violation_after(self, moved: Array, start: Array, end: Array) -> float:
        """Once the `moved` coordinates have gone from their values in `start` to those in `end`."""
        x = start.copy()
        x[moved] = end[moved]
        return self.violation(x)

    def can_move(self, moved: Array) -> bool:
        """In either direction, so that an order among the runs is no tie."""
        if not self.violation_after(moved, start=self.low, end=self.high):
            return True
        return not self.violation_after(moved, start=self.high, end=self.low)

    def next_to_low(self) -> Array:
        """The next level, or a thousandth of the range further."""
        space = self.space
        widest = self.widest
        x = self.low + np.where(space.is_whole, 1, 1e-3 * space.width[widest])
        for i in self.listed:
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
    """Blocks of runs, as in AAABBBCC."""
    return (group[:end] for end in range(2, len(group) - 1))


def _in_turn(probe: _Probe, group: Array) -> Iterator[Array]:
    """Blocks that alternate, as in ABCABCAB."""
    for period in range(len(group) // 2 + 1, 1, -1):
        if probe.can_move(group[::period]):
            yield from (group[first::period] for first in range(period))


def _mirrored(probe: _Probe, group: Array) -> Iterator[Array]:
    """Pairs from both ends, as in ABCCBA."""
    return (group[[k, -1 - k]] for k in range(len(group) // 2))


def _interacting(probe: _Probe, group: Array) -> Iterator[Array]:
    """Coordinates of different ties add their violations up. Those of one tie fall short of it."""

    def violation(moved: Array) -> float:
        return probe.violation_after(moved, start=probe.low, end=probe.high)

    alone = {i: violation(np.array([i])) for i in group}

    def linked_to(part: Array, others: Array) -> list[int]:
        own = violation(part)
        if not own:
            return []
        return [i for i in others if violation(np.r_[part, i]) < (own + alone[i]) * (1 - 1e-9)]

    rest = group
    while len(rest):
        part = rest[:1]
        rest = rest[1:]
        while linked := linked_to(part, rest):
            part = np.r_[part, linked]
            rest = np.setdiff1d(rest, linked)
        yield part


def _opposed(probe: _Probe, group: Array) -> Iterator[Array]:
    """Where only the worst tie counts, two coordinates that part within it make it worse still."""
    bottom, middle, top = (probe.design(share) for share in (0.0, 0.5, 1.0))
    while len(group):
        raised = middle.copy()
        raised[group[0]] = top[group[0]]
        lowered_alone = probe.violation_after(group[:1], start=middle, end=bottom)
        alone = max(probe.violation(raised), lowered_alone)
        linked = [
            i
            for i in group[1:]
            if probe.violation_after(np.array([i]), start=raised, end=bottom) > alone
        ]
        part = np.array([group[0], *linked])
        yield part
        group = np.setdiff1d(group, part)


# The last two take many calls for a large group, so the others split it first.
_GUESSES = (_singles, _factors, _runs, _consecutive, _in_turn, _mirrored, _interacting, _opposed)


def _groups(labels: Array) -> list[Array]:
    """The sets of two or more coordinates that have the same label."""
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [group for group in groups if len(group) > 1]


def _split(probe: _Probe, labels: Array, guess: Guess) -> Array:
    """`labels`, with new ones for each guessed part that can move by itself."""
    labels = labels.copy()
    for group in _groups(labels):
        for part in guess(probe, group):
            if len(part) < len(group) and probe.can_move(part):
                _, earlier_splits = np.unique(labels[part], return_inverse=True)
                labels[part] = labels.max() + 1 + earlier_splits
    return labels


def _unique_where(is_apart: Array) -> Array:
    """A column of labels that sets these coordinates apart, from each other and from the rest."""
    return np.where(is_apart, np.arange(1, len(is_apart) + 1), 0)


def _joinable(space: Space, labels: Array) -> Array:
    """`labels`, with a label of its own for each coordinate that could not follow its group."""
    alone = np.zeros(space.size, bool)
    for group in space.without_repeats:
        alone[group] = True
    for group in _groups(labels):
        alone[group] |= space.lower[group].max() > space.upper[group].min()
    for rows in space.mixtures:  # which are tied whole, or not at all
        distinct = np.unique(labels[rows], axis=0)
        is_tied_whole = len(np.unique(distinct)) == distinct.size and not alone[rows].any()
        is_tied_outside = np.isin(np.delete(labels, rows), distinct).any()
        alone[rows] = not is_tied_whole or is_tied_outside
    return label_rows(np.column_stack([labels, _unique_where(alone)]))[1]


def _find_equal_values(space: Space) -> EqualValues | None:
    """None unless some constraint favours them."""
    probe = _Probe(space)
    if not probe.entries:
        return None
    _, labels = label_rows(np.column_stack([probe.low, probe.high]))  # by their domains
    for guess in _GUESSES:
        labels = _split(probe, labels, guess)
    labels = _joinable(space, labels)

    groups = _groups(labels)
    _, factors = np.unique(columns_of(space), return_inverse=True)
    if not groups and not probe.allows_any(factors):
        return None  # the constraint compares factors, not runs
    near = probe.next_to_low()
    has_no_play = all(
        probe.violation_after(group[-1:], start=probe.low, end=near) for group in groups
    )
    return EqualValues(labels, strict=has_no_play and probe.allows_any(labels))


def with_ties(space: Space) -> Space:
    """The space, with the ties that its constraints make."""
    return replace(space, ties=find_ties(space))


def find_ties(space: Space) -> Ties | None:
    """Equal values keep the runs, and suit levels too, so they go first if they say all."""
    if not space.constraints:
        return None
    with np.errstate(all="ignore"):
        equal = _find_equal_values(space)
        plane = find_plane(space)
    if equal is None or plane is None:
        return equal or plane
    says_all = equal.strict and len(equal.reduced(space).space.free) == len(plane.kept)
    return equal if says_all else plane
