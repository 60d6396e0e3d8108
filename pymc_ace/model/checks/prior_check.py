"""Check the sampler of a free variable against the log-density that `pm.sample` would follow."""

from collections.abc import Hashable, Mapping

import numpy as np

from pymc_ace.arrays import Array, flatten
from pymc_ace.errors import UnsupportedModelError
from pymc_ace.graph.agreement import log, note, patiently
from pymc_ace.graph.draws import Values, count_draws, select_draws, take_draws
from pymc_ace.graph.nodes import Variable, uses
from pymc_ace.graph.noise import Noise
from pymc_ace.graph.program import Program
from pymc_ace.model.checks import balance
from pymc_ace.model.priors.transforms import default_transform, transform_programs
from pymc_ace.model.read.dag import DAG
from pymc_ace.model.responses.response import density_graphs

PARENT_DRAWS = 2048
_MOST_OUTSIDE = 0.05  # of the draws: rounding puts a few on a bound


class _Density:
    """A variable's log-density on its unconstrained scale."""

    def __init__(self, dag: DAG, keys: Mapping[Variable, Hashable], name: str) -> None:
        self.name, self.is_discrete = name, dag.is_discrete(name)
        graphs, value = density_graphs(dag, keys, name, None)
        self._logp = Program({**keys, value: name}, [graphs[0].sum()])
        transform = default_transform(dag, name)
        self._maps = transform and transform_programs(dag, keys, name, transform, True)

    def unconstrained(self, values: Values) -> Array:
        return np.asarray(self._maps[0](values)[0] if self._maps else values[self.name], float)

    def __call__(self, parents: Values, free: Array) -> Array:
        value, jacobian = self._maps[1](parents | {self.name: free}) if self._maps else (free, 0)
        return self._logp(parents | {self.name: value})[0] + jacobian


def _is_repeated(rows: Array) -> Array:
    """The draws at a point mass, such as a spike or a rounded bound, which has no density."""
    order = np.argsort(rows, axis=1)
    same = np.diff(np.take_along_axis(rows, order, 1), axis=1) == 0
    repeated = np.empty(rows.shape, bool)
    either = np.pad(same, ((0, 0), (1, 0))) | np.pad(same, ((0, 0), (0, 1)))
    np.put_along_axis(repeated, order, either, 1)
    return np.asarray((repeated | np.isinf(rows)).any(0))


def _follows(sampler: Program, density: _Density, parents: Values) -> bool | None:
    rng, blank = np.random.default_rng(0), Noise()
    sampler(select_draws(parents, slice(1)), blank)
    draws = balance.affordable_draws(blank.used, any(r.kind == "opaque" for r in blank.requests))
    parents = {
        key: take_draws(x, np.arange(draws)) if count_draws([x]) > 1 else x
        for key, x in parents.items()
    }
    [drawn] = sampler(parents, Noise(rng.standard_normal((blank.used, draws))))
    free = density.unconstrained(parents | {density.name: drawn})
    usable = np.asarray(np.isfinite(flatten(drawn, draws)).all(0))
    low, high = -np.inf, np.inf
    if not density.is_discrete and (repeated := _is_repeated(flatten(free, draws))).any():
        usable &= ~repeated
        if usable.any():  # moves must not reach the rounded tails that the draws have lost
            low, high = np.quantile(free[..., usable], [0.05, 0.95], axis=-1)[..., None]
    if (count := int(usable.sum())) < 2 * balance.PILOT_DRAWS:
        return None
    parents, free = select_draws(parents, usable), free[..., usable]
    height = density(parents, free) + np.zeros(count)
    if (height == -np.inf).mean() > _MOST_OUTSIDE:
        return False

    def move(steps: Array) -> tuple[Array, Array]:
        # Differences between other draws have the right scale, and keep any linear constraint.
        few, (first, second) = slice(len(steps)), rng.integers(count, size=(2, len(steps)))
        jump = free[..., first] - free[..., second]
        if density.is_discrete:
            offset = jump * (rng.random(jump.shape) < np.sqrt(steps))
        else:
            offset = jump * steps * rng.uniform(0.8, 1.2, len(steps))
        ends = np.stack([free[..., few], free[..., few] + offset])
        inside = flatten((ends > low) & (ends < high)).all(0)
        change = density(select_draws(parents, few), ends[1]) - height[few]
        scale = np.abs(flatten(offset)).mean(1, keepdims=True) + 1e-300
        return np.where(inside, change, np.nan)[None], flatten(offset) / scale

    return balance.is_balanced(move, balance.telling_step(move), count, rng)


def checked_sampler(
    dag: DAG, keys: Mapping[Variable, Hashable], name: str, ours: Program, parents: Values
) -> Program:
    """`ours`, or failing that PyMC's own sampler. `parents` holds draws of what it depends on."""
    graph = dag.graphs[name]
    subject = f"The sampler of {name!r}"
    if uses([graph], "CensoredRV"):
        note(subject, None, "its point masses may move from draw to draw")
        return ours
    with np.errstate(all="ignore"):
        try:
            density = _Density(dag, keys, name)
            follows = patiently(lambda: _follows(ours, density, parents))
        except (NotImplementedError, ValueError, IndexError, TypeError) as error:
            note(subject, None, f"it has no log-density to check against ({error})")
            return ours
        note(subject, follows, "too few of its draws have a density")
        if follows is not False:
            return ours
        log.info("The sampler of %r disagrees with its log-density.", name)
        theirs = Program(keys, [graph], generators=True)
        if _follows(theirs, density, parents):
            return theirs
    raise UnsupportedModelError(
        f"The sampler of {name!r} disagrees with its log-density, which pm.sample would follow. "
        "Make its `random=` and `logp=` describe one distribution, or write the prior with "
        "standard ones."
    )
