"""Each simulated experiment's posterior as weighted draws, for losses that read them directly."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_ace.arrays import Array, Design
from pymc_ace.graph.draws import Values
from pymc_ace.model.priors.prior import PICKED
from pymc_ace.scoring.term import Scores, SimulatedSample

MOST_TRUTH_WEIGHT = 0.99  # so that one poor fit in hundreds does not condemn an estimate


@dataclass(frozen=True)
class InnerDraws:
    """The weighted draws of many simulated posteriors. Features of them are (features, count).

    Attributes
    ----------
    values
        The `parameters`, with the design's data.
    weights
        Gives (experiments, draws), a few experiments at a time, with rows that sum to 1.
    side
        Splits a posterior's draws into two independent halves.
    report
        Gives the diagnostics of the weights. Its losses are finite where the model is valid.
    shared
        All experiments weigh all `count` draws. Otherwise each has its own block of them, whose
        first is the truth and is left out.
    """

    parameters: Values
    values: Values
    count: int
    weights: Callable[[], Iterator[Array]]
    side: Array
    report: Callable[[], Scores]
    shared: bool

    @classmethod
    def own(cls, parameters: Values, values: Values, log_weights: Array) -> "InnerDraws":
        """From unshared draws' `log_weights` (experiments, 1 + inner), with the truth's first."""
        inner = log_weights.shape[1] - 1
        log_weights = np.nan_to_num(log_weights, nan=-1e300)
        weights = special.softmax(log_weights[:, 1:], axis=1)
        truth_weight = np.minimum(special.softmax(log_weights, axis=1)[:, 0], MOST_TRUTH_WEIGHT)
        losses = np.where(log_weights[:, 0] > -1e29, 0, np.nan)
        report = Scores.from_truth_weight(losses, truth_weight, inner)
        return cls(
            parameters=parameters,
            values=values,
            count=log_weights.size,
            weights=lambda: iter([weights]),
            side=np.arange(inner) % 2 == 0,
            report=lambda: report,
            shared=False,
        )

    def blocks(self, features: Array) -> Iterator[tuple[Array, Array]]:
        """A few experiments' weights, and their features (features, experiments or 1, draws)."""
        if self.shared:
            features = np.nan_to_num(features[:, None])
            for weights in self.weights():
                yield weights, features
        else:
            for weights in self.weights():
                without_truth = features.reshape(len(features), len(weights), -1)[..., 1:]
                yield weights, np.where(weights > 0, without_truth, 0)

    def average(self, features: Array) -> Array:
        """(experiments, features)"""
        return np.vstack([_weighted_sums(weights, x) for weights, x in self.blocks(features)])

    def variances(self, features: Array) -> tuple[Array, Array]:
        """(experiments, features), and a draw of the error in each one's log."""
        centre = np.nanmedian(features[:, :: self.count // 512 + 1], axis=1, keepdims=True)
        variances = []
        log_errors = []
        for weights, x in self.blocks(features - centre):
            if not self.shared:
                x = x - _weighted_sums(weights, x).T[..., None]
            powers = np.concatenate([np.ones_like(x[:1]), x, x**2])
            first = _weighted_sums(weights * self.side, powers)
            second = _weighted_sums(weights * ~self.side, powers)
            _, variance = _moments(first + second)
            first_mean, first_variance = _moments(first)
            second_mean, second_variance = _moments(second)
            # The halves' means show what is lost by measuring from the draws' own mean.
            lost = first[:, :1] * second[:, :1] * (first_mean - second_mean) ** 2
            variances.append(variance + lost)
            log_errors.append((first_variance - second_variance) / (2 * variance + 1e-300))
        return np.vstack(variances), np.vstack(log_errors)

    def quantiles(self, feature: Array, levels: Array) -> Array:
        """(experiments, levels), of one feature."""
        quantiles = []
        order = None  # where there are several blocks, they share their draws
        for weights, [x] in self.blocks(feature[None]):
            if order is None:
                order = x.argsort(1)
            weights = np.take_along_axis(weights, order, 1)
            ordered = np.broadcast_to(np.take_along_axis(x, order, 1), weights.shape)
            cumulative = weights.cumsum(1, dtype=float) - weights / 2
            for probabilities, values in zip(cumulative, ordered, strict=True):
                quantiles.append(np.interp(levels, probabilities, values))
        return np.array(quantiles)


def sides(parameters: Values, count: int) -> Array:
    """For Sobol points. Repeats of one of a posterior's own draws stay together."""
    if PICKED in parameters:
        return parameters[PICKED] % 2 == 0
    return np.arange(count) < count // 2


def _weighted_sums(weights: Array, features: Array) -> Array:
    """(experiments, features)"""
    if features.shape[1] == 1:
        return weights @ features[:, 0].T
    return np.vecdot(features, weights).T


def _moments(sums: Array) -> tuple[Array, Array]:
    """Means and variances, from the sums of the weights, of first powers and of squares."""
    first, second = np.split(sums[:, 1:] / (sums[:, :1] + 1e-300), 2, axis=1)
    return first, np.maximum(second - first**2, 0)


class PosteriorSample(SimulatedSample):
    """A loss that is read from the posteriors of another sample."""

    def __init__(self, inner: SimulatedSample) -> None:
        self.inner = inner

    @abstractmethod
    def read(self, design: Design, posterior: Callable[[], InnerDraws]) -> Scores:
        """The losses and any details. The diagnostics are added, if it asks for the `posterior`."""

    def _read(self, design: Design) -> tuple[Scores, InnerDraws | None]:
        """What `read` gives, and the posteriors if it asked for them."""
        draws = None

        def posterior() -> InnerDraws:
            nonlocal draws
            if draws is None:
                draws = self.inner.posterior(design)
            return draws

        report = self.read(design, posterior)
        return report, draws

    def losses(self, design: Design) -> Array:
        report, _ = self._read(design)
        return report.losses

    def report(self, design: Design) -> Scores:
        report, draws = self._read(design)
        if draws is None:
            return report
        diagnostics = draws.report()
        losses = np.where(np.isfinite(diagnostics.losses), report.losses, np.nan)
        return replace(diagnostics, losses=losses, details=report.details)
