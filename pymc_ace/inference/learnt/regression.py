"""Regressions of parameters on simulated data. Every array here is (simulations, columns).

`Ridge` is quick, and a search fits it at every design. `Network` adds a multilayer perceptron for
what that leaves, and is for estimates.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

_KNOTS = np.linspace(-3, 3, 25)  # normal scores
_BULK_KNOTS = np.searchsorted(_KNOTS, [-2, 0, 2])  # the bulk's low end, its median and its high end
_TAIL_LENGTH = 2  # beyond an end of the bulk, in multiples of that end's distance from the median
_RANDOM_FEATURES = 48
_LEADING = 6  # principal components, of which the random features are made
_PENALTIES = np.array([1e-4, 1e-3, 1e-2, 0.1, 1, 10, 1e4])  # for each simulation
_ROWS_PER_COLUMN = 12  # in the linear part; further principal components are left out
_FARTHEST = 6  # standard deviations, at which an input is clipped
_MOST_LEVERAGE = 0.9  # so that one outlying simulation's error is magnified at most tenfold
_SPREAD_SCALE = 3  # of the feature for the data's spread, so that it is penalised less
_LEAST_SPREAD = 1e-3  # keeps its log finite
_INPUT_SD = 0.5  # of the scores and components that a hinge or a network is given

_LAYERS = (64, 64)
_SCHEDULE = ((4e-3, 0.5), (1e-3, 0.3), (2e-4, 0.2))  # learning rates, and their shares of the steps
_BATCH = 256
_WEIGHT_DECAY = 12_000  # the penalty on a network's squared weights, for all simulations together


@dataclass(frozen=True)
class _Whitening:
    centre: Array
    axes: Array

    @classmethod
    def of(cls, x: Array, most: int) -> "_Whitening":
        scale = x.std(0) + 1e-300
        scaled = (x - x.mean(0)) / scale
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(x))
        kept = np.flatnonzero(variances > 1e-10)[::-1][:most]
        return cls(x.mean(0), axes[:, kept] / np.sqrt(variances[kept]) / scale[:, None])

    def __call__(self, x: Array) -> Array:
        return (x - self.centre) @ self.axes


class Ridge:
    """Least squares on the data and their normal scores, then ridge on nonlinear features.

    With n simulations, let X be the whitened linear columns, and r what they leave of a target t.
    What they leave of the features has principal components U, with variances v. For a penalty λ,

        r̂ᵢ = Σₖ Uᵢₖ (Uₖ · r / n) / (vₖ + λ)
        hᵢ = ( 1 + |Xᵢ|² + Σₖ Uᵢₖ² / (vₖ + λ) ) / n
        eᵢ = (rᵢ − r̂ᵢ) / (1 − hᵢ)

    h is the leverage, and eᵢ the error at simulation i of the fit without it. Each target takes the
    λ with the least Σ eᵢ². `left_out` are those predictions, t − e.
    """

    def __init__(self, data: Array, targets: Array) -> None:
        count = len(data)
        most = count // _ROWS_PER_COLUMN
        ranks = (special.ndtr(_KNOTS) * count).astype(int)
        self._knots = np.sort(data, axis=0)[ranks].T
        scores = self._scores(data)
        self._whiten_scores = _Whitening.of(scores, most)
        self._whiten_both = _Whitening.of(np.hstack([self._within_reach(data), scores]), most)
        linear, nonlinear = self._features(data)

        # The linear columns are orthonormal, so their fit and the rest's add up.
        self._mean = targets.mean(0)
        self._slopes = linear.T @ targets / count
        self._of_nonlinear = (nonlinear.mean(0), linear.T @ nonlinear / count)
        residuals = targets - self._mean - linear @ self._slopes
        rest = self._rest(linear, nonlinear)
        variances, axes = np.linalg.eigh(rest.T @ rest / count)
        components = rest @ axes
        covariances = components.T @ residuals / count
        linear_leverage = (1 + np.square(linear).sum(1)) / count

        shrinking = 1 / (variances + _PENALTIES[:, None])  # (penalties, features)
        fitted = components @ (shrinking[..., None] * covariances)
        leverages = linear_leverage + shrinking @ np.square(components).T / count
        leverages = np.minimum(leverages, _MOST_LEVERAGE)
        errors = (residuals - fitted) / (1 - leverages[..., None])  # (penalties, rows, targets)
        best = np.square(errors).sum(1).argmin(0)  # for each target
        self._weights = axes @ (shrinking[best].T * covariances)
        self.left_out = targets - errors[best, :, np.arange(len(best))].T

    def _scores(self, data: Array) -> Array:
        """Tied values, as of counts, share their mean score."""
        columns = []
        for values, knots in zip(data.T, self._knots, strict=True):
            distinct, position = np.unique(knots, return_inverse=True)
            scores = np.bincount(position, _KNOTS) / np.bincount(position)
            columns.append(np.interp(values, distinct, scores))
        return np.column_stack(columns)

    def _within_reach(self, data: Array) -> Array:
        """A long tail must not steer the fit."""
        low, median, high = self._knots[:, _BULK_KNOTS].T
        lowest = low - _TAIL_LENGTH * (median - low)
        highest = high + _TAIL_LENGTH * (high - median)
        return np.clip(data, lowest, highest)

    def _components(self, scores: Array) -> Array:
        return np.clip(self._whiten_scores(scores), -_FARTHEST, _FARTHEST)

    def _features(self, data: Array) -> tuple[Array, Array]:
        """The linear columns, and the nonlinear ones: sizes, random hinges and the spread."""
        scores = self._scores(data)
        linear = self._whiten_both(np.hstack([self._within_reach(data), scores]))
        components = self._components(scores)
        leading = components[:, :_LEADING]
        random = np.random.default_rng(0).standard_normal((1 + _LEADING, _RANDOM_FEATURES))
        intercepts = random[0]
        slopes = random[1 : 1 + leading.shape[1]]
        hinges = np.maximum(intercepts + _INPUT_SD * (leading @ slopes), 0)
        spread = np.log(np.square(components).sum(1, keepdims=True) + _LEAST_SPREAD)
        return linear, np.hstack([np.abs(components), hinges, _SPREAD_SCALE * spread])

    def _rest(self, linear: Array, nonlinear: Array) -> Array:
        """What the linear columns leave of the nonlinear ones."""
        mean, slopes = self._of_nonlinear
        return nonlinear - mean - linear @ slopes

    def inputs(self, data: Array) -> Array:
        """For a network: the scores, their principal components, and the predictions."""
        scores = self._scores(data)
        scaled = _INPUT_SD * np.hstack([scores, self._components(scores)])
        return np.hstack([scaled, self(data)]).astype(np.float32)

    def __call__(self, data: Array) -> Array:
        linear, nonlinear = self._features(data)
        return self._mean + linear @ self._slopes + self._rest(linear, nonlinear) @ self._weights


def _perceptron(x: Array, y: Array, steps: int) -> Any:
    from sklearn.neural_network import MLPRegressor

    network = MLPRegressor(
        hidden_layer_sizes=_LAYERS,
        alpha=_WEIGHT_DECAY / len(x),
        batch_size=_BATCH,
        warm_start=True,
        n_iter_no_change=steps,
        random_state=0,
    )
    for rate, share in _SCHEDULE:
        epochs = int(np.ceil(share * steps * _BATCH / len(x)))
        network.set_params(learning_rate_init=rate, max_iter=epochs)
        with warnings.catch_warnings(record=True, action="always") as caught:
            network.fit(x, y if y.shape[1] > 1 else y[:, 0])
        if any("interrupted" in str(each.message) for each in caught):  # it swallows Ctrl-C
            raise KeyboardInterrupt
    return network


class Network:
    """It is fitted to the rows that are not `held_out`. Those decide how far it is trusted."""

    def __init__(self, inputs: Array, targets: Array, held_out: Array, steps: int) -> None:
        scale = targets.std(0) + 1e-12
        scaled = (targets / scale).astype(np.float32)
        self._network = _perceptron(inputs[~held_out], scaled[~held_out], steps)
        self._scale = scale
        # The held-out targets' slope on its predictions is near 0 if it has learnt only noise.
        predicted = self(inputs[held_out])
        slope = (predicted * targets[held_out]).sum(0) / (np.square(predicted).sum(0) + 1e-300)
        self._scale = scale * np.clip(slope, 0, 1)

    def __call__(self, inputs: Array) -> Array:
        return self._network.predict(inputs).reshape(len(inputs), -1) * self._scale
