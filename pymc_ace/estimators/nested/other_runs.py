"""Score one run's candidates against the weights that the other runs leave."""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.estimators.nested.kernel import NEGLIGIBLE, weigh
from pymc_ace.estimators.nested.product import SharedDraws
from pymc_ace.estimators.summed import added_information
from pymc_ace.model.experiment import Conditions, Experiment


def _plus(fresh: Array, other: Array) -> Array:
    return np.add(fresh, other, out=fresh if fresh.dtype == other.dtype else None)


def has_few_outcomes(experiment: Experiment) -> bool:
    """Whether each run has one response, with so few values that a sum over them is quick."""
    supports = experiment.supports
    return bool(experiment.n_values == experiment.n_runs and supports and supports[0] <= 6)


class OtherRuns:
    """The log-likelihood matrix of all runs but one, kept current as runs change.

    Moving on to another run costs one product of low rank, whatever the number of runs.
    """

    def __init__(self, sample: SharedDraws, conditions: Conditions, run: int) -> None:
        self._sample, self._conditions, self._run = sample, conditions, run
        self._factors = sample.factors(conditions)
        self._matrix = np.zeros((sample.outer, sample.inner), np.float32)
        self._add(np.delete(np.arange(conditions.n_runs), run), np.zeros(0, int))

    def _product(self, runs: Array) -> tuple[Array, Array]:
        if not len(runs):
            sample = self._sample
            return np.zeros((sample.outer, 0), "f"), np.zeros((0, sample.inner), "f")
        return self._factors.matrices(runs)

    def _add(self, added: Array, removed: Array) -> None:
        (left, right), (minus_left, minus_right) = self._product(added), self._product(removed)
        left, right = np.hstack([left, -minus_left]), np.vstack([right, minus_right])
        self._matrix = self._matrix.astype(np.result_type(self._matrix, left), copy=False)
        for rows in self._sample.row_tiles():
            self._matrix[rows] += left[rows] @ right
        self._weights: Array | None = None

    def follow(self, conditions: Conditions, run: int) -> bool:
        """Catch up with `conditions` and leave out `run`. False if starting afresh is quicker."""
        experiment, nothing = self._sample.experiment, np.zeros(0, int)
        changed = experiment.changed_runs(self._conditions, conditions)
        if changed is None or len(changed) > max(2, conditions.n_runs // 3):
            return False
        if run == self._run and not (changed != run).any():
            return True
        stale = changed[changed != self._run]
        if len(stale):
            self._add(nothing, stale)
        if len(changed):
            fresh = self._sample.factors(experiment.select(conditions, changed))
            for name in ("outer", "inner", "bad_outer", "bad_inner"):
                getattr(self._factors, name)[changed] = getattr(fresh, name)
        absent = np.r_[stale, self._run]
        self._add(absent[absent != run], nothing if run in absent else np.array([run]))
        self._conditions, self._run = conditions, run
        return True

    def losses(self, candidates: Conditions) -> Array:
        sample, factors = self._sample, self._factors
        others = np.arange(len(factors.outer)) != self._run
        bad_inner, bad_outer = factors.bad_inner[others].any(0), factors.bad_outer[others].any(0)
        if sample.scorer is None and has_few_outcomes(sample.experiment):
            losses = self._summed_over_outcomes(candidates, bad_inner)
        else:
            losses = self._simulated(candidates, bad_inner)
        losses[:, bad_outer] = np.nan
        return losses

    def _simulated(self, candidates: Conditions, bad_inner: Array) -> Array:
        sample = self._sample
        moved = sample.factors(candidates)
        products = [moved.matrices(slice(k, k + 1)) for k in range(candidates.n_runs)]
        bad = [np.flatnonzero(bad_inner | row) for row in moved.bad_inner]
        losses = np.empty((candidates.n_runs, sample.outer))
        for rows in sample.row_tiles():
            for k, (left, right) in enumerate(products):
                log_weights = _plus(left[rows] @ right, self._matrix[rows])
                log_weights[:, bad[k]] = NEGLIGIBLE
                losses[k, rows] = sample.score(log_weights)[0]
        losses[moved.bad_outer] = np.nan
        return losses

    def _summed_over_outcomes(self, candidates: Conditions, bad_inner: Array) -> Array:
        sample, experiment = self._sample, self._sample.experiment
        if self._weights is None:
            self._weights = weigh(self._matrix)[0]
            self._weights[:, bad_inner] = 0
        state = experiment.state(sample.inner_parameters, candidates)
        [probabilities] = experiment.probabilities(state, candidates, sample.inner)
        losses = -added_information(self._weights, probabilities[:, :, 0])
        losses[np.isnan(probabilities[0, :, 0])[:, sample.owner]] = np.nan
        return losses
