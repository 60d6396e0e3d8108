"""The general way to work out a term of a loss: simulate, infer, score."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import ScoredSample, Scores
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.data import DataSets
from pymc_ace.simulation.simulate import Simulated, Simulation
from pymc_ace.simulation.truth import TrueSimulation


@dataclass(frozen=True)
class SimulateInferScore(ScoredSample):
    """It serves every scorer, and every method's `infer`."""

    term: Term
    simulation: Simulation | TrueSimulation
    infer: Callable[[DataSets], Posteriors]

    def _three_steps(self, design: Design) -> tuple[Simulated, Posteriors | None, Scores]:
        """The posteriors are None if the scorer never asked for them."""
        simulated = self.simulation.run(design, unknown=self.term.free)

        @cache
        def infer() -> Posteriors:
            posteriors = self.infer(simulated.data)
            if simulated.truth is None:
                return posteriors
            return posteriors.without(simulated.parameters)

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
        truth_weight = posteriors.weight_of(simulated.truth)
        checked = Scores.from_truth_weight(scores.losses, truth_weight, posteriors.inner)
        return replace(checked, details=scores.details, failed=posteriors.failed)
