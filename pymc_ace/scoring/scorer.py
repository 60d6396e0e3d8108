"""What turns posteriors into losses, and the self-information loss as the first example.

l(ξ, y, ψ) = log p(ψ) − log p(ψ | y, ξ) = log p(y | ξ) − log p(y | ψ, ξ)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values
from pymc_ace.model.priors.prior import Prior
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scores import Scores
from pymc_ace.simulation.simulate import Simulated


class PredictionScorer(Protocol):
    """A loss that needs no posteriors, but only predictions of some features of the parameters."""

    def features(self, parameters: Values, draws: int) -> Array:
        """(features, draws)"""

    def losses(self, means: Array, true: Array) -> Array:
        """From the features' predicted and true values, each (experiments, features)."""


class Scorer(ABC):
    """The loss l(ξ, y, ψ) of each simulated experiment, whichever method gives its posterior."""

    @abstractmethod
    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        """The losses, and any details. A loss that needs no posteriors need not call `infer`."""

    def under(self, prior: Prior) -> "Scorer":
        """The same loss for another prior."""
        return self

    def against_truth(self) -> "Scorer":
        """The same loss for data that do not come from the prior. That cannot be fused."""
        return self

    def on_predictions(self) -> PredictionScorer | None:
        """The same loss, or a bound on it, for a regression on the data. None if there is none."""
        return None

    # What the choice of a method needs to know.

    @property
    def can_be_fused(self) -> bool:
        """Whether a method may work it out as it infers. See `Method.fused`."""
        return False

    @property
    def shape_seconds(self) -> float:
        """For one inner draw, if it reads more of a posterior than means. That takes more draws."""
        return 0.0

    @property
    def reads_state(self) -> bool:
        """Whether it may ask for `Posteriors.state`, which holds every response for every draw."""
        return True

    @property
    def fits_density(self) -> bool:
        """Whether it is a bound, which noise in a density fitted to the draws would loosen."""
        return False

    @property
    def wanted_ess(self) -> float:
        """The effective draws that each posterior needs, if its noise does not average out."""
        return 0.0

    @property
    def reads_range(self) -> bool:
        """Whether the user is shown how the posteriors differ, and not only their average."""
        return False

    @property
    def is_expensive(self) -> bool:
        """Whether it costs far more for each inner draw than the likelihood does."""
        return False


@dataclass(frozen=True)
class SelfInformation(Scorer):
    """Minus the information gained. It needs a method that gives the evidence."""

    allows_fusing: bool = True

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        log_evidence = infer().log_evidence
        return Scores.without_weights(log_evidence - simulated.log_likelihood)

    def against_truth(self) -> "SelfInformation":
        return SelfInformation(allows_fusing=False)

    @property
    def can_be_fused(self) -> bool:
        return self.allows_fusing
