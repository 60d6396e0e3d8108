"""A Bambi posterior under our names, with draws for the groups that the old data did not have."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_ace import sobol
from pymc_ace.graph.noise import Noise
from pymc_ace.graph.program import Program
from pymc_ace.model.dag import DAG
from pymc_ace.model.priors.posterior import posterior_group


def with_new_groups(posterior: Any, dag: DAG) -> xr.Dataset:
    """A new group's effect comes from its prior, given each draw of the spread."""
    group = posterior_group(posterior)
    fitted = xr.Dataset({dag.aliases.get(n, n): group[n] for n in group.data_vars})
    grown = {
        dim: list(labels)
        for dim, labels in dag.model.coords.items()
        if dim.endswith("__factor_dim") and dim in fitted.dims
        if set(labels) > set(fitted.indexes[dim])
    }
    draws, rng = fitted.reindex(grown), np.random.default_rng(0)
    sample = [dim for dim in ("chain", "draw", "sample") if dim in draws.dims]
    values = dict(dag.old_values)
    for name in dag.free if grown and set(dag.free) <= set(draws.data_vars) else ():
        array = draws[name].transpose(*dag.dims.get(name, ()), *sample)
        values[name] = array.to_numpy().reshape(*dag.shapes[name], -1)
        if grown.keys() & set(array.dims):
            program, layout = Program(dag.keys, [dag.graphs[name]]), Noise()
            program(values, layout)
            count = values[name].shape[-1]
            z = sobol.normals(layout.used, count, rng)[:, rng.permutation(count)]
            [fresh] = program(values, Noise(z))
            draws[name] = array.fillna(array.copy(data=fresh.reshape(array.shape)))
    return draws
