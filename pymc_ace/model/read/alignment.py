"""Line a user's Series, DataFrame or DataArray up with a variable, by label and not by position."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.categories import matching_label
from pymc_ace.errors import quoted
from pymc_ace.model.followup.dates import as_dates
from pymc_ace.model.read.dag import DAG

LABELLED = pd.Series | pd.DataFrame | xr.DataArray


def _positions(index: Sequence[Any], labels: Sequence[Any]) -> list[int | None]:
    """Where each of `labels` stands in `index`."""
    dates = as_dates(index)
    wanted = as_dates(labels)
    if dates is not None and wanted is not None:
        if dates.tz is None or wanted.tz is None:
            dates = dates.tz_localize(None)
            wanted = wanted.tz_localize(None)
        index = list(dates)
        labels = list(wanted)
    exact = {label: position for position, label in enumerate(index)}
    return [exact[label] if label in exact else matching_label(label, index) for label in labels]


def has_dates(value: Any) -> bool:
    if not isinstance(value, LABELLED):
        return False
    indexes = value.indexes.values() if isinstance(value, xr.DataArray) else value.axes
    return any(as_dates(index) is not None for index in indexes)


def _is_numbered(index: Sequence[Any]) -> bool:
    """pandas numbers the rows that have no labels, and filtering leaves gaps in those numbers."""
    return pd.api.types.infer_dtype(index) == "integer"


def order_of_labels(index: Sequence[Any], labels: Sequence[Any], subject: str) -> list[int] | None:
    """The positions in `index` that give `labels`. None if `index` holds mere row numbers."""
    index = list(index)
    found = _positions(index, labels)
    lacking = [label for label, place in zip(labels, found, strict=True) if place is None]
    if lacking and _is_numbered(index):
        return None
    if lacking:
        raise ValueError(
            f"{subject} lacks the labels {quoted(lacking[:8])}; it has {quoted(index[:8])}. Use "
            "the model's labels, or pass a NumPy array to go by position."
        )
    if len(set(index)) < len(index):
        raise ValueError(f"{subject} has a label twice, so it cannot be lined up. Keep one.")
    return [place for place in found if place is not None]


def order_of_runs(index: Sequence[Any], labels: Sequence[Any], subject: str) -> list[int] | None:
    """As `order_of_labels`, but labels that are not the model's name other runs, in their order."""
    if isinstance(labels, pd.DatetimeIndex):  # the new runs of a series
        return order_of_labels(index, labels, subject) if as_dates(index) is not None else None
    if len(index) != len(labels) or len(set(labels)) < len(labels):
        return None
    if None in _positions(list(index), labels):
        return None
    return order_of_labels(index, labels, subject)


def _table_axes(dag: DAG, name: str, value: Any, run_axis: int | None) -> list[int]:
    """For each axis of a Series or DataFrame, the variable's axis that it stands for."""
    ndim = len(dag.shapes[name])

    def fits(index: Sequence[Any], axis: int) -> bool:
        if _is_numbered(index):
            return False
        if axis == run_axis and as_dates(index) is not None:
            return True
        labels = dag.labels(name, axis)
        return labels is not None and None not in _positions(list(index), labels)

    def labelled_axes(axes: tuple[int, ...]) -> int:
        return sum(map(fits, value.axes, axes))

    # Of equally good orders the first is taken, which is the one that NumPy would broadcast.
    usual = tuple(range(ndim - value.ndim, ndim))
    return list(max([usual, *permutations(range(ndim), value.ndim)], key=labelled_axes))


def _array_axes(dag: DAG, name: str, value: xr.DataArray) -> list[int]:
    dims = list(dag.dims.get(name, ()))
    if set(value.dims) <= set(dims):
        return [dims.index(str(dim)) for dim in value.dims]
    ndim = len(dag.shapes[name])
    return list(range(ndim - value.ndim, ndim))


def _indexes(dag: DAG, name: str, value: Any, run_axis: int | None) -> dict[int, pd.Index | None]:
    """In the value's own order, the variable's axes that it has, and its labels along them."""
    if not isinstance(value, LABELLED) or not 0 < value.ndim <= len(dag.shapes[name]):
        return {}
    if isinstance(value, xr.DataArray):
        indexes = [value.indexes.get(dim) for dim in value.dims]
        return dict(zip(_array_axes(dag, name, value), indexes, strict=True))
    return dict(zip(_table_axes(dag, name, value, run_axis), value.axes, strict=True))


def run_index(dag: DAG, name: str, value: Any, run_axis: int) -> pd.Index | None:
    """The labels that `value` gives its runs."""
    return _indexes(dag, name, value, run_axis).get(run_axis)


def is_in_default_order(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def aligned(
    dag: DAG, name: str, value: Any, run_axis: int | None, runs: Sequence[Any] | None, role: str
) -> Any:
    """A plain array in the order of the variable's labels. `runs` are the new runs' labels."""
    if not (indexes := _indexes(dag, name, value, run_axis)):
        return value
    ndim = len(dag.shapes[name])
    axes = list(indexes)
    array = value.to_numpy()
    subject = f"{name!r} in {role}"
    for own, (axis, index) in enumerate(indexes.items()):
        labels = runs if axis == run_axis else dag.labels(name, axis)
        if index is None or labels is None or is_in_default_order(index):
            continue
        if axis == run_axis:
            order = order_of_runs(index, labels, subject)
        else:
            headers = {f"{name}[{label}]": label for label in labels}  # as a run sheet has them
            order = order_of_labels([headers.get(cell, cell) for cell in index], labels, subject)
        array = array if order is None else array.take(order, own)
    first = min(axes)
    lacking = [axis - first for axis in range(first, ndim) if axis not in axes]
    return np.expand_dims(array.transpose(np.argsort(axes)), tuple(lacking))
