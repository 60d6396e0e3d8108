"""Find the best setting of one run, on one sample: a wide look, then ever closer ones.

Late in an adaptive experiment, all that is worth measuring may lie on a thin ridge or in a small
spot, which the lines of a sweep would miss.
"""

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.search.sweep import Sweep

_EFFORT = 1.3  # seconds by formula, which counts a sweep's whole work for each candidate
_FEWEST, _MOST = 16, 384  # the first is for each of up to four coordinates
_ROUNDS, _LEADERS = 4, 6
_FIRST_STEPS = (3e-4, 0.1)  # of a coordinate's range


def wide_count(sweep: Sweep, coordinates: int) -> int:
    """The number of settings in the wide look, which is also that in all the closer ones."""
    return int(np.clip(_EFFORT / sweep.scheme.cost, _FEWEST * min(coordinates, 4), _MOST)) // 2


def zoom(sweep: Sweep, x: Array, moving: Array, hints: Array) -> Array:
    """`x` with its `moving` coordinates at their best. The rows of `hints` are tried too."""
    space, rng, count = sweep.space, sweep.rng, wide_count(sweep, len(moving))
    seen: set[bytes] = set()
    is_open = not space.is_restricted
    points, steps, losses = np.zeros((0, len(moving))), np.zeros(0), np.zeros(0)

    def whole(settings: Array) -> Array:
        designs = np.tile(x, (len(settings), 1))
        designs[:, moving] = settings
        return designs

    u = np.full((count, space.size), 0.5)
    u[:, moving] = sobol.uniforms(len(moving), count, rng).T
    spread = [x[None], space.extremes(rng, count // 8), space.from_unit(u)]
    trials = np.vstack([np.vstack(spread)[:, moving], hints[-count // 2 :]])
    sizes = rng.permutation(np.geomspace(*_FIRST_STEPS, len(trials)))
    for _ in range(_ROUNDS + 1):
        trials, new = space.nearest(whole(trials))[:, moving], []
        for k, design in enumerate(whole(trials)):
            if (key := design.tobytes()) not in seen and (is_open or space.is_feasible(design)):
                seen.add(key)
                new.append(k)
        if new:
            found = sweep.mean_losses(x, whole(trials[new]))
            points, steps = np.vstack([points, trials[new]]), np.r_[steps, sizes[new]]
            losses = np.r_[losses, found]
        # Better settings have more offspring, which inherit a step of about the same size.
        leaders, each = np.argsort(losses, kind="stable")[:_LEADERS], count // _ROUNDS
        parents = leaders[(len(leaders) * rng.random(each) ** 2).astype(int)]
        sizes = np.clip(steps[parents] * np.exp(1.5 * rng.standard_normal(each)), 1e-6, 0.3)
        jumps = sizes[:, None] * space.width[moving] * rng.standard_normal((each, len(moving)))
        # The line through two good settings tends to follow a ridge.
        along = (points[parents] - points[rng.choice(leaders, each)]) * rng.normal(
            0, 0.7, (each, 1)
        )
        follows = (rng.random((each, 1)) < 0.4) & along.any(1, keepdims=True)
        trials = points[parents] + np.where(follows, along, jumps)
    return whole(points[[losses.argmin()]])[0] if np.isfinite(losses.min()) else x
