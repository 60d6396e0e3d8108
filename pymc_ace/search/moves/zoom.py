"""Find the best setting of one run, on one sample: a wide look, then ever closer ones.

Late in an adaptive experiment, all that is worth measuring may lie on a thin ridge or in a small
spot, which the lines of a sweep would miss.
"""

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.search.sweep import Sweep

# The settings that a zoom tries in all: as many as fit this time, within limits.
_SECONDS = 1.3  # by formula, which counts a sweep's whole work on a coordinate for each setting
_FEWEST_PER_COORDINATE = 16  # for up to four coordinates
_MOST_SETTINGS = 384

_CLOSER_LOOKS = 4
_LEADERS = 6  # the best settings so far, around which the next look is taken
_FIRST_STEPS = (3e-4, 0.1)  # of a coordinate's range
_STEP_LIMITS = (1e-6, 0.3)
_STEP_LOG_SD = 1.5  # between a parent's step and its offspring's
_RIDGE_SHARE = 0.4  # of the offspring, which follow the line to another leader
_RIDGE_SD = 0.7  # of their steps, as a share of the way to it


def wide_count(sweep: Sweep, coordinates: int) -> int:
    """The number of settings in the wide look, which is also that in all the closer ones."""
    fewest = _FEWEST_PER_COORDINATE * min(coordinates, 4)
    return int(np.clip(_SECONDS / sweep.scheme.cost, fewest, _MOST_SETTINGS)) // 2


class _Zoom:
    """The settings tried so far, each with its loss and the size of step that it passes on."""

    def __init__(self, sweep: Sweep, x: Array, moving: Array) -> None:
        self._sweep = sweep
        self._x = x
        self._moving = moving
        self._seen: set[bytes] = set()
        self.settings = np.zeros((0, len(moving)))
        self.steps = np.zeros(0)
        self.losses = np.zeros(0)

    def designs(self, settings: Array) -> Array:
        designs = np.tile(self._x, (len(settings), 1))
        designs[:, self._moving] = settings
        return designs

    def score(self, settings: Array, steps: Array) -> None:
        """Add those that are new and feasible."""
        space = self._sweep.space
        is_open = not space.is_restricted
        settings = space.nearest(self.designs(settings))[:, self._moving]
        designs = self.designs(settings)
        new = []
        for k, design in enumerate(designs):
            key = design.tobytes()
            if key not in self._seen and (is_open or space.is_feasible(design)):
                self._seen.add(key)
                new.append(k)
        if new:
            self.settings = np.vstack([self.settings, settings[new]])
            self.steps = np.r_[self.steps, steps[new]]
            self.losses = np.r_[self.losses, self._sweep.mean_losses(self._x, designs[new])]

    def offspring(self, count: int) -> tuple[Array, Array]:
        """Settings near the leaders, and their steps. A better leader has more of them."""
        rng = self._sweep.rng
        width = self._sweep.space.width[self._moving]
        leaders = np.argsort(self.losses, kind="stable")[:_LEADERS]
        parents = leaders[(len(leaders) * rng.random(count) ** 2).astype(int)]
        steps = self.steps[parents] * np.exp(_STEP_LOG_SD * rng.standard_normal(count))
        steps = np.clip(steps, *_STEP_LIMITS)
        jumps = steps[:, None] * width * rng.standard_normal((count, len(width)))
        # The line through two good settings tends to follow a ridge.
        lines = self.settings[parents] - self.settings[rng.choice(leaders, count)]
        along = lines * rng.normal(0, _RIDGE_SD, (count, 1))
        follows = (rng.random((count, 1)) < _RIDGE_SHARE) & along.any(axis=1, keepdims=True)
        return self.settings[parents] + np.where(follows, along, jumps), steps


def zoom(sweep: Sweep, x: Array, moving: Array, hints: Array) -> Array:
    """`x` with its `moving` coordinates at their best. The rows of `hints` are tried too."""
    space = sweep.space
    count = wide_count(sweep, len(moving))
    unit = np.full((count, space.size), 0.5)
    unit[:, moving] = sobol.uniforms(len(moving), count, sweep.rng).T
    spread = np.vstack([x, space.extremes(sweep.rng, count // 8), space.from_unit(unit)])
    settings = np.vstack([spread[:, moving], hints[-count // 2 :]])
    steps = sweep.rng.permutation(np.geomspace(*_FIRST_STEPS, len(settings)))

    tried = _Zoom(sweep, x, moving)
    for _ in range(1 + _CLOSER_LOOKS):
        tried.score(settings, steps)
        settings, steps = tried.offspring(count // _CLOSER_LOOKS)
    if not np.isfinite(tried.losses.min()):
        return x
    return tried.designs(tried.settings[[tried.losses.argmin()]])[0]
