"""Each simulated experiment's posterior as weighted draws, for losses that read them directly."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_ace.arrays import Array, Design
from pymc_ace.estimators.simulated import Report, SimulatedSample
from pymc_ace.graph.draws import Values
from pymc_ace.model.priors.prior import PICKED

MOST_TRUTH_WEIGHT = 0.99  # so that one poor fit in hundreds does not condemn an estimate


@dataclass(frozen=True)
class InnerDraws:
    """`weights` gives (experiments, draws), a few experiments at a time, with rows that sum to 1.

    Unless they are `shared`, each experiment has its own block of the `count` draws, whose first
    is the truth and is left out. `side` splits a posterior's draws into two independent halves.
    `values` adds the design's data to the `parameters`. Features are (features, count).
    """

    parameters: Values
    values: Values
    count: int
    weights: Callable[[], Iterator[Array]]
    side: Array
    report: Callable[[], Report]
    shared: bool

    @classmethod
    def own(cls, parameters: Values, values: Values, log_weights: Array) -> "InnerDraws":
        usable, inner = np.nan_to_num(log_weights, nan=-1e300), log_weights.shape[1] - 1
        weights, share = special.softmax(usable[:, 1:], axis=1), special.softmax(usable, axis=1)
        validity = np.where(usable[:, 0] > -1e29, 0, np.nan)
        report = Report.from_truth_weight(
            validity, np.minimum(share[:, 0], MOST_TRUTH_WEIGHT), inner
        )
        side = np.arange(inner) % 2 == 0
        return cls(
            parameters,
            values,
            log_weights.size,
            lambda: iter([weights]),
            side,
            lambda: report,
            False,
        )

    def blocks(self, features: Array) -> Iterator[tuple[Array, Array]]:
        """Weights, and features (features, experiments or 1, draws)."""
        shared = np.nan_to_num(features[:, None]) if self.shared else None
        for weights in self.weights():
            if shared is not None:
                yield weights, shared
            else:
                drawn = features.reshape(len(features), len(weights), -1)[..., 1:]
                yield weights, np.where(weights > 0, drawn, 0)

    def average(self, features: Array) -> Array:
        """(experiments, features)"""
        return np.vstack([_means(*block) for block in self.blocks(features)])

    def variances(self, features: Array) -> tuple[Array, Array]:
        """(experiments, features), and a draw of the error in each one's log."""
        found, centre = [], np.nanmedian(features[:, :: self.count // 512 + 1], 1, keepdims=True)
        for weights, x in self.blocks(features - centre):
            x = x if self.shared else x - _means(weights, x).T[..., None]
            powers = np.concatenate([np.ones_like(x[:1]), x, x**2])
            halves = [_means(weights * side, powers) for side in (self.side, ~self.side)]
            (_, whole), (a, first), (b, second) = map(_moments, (halves[0] + halves[1], *halves))
            # The halves' means show what is lost by measuring from the draws' own mean.
            lost = halves[0][:, :1] * halves[1][:, :1] * (a - b) ** 2
            found.append((whole + lost, (first - second) / (2 * whole + 1e-300)))
        variance, noise = map(np.vstack, zip(*found, strict=True))
        return variance, noise

    def quantiles(self, feature: Array, levels: Array) -> Array:
        """(experiments, levels), of one feature."""
        found, order = [], None
        for weights, [x] in self.blocks(feature[None]):
            order = x.argsort(1) if order is None else order
            x, weights = (np.take_along_axis(a, order, 1) for a in (x, weights))
            places = weights.cumsum(1, dtype=float) - weights / 2
            found += [
                np.interp(levels, *row) for row in zip(*np.broadcast_arrays(places, x), strict=True)
            ]
        return np.array(found)


def sides(parameters: Values, count: int) -> Array:
    """For Sobol points. Repeats of one of a posterior's own draws stay together."""
    return parameters[PICKED] % 2 == 0 if PICKED in parameters else np.arange(count) < count // 2


def _means(weights: Array, features: Array) -> Array:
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
    def read(self, design: Design, posterior: Callable[[], InnerDraws]) -> Report:
        """The losses and any details. The diagnostics are added, if it asks for the `posterior`."""

    def _read(self, design: Design) -> tuple[Report, list[InnerDraws]]:
        asked: list[InnerDraws] = []

        def posterior() -> InnerDraws:
            asked[:] = asked or [self.inner.posterior(design)]
            return asked[0]

        return self.read(design, posterior), asked

    def losses(self, design: Design) -> Array:
        return self._read(design)[0].losses

    def report(self, design: Design) -> Report:
        found, asked = self._read(design)
        if not asked:
            return found
        weights = asked[0].report()
        losses = np.where(np.isfinite(weights.losses), found.losses, np.nan)
        return replace(weights, losses=losses, details=found.details)
