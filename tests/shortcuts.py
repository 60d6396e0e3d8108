"""Make the manual's costly calls small, so that all of it can be run."""

import numpy as np
import pymc as pm
import xarray as xr

import pymc_ace as ace
from pymc_ace import batches
from pymc_ace.graph.program import Program
from pymc_ace.inference.registry import ESTIMATORS
from pymc_ace.model.priors.declared import declared_prior
from pymc_ace.model.priors.posterior import as_container
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.responses.response import compile_response
from pymc_ace.sequential.particles import from_the_prior

DRAWS = 4000


def sample_by_particles(**_):
    """In place of `pm.sample`, whose compiling would take most of the time."""
    model, rng = pm.modelcontext(None), np.random.default_rng(0)
    dag = DAG(model)
    prior = declared_prior(dag, dag.keys, dag.free, dag.old_values, {}, {})
    responses = [compile_response(dag, dag.keys, name, [], True) for name in dag.responses]
    seen = {rv.name: model.rvs_to_values[rv].eval()[..., None] for rv in model.observed_RVs}

    def likelihoods(z):
        values = dag.old_values | seen | prior(z)
        total = sum(r.logp(values).reshape(-1, z.shape[1]).sum(0) for r in responses)
        return np.nan_to_num(total, nan=-np.inf)[None]

    with np.errstate(all="ignore"):
        particles = from_the_prior(len(prior.kinds), DRAWS, likelihoods, rng)
    draws = prior(particles.z[:, rng.permutation(particles.picks(rng))])
    for name in dag.deterministics:
        [draws[name]] = Program(dag.keys, [dag.graphs[name]])(dag.old_values | draws)
    variables = {
        name: (("chain", "draw", *dag.dims.get(name, ())), np.moveaxis(values, -1, 0)[None])
        for name, values in draws.items()
    }
    return as_container({"posterior": xr.Dataset(variables)})


def shrink(patch, own_sampler=False, **budget):
    """With `own_sampler`, the model is a package's, which needs the real `pm.sample`."""

    def limit(module, name, forced, defaults):
        call = getattr(module, name)
        patch(module, name, lambda *args, **given: call(*args, **defaults | given | forced))

    for name in ("optimize", "minimize", "sample_size"):
        quick = {"starts": 1, "progressbar": False} | budget
        limit(ace, name, quick, {"method": ace.ACE(max_sweeps=2), "cores": 1})
    for name in ("evaluate", "compare", "summary"):
        few = {"draws": 48} if budget else {}
        limit(ace, name, {"progressbar": False} | few, {"draws": 512})
    limit(ace, "power", {"progressbar": False}, {"draws": 1024})
    patch(batches, "_WORTH_FORKING", np.inf)
    for kind, patience in [(kind, kind.patience) for kind in ESTIMATORS]:
        patch(kind, "patience", patience / 4)
    if own_sampler:
        limit(pm, "sample", {"draws": 500, "tune": 150, "chains": 1, "cores": 1}, {})
    else:
        patch(pm, "sample", sample_by_particles)
