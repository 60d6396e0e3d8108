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


def as_group(binding: Binding, arrays: Mapping[str, Array], leading: tuple[str, ...]) -> xr.Dataset:
    """Under the model's own dimension names, wherever the lengths agree with them."""
    dag, runs, variables, coords = binding.dag, binding.model.runs, {}, {}
    for name, values in arrays.items():
        dims = list(leading)
        for axis, length in enumerate(values.shape[len(leading) :]):
            dim = (*dag.dims.get(name, ()), *[None] * values.ndim)[axis]
            labels: Any = dag.labels(name, axis) if dim else None
            if dim is not None and dim == runs.dim:
                dim, labels = (
                    (dim, run_labels(binding)) if length == binding.n_runs else (None, None)
                )
            dims.append(dim or f"{name}_dim_{axis}")
            coords[dims[-1]] = np.arange(length) if labels is None else _as_coord(labels)
        variables[dag.shown(name)] = dims, values
        coords |= {
            dim: np.arange(length) for dim, length in zip(leading, values.shape, strict=False)
        }
    return xr.Dataset(variables, coords)
