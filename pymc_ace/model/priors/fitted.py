"""A prior made from draws: a posterior's, or those of a prior that has no quantile function."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, flatten, label_rows
from pymc_ace.graph.base_normals import Kind
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, is_a
from pymc_ace.graph.program import Program
from pymc_ace.model.priors.gaps import Gaps
from pymc_ace.model.priors.posterior import effective_size, even_order
from pymc_ace.model.priors.prior import FittedPart, FittedSampler, Prior, Resampler
from pymc_ace.model.priors.transforms import own_transform, transform_programs
from pymc_ace.model.priors.transport import Link, Transport
from pymc_ace.model.read.dag import DAG

# Fewer groups, or fewer random effects in all, are no burden to a general method.
FEWEST_GROUPS = 3
FEWEST_EFFECTS = 6

# Levels of the k-d tree that orders draws. Each level costs a sort, and spreads picks more evenly.
_QUICK_DEPTH = 4
_FULL_DEPTH = 64

# Indicators and scales come early in the map, as the others' spread tends to depend on them.
_LINK_ORDER = ("discrete", "log", "logit", "identity")

# From a prior to each coordinate's group, or -1 for a population parameter. None without groups.
Grouping = Callable[[Prior], Array | None]


@dataclass(frozen=True)
class _Unconstrained:
    """A variable's draws (..., draws) on the scale that is fitted, and the way back from it."""

    name: str
    draws: Array
    link: Link
    constrain: Program | None
    gaps: Gaps | None

    @property
    def size(self) -> int:
        return len(flatten(self.draws))


def _link(dag: DAG, name: str) -> Link:
    transform = own_transform(dag, name)
    if dag.is_discrete(name):
        return "discrete"
    if is_a(transform, "LogTransform"):
        return "log"
    if is_a(transform, "LogOddsTransform", "IntervalTransform"):
        return "logit"
    return "identity"


def _unconstrain(
    dag: DAG, keys: Mapping[Variable, Hashable], name: str, known: Values
) -> _Unconstrained:
    transform = own_transform(dag, name)
    draws = known[name]
    constrain = None
    if transform:
        forward, constrain = transform_programs(dag, keys, name, transform)
        [draws] = forward(known)
    finite = np.isfinite(draws)
    if np.isnan(draws).any() or not finite.any(-1).all():
        raise ValueError(
            f"{name!r} has draws outside the support of its prior. Pass the posterior of this "
            "model, or widen the prior."
        )
    # A draw that rounded onto a bound joins the most extreme of the others.
    draws = np.clip(draws, draws[finite].min(), draws[finite].max())

    gaps = None
    last_transform = getattr(transform, "transform_list", [transform])[-1]
    if is_a(last_transform, "Ordered"):
        gaps = Gaps.of(draws)
        draws = gaps.from_logs(draws)
    return _Unconstrained(name, draws, _link(dag, name), constrain, gaps)


def _leading(variable: _Unconstrained, first: Mapping[str, Array]) -> Array:
    """Which of its coordinates lead the map. All do, if its transform drops an element."""
    marked = first.get(variable.name, np.zeros(1, bool))
    if len(marked) == variable.size:
        return marked
    return np.full(variable.size, marked.any())


def _links(variables: list[_Unconstrained]) -> list[Link]:
    return [variable.link for variable in variables for _ in range(variable.size)]


def _sampler(
    variables: list[_Unconstrained], order: Array, transport: Callable[[Array], Array]
) -> FittedSampler:
    """`transport` gives the variables' stacked coordinates, rearranged into `order`."""
    ends = np.cumsum([variable.size for variable in variables])
    positions = np.split(np.argsort(order), ends[:-1])
    parts = tuple(
        FittedPart(variable.name, variable.draws.shape[:-1], own, variable.constrain, variable.gaps)
        for variable, own in zip(variables, positions, strict=True)
    )
    links = _links(variables)
    kinds: list[Kind] = ["stepped" if links[j] == "discrete" else "smooth" for j in order]
    return FittedSampler(transport, parts, tuple(kinds))


def _independent_normals(draws: Array) -> Callable[[Array], Array]:
    mean = draws.mean(1, keepdims=True)
    sd = draws.std(1, keepdims=True)
    return lambda z: mean + sd * z


def fit_draws(
    dag: DAG,
    keys: Mapping[Variable, Hashable],
    data: Values,
    draws: dict[str, Array],
    first: Mapping[str, Array],
    grouping: Grouping | None = None,
) -> FittedSampler:
    """A smooth joint distribution for the variables in `draws`.

    `first` marks the elements that lead the map, so that the rest can be drawn given them.
    """
    known: Values = dict([*data.items(), *draws.items()])
    variables = [_unconstrain(dag, keys, name, known) for name in draws]
    stacked = np.vstack([flatten(variable.draws) for variable in variables])
    links = _links(variables)
    leads = np.concatenate([_leading(variable, first) for variable in variables])

    def priority(j: int) -> tuple[bool, int]:
        return not leads[j], _LINK_ORDER.index(links[j])

    order = np.array(sorted(range(len(links)), key=priority))
    ess = effective_size(stacked[order])

    def fit(order: Array, groups: Array | None = None) -> Transport:
        return Transport(stacked[order], [links[j] for j in order], ess, groups)

    groups = None
    if grouping and len(order) >= FEWEST_EFFECTS and "discrete" not in links:
        # With independent coordinates, the likelihood alone shows which of them form groups.
        independent = Prior(data)
        independent.add(_sampler(variables, order, _independent_normals(stacked[order])))
        groups = grouping(independent)

    # Random effects go last in the map, which must not undo the order that `first` asks for.
    if groups is not None and (leads.all() or not leads[order][groups >= 0].any()):
        effects_last = np.argsort(groups >= 0, kind="stable")
        transport = fit(order[effects_last], groups[effects_last])
        if transport.groups_are_independent:
            return _sampler(variables, order[effects_last], transport)
    return _sampler(variables, order, fit(order))


def draws_as_prior(data: Values, draws: dict[str, Array], depth: int = _QUICK_DEPTH) -> Prior:
    """The empirical distribution of the draws. See `even_order` for `depth`."""
    stacked = np.vstack([flatten(values) for values in draws.values()])
    order = even_order(stacked, depth)
    is_continuous = (stacked % 1).any()
    if is_continuous:
        _, labels = label_rows(stacked[:, order].T)
    else:  # discrete draws repeat by nature, not because a chain stood still
        labels = np.arange(len(order))
    prior = Prior(data)
    prior.add(Resampler({name: values[..., order] for name, values in draws.items()}, labels))
    return prior


def posterior_as_prior(
    dag: DAG,
    keys: Mapping[Variable, Hashable],
    data: Values,
    draws: dict[str, Array],
    first: Mapping[str, Array],
    grouping: Grouping | None,
) -> Prior:
    """A distribution fitted to a posterior, with the draws themselves as its `on_draws`."""
    prior = Prior(data)
    prior.add(fit_draws(dag, keys, data, draws, first, grouping))
    prior.on_draws = draws_as_prior(data, draws, _FULL_DEPTH)
    return prior
