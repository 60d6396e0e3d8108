"""Draws in the containers that ArviZ reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ace.arrays import Array
from pymc_ace.model.binding import Binding
from pymc_ace.tables.write import run_labels


def _as_coord(labels: Any) -> Any:
    """An index keeps time zones, intervals and tuples, which an array would lose."""
    array = np.asarray(labels)
    is_plain = array.dtype != object and array.ndim == 1
    return array if is_plain else pd.Index(list(labels), tupleize_cols=False)


def _axis(binding: Binding, name: str, axis: int, length: int) -> tuple[str, Any]:
    """The name and the labels of a variable's axis: the model's own, if the length agrees."""
    dims = binding.dag.dims.get(name, ())
    dim = dims[axis] if axis < len(dims) else None
    is_of_runs = dim == binding.model.runs.dim
    if dim is None or (is_of_runs and length != binding.n_runs):
        return f"{name}_dim_{axis}", np.arange(length)
    labels = run_labels(binding) if is_of_runs else binding.dag.labels(name, axis)
    return dim, np.arange(length) if labels is None else _as_coord(labels)


def as_group(binding: Binding, arrays: Mapping[str, Array], leading: tuple[str, ...]) -> xr.Dataset:
    """`leading` names the axes that come before each variable's own."""
    variables = {}
    coords: dict[str, Any] = {}
    for name, values in arrays.items():
        own_shape = values.shape[len(leading) :]
        own = [_axis(binding, name, axis, length) for axis, length in enumerate(own_shape)]
        variables[binding.dag.shown(name)] = [*leading, *(dim for dim, _ in own)], values
        coords |= dict(own)
        coords |= dict(zip(leading, map(np.arange, values.shape), strict=False))
    return xr.Dataset(variables, coords)
