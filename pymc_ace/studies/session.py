"""The two ends of an adaptive experiment: its first particles, and its posterior draws."""

import math
from typing import Any

import numpy as np

from pymc_ace.arrays import Design
from pymc_ace.graph.agreement import CHECKED_CALLS, checking
from pymc_ace.model.binding import Binding
from pymc_ace.model.priors.posterior import as_container
from pymc_ace.sequential.belief import Belief
from pymc_ace.sequential.particles import Particles
from pymc_ace.sequential.record import Batch, Likelihood
from pymc_ace.sequential.suitability import needed_data, runs_stand_alone
from pymc_ace.tables.containers import as_group

_CHAINS = 4  # into which the draws are dealt, as pm.sample would give
_DRAWS_PER_CHECK = 4  # in each call of the likelihood that is compared with PyMC's


def first_belief(binding: Binding, n_particles: int, rng: np.random.Generator) -> Belief:
    """Particles from the prior, in a number that fills the chains evenly."""
    by_run = runs_stand_alone(binding)
    prior = binding.model.prior(binding.data)
    count = _CHAINS * math.ceil(n_particles / _CHAINS)
    return Belief(binding.model, prior, by_run, Particles.of_prior(len(prior.kinds), count, rng))


def checked_example(binding: Binding, design: Design, belief: Belief) -> Batch:
    """A batch simulated at `design`, on which the likelihood is checked against PyMC."""
    model = binding.model
    experiment = binding.experiment()
    _, simulated = experiment.probe(experiment.conditions(design), 1)
    outcomes = {name: np.nan_to_num(simulated[name][..., 0]) for name in model.responses}
    others = {n: v for n, v in needed_data(binding).items() if n in model.inputs.needed}
    example = Batch(binding.n_runs, design | others | outcomes)
    likelihood = Likelihood(model, [example], belief.by_run)
    with checking():
        for picks in np.arange(CHECKED_CALLS * _DRAWS_PER_CHECK).reshape(CHECKED_CALLS, -1):
            likelihood(belief.draws(picks), _DRAWS_PER_CHECK)
    return example


def posterior_draws(binding: Binding, belief: Belief, rng: np.random.Generator) -> Any:
    """The parameters and Deterministics at resampled particles, each as (chains, draws, ...)."""
    picks = rng.permutation(belief.particles.picks(rng))
    names = binding.parameter_names()
    found = binding.named(names).program(binding.old_conditions().values | belief.draws(picks))
    arrays = {}
    for name, values in zip(names, found, strict=True):
        shape = values.shape[:-1]
        draws_first = np.moveaxis(np.broadcast_to(values, (*shape, len(picks))), -1, 0)
        dtype = int if binding.dag.is_discrete(name) else float
        arrays[name] = draws_first.astype(dtype, order="C").reshape(_CHAINS, -1, *shape)
    return as_container({"posterior": as_group(binding, arrays, ("chain", "draw"))})
