"""Find the random effects: those that are independent between groups, given all other parameters.

In its base normals z, every hierarchy is non-centred and every prior is independent. So we look
for sets of coordinates G₁, G₂, … and the remaining population parameters P, such that

    log p(y | z) = Σₖ log p(yₖ | z[Gₖ], z[P])

where each cell of y (a part with a log-density of its own) belongs to one group k. They are found
by moving coordinates and seeing which cells' densities change, however the model was written.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.graph.draws import tile_draws
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.priors.fitted import FEWEST_EFFECTS, FEWEST_GROUPS

MOST_EFFECTS = 12  # in one group; beyond it an integral needs too many nodes
MOST_POPULATION = 60  # population parameters; the cost of their Hessian grows with the square
_DRAWS = 4  # points at which each move is tried, as a density may be level at one of them

# From base normals (coordinates, blocks × `_DRAWS`) to log-densities (cells, blocks × `_DRAWS`).
# All blocks are scored on the responses that the first one gives.
CellDensities = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Groups:
    """A model's random effects.

    Attributes
    ----------
    by_group
        Their coordinates, (effects, groups). A group with fewer effects is padded with `size`.
    size
        The number of all coordinates, the population parameters' included.
    variables
        The names of the variables that they belong to.
    is_smooth
        Whether the effects are smooth functions of their coordinates.
    is_linear
        Whether the responses are normal, with means that are linear in these coordinates and
        standard deviations that are free of them.
    group_of_cell, n_runs
        As `of_cells` gives it for so many runs, if that is known not to change with the design.
    """

    by_group: Array
    size: int
    variables: tuple[str, ...]
    is_smooth: bool
    is_linear: bool
    group_of_cell: Array | None = None
    n_runs: int = 0

    @property
    def effects(self) -> Array:
        """The coordinates of the random effects, in order."""
        return np.sort(self.by_group[self.by_group < self.size])

    @property
    def population(self) -> Array:
        """The coordinates of the population parameters, in order."""
        return np.setdiff1d(np.arange(self.size), self.by_group)

    def are_many(self, count: int) -> bool:
        """Whether the effects among the first `count` coordinates would burden a general method."""
        n_effects = int((self.effects < count).sum())
        return self.by_group.shape[1] >= FEWEST_GROUPS and n_effects >= FEWEST_EFFECTS

    def labels(self, count: int) -> Array | None:
        """The group of each of the first `count` coordinates, or -1. None if too few have one."""
        if not self.are_many(count):
            return None
        labels = np.full(self.size + 1, -1)  # the last is for the padding
        labels[self.by_group] = np.arange(self.by_group.shape[1])
        return labels[:count]

    def of_cells(self, experiment: Experiment, conditions: Conditions) -> Array:
        """Each cell's group. It may change with the design, if that holds an index."""
        is_whole = conditions.runs is None and experiment.n_runs == self.n_runs
        if self.group_of_cell is not None and is_whole:
            return self.group_of_cell
        # A cell that no effect reaches may count in any group.
        return np.maximum(self._reaching(experiment, conditions), 0)

    def settled(self, experiment: Experiment, designs: Sequence[Design]) -> "Groups":
        """With `group_of_cell`, if several `designs` that hold no index agree on every cell."""
        first, *others = (self._reaching(experiment, experiment.conditions(d)) for d in designs)
        if others and (first >= 0).all() and all(np.array_equal(first, each) for each in others):
            return replace(self, group_of_cell=first, n_runs=experiment.n_runs)
        return self

    def _reaching(self, experiment: Experiment, conditions: Conditions) -> Array:
        is_effect = self.by_group < self.size
        _, group_of_effect = np.nonzero(is_effect)
        densities = density_probe(experiment, conditions)
        groups = label_cells(densities, self.size, self.by_group[is_effect], group_of_effect)
        if groups is None:
            raise ValueError("At this design a response depends on the effects of several groups.")
        return groups


def density_probe(experiment: Experiment, conditions: Conditions) -> CellDensities:
    """The cells' log-densities as a function of the base normals, at one design."""
    response_z = 0.5 * np.random.default_rng(1).standard_normal((experiment.noise_size, _DRAWS))

    def densities(z: Array) -> Array:
        observed = experiment.simulate(experiment.draw(z[:, :_DRAWS]), conditions, response_z)
        in_each_block = tile_draws(observed, z.shape[1] // _DRAWS)
        state = experiment.state(experiment.draw(z), conditions, in_each_block)
        return experiment.cell_densities(state, conditions, z.shape[1])

    return densities


def label_cells(
    densities: CellDensities, size: int, coordinates: Array, labels: Array
) -> Array | None:
    """The label of the `coordinates` that reach each cell, or -1. None if several reach one.

    This is group testing. For each binary digit of the labels, one block of draws moves the
    coordinates whose digit is 0, and another those whose digit is 1. The blocks that change a cell
    spell out its label. Two labels differ in some digit, and then both of its blocks change it.
    """
    rng = np.random.default_rng(0)
    n_digits = max(int(labels.max()).bit_length(), 1)
    places = np.arange(n_digits)
    digits = (labels[:, None] >> places) & 1
    is_moved = digits[..., None] == np.arange(2)  # (coordinates, digits, 2)

    n_blocks = 1 + 2 * n_digits  # the first stays where it is
    z = np.repeat(0.5 * rng.standard_normal((size, 1, _DRAWS)), n_blocks, axis=1)
    shifts = rng.uniform(0.3, 1, (len(coordinates), 1, _DRAWS))
    z[coordinates, 1:] += np.where(is_moved.reshape(len(coordinates), -1, 1), shifts, 0)

    logp = densities(z.reshape(size, -1)).reshape(-1, n_blocks, _DRAWS)
    is_same = np.isclose(logp[:, 1:], logp[:, :1], rtol=1e-11, atol=1e-13, equal_nan=True)
    is_changed = ~is_same.all(-1).reshape(len(logp), -1, 2)  # (cells, digits, 2)
    if is_changed.all(-1).any():
        return None
    spelt = is_changed[..., 1] @ (1 << places)
    return np.where(is_changed.any((1, 2)), spelt, -1)


class _Factor(NamedTuple):
    """An axis of a variable, such that each cell depends on at most one of its levels."""

    variable: str
    coordinates: Array  # (effects, levels)
    level_of_cell: Array  # (cells of all designs,), with -1 where no level reaches

    @property
    def n_levels(self) -> int:
        return self.coordinates.shape[1]


def _factors(
    probes: Sequence[CellDensities], size: int, variables: Mapping[str, Array]
) -> Iterator[_Factor]:
    for name, coordinates in variables.items():
        for axis, n_levels in enumerate(coordinates.shape):
            table = np.moveaxis(coordinates, axis, -1).reshape(-1, n_levels)
            if n_levels <= 1 or len(table) > MOST_EFFECTS:
                continue
            levels = np.tile(np.arange(n_levels), len(table))
            by_design = [label_cells(probe, size, table.ravel(), levels) for probe in probes]
            separated = [labels for labels in by_design if labels is not None]
            if len(separated) < len(by_design):
                continue
            level_of_cell = np.hstack(separated)
            if (level_of_cell >= 0).any():
                yield _Factor(name, table, level_of_cell)


def _nested_in(factor: _Factor, grouping: _Factor) -> list[Array] | None:
    """The coordinates of `factor` within each level of `grouping`. None if it is not nested."""
    is_reached = factor.level_of_cell >= 0
    pairs = np.stack([factor.level_of_cell[is_reached], grouping.level_of_cell[is_reached]])
    levels, groups = np.unique(pairs, axis=1)
    spans_groups = len(np.unique(levels)) < len(levels)
    if spans_groups or (groups < 0).any():
        return None

    group_of_level = np.full(factor.n_levels, -1)
    if factor.n_levels == grouping.n_levels and (levels == groups).all():
        # The same factor. That places the levels in which there happens to be no run, too.
        group_of_level = np.arange(factor.n_levels)
    group_of_level[levels] = groups

    order = np.argsort(group_of_level, kind="stable")
    starts = np.searchsorted(group_of_level[order], np.arange(grouping.n_levels))
    _in_no_group, *in_each_group = np.split(order, starts)
    return [factor.coordinates[:, own].ravel() for own in in_each_group]


class _Layout(NamedTuple):
    """As `Groups.by_group` and `Groups.variables`."""

    coordinates: Array
    variables: tuple[str, ...]


def _group_by(grouping: _Factor, factors: Sequence[_Factor], size: int) -> _Layout:
    """A group for each level of `grouping`, with as many of the nested `factors` as fit."""
    members: list[Array] = [np.zeros(0, int)] * grouping.n_levels
    names: list[str] = []
    for factor in [grouping, *factors]:
        if factor.variable in names:
            continue
        nested = _nested_in(factor, grouping)
        if nested is None:
            continue
        enlarged = [np.concatenate(pair) for pair in zip(members, nested, strict=True)]
        if max(map(len, enlarged)) <= MOST_EFFECTS:
            members = enlarged
            names.append(factor.variable)

    table = np.full((max(map(len, members)), grouping.n_levels), size)
    for group, own in enumerate(members):
        table[: len(own), group] = own
    return _Layout(table, tuple(names))


def best_grouping(
    probes: Sequence[CellDensities], size: int, variables: Mapping[str, Array]
) -> _Layout | None:
    """The grouping that leaves the fewest population parameters, and then has the smallest groups.

    There is a probe for each design. `variables` holds the coordinates that each variable takes.
    """

    def merit(layout: _Layout) -> tuple[int, int]:
        return int((layout.coordinates < size).sum()), -len(layout.coordinates)

    factors = list(_factors(probes, size, variables))
    layouts = [_group_by(grouping, factors, size) for grouping in factors]
    return max(layouts, key=merit, default=None)


def _is_linear(experiment: Experiment, conditions: Conditions, effects: Array) -> bool:
    """Tried at three evenly spaced points, along random lines in the coordinates `effects`."""
    if any(response.family != "normal" for response in experiment.responses):
        return False
    rng = np.random.default_rng(0)
    z = np.repeat(rng.standard_normal((experiment.size, 1, _DRAWS)), 3, axis=1)
    z[effects] += np.arange(3)[:, None] * rng.standard_normal((len(effects), 1, _DRAWS))
    state = experiment.state(experiment.draw(z.reshape(len(z), -1)), conditions)
    for response in experiment.responses:
        mean, sd = (flatten(p, 3 * _DRAWS).reshape(-1, 3, _DRAWS) for p in response.density(state))
        second_difference = np.abs(np.diff(mean, 2, axis=1)).max()
        mean_is_linear = second_difference <= 1e-9 * np.abs(mean).max()
        if not (mean_is_linear and np.allclose(sd, sd[:, :1], rtol=1e-12, atol=0)):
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
    variables = {
        name: coordinates
        for name, coordinates in experiment.coordinates.items()
        if among is None or name in among
    }
    probes = [density_probe(experiment, each) for each in conditions]
    layout = best_grouping(probes, experiment.size, variables)
    if among is not None:
        wanted = np.concatenate([coordinates.ravel() for coordinates in variables.values()])
        if layout is None or not np.isin(wanted, layout.coordinates).all():
            layout = _Layout(wanted[:, None], tuple(variables))
    if layout is None:
        return None

    effects = layout.coordinates[layout.coordinates < experiment.size]
    is_smooth = len(experiment.smooth_coordinates(effects)) == len(effects)
    return Groups(
        by_group=layout.coordinates,
        size=experiment.size,
        variables=layout.variables,
        is_smooth=is_smooth,
        is_linear=is_smooth and all(_is_linear(experiment, each, effects) for each in conditions),
    )
