"""A bound on the self-information loss that needs no likelihood (Barber and Agakov 2003).

    SIL(ξ) ≤ E[ log p(θ) − log q(θ | y, ξ) ]

It holds for any density q that has not seen these experiments, and is tight where q is the
posterior. Here q is the share of the posterior's draws that have the true discrete values, times a
kernel density of those draws' continuous ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values
from pymc_ace.scoring.entropy import log_densities
from pymc_ace.scoring.means import ClassInformation
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scorer import PredictionScorer, Scorer
from pymc_ace.scoring.scores import Scores
from pymc_ace.simulation.simulate import Simulated

_WIDTHS = (0.06, 0.15, 0.3, 0.5, 0.75, 1.0)  # of the kernels, in standard deviations; 1 is a normal
_PRIOR_SHARE = 0.002  # of q, so that one poor posterior costs at most 6 nats
_PRIOR_DRAWS = 512  # for each class
_MOST_PRIOR_DRAWS = 4096
_LEAST_CHANCE = 0.02  # of a class, in a linear regression


def _at_best_width(log_scores: Array) -> Array:
    """Of (widths, experiments), the row with the highest mean."""
    return log_scores[log_scores.mean(1).argmax()]


@dataclass(frozen=True)
class InformationBound(Scorer):
    """`continuous` gives θ's continuous part, on a scale where its prior is about N(0, I)."""

    continuous: Callable[[Values, int], Array] | None
    discrete: ClassInformation | None

    @property
    def reads_state(self) -> bool:
        return False

    @property
    def fits_density(self) -> bool:
        return True

    def _classes(self, parameters: Values, draws: int) -> Array:
        """(classes, draws), which indicate each draw's."""
        return self.discrete.features(parameters, draws) if self.discrete else np.ones((1, draws))

    def _log_densities(self, weights: Array, parameters: Values, count: int, true: Values) -> Array:
        """(widths, experiments), from draws with `weights` (experiments, draws)."""
        n_experiments, inner = weights.shape
        true_class = self._classes(true, n_experiments).argmax(0)
        classes = self._classes(parameters, count).argmax(0).reshape(-1, inner)
        weights = weights * (classes == true_class[:, None]) + 1e-300
        share = weights.sum(1)
        if self.continuous is None:
            return np.log(share)[None]
        x = self.continuous(parameters, count)
        x = x.reshape(len(x), -1, inner)
        at = self.continuous(true, n_experiments)
        return np.log(share) + log_densities(weights / share[:, None], x, at, _WIDTHS)

    def _log_prior(self, simulated: Simulated) -> Array:
        """(experiments,): log p(θ) at the true θ, by the same kernels on draws from the prior."""
        n_classes = len(self.discrete.prior) if self.discrete else 1
        count = min(_PRIOR_DRAWS * n_classes, _MOST_PRIOR_DRAWS)
        prior = simulated.data.experiment.prior
        # No simulation has this seed, so no truth is among these draws.
        from_prior = prior(sobol.normals(len(prior.kinds), count, np.random.default_rng([0, 1, 1])))
        equal = np.full((len(simulated.data), count), 1 / count)
        return _at_best_width(self._log_densities(equal, from_prior, count, simulated.parameters))

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        draws = infer()
        weights = np.vstack(list(draws.weights()))
        log_q = self._log_densities(weights, draws.parameters, draws.count, simulated.parameters)
        log_ratio = log_q - self._log_prior(simulated)
        gains = np.logaddexp(log_ratio + np.log1p(-_PRIOR_SHARE), np.log(_PRIOR_SHARE))
        return Scores.without_weights(-_at_best_width(gains))

    # A looser bound, from regression alone: a normal q with one covariance for all data sets.

    def on_predictions(self) -> PredictionScorer:
        return self

    def features(self, parameters: Values, draws: int) -> Array:
        """(features, draws): the continuous part, and then the classes."""
        continuous = [self.continuous(parameters, draws)] if self.continuous else []
        return np.vstack([*continuous, self._classes(parameters, draws)])

    def losses(self, means: Array, true: Array) -> Array:
        """From the features' predicted and true values, each (experiments, features)."""
        prior = self.discrete.prior if self.discrete else np.ones(1)
        size = means.shape[1] - len(prior)  # of the continuous part
        chances = np.clip(means[:, size:], _LEAST_CHANCE, 1)
        chances /= chances.sum(1, keepdims=True)
        losses = np.vecdot(true[:, size:], np.log(prior / chances))
        if self.continuous is None:
            return losses
        residuals = (true - means)[:, :size]
        covariance = residuals.T @ residuals / len(residuals) + 1e-12 * np.eye(size)
        squared_distance = np.vecdot(residuals @ np.linalg.inv(covariance), residuals)
        # Under the prior, |θ|² has the mean `size`.
        return losses + (np.linalg.slogdet(covariance).logabsdet + squared_distance - size) / 2
