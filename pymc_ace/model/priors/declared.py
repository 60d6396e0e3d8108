"""The priors as the model declares them."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, is_a
from pymc_ace.graph.noise import Noise
from pymc_ace.graph.program import Program
from pymc_ace.graph.random_rules import IMPROPER, standard_name
from pymc_ace.model.checks import prior_check
from pymc_ace.model.dag import DAG
from pymc_ace.model.priors import transforms
from pymc_ace.model.priors.fitted import fit_draws
from pymc_ace.model.priors.prior import FittedSampler, Held, Prior, Sampler

_POOL = 2**15
_MOST_POOLS = 64


def refuse_improper(dag: DAG, name: str) -> None:
    for variable in ancestors([dag.graphs[name]]):
        op = variable.owner.op if variable.owner else None
        if standard_name(op) in (*IMPROPER, "icar"):
            raise UnsupportedModelError(
                f"The prior of {name!r} is improper ({type(op).__name__.removesuffix('RV')}), so "
                "it cannot be sampled. Give it a proper prior, or pass `posterior=`."
            )


def _pool(sampler: Sampler, prior: Prior, seed: int = 0) -> Values:
    trial = Prior(prior.data, list(prior.samplers), dict(prior.rows), list(prior.kinds))
    trial.add(sampler)
    return trial(np.random.default_rng(seed).standard_normal((len(trial.kinds), _POOL)))


def _restricted_draws(
    dag: DAG, keys: Mapping[Variable, Hashable], sampler: Sampler, prior: Prior
) -> Array | None:
    """Draws of a variable within the range of its transform, or None if that excludes nothing."""
    name, graph = sampler.name, dag.graphs[sampler.name]
    transform = transforms.own_transform(dag, name)
    forward, backward = transforms.transform_programs(dag, keys, name, transform)

    def allowed(seed: int) -> Array:
        known = prior.data | _pool(sampler, prior, seed)
        [again] = backward(known | {name: forward(known)[0]})
        return known[name][..., flatten(np.isclose(again, known[name])).all(0)]

    pools = [allowed(0)]
    if pools[0].shape[-1] >= 0.999 * _POOL:
        return None
    if not dag.sources([name]) <= set(dag.data):
        raise transforms.restriction_error(name)
    if is_a(graph.owner.op, "RandomVariable") and graph.owner.op.ndim_supp == 0:
        chain = getattr(transform, "transform_list", [transform])
        others = [type(t) for t in chain if not is_a(t, "Ordered")]
        parameters = Program(keys, graph.owner.inputs[2:])(prior.data)
        alike = all(p.ndim == 1 or (p == p[..., :1, :]).all() for p in parameters)
        ordering = next((t for t in chain if is_a(t, "Ordered")), None)
        plain = getattr(ordering, "ascending", True) and not getattr(ordering, "positive", False)
        if (
            alike
            and ordering
            and plain
            and others in ([], [type(transforms.default_transform(dag, name))])
        ):
            return np.sort(_pool(sampler, prior)[name], axis=-2)
    rounds = -(-_POOL // 2 // max(pools[0].shape[-1], 1))
    pools += [allowed(seed) for seed in range(1, min(rounds, _MOST_POOLS))]
    pool = np.concatenate(pools, axis=-1)
    if pool.shape[-1] < 2000:
        raise transforms.restriction_error(name)
    return pool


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
    if transforms.may_restrict(dag, name):
        pool = _restricted_draws(dag, keys, sampler, prior)
        if pool is not None:
            return fit_draws(dag, keys, prior.data, {name: pool}, {})
    opaque = any(request.kind == "opaque" for request in noise.requests)
    if opaque and not has_parents and dag.shapes[name] == ():
        return fit_draws(dag, keys, prior.data, {name: _pool(sampler, prior)[name]}, {})
    return sampler


def declared_prior(
    dag: DAG,
    keys: Mapping[Variable, Hashable],
    names: Collection[str],
    data: Values,
    point: Mapping[str, Array],
) -> Prior:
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
    return prior
