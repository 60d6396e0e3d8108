"""Each simulated experiment's loss, and how far the draws of its posterior can be trusted.

The parameters that generated a data set are one exact draw from its posterior. If they would take
much of the weight among the inner draws, then those have missed the posterior.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.batches import valid_mean
from pymc_ace.expected_loss import Sample

MOST_TRUTH_WEIGHT = 0.99  # so that one poor fit in hundreds does not condemn an estimate


@dataclass(frozen=True)
class Scores:
    """Each simulated experiment's loss, and the diagnostics of its inner weights.

    Attributes
    ----------
    losses
        (experiments,). NaN where the model is invalid.
    truth_weight
        (experiments,). The normalised weight that the generating parameters take, when they are
        counted among the inner draws. Its mean is one over the effective sample size.
    gap
        (experiments,). The estimated gain without the generating parameters, less that with them.
        On average, those two estimates enclose the true gain.
    details
        Anything else that a loss wants to know of each experiment.
    failed
        (experiments,). See `Posteriors.failed`.
    """

    losses: Array
    truth_weight: Array
    gap: Array
    details: Array = field(default_factory=lambda: np.zeros(0))
    failed: Array | None = None

    @classmethod
    def from_truth_weight(cls, losses: Array, truth_weight: Array, inner: int) -> "Scores":
        """With weight w on the truth and M other draws, the gap is −log(1 − w) − log(1 + 1/M)."""
        gap = -np.log1p(-np.minimum(truth_weight, 1 - 1e-9)) - np.log1p(1 / inner)
        return cls(losses, truth_weight, gap)

    @classmethod
    def without_weights(cls, losses: Array, *details: Array) -> "Scores":
        return cls(losses, np.zeros(len(losses)), np.zeros(len(losses)), *details)

    @classmethod
    def joined(cls, parts: Sequence["Scores"]) -> "Scores":
        failed = [part.failed for part in parts if part.failed is not None]
        return cls(
            failed=np.concatenate(failed) if failed else None,
            losses=np.concatenate([part.losses for part in parts]),
            truth_weight=np.concatenate([part.truth_weight for part in parts]),
            gap=np.concatenate([part.gap for part in parts]),
            details=np.concatenate([part.details for part in parts]),
        )

    @property
    def inverse_ess(self) -> float:
        """One over the effective number of inner draws."""
        return self._mean(self.truth_weight)

    @property
    def mean_gap(self) -> float:
        """The distance between the lower and the upper bound on the gain, in nats."""
        return self._mean(self.gap)

    def _mean(self, values: Array) -> float:
        """Over the experiments in which the model is valid. 0 if there are none."""
        where_valid = np.where(np.isfinite(self.losses), values, np.nan)
        return float(np.nan_to_num(valid_mean(where_valid)))


class ScoredSample(Sample):
    """A sample whose losses come with diagnostics."""

    @abstractmethod
    def scores(self, design: Design) -> Scores: ...

    def losses(self, design: Design) -> Array:
        return self.scores(design).losses
