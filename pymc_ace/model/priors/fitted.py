"""A prior made from draws: a posterior's, or those of a prior that has no quantile function."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np

from pymc_ace.arrays import Array, flatten, label_rows
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, is_a
from pymc_ace.graph.noise import Kind
from pymc_ace.graph.program import Program
from pymc_ace.model.priors.gaps import Gaps
from pymc_ace.model.priors.posterior import effective_size, even_order
from pymc_ace.model.priors.prior import FittedPart, FittedSampler, Prior, Resampler
from pymc_ace.model.priors.transforms import own_transform, transform_programs
from pymc_ace.model.priors.transport import Link, Transport
from pymc_ace.model.read.dag import DAG

FEWEST_GROUPS, FEWEST_EFFECTS = 3, 6  # in all; fewer are no burden to a general method
_QUICK_DEPTH, _FULL_DEPTH = 4, 64

# From a prior to each row's group, or -1 for a shared row. None if there are no groups.
Grouping = Callable[[Prior], Array | None]


def _link(dag: DAG, name: str) -> Link:
    transform = own_transform(dag, name)
    if dag.is_discrete(name):
        return "discrete"
    if is_a(transform, "LogTransform"):
        return "log"
    return "logit" if is_a(transform, "LogOddsTransform", "IntervalTransform") else "identity"


def fit_draws(
    dag: DAG,
    keys: Mapping[Variable, Hashable],
    data: Values,
    draws: dict[str, Array],
    first: Mapping[str, Array],
    grouping: Grouping | None = None,
) -> FittedSampler:
    """`first` marks the elements that lead the map, so that the rest can be drawn given them."""
    blocks, links, leads = {}, [], []
    constrain: dict[str, Program | None] = {}
    gaps: dict[str, Gaps] = {}
    known: Values = dict([*data.items(), *draws.items()])
    for name, values in draws.items():
        transform = own_transform(dag, name)
        forward, constrain[name] = (
            transform_programs(dag, keys, name, transform) if transform else (None, None)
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
        if is_a(getattr(transform, "transform_list", [transform])[-1], "Ordered"):
            gaps[name] = Gaps.of(blocks[name])
            blocks[name] = gaps[name].from_logs(blocks[name])
        size = len(flatten(free))
        links += [_link(dag, name)] * size
        marked = first.get(name, np.zeros(1, bool))
        leads += list(marked) if len(marked) == size else [marked.any()] * size
    # Indicators and scales come early, as the others' spread tends to depend on them.
    rank = {"discrete": 0, "log": 1, "logit": 2, "identity": 3}
    order = np.array(sorted(range(len(links)), key=lambda j: (not leads[j], rank[links[j]])))
    matrix = np.vstack([flatten(block) for block in blocks.values()])
    ends = np.cumsum([len(flatten(block)) for block in blocks.values()])

    def sampler(order: Array, transport: Callable[[Array], Array]) -> FittedSampler:
        rows = np.split(np.argsort(order), ends[:-1])
        parts = (
            FittedPart(name, block.shape[:-1], own, constrain[name], gaps.get(name))
            for (name, block), own in zip(blocks.items(), rows, strict=True)
        )
        kinds: list[Kind] = ["stepped" if links[j] == "discrete" else "smooth" for j in order]
        return FittedSampler(transport, tuple(parts), tuple(kinds))

    ordered, groups = matrix[order], None
    effective = effective_size(ordered)
    if grouping and len(order) >= FEWEST_EFFECTS and "discrete" not in links:
        # With independent coordinates, the likelihood alone shows which of them form groups.
        centre, spread, apart = ordered.mean(1)[:, None], ordered.std(1)[:, None], Prior(data)
        apart.add(sampler(order, lambda z: centre + spread * z))
        groups = grouping(apart)
    if groups is not None and (all(leads) or not np.array(leads)[order][groups >= 0].any()):
        moved = np.argsort(groups >= 0, kind="stable")
        transport = Transport(
            ordered[moved], [links[j] for j in order[moved]], effective, groups[moved]
        )
        if transport.separable:
            return sampler(order[moved], transport)
    return sampler(order, Transport(ordered, [links[j] for j in order], effective))


def draws_as_prior(data: Values, draws: dict[str, Array], depth: int = _QUICK_DEPTH) -> Prior:
    """The draws themselves. See `even_order` for `depth`."""
    rows, prior = np.vstack([flatten(values) for values in draws.values()]), Prior(data)
    order = even_order(rows, depth)
    draws, rows = {name: values[..., order] for name, values in draws.items()}, rows[:, order]
    # Discrete draws repeat by nature, not because a chain stood still.
    labels = label_rows(rows.T)[1] if (rows % 1).any() else np.arange(len(order))
    prior.add(Resampler(draws, labels))
    return prior


def posterior_as_prior(
    dag: DAG,
    keys: Mapping[Variable, Hashable],
    data: Values,
    draws: dict[str, Array],
    first: Mapping[str, Array],
    grouping: Grouping | None,
) -> Prior:
    prior = Prior(data)
    prior.add(fit_draws(dag, keys, data, draws, first, grouping))
    prior.on_draws = draws_as_prior(data, draws, _FULL_DEPTH)
    return prior
