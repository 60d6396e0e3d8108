"""Score one run's candidates against the weights that the other runs leave.

    log wₖⱼ = Σ over the other runs i of log p(yₖᵢ | ψⱼ)  +  log p(the candidate's response | ψⱼ)

The sum is kept from one candidate and one run to the next.
"""

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.inference.enumeration import added_information
from pymc_ace.inference.nested.experiments import SharedExperiments
from pymc_ace.inference.nested.kernel import NEGLIGIBLE, weigh
from pymc_ace.inference.nested.product import row_tiles
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.simulation.smoothness import FEW_OUTCOMES

_NO_RUNS = np.zeros(0, int)


def has_few_outcomes(experiment: Experiment) -> bool:
    """Whether each run has one response, with so few values that a sum over them is quick."""
    if experiment.n_values != experiment.n_runs or not experiment.supports:
        return False
    return bool(experiment.supports[0] <= FEW_OUTCOMES)


def _add_in_place(scratch: Array, other: Array) -> Array:
    """The sum, written over `scratch` unless that would change its precision."""
    return np.add(scratch, other, out=scratch if scratch.dtype == other.dtype else None)


class OtherRuns:
    """The log weights (experiments, inner draws) from all runs but one, kept as runs change.

    Moving on to another run costs one product of low rank, whatever the number of runs.
    """

    def __init__(self, sample: SharedExperiments, conditions: Conditions, run: int) -> None:
        self._sample = sample
        self._conditions = conditions
        self._run = run
        self._factors = sample.factors(conditions)
        self._log_weights = np.zeros((sample.outer, sample.inner), np.float32)
        self._weights: Array | None = None  # worked out when first needed
        self._update(added=np.delete(np.arange(conditions.n_runs), run))

    def _matrices(self, runs: Array) -> tuple[Array, Array]:
        if len(runs):
            return self._factors.matrices(runs)
        outer, inner = self._log_weights.shape
        return np.zeros((outer, 0), np.float32), np.zeros((0, inner), np.float32)

    def _update(self, added: Array = _NO_RUNS, removed: Array = _NO_RUNS) -> None:
        added_left, added_right = self._matrices(added)
        removed_left, removed_right = self._matrices(removed)
        left = np.hstack([added_left, -removed_left])
        right = np.vstack([added_right, removed_right])
        dtype = np.result_type(self._log_weights, left)
        self._log_weights = self._log_weights.astype(dtype, copy=False)
        for rows in row_tiles(*self._log_weights.shape):
            self._log_weights[rows] += left[rows] @ right
        self._weights = None

    def follow(self, conditions: Conditions, run: int) -> bool:
        """Catch up with `conditions` and leave out `run`. False if starting afresh is quicker."""
        experiment = self._sample.experiment
        changed = experiment.changed_runs(self._conditions, conditions)
        if changed is None or len(changed) > max(2, conditions.n_runs // 3):
            return False
        if run == self._run and (changed == run).all():
            return True

        stale = changed[changed != self._run]
        if len(stale):
            self._update(removed=stale)
        if len(changed):
            fresh = self._sample.factors(experiment.select(conditions, changed))
            self._factors.update(changed, fresh)
        absent = np.r_[stale, self._run]
        removed = _NO_RUNS if run in absent else np.array([run])
        self._update(added=absent[absent != run], removed=removed)
        self._conditions = conditions
        self._run = run
        return True

    def losses(self, candidates: Conditions) -> Array:
        """(candidates, experiments), up to a constant."""
        is_other = np.arange(len(self._factors.outer)) != self._run
        invalid_inner = self._factors.invalid_inner[is_other].any(0)
        if self._sample.scorer is None and has_few_outcomes(self._sample.experiment):
            losses = self._summed_over_outcomes(candidates, invalid_inner)
        else:
            losses = self._simulated(candidates, invalid_inner)
        losses[:, self._factors.invalid_outer[is_other].any(0)] = np.nan
        return losses

    def _simulated(self, candidates: Conditions, invalid_inner: Array) -> Array:
        sample = self._sample
        factors = sample.factors(candidates)
        matrices = [factors.matrices(slice(k, k + 1)) for k in range(candidates.n_runs)]
        invalid = [np.flatnonzero(invalid_inner | own) for own in factors.invalid_inner]
        losses = np.empty((candidates.n_runs, sample.outer))
        for rows in row_tiles(sample.outer, sample.inner):
            for k, (left, right) in enumerate(matrices):
                log_weights = _add_in_place(left[rows] @ right, self._log_weights[rows])
                log_weights[:, invalid[k]] = NEGLIGIBLE
                losses[k, rows] = sample.weighed(log_weights).losses
        losses[factors.invalid_outer] = np.nan
        return losses

    def _summed_over_outcomes(self, candidates: Conditions, invalid_inner: Array) -> Array:
        sample = self._sample
        if self._weights is None:
            self._weights, _, _ = weigh(self._log_weights)
            self._weights[:, invalid_inner] = 0
        state = sample.experiment.state(sample.draws.parameters, candidates)
        [by_cell] = sample.experiment.probabilities(state, candidates, sample.inner)
        probabilities = by_cell[:, :, 0]  # (outcomes, candidates, inner draws)
        losses = -added_information(self._weights, probabilities)
        losses[np.isnan(probabilities[0])[:, sample.generating]] = np.nan
        return losses
