"""Reduce the replicates of a run to their sufficient statistics.

    log p(y | ψ) = Σᵢ log p(yᵢ | ψ, xᵢ) = Σₖ nₖ log p(vₖ | ψ, xₖ)

At each setting, a discrete response takes a few values v, each n times: forty binary patients are
two rows. Normal responses have the likelihood of two values, their mean ± their sd, with half of
the runs at each. The rows are runs of a smaller experiment, so any method of inference can take
them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.responses.response import Response

_NORMAL_FAMILIES = ("normal", "lognormal")
_TYPICAL_COUNTS = 40  # different values of an unbounded count at one setting


class _Table(NamedTuple):
    """One response's values and how often they occur, each (rows, data sets), by setting."""

    values: Array
    counts: Array
    lengths: Array  # (settings,): the number of rows of each


def can_pool(experiment: Experiment) -> bool:
    """Whether replicates, if there are any, have fewer sufficient statistics than values."""
    if not experiment.by_run or experiment.responses_feed_others:
        return False
    return all(
        len(experiment.shapes[response.name]) == 1
        and (response.is_discrete or response.family in _NORMAL_FAMILIES)
        for response in experiment.responses
    )


def rows_per_setting(experiment: Experiment) -> int:
    """About how many rows a setting's replicates come to."""
    if not any(response.is_discrete for response in experiment.responses):
        return 2
    return min(max(experiment.supports or [_TYPICAL_COUNTS]), _TYPICAL_COUNTS)


def _two_points(y: Array, setting_of_run: Array, family: str | None) -> _Table:
    replicates = np.bincount(setting_of_run)
    runs = np.arange(len(y))
    average = sparse.csr_array((1 / replicates[setting_of_run], (setting_of_run, runs)))
    normal = np.log(y) if family == "lognormal" else y
    mean = average @ normal
    sd = np.sqrt(average @ np.square(normal - mean[setting_of_run]))
    values = np.stack([mean - sd, mean + sd], axis=1).reshape(-1, y.shape[1])
    counts = np.broadcast_to(np.repeat(replicates / 2, 2)[:, None], values.shape)
    if family == "lognormal":
        values = np.exp(values)
    return _Table(values, counts, np.full(len(replicates), 2))


def _tabulated(y: Array, setting_of_run: Array) -> _Table:
    """A data set with fewer different values than the others repeats one, with a count of 0."""
    order = np.lexsort((y, np.broadcast_to(setting_of_run[:, None], y.shape)), axis=0)
    y = np.take_along_axis(y, order, axis=0)
    setting = np.sort(setting_of_run)
    first_run = np.searchsorted(setting, np.arange(setting[-1] + 1))

    is_new_value = np.ones(y.shape, bool)
    is_new_value[1:] = y[1:] != y[:-1]
    number = is_new_value.cumsum(0)
    rank = number - number[first_run][setting]  # of a value, among those of its setting
    lengths = np.maximum.reduceat(rank.max(1), first_run) + 1
    row = (lengths.cumsum() - lengths)[setting, None] + rank

    values = np.repeat(y[first_run], lengths, axis=0)
    np.put_along_axis(values, row, y, axis=0)
    cell = row * y.shape[1] + np.arange(y.shape[1])
    counts = np.bincount(cell.ravel(), minlength=values.size).reshape(values.shape)
    return _Table(values, counts.astype(float), lengths)


def _table(response: Response, y: Array, setting_of_run: Array) -> _Table:
    if response.is_discrete:
        return _tabulated(y, setting_of_run)
    return _two_points(y, setting_of_run, response.family)


def pooled(
    experiment: Experiment, conditions: Conditions, responses: Values
) -> tuple[Experiment, Values] | None:
    """The smaller experiment, whose `base` are its conditions, and its responses with their counts.

    None if that would save less than half of the work.
    """
    replicates = experiment.replicates(conditions) if can_pool(experiment) else None
    if replicates is None:
        return None
    one_of_each, setting_of_run = replicates
    tables = {r: _table(r, responses[r.name], setting_of_run) for r in experiment.responses}
    lengths = np.max([table.lengths for table in tables.values()], axis=0)
    if 2 * lengths.sum() > len(setting_of_run):
        return None

    # All responses get the same rows. One that needs fewer repeats its last, with a count of 0.
    setting = np.repeat(np.arange(len(lengths)), lengths)
    rank = np.arange(len(setting)) - (lengths.cumsum() - lengths)[setting]
    rows: Values = {}
    for response, table in tables.items():
        first = (table.lengths.cumsum() - table.lengths)[setting]
        own = first + np.minimum(rank, table.lengths[setting] - 1)
        is_real = rank < table.lengths[setting]
        rows[response.name] = table.values[own]
        rows[response.counts_key] = np.where(is_real[:, None], table.counts[own], 0)

    selected = experiment.select(conditions, one_of_each[setting])
    return replace(experiment, base=Conditions(selected.values, len(setting))), rows
