"""Read and check the draws that `pm.sample` returned."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ace.arrays import Array
from pymc_ace.categories import Categories
from pymc_ace.errors import quoted
from pymc_ace.model.read.dag import DAG

_FEWEST_DRAWS = 50
_FEWEST_DRAWS_PER_ELEMENT = 4
_VARIATIONAL_DRAWS = 4000  # as many as pm.sample gives by default


def opened(posterior: Any) -> Any:
    """`posterior`, read from its netCDF file if it is a path, or sampled if pm.fit made it."""
    if isinstance(posterior, pm.variational.Approximation):
        return posterior.sample(_VARIATIONAL_DRAWS, random_seed=0)
    if not isinstance(posterior, str | os.PathLike):
        return posterior
    path = Path(posterior).expanduser()
    if not path.is_file():
        raise FileNotFoundError(
            f"`posterior` names {str(posterior)!r}, which is not a file. Save the result of "
            "pm.sample with `idata.to_netcdf(path)`, or pass that result itself."
        )
    for group in ("posterior", None):
        with suppress(OSError, ValueError, KeyError):
            draws = xr.load_dataset(path, group=group, engine="h5netcdf")
            if "draw" in draws.dims and "pymc_ace_format" not in draws.attrs:
                return draws
    raise ValueError(
        f"`posterior` names {str(posterior)!r}, which is not a netCDF file of posterior draws, or "
        "is cut short. Save the result of pm.sample with `idata.to_netcdf(path)`."
    )


def as_container(groups: dict[str, xr.Dataset]) -> Any:
    """What `pm.sample` returns under the installed ArviZ."""
    import arviz as az

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def posterior_group(posterior: Any) -> Any:
    group = getattr(posterior, "posterior", posterior)
    if not getattr(group, "data_vars", None):
        raise TypeError(
            "`posterior` must be what pm.sample returned, with a group named 'posterior'; got "
            f"{type(posterior).__name__} without one."
        )
    return group


def _in_order(array: xr.DataArray, dim: str, labels: Sequence[Any]) -> xr.DataArray:
    """Matched by label. Numbers or dates that are not the model's are matched by position."""
    own = Categories.of_indices(labels)
    theirs = array.indexes[dim].tolist()
    exact = {label: place for place, label in enumerate(labels)}
    places = [exact[label] if label in exact else own.position(label) for label in theirs]
    if set(places) == set(own.numbers):
        return array.isel({dim: np.argsort(np.array(places))})
    are_names = all(isinstance(label, str | pd.Interval) for label in (*labels, *theirs))
    if are_names and set(labels) != set(theirs):
        raise ValueError(
            f"{array.name!r} has the labels {quoted(x for x in theirs if x not in exact)} along "
            f"{dim!r} in the posterior, where the model has "
            f"{quoted(x for x in labels if x not in theirs)}. Pass the posterior of this model."
        )
    return array


def _sample_dims(array: xr.DataArray) -> list[str]:
    found: list[str] = [dim for dim in ("chain", "draw") if dim in array.dims]
    if found:
        return found
    # az.extract stacks chains and draws into "sample", which is also a fair name for a model's own.
    for stacked in ("__sample__", "sample"):
        if stacked in array.dims:
            return [stacked]
    return []


def _draws_of(group: Any, name: str, dag: DAG) -> Array:
    """(*shape, draws), with axes and labels in the model's order."""
    if name not in group.data_vars:
        raise ValueError(
            f"The posterior lacks the free variable {name!r}; it holds {quoted(group.data_vars)}. "
            "Pass the result of pm.sample for this model, with all its variables."
        )
    array = group[name]
    sample_dims = _sample_dims(array)
    dims = [dim for dim in array.dims if dim not in sample_dims]
    declared = list(dag.dims.get(name, ()))
    if set(declared) == set(dims):
        dims = declared
    shape = tuple(array.sizes[dim] for dim in dims)
    if not sample_dims or shape != dag.shapes[name]:
        raise ValueError(
            f"{name!r} has dimensions {dict(array.sizes)} in the posterior, but the model needs "
            f"chain, draw and the shape {dag.shapes[name]}. Pass the posterior of "
            "this model."
        )
    for axis, dim in enumerate(dims):
        labels = dag.labels(name, axis)
        if not labels or dim not in array.indexes:
            continue
        array = _in_order(array, str(dim), labels)
    draws = np.asarray(array.transpose(*dims, *sample_dims).values, dtype=float)
    if not np.isfinite(draws).all():
        raise ValueError(
            f"{name!r} holds NaN or infinity in the posterior. Drop those draws, or sample again."
        )
    return draws.reshape(*shape, -1)


def holds(posterior: Any, name: str) -> bool:
    return name in posterior_group(posterior).data_vars


def read_posterior(posterior: Any, names: Sequence[str], dag: DAG) -> dict[str, Array]:
    """The draws of each variable, chain after chain along the last axis."""
    group = posterior_group(posterior)
    draws = {name: _draws_of(group, name, dag) for name in names}
    count = min(values.shape[-1] for values in draws.values())
    size = sum(values.size for values in draws.values()) // count
    needed = max(_FEWEST_DRAWS, _FEWEST_DRAWS_PER_ELEMENT * size)
    if count < needed:
        raise ValueError(
            f"The posterior has {count} draws, too few to describe {quoted(names)}. "
            f"Sample at least {needed}."
        )
    return draws


def effective_size(draws: Array) -> float:
    """The typical effective sample size of `draws` (coordinates, draws).

    It allows for autocorrelation, in the leading coordinates, and for repeats.
    """
    import arviz as az

    typical = np.median([float(az.ess(chain[None], method="mean")) for chain in draws[:20]])
    n_distinct = draws.shape[1]
    if (draws % 1).any():  # discrete draws repeat by nature
        n_distinct = np.unique(draws, axis=1).shape[1]
    ess = min(np.nan_to_num(typical, nan=n_distinct), n_distinct)
    return float(max(ess, 20))


def even_order(draws: Array, most_depth: int) -> Array:
    """An order of `draws` (coordinates, draws) in which evenly spaced picks spread evenly.

    It lists the leaves of a k-d tree, each of whose levels halves the cells along the next
    principal component.
    """
    centred = draws - draws.mean(1, keepdims=True)
    scaled = centred / (centred.std(1, keepdims=True) + 1e-300)
    _, eigenvectors = np.linalg.eigh(scaled @ scaled.T)
    components = eigenvectors[:, ::-1].T @ scaled
    n_draws = draws.shape[1]
    order = np.arange(n_draws)
    for depth in range(min(n_draws.bit_length() - 1, most_depth)):
        cells = np.arange(n_draws) * 2**depth // n_draws
        component = components[depth % len(components)]
        order = order[np.lexsort((component[order], cells))]
    return order
