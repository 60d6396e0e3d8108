"""Runs that have the same setting, and the smaller spaces in which they move together."""

import copy
from collections.abc import Sequence

import numpy as np

from pymc_ace.arrays import Array, Design, label_rows
from pymc_ace.space.space import Space

_MANY_RUNS = 32  # with fewer, moving one run at a time is quick enough
_RUNS_IN_A_STRATUM = 8


def can_replicate(space: Space) -> bool:
    """Not if the runs share a total, or must differ."""
    groups = [*(row for rows in space.mixtures for row in rows), *space.without_repeats]
    return len(space.rows) > 1 and not any(np.ptp(space.run_of[group]) for group in groups)


def stratify(space: Space, other_data: Array) -> None:
    """Independent runs are exchangeable if they have the same bounds, and row of `other_data`."""
    bounds = (space.lower[space.rows], space.upper[space.rows])
    space.strata = label_rows(np.column_stack([other_data, *bounds]))[1]
    free = space.strata[space.width[space.rows].any(1)]
    enough = max(_MANY_RUNS, _RUNS_IN_A_STRATUM * len(np.unique(free)))
    is_tied = space.ties is not None and space.ties.strict  # then the ties say what moves together
    space.has_many_runs = can_replicate(space) and len(free) >= enough and not is_tied


def setting_labels(space: Space, x: Array) -> Array:
    """Equal runs have one label. Strata are kept apart, unless the distinct runs are capped."""
    apart = [] if space.max_distinct or space.strata is None else [space.strata]
    return label_rows(np.column_stack([x[space.rows], *apart]))[1]


def count_settings(space: Space, x: Array) -> int:
    """Of the runs that can move."""
    return len(np.unique(setting_labels(space, x)[space.width[space.rows].any(1)]))


def is_replicated(space: Space, x: Array) -> bool:
    """Whether the moves should work on the settings of `x` and their counts."""
    if space.max_distinct:
        return True
    if not space.has_many_runs or space.row_of_run is not None:
        return False
    return 2 * count_settings(space, x) <= int(space.width[space.rows].any(1).sum())


def _following(space: Space, source: Array, runs: Array) -> tuple[Space, Array, Array]:
    """Each coordinate takes the value of its `source`. Only `runs` keep a row."""
    shared = copy.copy(space)
    kept, position = np.unique(source, return_inverse=True)
    shared.size, shared.indices = len(kept), {n: position[i] for n, i in space.indices.items()}
    for name in ("lower", "upper", "total", "levels", "is_whole", "is_discrete"):
        setattr(shared, name, getattr(space, name)[kept])
    mixtures = [np.unique(position[rows], axis=0) for rows in space.mixtures]
    shared.arrange(position[space.rows[runs]], mixtures)
    shared.ties = None
    return shared, kept, position


def _led_by(space: Space, leaders: Array) -> tuple[Space, Array, Array]:
    """Each run takes the coordinates of its leader."""
    source = np.arange(space.size)
    source[space.rows] = space.rows[leaders]
    first, row_of_run = np.unique(leaders, return_inverse=True)
    shared, kept, position = _following(space, source, first)
    shared.row_of_run = row_of_run
    shared.max_distinct, shared.without_repeats = None, []
    return shared, kept, position


def joined(space: Space, labels: Array) -> tuple[Space, Array, Array]:
    """As `tied`, for coordinates with equal `labels`. Its runs are no longer exchangeable."""
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    shared, kept, position = _following(space, first[labels], np.arange(len(space.rows)))
    np.maximum.at(shared.lower, position, space.lower)
    np.minimum.at(shared.upper, position, space.upper)
    shared.is_discrete &= shared.width > 0
    shared.without_repeats = [position[group] for group in space.without_repeats]
    shared.strata = None
    shared.has_many_runs = False
    return shared, kept, position


def tied(space: Space, labels: Array) -> tuple[Space, Array, Array]:
    """The space in which runs with equal `labels` stay equal.

    A point `x` is `x[kept]` there, and a point `y` there is `y[position]` here.
    """
    shared, kept, position = _led_by(space, np.unique(labels, return_index=True)[1][labels])
    np.maximum.at(shared.lower, position, space.lower)
    np.minimum.at(shared.upper, position, space.upper)
    return shared, kept, position


def capped(space: Space, most: int) -> Space:
    smaller = copy.copy(space)
    smaller.max_distinct = most
    return smaller


def one_run(space: Space, run: int) -> Space:
    """The space in which all runs are copies of `run`."""
    return _led_by(space, np.full(len(space.rows), run))[0]


def gathered(space: Space, x: Array, count: int, rng: np.random.Generator) -> Array:
    """`x` with about `count` of its settings, which the runs take in turn as their bounds allow."""
    rows, lower, upper = x[space.rows], space.lower[space.rows], space.upper[space.rows]
    first, kinds = label_rows(np.hstack([lower, upper]))
    settings = rows[:0]

    def fitting(run: int) -> Array:
        return settings[((settings >= lower[run]) & (settings <= upper[run])).all(1)]

    # Narrow bounds come first, as their settings may serve the wider ones too.
    for run in first[np.argsort((upper - lower)[first].sum(1), kind="stable")]:
        settings = settings if len(fitting(run)) else np.vstack([settings, rows[run]])
    wanted = count
    count += 0 if space.max_distinct else len(settings) - 1  # without a cap, fixed runs come extra
    for run in rng.permutation(label_rows(rows)[0])[: 2 * count]:
        if len(settings) < count and not (settings == rows[run]).all(1).any():
            settings = np.vstack([settings, rows[run]])
    x = x.copy()
    for kind, run in enumerate(first):
        members, options = np.flatnonzero(kinds == kind), fitting(run)
        options = options if space.max_distinct else options[-wanted:]
        x[space.rows[members]] = options[np.arange(len(members)) % len(options)]
    return x


def without_used(space: Space, made: Sequence[Design]) -> Space:
    """The space less the levels that may be used once only, and have been in `made`."""
    if not (space.without_repeats and made):
        return space
    rest = copy.copy(space)
    rest.levels, rest.lower, rest.upper = (
        space.levels.copy(),
        space.lower.copy(),
        space.upper.copy(),
    )
    for group in space.without_repeats:
        name = next(name for name, index in space.indices.items() if group[0] in index)
        within, axis = np.isin(space.indices[name], group), space.layouts[name].run_axis
        within = within if axis is None else within.take([0], axis)
        used = [design[name][np.broadcast_to(within, design[name].shape)] for design in made]
        left = np.setdiff1d(space.levels[group[0]], np.concatenate(used))
        if len(left) < len(group):
            raise ValueError(
                f"{name!r} needs {len(group)} more of its Levels, but only {len(left)} have not "
                "been used. Ask for fewer runs, list more levels, or drop `replace=False`."
            )
        for i in group:
            rest.levels[i], rest.lower[i], rest.upper[i] = left, left[0], left[-1]
    return rest
