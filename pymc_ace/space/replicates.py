"""Runs that have the same setting, and the smaller spaces in which they move together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_ace.arrays import Array, Design, label_rows
from pymc_ace.space.space import Space, fields_of

# A search counts its runs only if there are this many. With fewer, moving one at a time is quick.
_MANY_RUNS = 32
_RUNS_IN_A_STRATUM = 8  # on average: replicates can form only within a stratum


class Merged(NamedTuple):
    """A smaller space, in which sets of coordinates have become one.

    A point `x` is `x[kept]` there, and a point `y` there is `y[position]` in the full space.
    """

    space: Space
    kept: Array
    position: Array


def can_replicate(space: Space) -> bool:
    """Not if the runs share a total, or must differ."""
    mixtures = [row for rows in space.mixtures for row in rows]
    spans_runs = any(np.ptp(space.run_of[group]) for group in [*mixtures, *space.without_repeats])
    return len(space.rows) > 1 and not spans_runs


def stratified(space: Space, other_data: Array) -> Space:
    """The space with its independent runs sorted into strata of exchangeable ones.

    Those have the same bounds, and the same row of `other_data` (runs, columns).
    """
    bounds = (space.lower[space.rows], space.upper[space.rows])
    _, strata = label_rows(np.column_stack([other_data, *bounds]))
    movable = strata[space.is_movable]
    enough = max(_MANY_RUNS, _RUNS_IN_A_STRATUM * len(np.unique(movable)))
    is_tied = space.ties is not None and space.ties.strict  # then the ties say what moves together
    has_many_runs = can_replicate(space) and len(movable) >= enough and not is_tied
    return replace(space, strata=strata, has_many_runs=has_many_runs)


def capped(space: Space, most: int) -> Space:
    """The space of designs with at most so many different runs."""
    return replace(space, max_distinct=most)


def setting_labels(space: Space, x: Array) -> Array:
    """(runs,): equal runs have one label. Strata are kept apart, except under `max_distinct`."""
    settings = x[space.rows]
    if space.strata is not None and not space.max_distinct:
        settings = np.column_stack([settings, space.strata])
    return label_rows(settings)[1]


def count_settings(space: Space, x: Array) -> int:
    """The number of different settings among the runs that can move."""
    return len(np.unique(setting_labels(space, x)[space.is_movable]))


def is_replicated(space: Space, x: Array) -> bool:
    """Whether the moves should work on the settings of `x` and their counts."""
    if space.max_distinct:
        return True
    if not space.has_many_runs or space.row_of_run is not None:
        return False
    return 2 * count_settings(space, x) <= int(space.is_movable.sum())


def _merged(space: Space, source: Array, runs: Array) -> Merged:
    """Each coordinate takes the value and the domain of its `source`. Only `runs` keep a row."""
    kept, position = np.unique(source, return_inverse=True)
    mixtures = [np.unique(position[rows], axis=0) for rows in space.mixtures]
    smaller = replace(
        space,
        **fields_of(space.select(kept, mixtures)),
        indices={name: position[index] for name, index in space.indices.items()},
        rows=position[space.rows[runs]],
        without_repeats=[position[group] for group in space.without_repeats],
        ties=None,
    )
    return Merged(smaller, kept, position)


def _within_all_bounds(space: Space, merged: Merged) -> Merged:
    """Each merged coordinate keeps to the bounds of all those that it stands for in `space`."""
    lower = merged.space.lower.copy()
    upper = merged.space.upper.copy()
    np.maximum.at(lower, merged.position, space.lower)
    np.minimum.at(upper, merged.position, space.upper)
    return merged._replace(space=replace(merged.space, lower=lower, upper=upper))


def _led_by(space: Space, leaders: Array) -> Merged:
    """Each run takes the coordinates of the run that `leaders` (runs,) names for it."""
    source = np.arange(space.size)
    source[space.rows] = space.rows[leaders]
    leading_runs, row_of_run = np.unique(leaders, return_inverse=True)
    smaller, kept, position = _merged(space, source, leading_runs)
    smaller = replace(smaller, row_of_run=row_of_run, max_distinct=None, without_repeats=[])
    return Merged(smaller, kept, position)


def tied(space: Space, labels: Array) -> Merged:
    """The space in which runs with equal `labels` (runs,) stay equal."""
    _, first = np.unique(labels, return_index=True)
    return _within_all_bounds(space, _led_by(space, first[labels]))


def joined(space: Space, labels: Array) -> Merged:
    """The space in which coordinates with equal `labels` (size,) stay equal.

    Its runs are no longer exchangeable.
    """
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    merged = _merged(space, first[labels], runs=np.arange(len(space.rows)))
    smaller, kept, position = _within_all_bounds(space, merged)
    is_discrete = smaller.is_discrete & (smaller.width > 0)
    smaller = replace(smaller, is_discrete=is_discrete, strata=None, has_many_runs=False)
    return Merged(smaller, kept, position)


def one_run(space: Space, run: int) -> Space:
    """The space in which all runs are copies of `run`."""
    return _led_by(space, np.full(len(space.rows), run)).space


def gathered(space: Space, x: Array, count: int, rng: np.random.Generator) -> Array:
    """`x` with about `count` of its settings, which the runs take in turn as their bounds allow."""
    runs = x[space.rows]
    lower = space.lower[space.rows]
    upper = space.upper[space.rows]
    first_of_kind, kinds = label_rows(np.hstack([lower, upper]))  # a kind has the same bounds

    def allowed_in(run: int, settings: Array) -> Array:
        return settings[((settings >= lower[run]) & (settings <= upper[run])).all(1)]

    # Every kind needs a setting. Narrow bounds come first, as theirs may serve wider ones too.
    settings = runs[:0]
    widths = (upper - lower)[first_of_kind].sum(1)
    for run in first_of_kind[np.argsort(widths, kind="stable")]:
        if not len(allowed_in(run, settings)):
            settings = np.vstack([settings, runs[run]])

    # Without a cap, the settings that only fixed runs needed come on top of `count`.
    in_all = count if space.max_distinct else count + len(settings) - 1
    distinct_runs, _ = label_rows(runs)
    for run in rng.permutation(distinct_runs)[: 2 * in_all]:
        if len(settings) < in_all and not (settings == runs[run]).all(1).any():
            settings = np.vstack([settings, runs[run]])

    x = x.copy()
    for kind, run in enumerate(first_of_kind):
        members = np.flatnonzero(kinds == kind)
        options = allowed_in(run, settings)
        if not space.max_distinct:
            options = options[-count:]
        x[space.rows[members]] = options[np.arange(len(members)) % len(options)]
    return x


def without_used(space: Space, made: Sequence[Design]) -> Space:
    """The space less the levels that may be used once only, and have been in `made`."""
    if not (space.without_repeats and made):
        return space
    levels = space.levels.copy()
    lower = space.lower.copy()
    upper = space.upper.copy()
    for group in space.without_repeats:
        unused = _unused_levels(space, group, made)
        for i in group:
            levels[i] = unused
        lower[group] = unused[0]
        upper[group] = unused[-1]
    return replace(space, levels=levels, lower=lower, upper=upper)


def _unused_levels(space: Space, group: Array, made: Sequence[Design]) -> Array:
    name = space.input_of(group[0])
    in_group = np.isin(space.indices[name], group)
    run_axis = space.layouts[name].run_axis
    if run_axis is not None:  # the earlier designs may have other numbers of runs
        in_group = in_group.take([0], run_axis)
    used = [design[name][np.broadcast_to(in_group, design[name].shape)] for design in made]
    unused = np.setdiff1d(space.levels[group[0]], np.concatenate(used))
    if len(unused) < len(group):
        raise ValueError(
            f"{name!r} needs {len(group)} more of its Levels, but only {len(unused)} have not "
            "been used. Ask for fewer runs, list more levels, or drop `replace=False`."
        )
    return unused
