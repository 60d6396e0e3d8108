"""A term of a loss: what an experiment teaches about some of the unknowns."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.model.experiment import Experiment
from pymc_ace.scoring.means import MeanScorer
from pymc_ace.scoring.scorer import Scorer, SelfInformation

_TOLERATED_BIAS = 0.03  # nats, or a relative error
_TOLERATED_FRACTION_OF_GAIN = 0.01


@dataclass(frozen=True, eq=False)
class Term:
    """A loss is a sum of such terms, each times its `sign`.

    Attributes
    ----------
    free
        The unknowns, as coordinates of the base normals. The analysis is told the others' values.
    scorer
        Turns their posteriors into losses.
    hides_groups
        The random effects are integrated out, so the information is about the rest of `free`.
    distinct
        The number of distinct runs, as a fraction of all runs.
    """

    experiment: Experiment
    free: Array
    scorer: Scorer = field(default_factory=SelfInformation)
    sign: float = 1.0
    hides_groups: bool = False
    distinct: float = 1.0

    @classmethod
    def whole(cls, experiment: Experiment, scorer: Scorer | None = None, sign: float = 1.0) -> Self:
        """The term about all the unknowns."""
        return cls(experiment, np.arange(experiment.size), scorer or SelfInformation(), sign)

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
        return isinstance(self.scorer, SelfInformation)

    @property
    def mean_scorer(self) -> MeanScorer | None:
        """The scorer, if it needs only posterior means."""
        return self.scorer if isinstance(self.scorer, MeanScorer) else None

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
        """Whether it needs more of each posterior than means, such as quantiles."""
        return self.scorer.shape_seconds > 0

    def as_information(self) -> Self:
        """Minus the information gained about the same unknowns, on the same posteriors."""
        return replace(self, scorer=SelfInformation(allows_fusing=self.scorer.can_be_fused))

    def tolerance(self, loss: float) -> float:
        """The bound on the inner loop's bias that is accepted: nats, or a relative error."""
        if not self.is_information:
            return _TOLERATED_BIAS
        # Only a gain widens it: an estimator that has failed may report a large positive loss.
        return max(_TOLERATED_BIAS, -_TOLERATED_FRACTION_OF_GAIN * loss)
