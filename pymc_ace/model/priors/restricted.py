"""Priors that a transform restricts, such as cutpoints with `transform=ordered`.

PyMC's density for such a variable θ, with hyperparameters φ, is the declared one cut off:

    p(φ, θ) ∝ p(φ) p(θ | φ) 1[θ is in the transform's range]

So φ is restricted too, and a draw of (φ, θ) is kept or rejected whole.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, flatten
from pymc_ace.graph.draws import Values
from pymc_ace.graph.nodes import Variable, is_a
from pymc_ace.graph.program import Program
from pymc_ace.model.priors import transforms
from pymc_ace.model.priors.prior import Prior
from pymc_ace.model.read.dag import DAG

POOL = 2**15  # draws that are proposed at a time; half as many are enough to fit
_MOST_POOLS = 64
_FEWEST_KEPT = 2000  # below which the fit would show in a loss
_HARMLESS = 0.999  # a transform that keeps this share of the draws is taken to exclude nothing


def pool_of(prior: Prior, seed: int = 0) -> Values:
    """`POOL` independent draws."""
    return prior(np.random.default_rng(seed).standard_normal((len(prior.kinds), POOL)))


@dataclass(frozen=True)
class Restrictions:
    """`declared` draws every variable as if nothing restricted it."""

    dag: DAG
    keys: Mapping[Variable, Hashable]
    declared: Prior

    def _is_allowed(self, name: str, pool: Values) -> Array:
        """A draw within the transform's range comes back from a round trip through it."""
        transform = transforms.own_transform(self.dag, name)
        forward, backward = transforms.transform_programs(self.dag, self.keys, name, transform)
        known = self.declared.data | pool
        [again] = backward(known | {name: forward(known)[0]})
        return np.asarray(flatten(np.isclose(again, known[name])).all(0))

    def _can_be_sorted(self, name: str, pool: Values) -> bool:
        """Exchangeable elements are in order equally often under any φ, so sorting is exact."""
        node = self.dag.graphs[name].owner
        if not is_a(node.op, "RandomVariable") or node.op.ndim_supp > 0:
            return False
        transform = transforms.own_transform(self.dag, name)
        chain = getattr(transform, "transform_list", [transform])
        orderings = [link for link in chain if is_a(link, "Ordered")]
        others = {type(link) for link in chain if link not in orderings}
        if not orderings or others - {type(transforms.default_transform(self.dag, name))}:
            return False
        ordering = orderings[0]
        if getattr(ordering, "positive", False) or not getattr(ordering, "ascending", True):
            return False
        parameters = Program(self.keys, node.inputs[2:])(self.declared.data | pool)
        return all(own.ndim == 1 or (own == own[..., :1, :]).all() for own in parameters)

    def groups(self, free: Collection[str]) -> list[list[str]]:
        """The `free` variables that must be drawn together: restricted ones with their sources."""
        candidates = [name for name in free if transforms.may_restrict(self.dag, name)]
        pool = pool_of(self.declared) if candidates else {}
        groups: list[set[str]] = []
        for name in candidates:
            if self._is_allowed(name, pool).mean() >= _HARMLESS:
                continue
            own = {name, *self.dag.sources([name])}.intersection(free)
            linked = [group for group in groups if group & own]
            groups = [group for group in groups if not group & own]
            groups.append(own.union(*linked))
        return [[name for name in free if name in group] for group in groups]

    def _kept(self, group: Collection[str], seed: int) -> dict[str, Array]:
        pool = pool_of(self.declared, seed)
        is_kept = np.ones(POOL, bool)
        for name in group:
            if not transforms.may_restrict(self.dag, name):
                continue
            # Sorting would leave the variables below it as they were drawn.
            if name not in self.dag.sources(group) and self._can_be_sorted(name, pool):
                pool[name] = np.sort(pool[name], axis=-2)
            else:
                is_kept &= self._is_allowed(name, pool)
        return {name: pool[name][..., is_kept] for name in group}

    def draws(self, group: list[str]) -> dict[str, Array]:
        """From the restricted prior of `group`, by rejection."""
        pools: list[dict[str, Array]] = []
        count = 0
        while count < POOL // 2 and len(pools) < _MOST_POOLS:
            pools.append(self._kept(group, seed=len(pools)))
            count += pools[-1][group[0]].shape[-1]
        if count < _FEWEST_KEPT:
            raise transforms.restriction_error(group[-1])
        return {name: np.concatenate([pool[name] for pool in pools], axis=-1) for name in group}
