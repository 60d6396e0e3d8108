"""A term of a loss: what an experiment teaches about some of the unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_ace.arrays import Array
from pymc_ace.model.experiment import Experiment
from pymc_ace.model.structure.sufficient import can_pool, rows_per_setting
from pymc_ace.scoring.means import MeanScorer
from pymc_ace.scoring.scorer import Scorer, SelfInformation
from pymc_ace.simulation.simulate import Simulation
from pymc_ace.simulation.truth import TrueSimulation, Truth

_TOLERATED_BIAS = 0.03  # nats, or a relative error
_TOLERATED_FRACTION_OF_GAIN = 0.01

_SECONDS_PER_VALUE = 8e-8
_SECONDS_PER_COUNT = 6e-7  # whose quantile takes a search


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
    truth
        What the data are simulated from, if not from the prior.
    """

    experiment: Experiment
    free: Array
    scorer: Scorer = field(default_factory=SelfInformation)
    sign: float = 1.0
    hides_groups: bool = False
    distinct: float = 1.0
    truth: Truth | None = None

    @classmethod
    def whole(cls, experiment: Experiment, scorer: Scorer | None = None, sign: float = 1.0) -> Self:
        """The term about all the unknowns."""
        return cls(experiment, np.arange(experiment.size), scorer or SelfInformation(), sign)

    def simulation(
        self, count: int, seed: int, population_first: bool = False
    ) -> Simulation | TrueSimulation:
        if self.truth:
            return self.truth.simulation(self.experiment, count, seed)
        return Simulation.from_prior(self.experiment, count, seed, population_first)

    def under(self, truth: Truth) -> Self:
        return replace(self, truth=truth, scorer=self.scorer.against_truth())

    @property
    def n_terms(self) -> float:
        """In the likelihood, with replicates pooled."""
        return self.experiment.n_terms * self.distinct

    @property
    def pooled_share(self) -> float:
        """About how much of the likelihood is left to work out in `DataSets.pooled`."""
        if not can_pool(self.experiment):
            return 1.0
        return min(self.distinct * rows_per_setting(self.experiment), 1.0)

    @property
    def simulation_cost(self) -> float:
        """Rough seconds to simulate one data set."""
        experiment = self.experiment
        per_value = max(
            _SECONDS_PER_COUNT if r.is_discrete and r.family != "bernoulli" else _SECONDS_PER_VALUE
            for r in experiment.responses
        )
        return per_value * experiment.n_values

    def on_own_draws(self) -> Self | None:
        """The term on a posterior's own draws, in place of the distribution fitted to them.

        None if it holds some parameters fixed, as no two draws share their values.
        """
        experiment = self.experiment.on_draws
        # The base normals are the prior's, and then the latent variables'.
        n_fitted = len(self.experiment.prior.kinds)
        n_free = int((self.free < n_fitted).sum())
        if experiment is None or n_free not in (0, n_fitted):
            return None
        n_own = len(experiment.prior.kinds)
        parameters = np.arange(n_own if n_free else 0)
        latents = self.free[self.free >= n_fitted] - n_fitted + n_own
        scorer = self.scorer.under(experiment.prior)
        return replace(self, experiment=experiment, free=np.r_[parameters, latents], scorer=scorer)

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


def without_gain_about_effects(terms: Sequence[Term]) -> list[Term] | None:
    """The same difference of two gains without the gain about the random effects, which cancels.

    None unless the loss is such a difference.
    """
    experiment = terms[0].experiment
    groups = experiment.groups
    if len(terms) != 2 or groups is None or terms[1].experiment is not experiment:
        return None
    if not np.isin(groups.effects, terms[1].free).all():
        return None
    # A term about the effects alone has nothing left.
    return [
        replace(term, hides_groups=True) for term in terms if len(term.free) > len(groups.effects)
    ]
