"""The parameters' distribution before the experiment, as a function of standard normal noise."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.model import prior_check
from pymc_ace.model.graphs import Variable, is_a
from pymc_ace.model.noise import Kind, Noise
from pymc_ace.model.posterior import effective_size, even_order, read_posterior
from pymc_ace.model.program import Program, Values
from pymc_ace.model.random_rules import IMPROPER, standard_name
from pymc_ace.model.structure import Structure
from pymc_ace.model.transforms import (
    default_transform,
    may_restrict,
    own_transform,
    restriction_error,
    transform_programs,
)
from pymc_ace.model.transport import Link, Transport

PICKED = ("the label of the draw",)

_POOL = 2**15
_MOST_POOLS = 64
_MOST_MISFIT = 0.2  # a correlation that the fit leaves unexplained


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


@dataclass(frozen=True)
class Resampler:
    """Picks one of a posterior's own draws. Repeats of a draw have the same one of `labels`."""

    draws: dict[str, Array]
    labels: Array

    @property
    def count(self) -> int:
        return len(self.labels)

    @property
    def distinct(self) -> int:
        """The number of different draws that they are worth."""
        return round(self.count**2 / float(np.square(np.bincount(self.labels)).sum()))

    def __call__(self, values: Values, noise: Noise) -> None:
        picked = (special.ndtr(noise.take((), "stepped")) * self.count).astype(int)
        picked = np.minimum(picked, self.count - 1)
        values |= {name: draws[..., picked] for name, draws in self.draws.items()}
        values[PICKED] = self.labels[picked]


@dataclass
class Prior:
    """`rows` says which rows of the noise each variable takes.

    For a distribution that was fitted to a posterior, `on_draws` is the posterior's own draws, and
    `misfit` names the variables whose dependence the fit misses.
    """

    data: Values
    samplers: list[Any] = field(default_factory=list)
    rows: dict[str, Array] = field(default_factory=dict)
    kinds: list[Kind] = field(default_factory=list)
    uniform: list[bool] = field(default_factory=list)
    misfit: list[str] = field(default_factory=list)
    on_draws: "Prior | None" = None

    def __call__(self, z: Array | None, flat: bool = False) -> Values:
        values, noise = dict(self.data), Noise(z, flat)
        for sampler in self.samplers:
            sampler(values, noise)
        return {name: values[name] for name in (*self.rows, PICKED) if name in values}

    def sample(self, count: int) -> Values:
        """A fixed sample, for checks and summaries."""
        return self(sobol.normals(len(self.kinds), count, np.random.default_rng(0)))

    def random_sample(self, count: int) -> Values:
        return self(np.random.default_rng(1).standard_normal((len(self.kinds), count)))

    def add(self, sampler: Sampler | Held | FittedSampler | Resampler) -> None:
        noise, first = Noise(), len(self.kinds)
        sampler(self.data | self(None), noise)
        self.samplers.append(sampler)
        self.kinds += [request.kind for request in noise.requests for _ in range(request.size)]
        self.uniform += [r.is_uniform for r in noise.requests for _ in range(r.size)]
        if isinstance(sampler, FittedSampler):
            self.rows |= {part.name: first + part.rows for part in sampler.parts}
            misfit = sampler.transport.misfit
            self.misfit += [p.name for p in sampler.parts if misfit[p.rows].max() > _MOST_MISFIT]
        else:
            names = list(sampler.draws) if isinstance(sampler, Resampler) else [sampler.name]
            self.rows |= dict.fromkeys(names, np.arange(first, len(self.kinds)))
        if self.on_draws:
            self.on_draws.add(sampler)


def _link(structure: Structure, name: str) -> Link:
    transform = own_transform(structure, name)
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
        transform = own_transform(structure, name)
        forward, constrain[name] = (
            transform_programs(structure, keys, name, transform) if transform else (None, None)
        )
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


def _pool(sampler: Sampler, prior: Prior, seed: int = 0) -> Values:
    trial = Prior(prior.data, list(prior.samplers), dict(prior.rows), list(prior.kinds))
    trial.add(sampler)
    return trial(np.random.default_rng(seed).standard_normal((len(trial.kinds), _POOL)))


def _restricted_draws(
    structure: Structure, keys: Mapping[Variable, Hashable], sampler: Sampler, prior: Prior
) -> Array | None:
    """Draws of a variable within the range of its transform, or None if that excludes nothing."""
    name, graph = sampler.name, structure.graphs[sampler.name]
    transform = own_transform(structure, name)
    forward, backward = transform_programs(structure, keys, name, transform)

    def allowed(seed: int) -> Array:
        known = prior.data | _pool(sampler, prior, seed)
        [again] = backward(known | {name: forward(known)[0]})
        return known[name][..., flatten(np.isclose(again, known[name])).all(0)]

    pools = [allowed(0)]
    if pools[0].shape[-1] >= 0.999 * _POOL:
        return None
    if not structure.sources([name]) <= set(structure.data):
        raise restriction_error(name)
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
            and others in ([], [type(default_transform(structure, name))])
        ):
            return np.sort(_pool(sampler, prior)[name], axis=-2)
    rounds = -(-_POOL // 2 // max(pools[0].shape[-1], 1))
    pools += [allowed(seed) for seed in range(1, min(rounds, _MOST_POOLS))]
    pool = np.concatenate(pools, axis=-1)
    if pool.shape[-1] < 2000:
        raise restriction_error(name)
    return pool


def _own_sampler(
    structure: Structure, keys: Mapping[Variable, Hashable], name: str, prior: Prior
) -> Sampler | FittedSampler:
    refuse_improper(structure, name)
    program, noise = Program(keys, [structure.graphs[name]]), Noise()
    program(prior.data | prior(None), Noise())  # a missing sampler shows here
    has_parents = not structure.sources([name]) <= set(structure.data)
    parents = prior.data | (prior.random_sample(prior_check.PARENT_DRAWS) if has_parents else {})
    sampler = Sampler(name, prior_check.checked_sampler(structure, keys, name, program, parents))
    sampler(prior.data | prior(None), noise)
    if may_restrict(structure, name):
        pool = _restricted_draws(structure, keys, sampler, prior)
        if pool is not None:
            return _fit(structure, keys, prior.data, {name: pool}, {})
    opaque = any(request.kind == "opaque" for request in noise.requests)
    if opaque and not has_parents and structure.shapes[name] == ():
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
    draws, prior, on_draws = read_posterior(posterior, names, structure), Prior(data), Prior(data)
    prior.add(_fit(structure, keys, data, draws, first))
    rows = np.vstack([flatten(values) for values in draws.values()])
    order = even_order(rows)
    draws, rows = {name: values[..., order] for name, values in draws.items()}, rows[:, order]
    labels = np.unique(rows, axis=1, return_inverse=True)[1].ravel()
    # Discrete draws repeat by nature, not because a chain stood still.
    on_draws.add(Resampler(draws, labels if (rows % 1).any() else np.arange(len(labels))))
    prior.on_draws = on_draws
    return prior
