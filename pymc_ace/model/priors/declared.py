"""The priors as the model declares them."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable
from pymc_ace.graph.program import Program
from pymc_ace.graph.random_rules import IMPROPER, standard_name
from pymc_ace.model.checks import prior_check
from pymc_ace.model.priors.fitted import fit_draws
from pymc_ace.model.priors.prior import FittedSampler, Held, Prior, Sampler
from pymc_ace.model.priors.restricted import Restrictions, pool_of
from pymc_ace.model.read.dag import DAG

_NAN_CHECK_DRAWS = 256
_MOST_NAN = 0.01  # of a variable's values


def refuse_improper(dag: DAG, name: str) -> None:
    for variable in ancestors([dag.graphs[name]]):
        op = variable.owner.op if variable.owner else None
        if standard_name(op) in (*IMPROPER, "icar"):
            raise UnsupportedModelError(
                f"The prior of {name!r} is improper ({type(op).__name__.removesuffix('RV')}), so "
                "it cannot be sampled. Give it a proper prior, pass `posterior=`, or say what to "
                f'simulate from: truth={{"{dag.shown(name)}": ...}}.'
            )


def _own_sampler(
    dag: DAG, keys: Mapping[Variable, Hashable], name: str, prior: Prior
) -> Sampler | FittedSampler:
    """The checked sampler of `name`, whose parents are in `prior`."""
    refuse_improper(dag, name)
    program = Program(keys, [dag.graphs[name]])
    program(prior.data | prior(None), BaseNormals())  # a missing sampler shows here
    has_parents = not dag.sources([name]) <= set(dag.data)
    parents = dict(prior.data)
    if has_parents:
        parents |= prior.sample(prior_check.PARENT_DRAWS)
    sampler = Sampler(name, prior_check.checked_sampler(dag, keys, name, program, parents))

    # A variable with its own generator is no function of its base normal, but a fit to it is.
    layout = BaseNormals()
    sampler(prior.data | prior(None), layout)
    has_own_generator = any(request.kind == "opaque" for request in layout.requests)
    if has_own_generator and not has_parents and dag.shapes[name] == ():
        extended = Prior(
            prior.data, list(prior.samplers), dict(prior.coordinates), list(prior.kinds)
        )
        extended.add(sampler)
        return fit_draws(dag, keys, prior.data, {name: pool_of(extended)[name]}, first={})
    return sampler


def _with_restrictions(
    dag: DAG, keys: Mapping[Variable, Hashable], declared: Prior, first: Mapping[str, Array]
) -> Prior:
    """With a distribution fitted to each group of variables that a transform restricts."""
    samplers = dict(zip(declared.coordinates, declared.samplers, strict=True))
    held = {name: sampler for name, sampler in samplers.items() if isinstance(sampler, Held)}
    free = [name for name in samplers if name not in held]
    restrictions = Restrictions(dag, keys, declared)
    groups = restrictions.groups(free)
    if not groups:
        return declared

    prior = Prior(declared.data, restricted=[name for group in groups for name in group])
    for sampler in held.values():
        prior.add(sampler)
    known = prior.data | prior(None)
    led_by = {group[0]: group for group in groups}  # a group takes the place of its first member
    for name in free:
        if name in led_by:
            prior.add(fit_draws(dag, keys, known, restrictions.draws(led_by[name]), first))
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
        if name in point:
            prior.add(Held(name, point[name]))
            continue
        try:
            prior.add(_own_sampler(dag, keys, name, prior))
        except NotImplementedError:
            raise UnsupportedModelError(
                f"The prior of {name!r} has no sampler. Give its pm.CustomDist `random=` or "
                "`dist=`, or pass `posterior=`."
            ) from None
    sample = prior.sample(_NAN_CHECK_DRAWS)
    for name in names:
        if np.isnan(sample[name]).mean() > _MOST_NAN:
            raise UnsupportedModelError(
                f"The prior of {name!r} gives NaN: its parameters are out of range for some draws "
                "(a negative scale, perhaps). Correct them."
            )
    return _with_restrictions(dag, keys, prior, first)
