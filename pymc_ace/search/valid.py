"""Reach a design at which the model is valid, where much of the space is not."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.space.feasible import descend, make_feasible
from pymc_ace.space.space import Space
from pymc_ace.space.ties import columns_of


def _ordered_like(space: Space, x: Array, pattern: Array) -> Array:
    """`x` with each factor's values rearranged, to rise and fall as those of `pattern` do."""
    ordered = x.copy()
    columns = columns_of(space)
    for column in np.unique(columns):
        members = np.flatnonzero((columns == column) & (space.width > 0))
        ordered[members[np.argsort(pattern[members], kind="stable")]] = np.sort(x[members])
    return space.nearest(ordered)


def _sorted(space: Space, x: Array) -> Iterator[Array]:
    """`x` with its values rising and falling: over the runs, and then within each run."""
    rising = np.arange(space.size)
    for pattern in (rising, -rising):
        yield _ordered_like(space, x, pattern)
    for step in (1, -1):
        ordered = x.copy()
        for index in space.indices.values():
            if index.ndim > 1:
                ordered[index] = np.sort(x[index])[..., ::step]
        yield space.nearest(ordered)


def usable(
    invalidity: Callable[[Array], float],
    space: Space,
    x: Array,
    rng: np.random.Generator,
    valid: Array | None = None,
) -> Array | None:
    """A feasible design at which the objective is defined, reached from `x`.

    A design that is known to be `valid` shows the way, but the answer keeps what it can of `x`.
    """

    def badness(design: Array) -> float:
        return invalidity(design) if space.is_feasible(design) else np.inf

    def attempts(x: Array) -> Iterator[Array]:
        yield x
        # Times, thresholds and the like are often valid in one order only.
        if valid is not None:
            yield _ordered_like(space, x, valid)
        yield from _sorted(space, x)
        yield descend(space, x, badness, rng)
        if valid is not None:
            for share in (0.5, 0.25, 0.1, 0.03, 0.01, 0):
                yield space.nearest(valid + share * (x - valid))

    x = make_feasible(space, x, rng)
    if not space.is_feasible(x):
        return None
    return next((design for design in attempts(x) if not badness(design)), None)
