"""A term of a loss, and the simulated experiments that estimate it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pymc_ace.arrays import Array, Design
from pymc_ace.estimators.scorers import Scorer
from pymc_ace.expected_loss import SMALL_STEP, Sample
from pymc_ace.graph.draws import Values
from pymc_ace.model.experiment import Experiment
from pymc_ace.replicates import valid_mean

_FEW_OUTCOMES = 6


@dataclass(frozen=True)
class Report:
    """Each simulated experiment's loss, and two diagnostics of its inner weights.

    The parameters that generated an experiment count among its inner draws. Their `share` of the
    weight is on average one over the effective sample size. `gap` is what leaving them out would
    add to the estimated gain; on average, the two estimates enclose the true gain.
    `details` holds anything else that a loss wants to know of each experiment.
    """

    losses: Array
    share: Array
    gap: Array
    details: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def from_share(cls, losses: Array, share: Array, inner: int) -> "Report":
        return cls(losses, share, -np.log1p(-np.minimum(share, 1 - 1e-9)) - np.log1p(1 / inner))

    @classmethod
    def without_weights(cls, losses: Array, *details: Array) -> "Report":
        return cls(losses, np.zeros(len(losses)), np.zeros(len(losses)), *details)

    @classmethod
    def joined(cls, reports: Sequence["Report"]) -> "Report":
        return cls(*map(np.concatenate, zip(*(vars(r).values() for r in reports), strict=True)))

    def mean(self, values: Array) -> float:
        """Over the experiments in which the model is valid."""
        return float(np.nan_to_num(valid_mean(np.where(np.isfinite(self.losses), values, np.nan))))


class SimulatedSample(Sample):
    """Simulated experiments: their true `parameters` and the `noise` of their responses."""

    experiment: Experiment
    parameters: Values
    noise: Array

    @abstractmethod
    def report(self, design: Design) -> Report: ...

    def posterior(self, design: Design) -> Any:
        """`InnerDraws` for each experiment, apart from its true parameters, for a custom loss."""
        raise NotImplementedError

    def losses(self, design: Design) -> Array:
        return self.report(design).losses


@dataclass(frozen=True, eq=False)
class Term:
    """One signed term of a loss: what an experiment teaches about the `free` rows of the noise.

    The other rows keep their true values. Without a `scorer`, the term is minus the information
    gained. `custom` puts a user's loss on the same simulated posteriors. If it `hides_groups`,
    their effects are integrated out, and the information is about the other free rows alone.
    It `is_dear` if `custom` costs far more for each inner draw than the likelihood does. A loss
    that reads the posteriors' shapes, not just their means, needs more inner draws, and takes
    `reading` seconds for each. `distinct` is the share of the runs that are no replicates.
    """

    experiment: Experiment
    free: Array
    scorer: Scorer | None = None
    sign: float = 1.0
    custom: Callable[[SimulatedSample], SimulatedSample] | None = None
    hides_groups: bool = False
    is_dear: bool = False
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
        return len(self.free) == self.experiment.size and not self.hides_groups

    @property
    def is_information(self) -> bool:
        return self.scorer is None and self.custom is None

    @property
    def can_be_fitted(self) -> bool:
        """Whether its posteriors have modes that derivatives can find."""
        experiment = self.experiment
        return "opaque" not in experiment.kinds and len(experiment.smooth_rows(self.free)) > 0

    @property
    def has_steps(self) -> bool:
        return len(self.experiment.smooth_rows(self.free)) < len(self.free)

    def tolerance(self, loss: float) -> float:
        """The bound on the inner loop's bias that is accepted: nats, or a relative error."""
        # Only a gain widens it: an estimator that has failed may report a large positive loss.
        return max(0.03, -0.01 * loss) if self.is_information else 0.03


def follows_the_design(experiment: Experiment) -> bool:
    """Whether a derivative may move the simulated responses along with the design.

    Otherwise they are held, and reweighted by their score, which suits responses that jump.
    """
    few = experiment.supports is not None and min(experiment.supports) <= _FEW_OUTCOMES
    regular = all(
        (r.is_plain or r.family == "multinomial" or _is_multivariate_normal(experiment, r.name))
        and r.family not in ("bernoulli", "categorical")
        for r in experiment.responses
    )
    return regular and experiment.has_common_noise and not few


def _is_multivariate_normal(experiment: Experiment, name: str) -> bool:
    requests = experiment.requests[name]
    response = next(r for r in experiment.responses if r.name == name)
    multivariate = response.cell_ndim < len(experiment.shapes[name])
    return multivariate and all(request.kind == "smooth" for request in requests)


def moves_smoothly(experiment: Experiment) -> bool:
    """Whether the simulated responses have a derivative along the design."""
    return follows_the_design(experiment) and not any(r.is_discrete for r in experiment.responses)


def derivative_step(experiment: Experiment) -> float:
    """Counts move in whole numbers, which a small step would miss."""
    counts = any(response.is_discrete for response in experiment.responses)
    return 0.01 if counts and follows_the_design(experiment) else SMALL_STEP
