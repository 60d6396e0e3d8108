"""Losses that depend on a posterior only through the means of some features f.

    loss = g(m),    m = Σⱼ wⱼ f(ψⱼ)

Noise in m biases that by ½ g″ Var m, where Var m ≈ Σⱼ wⱼ² (f(ψⱼ) − m)².
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values
from pymc_ace.model.priors.prior import Prior
from pymc_ace.model.quantities import Quantities
from pymc_ace.scoring.posteriors import Posteriors
from pymc_ace.scoring.scorer import Scorer
from pymc_ace.scoring.scores import Scores
from pymc_ace.simulation.simulate import Simulated

# Ways to sum up a covariance matrix: its log determinant, its trace, or its largest eigenvalue.
Kind = Literal["determinant", "trace", "largest"]

_CLASS_DRAWS = 2**16  # from the prior, to find the classes and their probabilities
_LEAST_VARIANCE = 0.02  # of the typical one


class MeanScorer(Scorer):
    """A loss that depends on the posterior through the means of some features."""

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        posteriors = infer()
        features = self.features(posteriors.parameters, posteriors.count)
        return Scores.without_weights(self.loss(posteriors.average(features)))

    def against_truth(self) -> Scorer:
        return Realised(self)

    def on_predictions(self) -> "Realised":
        return Realised(self)

    @property
    def reads_state(self) -> bool:
        return False

    @property
    def can_be_fused(self) -> bool:
        return True

    @property
    def averages(self) -> bool:
        """Whether each feature is itself a mean over something that is drawn afresh."""
        return False

    @property
    def size(self) -> int:
        """The number of quantities that are worked out for each draw."""
        return 0

    @abstractmethod
    def features(self, parameters: Values, draws: int, compress: bool = False) -> Array:
        """(features, draws). With `compress`, any equivalent smaller set for these draws."""

    @abstractmethod
    def loss(self, means: Array) -> Array:
        """From posterior means (experiments, features)."""

    @abstractmethod
    def slope(self, means: Array) -> Array:
        """The derivative of `loss` in each mean."""

    def concavity(self, means: Array) -> Array:
        """Minus half the second derivative, through which noise in a mean biases the loss."""
        return np.zeros(means.shape)

    def at_truth(self, features: Array) -> Array | float:
        """Any term of the loss that `loss` has only as its mean under the prior, less that mean."""
        return 0.0

    def corrected(self, features: Array, weights: Array) -> tuple[Array, Array]:
        """The loss from (features, experiments, draws), and what makes up for their noise."""
        means = np.vecdot(features, weights).T
        variance_of_means = np.vecdot((features - means.T[..., None]) ** 2, weights**2).T
        correction = (self.concavity(means) * variance_of_means).sum(1)
        return self.loss(means), correction


@dataclass(frozen=True)
class Realised(Scorer):
    """The loss at the true ψ of what is best under the posterior, where `expected` gives its mean.

    g is the least of some linear functions, one for each answer, and its tangent is that of the
    best answer (Savage 1971). So the loss is g(m) + g′(m) · (f(ψ) − m). For a variance that is
    (x − m)², and for an entropy −log m at the true class.
    """

    expected: MeanScorer

    @property
    def reads_state(self) -> bool:
        return False

    @property
    def shape_seconds(self) -> float:
        return self.expected.shape_seconds

    def score(self, simulated: Simulated, infer: Callable[[], Posteriors]) -> Scores:
        posteriors = infer()
        means = posteriors.average(self.features(posteriors.parameters, posteriors.count))
        true = self.features(simulated.parameters, len(means)).T
        return Scores.without_weights(self.losses(means, true))

    def features(self, parameters: Values, draws: int) -> Array:
        return self.expected.features(parameters, draws)

    def losses(self, means: Array, true: Array) -> Array:
        """From the features' posterior means and true values, each (experiments, features)."""
        expected = self.expected
        tangent = expected.loss(means) + np.vecdot(expected.slope(means), true - means)
        return tangent + expected.at_truth(true)


@dataclass(frozen=True)
class Variance(MeanScorer):
    """Σᵢ Var(xᵢ | y) = E |x|² − |E x|², where x are some `rows` of the quantities.

    The features are x and |x|². They are measured from a `centre`, so that the two do not cancel.
    """

    quantities: Callable[[Values, int], Array]
    rows: Array
    centre: Array

    kind: ClassVar[Kind] = "trace"

    @property
    def averages(self) -> bool:
        return getattr(self.quantities, "averages", False)

    @property
    def size(self) -> int:
        return self.centre.size

    def values(self, parameters: Values, draws: int) -> Array:
        """x (size, draws). Invalid values are put at the centre."""
        values = self.quantities(parameters, draws)
        if not self.rows.all():
            values = values[self.rows]
        values = values - self.centre
        if np.isfinite(values.sum()):
            return values
        return np.nan_to_num(values, posinf=0, neginf=0)

    def features(self, parameters: Values, draws: int, compress: bool = False) -> Array:
        values = self.values(parameters, draws)
        if compress and 4 < len(values) <= draws:
            # A rotation keeps the sum of variances, and few principal components hold it all.
            eigenvalues, eigenvectors = np.linalg.eigh(values @ values.T)
            values = eigenvectors[:, eigenvalues >= 1e-8 * eigenvalues[-1]].T @ values
        return np.vstack([values, np.einsum("ij,ij->j", values, values)])

    def loss(self, means: Array) -> Array:
        return means[:, -1] - np.square(means[:, :-1]).sum(1)

    def slope(self, means: Array) -> Array:
        return np.column_stack([-2 * means[:, :-1], np.ones(len(means))])

    def concavity(self, means: Array) -> Array:
        return np.r_[np.ones(means.shape[1] - 1), 0]


@dataclass(frozen=True)
class LogVariance(Variance):
    """½ log det Cov(x | y): the entropy of a normal posterior, if the prior covariance is I.

    The features are x and x xᵀ.
    """

    kind: ClassVar[Kind] = "determinant"

    @property
    def shape_seconds(self) -> float:
        return 6e-8

    def features(self, parameters: Values, draws: int, compress: bool = False) -> Array:
        values = self.values(parameters, draws)
        return np.vstack([values, (values[:, None] * values).reshape(-1, draws)])

    def _covariance(self, means: Array) -> Array:
        first, second = np.split(np.nan_to_num(means), [self.size], axis=1)
        covariance = second.reshape(-1, self.size, self.size) - first[:, None] * first[..., None]
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        # A posterior that falls on one inner draw must not pass for a sharp one.
        floor = _LEAST_VARIANCE * np.median(np.abs(eigenvalues), axis=0) + 1e-30
        return (eigenvectors * np.maximum(eigenvalues, floor)[:, None]) @ eigenvectors.mT

    def loss(self, means: Array) -> Array:
        return 0.5 * np.linalg.slogdet(self._covariance(means)).logabsdet

    def slope(self, means: Array) -> Array:
        precision = np.linalg.inv(self._covariance(means))
        along = np.einsum("bij,bj->bi", precision, means[:, : self.size])
        return np.hstack([-along, precision.reshape(len(means), -1) / 2])

    def concavity(self, means: Array) -> Array:
        return np.zeros(means.shape)


@dataclass(frozen=True)
class ClassInformation(MeanScorer):
    """H(c | y) − H(c), for discrete quantities c. The features indicate each of their classes."""

    quantities: Quantities
    classes: Array  # (quantities, classes)
    prior: Array  # each class's probability

    @property
    def averages(self) -> bool:
        return self.quantities.averages

    @classmethod
    def of(cls, quantities: Quantities, prior: Prior) -> "ClassInformation":
        values = quantities(prior.sample(_CLASS_DRAWS), _CLASS_DRAWS)
        classes, counts = np.unique(values, axis=1, return_counts=True)
        return cls(quantities, classes, counts / _CLASS_DRAWS)

    def under(self, prior: Prior) -> "ClassInformation":
        return self.of(self.quantities, prior)

    def features(self, parameters: Values, draws: int, compress: bool = False) -> Array:
        values = self.quantities(parameters, draws)
        return (values[:, None, :] == self.classes[:, :, None]).all(0).astype(float)

    def loss(self, means: Array) -> Array:
        # The prior's entropy stands in for a term with that expectation.
        return special.entr(means).sum(1) - special.entr(self.prior).sum()

    def at_truth(self, features: Array) -> Array:
        return features @ np.log(self.prior) + special.entr(self.prior).sum()

    def slope(self, means: Array) -> Array:
        return -np.log(np.maximum(means, 1e-30))

    def concavity(self, means: Array) -> Array:
        return 0.5 / np.maximum(means, 1e-30)
