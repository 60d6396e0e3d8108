"""The parameters' distribution before the experiment, as a function of standard normal noise."""

import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors

from pymc_ace import sobol
from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError, quoted
from pymc_ace.model.graphs import Variable, is_a
from pymc_ace.model.noise import Kind, Noise
from pymc_ace.model.posterior import effective_size, read_posterior
from pymc_ace.model.program import Program, Values
from pymc_ace.model.random_rules import IMPROPER, standard_name
from pymc_ace.model.structure import Structure
from pymc_ace.model.transport import Link, Transport

_POOL = 2**15
_MOST_POOLS = 64


@dataclass(frozen=True)
class Sampler:
    """Draws one variable from its own graph."""

    name: str
    program: Program

    def __call__(self, values: Values, noise: Noise) -> None:
        [values[self.name]] = self.program(values, noise)


@dataclass(frozen=True)
class Held:
    """Holds a variable at one value."""

    name: str
    value: Array

    def __call__(self, values: Values, noise: Noise) -> None:
        values[self.name] = self.value[..., None]


@dataclass(frozen=True)
class _Part:
    name: str
    shape: tuple[int, ...]
    rows: Array
    constrain: Program | None


@dataclass(frozen=True)
class FittedSampler:
    """Draws variables jointly, from a distribution fitted to their unconstrained draws."""

    transport: Transport
    parts: tuple[_Part, ...]
    kinds: tuple[Kind, ...]

    def __call__(self, values: Values, noise: Noise) -> None:
        free = self.transport(np.vstack([noise.take((1,), kind) for kind in self.kinds]))
        for part in self.parts:
            values[part.name] = free[part.rows].reshape(*part.shape, -1)
            if part.constrain:
                [values[part.name]] = part.constrain(values)


@dataclass
class Prior:
    """`rows` says which rows of the noise each variable takes."""

    data: Values
    samplers: list[Any] = field(default_factory=list)
    rows: dict[str, Array] = field(default_factory=dict)
    kinds: list[Kind] = field(default_factory=list)
    uniform: list[bool] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __call__(self, z: Array | None, flat: bool = False) -> Values:
        values, noise = dict(self.data), Noise(z, flat)
        for sampler in self.samplers:
            sampler(values, noise)
        return {name: values[name] for name in self.rows}

    def sample(self, count: int) -> Values:
        """A fixed sample, for checks and summaries."""
        return self(sobol.normals(len(self.kinds), count, np.random.default_rng(0)))

    def add(self, sampler: Sampler | Held | FittedSampler) -> None:
        noise, first = Noise(), len(self.kinds)
        sampler(self.data | self(None), noise)
        self.samplers.append(sampler)
        self.kinds += [request.kind for request in noise.requests for _ in range(request.size)]
        self.uniform += [r.is_uniform for r in noise.requests for _ in range(r.size)]
        if not isinstance(sampler, FittedSampler):
            self.rows[sampler.name] = np.arange(first, len(self.kinds))
            return
        self.rows |= {part.name: first + part.rows for part in sampler.parts}
        unfit = [p.name for p in sampler.parts if sampler.transport.misfit[p.rows].max() > 0.2]
        if unfit:
            self.notes.append(
                f"The draws of {quoted(unfit)} depend on the other parameters in a way that the "
                "smooth distribution fitted to them misses (separate modes, perhaps). Check the "
                "sampler's diagnostics, or reparametrise."
            )


def _default(structure: Structure, name: str) -> Any:
    rv = structure.model[name]
    with warnings.catch_warnings(action="ignore"):  # of mixtures, for which PyMC finds none
        return _default_transform(rv.owner.op, rv)


def _transform(structure: Structure, name: str) -> Any:
    """Switching a transform off does not remove the bounds of a distribution."""
    own = structure.model.rvs_to_transforms.get(structure.model[name])
    return _default(structure, name) if own is None else own


def _transform_programs(
    structure: Structure, keys: Mapping[Variable, Hashable], name: str
) -> tuple[Program, Program] | None:
    """The variable's maps to the unconstrained space and back; each reads `values[name]`."""
    transform = _transform(structure, name)
    if transform is None:
        return None
    inputs = structure.graphs[name].owner.inputs
    forward = transform.forward(structure.placeholders[name], *inputs)
    free = pt.tensor(dtype=forward.type.dtype, shape=(None,) * forward.type.ndim)
    backward = transform.backward(free, *inputs)
    return Program(keys, [forward]), Program({**keys, free: name}, [backward])


def _link(structure: Structure, name: str) -> Link:
    transform = _transform(structure, name)
    if structure.is_discrete(name):
        return "discrete"
    if is_a(transform, "LogTransform"):
        return "log"
    return "logit" if is_a(transform, "LogOddsTransform", "IntervalTransform") else "identity"


def _fit(
    structure: Structure,
    keys: Mapping[Variable, Hashable],
    data: Values,
    draws: dict[str, Array],
    first: Mapping[str, Array],
) -> FittedSampler:
    """`first` marks the elements that lead the map, so that the rest can be drawn given them."""
    blocks, links, leads = {}, [], []
    constrain: dict[str, Program | None] = {}
    known: Values = dict([*data.items(), *draws.items()])
    for name, values in draws.items():
        forward, constrain[name] = _transform_programs(structure, keys, name) or (None, None)
        free = values if forward is None else forward(known)[0]
        finite = np.isfinite(free)
        if np.isnan(free).any() or not finite.any(-1).all():
            raise ValueError(
                f"{name!r} has draws outside the support of its prior. Pass the posterior of this "
                "model, or widen the prior."
            )
        # A draw that rounded onto a bound joins the most extreme of the others.
        blocks[name] = np.clip(free, free[finite].min(), free[finite].max())
        size = len(flatten(free))
        links += [_link(structure, name)] * size
        marked = first.get(name, np.zeros(1, bool))
        leads += list(marked) if len(marked) == size else [marked.any()] * size
    # Indicators and scales come early, as the others' spread tends to depend on them.
    rank = {"discrete": 0, "log": 1, "logit": 2, "identity": 3}
    order = sorted(range(len(links)), key=lambda j: (not leads[j], rank[links[j]]))
    matrix = np.vstack([flatten(block) for block in blocks.values()])[order]
    ends = np.cumsum([len(flatten(block)) for block in blocks.values()])
    parts = tuple(
        _Part(name, block.shape[:-1], rows, constrain[name])
        for (name, block), rows in zip(
            blocks.items(), np.split(np.argsort(order), ends[:-1]), strict=True
        )
    )
    transport = Transport(matrix, [links[j] for j in order], effective_size(matrix))
    kinds: list[Kind] = ["stepped" if links[j] == "discrete" else "smooth" for j in order]
    return FittedSampler(transport, parts, tuple(kinds))


def refuse_improper(structure: Structure, name: str) -> None:
    for variable in ancestors([structure.graphs[name]]):
        op = variable.owner.op if variable.owner else None
        if standard_name(op) in (*IMPROPER, "icar"):
            raise UnsupportedModelError(
                f"The prior of {name!r} is improper ({type(op).__name__.removesuffix('RV')}), so "
                "it cannot be sampled. Give it a proper prior, or pass `posterior=`."
            )


def _may_restrict(structure: Structure, name: str) -> bool:
    """Whether the variable has a transform of the user's, which forward sampling would ignore."""
    transform, default = _transform(structure, name), _default(structure, name)
    if is_a(transform, "IntervalTransform") and is_a(default, "IntervalTransform"):
        return transform.args_fn.__code__ is not default.args_fn.__code__
    return type(transform) is not type(default)


def _restriction_error(name: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The transform of {name!r} restricts its prior, which then cannot be sampled. Build the "
        "restriction in (ordered values as a cumulative sum of positive steps, bounds with "
        "pm.Truncated)."
    )


def refuse_restricted(structure: Structure, name: str) -> None:
    if _may_restrict(structure, name):
        raise _restriction_error(name)


def _pool(sampler: Sampler, prior: Prior, seed: int = 0) -> Values:
    trial = Prior(prior.data, list(prior.samplers), dict(prior.rows), list(prior.kinds))
    trial.add(sampler)
    return trial(np.random.default_rng(seed).standard_normal((len(trial.kinds), _POOL)))


def _restricted_draws(
    structure: Structure, keys: Mapping[Variable, Hashable], sampler: Sampler, prior: Prior
) -> Array | None:
    """Draws of a variable within the range of its transform, or None if that excludes nothing."""
    name, graph = sampler.name, structure.graphs[sampler.name]
    programs, transform = _transform_programs(structure, keys, name), _transform(structure, name)
    assert programs is not None
    forward, backward = programs

    def allowed(seed: int) -> Array:
        known = prior.data | _pool(sampler, prior, seed)
        [again] = backward(known | {name: forward(known)[0]})
        return known[name][..., flatten(np.isclose(again, known[name])).all(0)]

    pools = [allowed(0)]
    if pools[0].shape[-1] >= 0.999 * _POOL:
        return None
    if not structure.sources([name]) <= set(structure.data):
        raise _restriction_error(name)
    if is_a(graph.owner.op, "RandomVariable") and graph.owner.op.ndim_supp == 0:
        chain = getattr(transform, "transform_list", [transform])
        others = [type(t) for t in chain if not is_a(t, "Ordered")]
        parameters = Program(keys, graph.owner.inputs[2:])(prior.data)
        alike = all(p.ndim == 1 or (p == p[..., :1, :]).all() for p in parameters)
        ordering = next((t for t in chain if is_a(t, "Ordered")), None)
        plain = getattr(ordering, "ascending", True) and not getattr(ordering, "positive", False)
        if alike and ordering and plain and others in ([], [type(_default(structure, name))]):
            return np.sort(_pool(sampler, prior)[name], axis=-2)
    rounds = -(-_POOL // 2 // max(pools[0].shape[-1], 1))
    pools += [allowed(seed) for seed in range(1, min(rounds, _MOST_POOLS))]
    pool = np.concatenate(pools, axis=-1)
    if pool.shape[-1] < 2000:
        raise _restriction_error(name)
    return pool


def _own_sampler(
    structure: Structure, keys: Mapping[Variable, Hashable], name: str, prior: Prior
) -> Sampler | FittedSampler:
    refuse_improper(structure, name)
    sampler, noise = Sampler(name, Program(keys, [structure.graphs[name]])), Noise()
    sampler(prior.data | prior(None), noise)
    if _may_restrict(structure, name):
        pool = _restricted_draws(structure, keys, sampler, prior)
        if pool is not None:
            return _fit(structure, keys, prior.data, {name: pool}, {})
    opaque = any(request.kind == "opaque" for request in noise.requests)
    is_root = structure.sources([name]) <= set(structure.data)
    if opaque and is_root and structure.shapes[name] == ():
        return _fit(structure, keys, prior.data, {name: _pool(sampler, prior)[name]}, {})
    return sampler


def declared_prior(
    structure: Structure,
    keys: Mapping[Variable, Hashable],
    names: Collection[str],
    data: Values,
    point: Mapping[str, Array],
) -> Prior:
    prior = Prior(data)
    for name in names:
        try:
            prior.add(
                Held(name, point[name])
                if name in point
                else _own_sampler(structure, keys, name, prior)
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


def posterior_as_prior(
    structure: Structure,
    keys: Mapping[Variable, Hashable],
    names: Sequence[str],
    data: Values,
    posterior: Any,
    first: Mapping[str, Array],
) -> Prior:
    prior = Prior(data)
    prior.add(_fit(structure, keys, data, read_posterior(posterior, names, structure), first))
    return prior
