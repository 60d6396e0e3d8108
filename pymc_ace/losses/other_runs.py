"""Score one run's candidates against the weights that the other runs leave."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.losses.kernel import NEGLIGIBLE, weigh
from pymc_ace.model.experiment import Setting

if TYPE_CHECKING:
    from pymc_ace.losses.nested import Nested


def _plus(fresh: Array, other: Array) -> Array:
    return np.add(fresh, other, out=fresh if fresh.dtype == other.dtype else None)


class OtherRuns:
    """The log-likelihood matrix of all runs but one, kept current as runs change.

    Moving on to another run costs one product of low rank, whatever the number of runs.
    """

    def __init__(self, surface: "Nested", setting: Setting, run: int) -> None:
        self._surface, self._setting, self._run = surface, setting, run
        self._factors = surface.factors(setting)
        self._matrix = np.zeros((surface.outer, surface.inner), np.float32)
        self._add(np.delete(np.arange(setting.n_runs), run), np.zeros(0, int))

    def _product(self, runs: Array) -> tuple[Array, Array]:
        if not len(runs):
            surface = self._surface
            return np.zeros((surface.outer, 0), "f"), np.zeros((0, surface.inner), "f")
        return self._factors.matrices(runs)

    def _add(self, added: Array, removed: Array) -> None:
        (left, right), (minus_left, minus_right) = self._product(added), self._product(removed)
        left, right = np.hstack([left, -minus_left]), np.vstack([right, minus_right])
        self._matrix = self._matrix.astype(np.result_type(self._matrix, left), copy=False)
        for rows in self._surface.row_tiles():
            self._matrix[rows] += left[rows] @ right
        self._weights: Array | None = None

    def follow(self, setting: Setting, run: int) -> bool:
        """Catch up with `setting` and leave out `run`. False if starting afresh is quicker."""
        experiment, nothing = self._surface.experiment, np.zeros(0, int)
        changed = experiment.changed_runs(self._setting, setting)
        if changed is None or len(changed) > max(2, setting.n_runs // 3):
            return False
        if run == self._run and not (changed != run).any():
            return True
        stale = changed[changed != self._run]
        if len(stale):
            self._add(nothing, stale)
        if len(changed):
            fresh = self._surface.factors(experiment.select(setting, changed))
            for name in ("outer", "inner", "bad_outer", "bad_inner"):
                getattr(self._factors, name)[changed] = getattr(fresh, name)
        absent = np.r_[stale, self._run]
        self._add(absent[absent != run], nothing if run in absent else np.array([run]))
        self._setting, self._run = setting, run
        return True

    def losses(self, candidates: Setting) -> Array:
        surface, factors = self._surface, self._factors
        others = np.arange(len(factors.outer)) != self._run
        bad_inner, bad_outer = factors.bad_inner[others].any(0), factors.bad_outer[others].any(0)
        supports = surface.experiment.supports
        single = surface.experiment.n_values == surface.experiment.n_runs
        if surface.scorer is None and single and supports and supports[0] <= 6:
            losses = self._summed_over_outcomes(candidates, bad_inner)
        else:
            losses = self._simulated(candidates, bad_inner)
        losses[:, bad_outer] = np.nan
        return losses

    def _simulated(self, candidates: Setting, bad_inner: Array) -> Array:
        surface = self._surface
        moved = surface.factors(candidates)
        products = [moved.matrices(slice(k, k + 1)) for k in range(candidates.n_runs)]
        bad = [np.flatnonzero(bad_inner | row) for row in moved.bad_inner]
        losses = np.empty((candidates.n_runs, surface.outer))
        for rows in surface.row_tiles():
            for k, (left, right) in enumerate(products):
                log_weights = _plus(left[rows] @ right, self._matrix[rows])
                log_weights[:, bad[k]] = NEGLIGIBLE
                losses[k, rows] = surface.score(log_weights)[0]
        losses[moved.bad_outer] = np.nan
        return losses

    def _summed_over_outcomes(self, candidates: Setting, bad_inner: Array) -> Array:
        surface, experiment = self._surface, self._surface.experiment
        if self._weights is None:
            self._weights = weigh(self._matrix)[0]
            self._weights[:, bad_inner] = 0
        state = experiment.state(surface.inner_parameters, candidates)
        [probabilities] = experiment.probabilities(state, candidates, surface.inner)
        losses = -added_information(self._weights, probabilities[:, :, 0])
        losses[np.isnan(probabilities[0, :, 0])[:, surface.owner]] = np.nan
        return losses


def added_information(weights: Array, probabilities: Array) -> Array:
    """(settings, posteriors): what one more run would tell, summed over its outcomes.

    `weights` is (posteriors, draws) and `probabilities` is (outcomes, settings, draws).
    """
    outcomes, settings, draws = probabilities.shape
    p = np.maximum(np.nan_to_num(probabilities, nan=1 / outcomes), 1e-10).astype(np.float32)
    noise = -(p * np.log(p)).sum(0)
    sums = np.vstack([p[1:].reshape(-1, draws), noise, np.ones(draws, np.float32)]) @ weights.T
    means = sums[:-1] / sums[-1]
    predicted = means[:-settings].reshape(outcomes - 1, settings, -1)
    predicted = np.maximum(np.concatenate([predicted, 1 - predicted.sum(0)[None]]), 1e-10)
    return (-(predicted * np.log(predicted)).sum(0) - means[-settings:]).astype(float)
