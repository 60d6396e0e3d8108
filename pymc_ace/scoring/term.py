"""A term of a loss, and the simulated experiments that estimate it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.batches import valid_mean
from pymc_ace.expected_loss import SMALL_STEP, Sample
from pymc_ace.graph.draws import Values
from pymc_ace.model.experiment import Experiment
from pymc_ace.scoring.scorers import Scorer

FEW_OUTCOMES = 6  # of a response; so few can be summed over, and move only in large jumps

_TOLERATED_BIAS = 0.03  # nats, or a relative error
_TOLERATED_FRACTION_OF_GAIN = 0.01
_STEP_FOR_COUNTS = 0.01  # counts move in whole numbers, which a small step would miss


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
    """

    losses: Array
    truth_weight: Array
    gap: Array
    details: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def from_truth_weight(cls, losses: Array, truth_weight: Array, inner: int) -> "Scores":
        """With weight w on the truth and M other draws, the gap is −log(1 − w) − log(1 + 1/M)."""
        gap = -np.log1p(-np.minimum(truth_weight, 1 - 1e-9)) - np.log1p(1 / inner)
        return cls(losses, truth_weight, gap)

    @classmethod
    def without_weights(cls, losses: Array, *details: Array) -> "Scores":
        return cls(losses, np.zeros(len(losses)), np.zeros(len(losses)), *details)

    @classmethod
    def joined(cls, reports: Sequence["Scores"]) -> "Scores":
        return cls(
            losses=np.concatenate([report.losses for report in reports]),
            truth_weight=np.concatenate([report.truth_weight for report in reports]),
            gap=np.concatenate([report.gap for report in reports]),
            details=np.concatenate([report.details for report in reports]),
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


class SimulatedSample(Sample):
    """Simulated experiments: their true `parameters`, and their responses' base normals."""

    experiment: Experiment
    parameters: Values
    noise: Array

    @abstractmethod
    def report(self, design: Design) -> Scores: ...

    def posterior(self, design: Design) -> Any:
        """`InnerDraws` for each experiment, apart from its true parameters, for a custom loss."""
        raise NotImplementedError

    def losses(self, design: Design) -> Array:
        return self.report(design).losses


@dataclass(frozen=True, eq=False)
class Term:
    """One signed term of a loss: what an experiment teaches about some of the unknowns.

    Attributes
    ----------
    free
        Those unknowns, as coordinates of the base normals. The others keep their true values.
    scorer
        The loss, as a function of posterior means. Without one, it is minus the information gained.
    custom
        Puts another loss, such as a user's, on the same simulated posteriors.
    hides_groups
        The random effects are integrated out, so the information is about the rest of `free`.
    is_expensive
        `custom` costs far more for each inner draw than the likelihood does.
    reading
        Seconds for each inner draw, for a loss that reads the posteriors' shapes and not just their
        means. Such a loss also needs more inner draws.
    distinct
        The number of distinct runs, as a fraction of all runs.
    """

    experiment: Experiment
    free: Array
    scorer: Scorer | None = None
    sign: float = 1.0
    custom: Callable[[SimulatedSample], SimulatedSample] | None = None
    hides_groups: bool = False
    is_expensive: bool = False
    reading: float = 0.0
    distinct: float = 1.0

    @classmethod
    def whole(cls, experiment: Experiment, scorer: Scorer | None = None, sign: float = 1.0) -> Self:
        return cls(experiment, np.arange(experiment.size), scorer, sign)

    @property
    def n_terms(self) -> float:
        """In the likelihood, with replicates pooled."""
        return self.experiment.n_terms * self.distinct

    @property
    def is_whole(self) -> bool:
        """Whether it is about all the unknowns."""
        return len(self.free) == self.experiment.size and not self.hides_groups

    @property
    def is_information(self) -> bool:
        return self.scorer is None and self.custom is None

    @property
    def can_be_fitted(self) -> bool:
        """Whether its posteriors have modes that derivatives can find."""
        experiment = self.experiment
        return (
            "opaque" not in experiment.kinds and len(experiment.smooth_coordinates(self.free)) > 0
        )

    @property
    def has_steps(self) -> bool:
        """Whether some of its unknowns are discrete, and so step functions of the base normals."""
        return len(self.experiment.smooth_coordinates(self.free)) < len(self.free)

    @property
    def reads_shapes(self) -> bool:
        return self.reading > 0

    def as_information(self) -> Self:
        """Minus the information gained about the same unknowns."""
        return replace(self, scorer=None, custom=None)

    def tolerance(self, loss: float) -> float:
        """The bound on the inner loop's bias that is accepted: nats, or a relative error."""
        if not self.is_information:
            return _TOLERATED_BIAS
        # Only a gain widens it: an estimator that has failed may report a large positive loss.
        return max(_TOLERATED_BIAS, -_TOLERATED_FRACTION_OF_GAIN * loss)


def follows_the_design(experiment: Experiment) -> bool:
    """Whether a derivative may move the simulated responses along with the design.

    That is the pathwise gradient. Otherwise they are held and reweighted by their score, which
    suits responses that jump.
    """
    if experiment.supports is not None and min(experiment.supports) <= FEW_OUTCOMES:
        return False
    for response in experiment.responses:
        if response.family in ("bernoulli", "categorical"):
            return False
        is_usual = response.is_plain or response.family == "multinomial"
        if not (is_usual or _is_multivariate_normal(experiment, response.name)):
            return False
    return experiment.has_common_noise


def _is_multivariate_normal(experiment: Experiment, name: str) -> bool:
    response = next(response for response in experiment.responses if response.name == name)
    is_multivariate = response.cell_ndim < len(experiment.shapes[name])
    return is_multivariate and all(each.kind == "smooth" for each in experiment.requests[name])


def _has_counts(experiment: Experiment) -> bool:
    return any(response.is_discrete for response in experiment.responses)


def moves_smoothly(experiment: Experiment) -> bool:
    """Whether the simulated responses have a derivative along the design."""
    return follows_the_design(experiment) and not _has_counts(experiment)


def derivative_step(experiment: Experiment) -> float:
    """As a fraction of a design coordinate's range."""
    if _has_counts(experiment) and follows_the_design(experiment):
        return _STEP_FOR_COUNTS
    return SMALL_STEP
