"""The priors as the model declares them."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable
from pymc_ace.graph.noise import Noise
from pymc_ace.graph.program import Program
from pymc_ace.graph.random_rules import IMPROPER, standard_name
from pymc_ace.model.checks import prior_check
from pymc_ace.model.priors.fitted import fit_draws
from pymc_ace.model.priors.prior import FittedSampler, Held, Prior, Sampler
from pymc_ace.model.priors.restricted import Restrictions, pool_of
from pymc_ace.model.read.dag import DAG


def refuse_improper(dag: DAG, name: str) -> None:
    for variable in ancestors([dag.graphs[name]]):
        op = variable.owner.op if variable.owner else None
        if standard_name(op) in (*IMPROPER, "icar"):
            raise UnsupportedModelError(
                f"The prior of {name!r} is improper ({type(op).__name__.removesuffix('RV')}), so "
                "it cannot be sampled. Give it a proper prior, or pass `posterior=`."
            )


def _own_sampler(
    dag: DAG, keys: Mapping[Variable, Hashable], name: str, prior: Prior
) -> Sampler | FittedSampler:
    refuse_improper(dag, name)
    program, noise = Program(keys, [dag.graphs[name]]), Noise()
    program(prior.data | prior(None), Noise())  # a missing sampler shows here
    has_parents = not dag.sources([name]) <= set(dag.data)
    parents = prior.data | (prior.sample(prior_check.PARENT_DRAWS) if has_parents else {})
    sampler = Sampler(name, prior_check.checked_sampler(dag, keys, name, program, parents))
    sampler(prior.data | prior(None), noise)
    opaque = any(request.kind == "opaque" for request in noise.requests)
    if opaque and not has_parents and dag.shapes[name] == ():
        trial = Prior(prior.data, list(prior.samplers), dict(prior.rows), list(prior.kinds))
        trial.add(sampler)
        return fit_draws(dag, keys, prior.data, {name: pool_of(trial)[name]}, {})
    return sampler


def _with_restrictions(
    dag: DAG, keys: Mapping[Variable, Hashable], declared: Prior, first: Mapping[str, Array]
) -> Prior:
    """With a distribution fitted to each group of variables that a transform restricts."""
    samplers = dict(zip(declared.rows, declared.samplers, strict=True))
    held = {name: own for name, own in samplers.items() if isinstance(own, Held)}
    free = [name for name in samplers if name not in held]
    restrictions = Restrictions(dag, keys, declared)
    groups = {group[0]: group for group in restrictions.groups(free)}
    if not groups:
        return declared
    prior = Prior(declared.data, restricted=[name for group in groups.values() for name in group])
    for sampler in held.values():
        prior.add(sampler)
    known = prior.data | prior(None)
    for name in free:
        if name in groups:
            prior.add(fit_draws(dag, keys, known, restrictions.draws(groups[name]), first))
        elif name not in prior.restricted:
            prior.add(samplers[name])
    return prior


def declared_prior(
    dag: DAG,
    keys: Mapping[Variable, Hashable],
    names: Collection[str],
    data: Values,
    point: Mapping[str, Array],
    first: Mapping[str, Array],
) -> Prior:
    """Variables in `point` are held there. See `fit_draws` for `first`."""
    prior = Prior(data)
    for name in names:
        try:
            prior.add(
                Held(name, point[name]) if name in point else _own_sampler(dag, keys, name, prior)
            )
        except NotImplementedError:
            raise UnsupportedModelError(
                f"The prior of {name!r} has no sampler. Give its pm.CustomDist `random=` or "
                "`dist=`, or pass `posterior=`."
            ) from None
    sample = prior.sample(256)
    for name in names:
        if np.isnan(sample[name]).mean() > 0.01:
            raise UnsupportedModelError(
                f"The prior of {name!r} gives NaN: its parameters are out of range for some draws "
                "(a negative scale, perhaps). Correct them."
            )
    return _with_restrictions(dag, keys, prior, first)
