"""Check the sampler of a free variable against the log-density that `pm.sample` would follow.

It is the test of detailed balance in `balance.py`, for a random walk on the unconstrained scale.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.agreement import log, record_verdict, retry_with_checked_rules
from pymc_ace.graph.base_normals import BaseNormals
from pymc_ace.graph.draws import Values, count_draws, select_draws, take_draws
from pymc_ace.graph.nodes import Variable, uses
from pymc_ace.graph.program import Program
from pymc_ace.model.checks import balance
from pymc_ace.model.priors.transforms import default_transform, transform_programs
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.responses.response import density_graphs

PARENT_DRAWS = 2048  # of the hyperparameters; they are recycled if the test takes more


class _Density:
    """A variable's log-density on its unconstrained scale."""

    def __init__(self, dag: DAG, keys: Mapping[Variable, Hashable], name: str) -> None:
        self.name = name
        self.is_discrete = dag.is_discrete(name)
        [logp], value = density_graphs(dag, keys, name, family=None)
        self._logp = Program({**keys, value: name}, [logp.sum()])
        self._forward: Program | None = None
        self._backward: Program | None = None
        transform = default_transform(dag, name)
        if transform:
            self._forward, self._backward = transform_programs(
                dag, keys, name, transform, with_jacobian=True
            )

    def unconstrain(self, parents: Values, value: Array) -> Array:
        if self._forward:
            [value] = self._forward(parents | {self.name: value})
        return np.asarray(value, float)

    def __call__(self, parents: Values, x: Array) -> Array:
        """(draws,), at the unconstrained values `x` (..., draws)."""
        if self._backward is None:
            return self._logp(parents | {self.name: x})[0]
        value, log_jacobian = self._backward(parents | {self.name: x})
        return self._logp(parents | {self.name: value})[0] + log_jacobian


@dataclass(frozen=True)
class _RandomWalk:
    """Symmetric moves from the draws `x` (..., draws). Only those within `limits` count."""

    density: _Density
    parents: Values
    x: Array
    logp: Array  # (draws,), at x
    limits: tuple[Array | float, Array | float]
    rng: np.random.Generator

    def _jumps(self, steps: Array) -> Array:
        """Differences between other draws have the right scale, and keep any linear constraint."""
        first, second = self.rng.integers(len(self.logp), size=(2, len(steps)))
        difference = self.x[..., first] - self.x[..., second]
        if self.density.is_discrete:  # a shorter step moves fewer elements
            is_moved = self.rng.random(difference.shape) < np.sqrt(steps)
            return np.where(is_moved, difference, 0)
        return difference * steps * self.rng.uniform(0.8, 1.2, len(steps))

    def __call__(self, steps: Array) -> tuple[Array, Array]:
        """A `balance.Move`."""
        draws = slice(len(steps))
        jumps = self._jumps(steps)
        start = self.x[..., draws]
        end = start + jumps
        log_ratio = self.density(select_draws(self.parents, draws), end) - self.logp[draws]

        low, high = self.limits
        both = np.stack([start, end])
        is_inside = flatten((both > low) & (both < high)).all(0)
        typical_jump = np.abs(flatten(jumps)).mean(1, keepdims=True) + 1e-300
        return np.where(is_inside, log_ratio, np.nan)[None], flatten(jumps) / typical_jump


def _at_point_mass(x: Array) -> Array:
    """Which draws of `x` (elements, draws) are at a spike or a rounded bound, with no density."""
    order = np.argsort(x, axis=1)
    is_tie = np.diff(np.take_along_axis(x, order, 1), axis=1) == 0
    equals_previous = np.pad(is_tie, ((0, 0), (1, 0)))
    equals_next = np.pad(is_tie, ((0, 0), (0, 1)))
    is_repeated = np.empty(x.shape, bool)
    np.put_along_axis(is_repeated, order, equals_previous | equals_next, 1)
    return np.asarray((is_repeated | np.isinf(x)).any(0))


def _draw(sampler: Program, parents: Values, rng: np.random.Generator) -> tuple[Values, Array, int]:
    """As many draws as the test can afford: the parents', the variable's, and their number."""
    layout = BaseNormals()
    sampler(select_draws(parents, slice(1)), layout)
    is_looped = any(request.kind == "opaque" for request in layout.requests)
    n_draws = balance.affordable_draws(layout.used, is_looped)
    parents = {
        key: take_draws(value, np.arange(n_draws)) if count_draws([value]) > 1 else value
        for key, value in parents.items()
    }
    [drawn] = sampler(parents, BaseNormals(rng.standard_normal((layout.used, n_draws))))
    return parents, drawn, n_draws


def _follows_density(sampler: Program, density: _Density, parents: Values) -> bool | None:
    rng = np.random.default_rng(0)
    parents, drawn, n_draws = _draw(sampler, parents, rng)
    x = density.unconstrain(parents, drawn)

    usable = np.asarray(np.isfinite(flatten(drawn, n_draws)).all(0))
    limits = (-np.inf, np.inf)
    if not density.is_discrete:
        has_no_density = _at_point_mass(flatten(x, n_draws))
        usable &= ~has_no_density
        if has_no_density.any() and usable.any():
            # Moves must not reach the rounded tails that the draws have lost.
            low, high = np.quantile(x[..., usable], [0.05, 0.95], axis=-1)[..., None]
            limits = (low, high)
    n_usable = int(usable.sum())
    if n_usable < 2 * balance.PILOT_DRAWS:
        return None

    parents = select_draws(parents, usable)
    x = x[..., usable]
    logp = density(parents, x) + np.zeros(n_usable)
    if (logp == -np.inf).mean() > balance.MOST_OUTSIDE_SUPPORT:
        return False
    move = _RandomWalk(density, parents, x, logp, limits, rng)
    return balance.is_balanced(move, balance.tune_step(move), n_usable, rng)


def checked_sampler(
    dag: DAG, keys: Mapping[Variable, Hashable], name: str, ours: Program, parents: Values
) -> Program:
    """`ours`, or failing that PyMC's own sampler. `parents` holds draws of what it depends on."""
    graph = dag.graphs[name]
    subject = f"The sampler of {name!r}"
    if uses([graph], "CensoredRV"):
        record_verdict(subject, None, "its point masses may move from draw to draw")
        return ours
    with np.errstate(all="ignore"):
        try:
            density = _Density(dag, keys, name)
            follows = retry_with_checked_rules(lambda: _follows_density(ours, density, parents))
        except (NotImplementedError, ValueError, IndexError, TypeError) as error:
            record_verdict(subject, None, f"it has no log-density to check against ({error})")
            return ours
        record_verdict(subject, follows, "too few of its draws have a density")
        if follows is not False:
            return ours
        log.info("The sampler of %r disagrees with its log-density.", name)
        theirs = Program(keys, [graph], generators=True)
        if _follows_density(theirs, density, parents):
            return theirs
    raise UnsupportedModelError(
        f"The sampler of {name!r} disagrees with its log-density, which pm.sample would follow. "
        "Make its `random=` and `logp=` describe one distribution, or write the prior with "
        "standard ones."
    )
