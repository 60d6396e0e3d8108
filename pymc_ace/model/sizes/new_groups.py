"""A posterior for a model that has gained groups: theirs are prior draws, given the population."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values
from pymc_ace.graph.program import Program
from pymc_ace.model.priors.posterior import holds, read_posterior
from pymc_ace.model.read.dag import DAG


def given_parents(
    dag: DAG, name: str, values: Values, count: int, rng: np.random.Generator
) -> Array:
    """A draw of `name` from its prior, for each of the `count` draws in `values`."""
    prior = Program(dag.keys, [dag.graphs[name]])
    layout = BaseNormals()
    prior(values, layout)
    # Shuffled, so that the Sobol points' order is unrelated to that of the chains.
    z = sobol.normals(layout.used, count, rng)[:, rng.permutation(count)]
    return prior(values, BaseNormals(z))[0]


def with_new_groups(posterior: Any, old: DAG, new: DAG) -> xr.Dataset:
    """The old groups come first in `new`."""
    draws = read_posterior(posterior, [name for name in old.free if holds(posterior, name)], old)
    rng = np.random.default_rng(0)
    for name in (name for name in draws if name in new.of_new_groups):
        n_joint_axes = new.graphs[name].owner.op.ndim_supp
        if n_joint_axes and old.shapes[name][-n_joint_axes:] != new.shapes[name][-n_joint_axes:]:
            raise UnsupportedModelError(
                f"The groups of {name!r} have a joint prior, so none can be added to `posterior=`. "
                "Use `pilot=`, which draws them all afresh."
            )
        fitted = draws[name]
        values: Values = dict([*new.old_values.items(), *draws.items()])
        draws[name] = given_parents(new, name, values, fitted.shape[-1], rng).copy()
        draws[name][tuple(map(slice, fitted.shape))] = fitted
    dims = {name: [f"{name}_dim_{k}" for k in range(draws[name].ndim - 1)] for name in draws}
    return xr.Dataset({name: ((*dims[name], "draw"), draws[name]) for name in draws})
