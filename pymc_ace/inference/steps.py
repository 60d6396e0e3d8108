"""The general way to work out a term of a loss: simulate, infer, score."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from pymc_ace.arrays import Array, Design
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import MOST_TRUTH_WEIGHT, ScoredSample, Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets
from pymc_ace.simulation.simulate import Simulated, Simulation


@dataclass(frozen=True)
class SimulateInferScore(ScoredSample):
    """It serves every scorer, and every method's `infer`."""

    term: Term
    simulation: Simulation
    infer: Callable[[DataSets], Posteriors]

    def _three_steps(self, design: Design) -> tuple[Simulated, Posteriors | None, Scores]:
        """The posteriors are None if the scorer never asked for them."""
        simulated = self.simulation.run(design, unknown=self.term.free)

        @cache
        def infer() -> Posteriors:
            return self.infer(simulated.data).without(simulated.parameters)

        scores = self.term.scorer.score(simulated, infer)
        losses = np.where(np.isfinite(simulated.log_likelihood), scores.losses, np.nan)
        posteriors = infer() if infer.cache_info().currsize else None
        return simulated, posteriors, replace(scores, losses=losses)

    def losses(self, design: Design) -> Array:
        _, _, scores = self._three_steps(design)
        return scores.losses

    def scores(self, design: Design) -> Scores:
        simulated, posteriors, scores = self._three_steps(design)
        if posteriors is None:
            return scores
        truth_weight = _weight_of_truth(posteriors, simulated.truth)
        checked = Scores.from_truth_weight(scores.losses, truth_weight, posteriors.inner)
        return replace(checked, details=scores.details)


def _weight_of_truth(posteriors: Posteriors, truth: Array) -> Array:
    """The weight that it would take as one more draw: v / (v + Σⱼ vⱼ)."""
    if posteriors.log_weight_at is None:
        return 1 / (1 + posteriors.ess)  # what any one more draw would take, on average
    log_total = posteriors.log_evidence + np.log(posteriors.inner)
    weight = special.expit(posteriors.log_weight_at(truth) - log_total)
    return np.fmin(weight, MOST_TRUTH_WEIGHT)
