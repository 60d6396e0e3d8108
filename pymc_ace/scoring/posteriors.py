"""What a method of inference gives: weighted draws from the posteriors of many data sets.

    E[ f(ψ) | yₖ ] ≈ Σⱼ wₖⱼ f(ψⱼ),    p(yₖ) ≈ meanⱼ vₖⱼ,    wₖⱼ = vₖⱼ / Σᵢ vₖᵢ

v is the likelihood times the prior, over the density that the draws came from.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.graph.draws import Values, select_draws
from pymc_ace.model.priors.prior import PICKED
from pymc_ace.scoring.scores import MOST_TRUTH_WEIGHT
from pymc_ace.scoring.tails import missed_weight
from pymc_ace.simulation.data import DataSets

IMPOSSIBLE = -1e30  # a log density, kept finite so that differences of it are
_NEGLIGIBLE = 1e-3  # of a posterior, in all the draws that are left out


@dataclass(frozen=True, kw_only=True)
class Posteriors:
    """One posterior for each of the `data` sets. Features of the draws are (features, count).

    Attributes
    ----------
    parameters
        The draws. If they are `is_shared`, every posterior weighs the same `inner` ones. Otherwise
        the first `inner` belong to the first data set, and so on.
    weights
        Gives w (data sets, inner), a few data sets at a time if the draws are shared.
    evidence
        Gives log p(y), as (data sets,), up to the terms that `data.log_likelihood` leaves out.
    log_weight_at
        Gives log v at one more point for each data set, from its base normals (coordinates, data
        sets). With the evidence, this lets a simulation check the draws against its truth.
    failed
        (data sets,). Which fits did not pass the method's own diagnostics, if it has any.
    most_ess
        (data sets,). A cap on the effective sample size, for draws resampled from others.
    """

    data: DataSets
    parameters: Values
    inner: int
    is_shared: bool
    weights: Callable[[], Iterator[Array]]
    evidence: Callable[[], Array] | None = None
    log_weight_at: Callable[[Array], Array] | None = None
    failed: Array | None = None
    most_ess: Array | float = np.inf

    @classmethod
    def from_log_weights(
        cls,
        data: DataSets,
        parameters: Values,
        log_weights: Array,
        log_weight_at: Callable[[Array], Array] | None = None,
    ) -> "Posteriors":
        """From each data set's own draws, and their log v (data sets, inner)."""
        inner = log_weights.shape[1]
        log_weights = np.where(log_weights > IMPOSSIBLE, log_weights, IMPOSSIBLE)
        weights = special.softmax(log_weights, axis=1)
        return cls(
            data=data,
            parameters=parameters,
            inner=inner,
            is_shared=False,
            weights=lambda: iter([weights]),
            evidence=lambda: special.logsumexp(log_weights, axis=1) - np.log(inner),
            log_weight_at=log_weight_at,
        )

    @property
    def count(self) -> int:
        """Of all the draws."""
        return self.inner if self.is_shared else self.inner * len(self.data)

    @cached_property
    def state(self) -> Values:
        """The `parameters`, with the design's data, and the responses unless they are shared."""
        if self.is_shared:
            return self.data.experiment.state(self.parameters, self.data.conditions)
        return self.data.state(self.parameters, self.inner)

    @cached_property
    def log_evidence(self) -> Array:
        if self.evidence is None:
            raise ValueError("The information gained needs a method that gives the evidence.")
        return self.evidence()

    @property
    def ess(self) -> Array:
        """(data sets,): the effective sample sizes, 1 / Σ w². They cannot show a missed mode."""
        sizes = np.concatenate([1 / np.vecdot(weights, weights) for weights in self.weights()])
        return np.minimum(sizes, self.most_ess)

    def weight_of(self, truth: Array | None) -> Array:
        """(data sets,): each `truth`'s weight as one more draw, v / (v + Σⱼ vⱼ)."""
        if self.log_weight_at is None or truth is None:
            # What any one more draw would take. The prior's own weights are bounded.
            in_tail = 0.0 if self.is_shared else missed_weight(next(self.weights()))
            return np.maximum(1 / (1 + self.ess), in_tail)
        log_total = self.log_evidence + np.log(self.inner)
        return np.fmin(special.expit(self.log_weight_at(truth) - log_total), MOST_TRUTH_WEIGHT)

    @cached_property
    def side(self) -> Array:
        """(inner,): splits a posterior's draws into two independent halves."""
        if self.is_shared:
            return sides(self.parameters, self.inner)
        return np.arange(self.inner) % 2 == 0

    def with_weights_kept(self) -> "Posteriors":
        """For a scorer that reads them many times, and has few data sets."""
        weights = np.vstack(list(self.weights()))
        if not self.is_shared:
            return replace(self, weights=lambda: iter([weights]))
        # Under a fixed truth, most prior draws matter to no data set.
        matters = weights.max(0) > _NEGLIGIBLE / self.inner
        weights = weights[:, matters]
        return replace(
            self,
            parameters=select_draws(self.parameters, matters),
            inner=int(matters.sum()),
            weights=lambda: iter([weights]),
            log_weight_at=None,
        )

    def halves(self) -> tuple["Posteriors", "Posteriors"]:
        """The posteriors that the draws on each `side` give by themselves."""

        def weights(side: Array) -> Iterator[Array]:
            for tile in self.weights():
                own = tile * side
                yield own / (own.sum(1, keepdims=True) + 1e-30)

        first, second = (partial(weights, side) for side in (self.side, ~self.side))
        return replace(self, weights=first), replace(self, weights=second)

    def without(self, parameters: Values) -> "Posteriors":
        """Without each data set's `parameters`, where both are picked from one fit's own draws."""
        if not (self.is_shared and PICKED in self.parameters):
            return self

        def weights() -> Iterator[Array]:
            first = 0
            for tile in self.weights():
                left_out = parameters[PICKED][first : first + len(tile), None]
                first += len(tile)
                others = np.where(left_out == self.parameters[PICKED], 0, tile)
                yield others / others.sum(1, keepdims=True)

        return replace(self, weights=weights)

    def blocks(self, features: Array) -> Iterator[tuple[Array, Array]]:
        """A few data sets' weights, and their features (features, data sets or 1, inner)."""
        if self.is_shared:
            features = np.nan_to_num(features[:, None])
            for weights in self.weights():
                yield weights, features
        else:
            [weights] = self.weights()
            yield weights, np.where(weights > 0, features.reshape(-1, *weights.shape), 0)

    def average(self, features: Array) -> Array:
        """(data sets, features)"""
        return np.vstack([_weighted_sums(weights, x) for weights, x in self.blocks(features)])

    def variances(self, features: Array) -> tuple[Array, Array]:
        """(data sets, features), and a draw of the error in each one's log."""
        centre = np.nanmedian(features[:, :: self.count // 512 + 1], axis=1, keepdims=True)
        variances = []
        log_errors = []
        for weights, x in self.blocks(features - centre):
            if not self.is_shared:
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
        """(data sets, levels), of one feature."""
        quantiles = []
        order = None  # where there are several blocks, they share their draws
        for weights, [x] in self.blocks(feature[None]):
            if order is None:
                order = x.argsort(1)
            if len(order) == 1:
                weights = weights.take(order[0], 1)
            else:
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
    """(data sets, features)"""
    if features.shape[1] == 1:
        return weights @ features[:, 0].T
    return np.vecdot(features, weights).T


def _moments(sums: Array) -> tuple[Array, Array]:
    """Means and variances, from the sums of the weights, of first powers and of squares."""
    first, second = np.split(sums[:, 1:] / (sums[:, :1] + 1e-300), 2, axis=1)
    return first, np.maximum(second - first**2, 0)
