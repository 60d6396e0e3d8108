"""Find effects that are independent between groups, given the shared parameters.

In terms of the noise, a hierarchy is always non-centred. So its groups are sets of rows, each of
which reaches the likelihood in its own cells only. That is found by moving the rows.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.graph.draws import tile_draws
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.priors.fitted import FEWEST_EFFECTS, FEWEST_GROUPS

MOST_EFFECTS = 12  # in one group; beyond it an integral needs too many nodes
MOST_SHARED = 60  # their curvature takes a number of evaluations that grows with the square
_DRAWS = 4

# From rows of noise (rows, blocks of `_DRAWS` draws) to each cell's log-density.
Cells = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Groups:
    """`rows` is (effects, groups). A group with fewer effects is padded with the row past the last.

    The groups are `linear` if the responses are normal, with means that are linear in these rows
    and spreads that are free of them.
    """

    rows: Array
    size: int
    variables: tuple[str, ...]
    is_smooth: bool
    is_linear: bool

    @property
    def own(self) -> Array:
        return np.sort(self.rows[self.rows < self.size])

    @property
    def shared(self) -> Array:
        return np.setdiff1d(np.arange(self.size), self.rows)

    def are_many(self, count: int) -> bool:
        """Whether their effects among the first `count` rows would burden a general method."""
        return (
            self.rows.shape[1] >= FEWEST_GROUPS and int((self.own < count).sum()) >= FEWEST_EFFECTS
        )

    def labels(self, count: int) -> Array | None:
        """The group of each of the first `count` rows, or -1. None if too few have one."""
        labels = np.full(self.size + 1, -1)
        labels[self.rows] = np.arange(self.rows.shape[1])
        return labels[:count] if self.are_many(count) else None

    def of_cells(self, experiment: Experiment, conditions: Conditions) -> Array:
        """Each cell's group. It may change with the design, if that holds an index."""
        real = self.rows < self.size
        labels = np.broadcast_to(np.arange(self.rows.shape[1]), self.rows.shape)[real]
        found = label_cells(noise_cells(experiment, conditions), self.size, self.rows[real], labels)
        if found is None:
            raise ValueError("At this design a response depends on the effects of several groups.")
        return np.maximum(found, 0)  # a cell that no effect reaches may count in any group


def noise_cells(experiment: Experiment, conditions: Conditions) -> Cells:
    noise = 0.5 * np.random.default_rng(1).standard_normal((experiment.noise_size, _DRAWS))

    def cells(z: Array) -> Array:
        observed = experiment.simulate(experiment.draw(z[:, :_DRAWS]), conditions, noise)
        tiled = tile_draws(observed, z.shape[1] // _DRAWS)
        state = experiment.state(experiment.draw(z), conditions, tiled)
        return experiment.cell_densities(state, conditions, z.shape[1])

    return cells


def label_cells(cells: Cells, size: int, rows: Array, labels: Array) -> Array | None:
    """The label of the rows that reach each cell: -1 if none do, None if several labels do.

    Two labels differ in some bit, and then the rows on both sides of that bit move the cell.
    """
    rng, bits = np.random.default_rng(0), np.arange(max(int(labels.max()).bit_length(), 1))
    z = np.repeat(0.5 * rng.standard_normal((size, 1, _DRAWS)), 1 + 2 * len(bits), axis=1)
    sides = (labels[:, None, None] >> bits[:, None] & 1) == np.arange(2)
    z[rows, 1:] += sides.reshape(len(rows), -1, 1) * rng.uniform(0.3, 1, (len(rows), 1, _DRAWS))
    values = cells(z.reshape(size, -1)).reshape(-1, z.shape[1], _DRAWS)
    same = np.isclose(values[:, 1:], values[:, :1], rtol=1e-11, atol=1e-13, equal_nan=True)
    moved = ~same.all(-1).reshape(len(values), -1, 2)
    if moved.all(-1).any():
        return None
    return np.where(moved.any((1, 2)), moved[..., 1] @ (1 << bits), -1)


def _partitions(
    probes: Sequence[Cells], size: int, variables: Mapping[str, Array]
) -> Iterator[tuple[str, Array, Array]]:
    """For each variable that splits on an axis: its rows (effects, labels) and cells' labels."""
    for name, rows in variables.items():
        for axis, length in enumerate(rows.shape):
            table = np.moveaxis(rows, axis, -1).reshape(-1, length)
            if length > 1 and len(table) <= MOST_EFFECTS:
                labels = np.tile(np.arange(length), len(table))
                found = [label_cells(cells, size, table.ravel(), labels) for cells in probes]
                kept = [part for part in found if part is not None]
                if len(kept) == len(found) and (np.hstack(kept) >= 0).any():
                    yield name, table, np.hstack(kept)


def _absorbed(table: Array, labels: Array, groups: Array, count: int) -> list[Array] | None:
    """The rows that fall to each of `count` groups, unless some label spans several of them."""
    reached = labels >= 0
    pairs = np.unique(np.stack([labels[reached], groups[reached]]), axis=1)
    if (pairs[1] < 0).any() or len(np.unique(pairs[0])) < pairs.shape[1]:
        return None
    owner = np.full(table.shape[1], -1)
    if table.shape[1] == count and (pairs[0] == pairs[1]).all():
        owner = np.arange(count)  # also the groups in which there happens to be no run
    owner[pairs[0]] = pairs[1]
    order = np.argsort(owner, kind="stable")
    return [
        table[:, part].ravel()
        for part in np.split(order, np.searchsorted(owner[order], np.arange(count)))[1:]
    ]


def grouped_rows(
    probes: Sequence[Cells], size: int, variables: Mapping[str, Array]
) -> tuple[Array, tuple[str, ...]] | None:
    """Of the ways to group the rows, the one that leaves the fewest shared, and its variables."""
    partitions, best = list(_partitions(probes, size, variables)), None
    for first in partitions:
        count = first[1].shape[1]
        members: list[list[Array]] = []
        names: list[str] = []
        for name, table, labels in [first, *partitions]:
            parts = None if name in names else _absorbed(table, labels, first[2], count)
            if (
                parts
                and max(map(len, map(np.concatenate, zip(parts, *members, strict=True))))
                <= MOST_EFFECTS
            ):
                members, names = [*members, parts], [*names, name]
        lists = [np.concatenate(parts) for parts in zip(*members, strict=True)]
        rows = np.full((max(map(len, lists)), count), size)
        for group, own in enumerate(lists):
            rows[: len(own), group] = own
        merit = ((rows < size).sum(), -len(rows))
        if best is None or merit > best[0]:
            best = merit, rows, tuple(names)
    return best[1:] if best else None


def _is_linear(experiment: Experiment, conditions: Conditions, rows: Array) -> bool:
    if any(response.family != "normal" for response in experiment.responses):
        return False
    rng = np.random.default_rng(0)
    z = np.repeat(rng.standard_normal((experiment.size, 1, _DRAWS)), 3, axis=1)
    z[rows] += np.arange(3)[:, None] * rng.standard_normal((len(rows), 1, _DRAWS))
    state = experiment.state(experiment.draw(z.reshape(len(z), -1)), conditions)
    for response in experiment.responses:
        mean, sd = (flatten(p, 3 * _DRAWS).reshape(-1, 3, _DRAWS) for p in response.density(state))
        bend = np.abs(np.diff(mean, 2, axis=1)).max()
        if not (bend <= 1e-9 * np.abs(mean).max() and np.allclose(sd, sd[:, :1], 1e-12, 0)):
            return False
    return True


def find_groups(
    experiment: Experiment, designs: Sequence[Design], among: Collection[str] | None = None
) -> Groups | None:
    """Groups that hold at all of `designs`.

    With `among`, they hold just those variables, and failing that one group holds them all.
    """
    if experiment.responses_feed_others or "opaque" in experiment.kinds:
        return None
    conditions = [experiment.conditions(design) for design in designs]
    variables = {n: r for n, r in experiment.rows.items() if among is None or n in among}
    probes = [noise_cells(experiment, each) for each in conditions]
    found = grouped_rows(probes, experiment.size, variables)
    if among is not None:
        wanted = np.concatenate([rows.ravel() for rows in variables.values()])
        if found is None or not np.isin(wanted, found[0]).all():
            found = wanted[:, None], tuple(variables)
    if found is None:
        return None
    own = found[0][found[0] < experiment.size]
    is_smooth = len(experiment.smooth_rows(own)) == len(own)
    is_linear = is_smooth and all(_is_linear(experiment, each, own) for each in conditions)
    return Groups(found[0], experiment.size, found[1], is_smooth, is_linear)
