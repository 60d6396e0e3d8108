"""A Bambi posterior in our terms: our names, uncentred intercepts, and draws for new groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_ace.arrays import Array
from pymc_ace.graph.nodes import Variable
from pymc_ace.graph.program import Program
from pymc_ace.model.checks.package_check import TOLERANCE
from pymc_ace.model.priors.posterior import posterior_group
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.read.front.bambi_internals import FIT_ATTRIBUTE, GROUPS_SUFFIX, RUNS
from pymc_ace.model.sizes.new_groups import given_parents


def _sample_dims(draws: xr.Dataset) -> list[str]:
    return [dim for dim in ("chain", "draw", "sample") if dim in draws.dims]


def _values(draws: xr.Dataset, name: str, dag: DAG) -> Array:
    """(the variable's shape..., draws), with its labels in the model's order."""
    dims = [dim for dim in dag.dims.get(name, ()) if dim]
    array = draws[name].transpose(*dims, ..., *_sample_dims(draws))
    for dim in dims:
        labels = list(dag.model.coords[dim])
        if dim in array.indexes and set(labels) == set(array.indexes[dim]):
            array = array.sel({dim: labels})
    return array.to_numpy().reshape(*dag.shapes[name], -1)


def _as_draws(values: Array, draws: xr.Dataset, name: str, dag: DAG) -> xr.DataArray:
    """The inverse of `_values`."""
    dims = [dim for dim in dag.dims.get(name, ()) if dim]
    sample = _sample_dims(draws)
    shape = (*dag.shapes[name], *(draws.sizes[dim] for dim in sample))
    coords = {dim: list(dag.model.coords[dim]) for dim in dims if dim in draws.indexes}
    return xr.DataArray(values.reshape(shape), coords, (*dims, *sample))


def _matches_model(draws: xr.Dataset, dag: DAG) -> bool:
    """Whether they hold every free variable. If not, it is left for `read_posterior` to say."""
    sample = _sample_dims(draws)
    count = np.prod([draws.sizes[dim] for dim in sample])
    return all(
        name in draws
        and {*dag.dims.get(name, ()), *sample} <= set(draws[name].dims)
        and draws[name].size == count * np.prod(dag.shapes[name])
        for name in dag.free
    )


def _mismatch(draws: xr.Dataset, dag: DAG) -> float:
    """The relative error of the old runs' parameters, such as `mu`. NaN if the draws hold none."""
    first = draws.isel({dim: [0] for dim in _sample_dims(draws)})
    values = dag.old_values | {name: _values(first, name, dag) for name in dag.free}
    errors = []
    for name in dag.deterministics:
        if name in first and RUNS in first[name].dims:
            [ours] = Program(dag.keys, [dag.graphs[name]])(values)
            held = first[name].transpose(RUNS, ...).to_numpy()
            if held.size == ours.size:
                errors.append(np.abs(ours.ravel() - held.ravel()).max() / np.abs(held).max())
    return max(errors, default=np.nan)


def _with_uncentred_intercepts(
    draws: xr.Dataset, dag: DAG, centres: Mapping[str, Variable]
) -> xr.Dataset:
    """Bambi samples the intercept of the centred predictors, and only `fit` converts it.

    Draws from a variational fit, `prior_predictive` or PyMC itself still hold the centred one.
    """
    keys = {dag.model[name]: name for name in dag.free}
    values: Any = {name: _values(draws, name, dag) for name in dag.free}
    uncentred = draws.copy()
    for name, centre in centres.items():
        [shift] = Program(keys, [centre])(values)  # x̄ᵀβ
        uncentred[name] = _as_draws(values[name] - shift, draws, name, dag)
    is_from_pymc = "inference_library" in draws.attrs and FIT_ATTRIBUTE not in draws.attrs
    if is_from_pymc:
        return uncentred
    # Otherwise see which reading gives the parameters, such as `mu`, that the draws hold.
    with np.errstate(all="ignore"):
        error_if_centred = _mismatch(uncentred, dag)
        error_as_given = _mismatch(draws, dag)
    if error_as_given <= error_if_centred:
        return draws
    return uncentred if error_if_centred < TOLERANCE else draws


def _with_new_groups(fitted: xr.Dataset, dag: DAG) -> xr.Dataset:
    """A new group's effect comes from its prior, given each draw of the population's sd."""
    grown = {
        dim: list(labels)
        for dim, labels in dag.model.coords.items()
        if dim.endswith(GROUPS_SUFFIX) and dim in fitted.indexes
        if set(labels) > set(fitted.indexes[dim])
    }
    draws = fitted.reindex(grown)  # NaN for the new groups
    if not grown or not _matches_model(draws, dag):
        return draws

    rng = np.random.default_rng(0)
    values = dict(dag.old_values)
    for name in dag.free:
        values[name] = _values(draws, name, dag)
        if grown.keys().isdisjoint(draws[name].dims):
            continue
        from_prior = given_parents(dag, name, values, values[name].shape[-1], rng)
        values[name] = np.where(np.isnan(values[name]), from_prior, values[name])
        draws[name] = _as_draws(values[name], draws, name, dag)
    return draws


def read_draws(posterior: Any, dag: DAG, centres: Mapping[str, Variable]) -> xr.Dataset:
    """`centres` gives, for each intercept, its common terms' sum at the old predictors' means."""
    group = posterior_group(posterior)
    renamed = {dag.aliases.get(name, name): group[name] for name in group.data_vars}
    draws = _with_new_groups(xr.Dataset(renamed, attrs=group.attrs), dag)
    if centres and _matches_model(draws, dag):
        return _with_uncentred_intercepts(draws, dag, centres)
    return draws
