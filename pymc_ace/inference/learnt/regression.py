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
_RANDOM_FEATURES = 48
_LEADING = 6  # principal components, of which the random features are made
_PENALTIES = np.array([1e-4, 1e-3, 1e-2, 0.1, 1, 10, 1e4])  # for each simulation
_ROWS_PER_COLUMN = 12  # in the linear part; further principal components are left out
_FARTHEST = 6  # standard deviations, at which an input is clipped

_LAYERS = (64, 64)
_SCHEDULE = ((4e-3, 0.5), (1e-3, 0.3), (2e-4, 0.2))  # learning rates, and their shares of the steps
_BATCH = 256
_PENALTY = 12_000  # on the squares of its weights, for all the simulations together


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

    `left_out` are the predictions for the simulations that it was fitted to, each as if the fit
    had not seen it.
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
        rotated = rest @ axes
        pull = rotated.T @ residuals / count
        leverage = (1 + np.square(linear).sum(1)) / count

        shrinking = 1 / (variances + _PENALTIES[:, None])  # (penalties, features)
        fitted = rotated @ (shrinking[..., None] * pull)
        leverages = np.minimum(leverage + shrinking @ np.square(rotated).T / count, 0.9)
        errors = (residuals - fitted) / (1 - leverages[..., None])
        best = np.square(errors).sum(1).argmin(0)  # for each target
        self._weights = axes @ (shrinking[best].T * pull)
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
        low, median, high = self._knots[:, [4, 12, 20]].T
        return np.clip(data, low - 2 * (median - low), high + 2 * (high - median))

    def _features(self, data: Array) -> tuple[Array, Array]:
        scores = self._scores(data)
        linear = self._whiten_both(np.hstack([self._within_reach(data), scores]))
        components = np.clip(self._whiten_scores(scores), -_FARTHEST, _FARTHEST)
        leading = components[:, :_LEADING]
        directions = np.random.default_rng(0).standard_normal((1 + _LEADING, _RANDOM_FEATURES))
        ridges = leading @ directions[1 : 1 + leading.shape[1]] / 2 + directions[0]
        spread = np.log(np.square(components).sum(1, keepdims=True) + 1e-3)
        return linear, np.hstack([np.abs(components), np.maximum(ridges, 0), 3 * spread])

    def _rest(self, linear: Array, nonlinear: Array) -> Array:
        mean, slopes = self._of_nonlinear
        return nonlinear - mean - linear @ slopes

    def inputs(self, data: Array) -> Array:
        """For a network: the scores, their principal components, and the predictions."""
        scores = self._scores(data)
        components = np.clip(self._whiten_scores(scores), -_FARTHEST, _FARTHEST)
        return np.hstack([scores / 2, components / 2, self(data)]).astype(np.float32)

    def __call__(self, data: Array) -> Array:
        linear, nonlinear = self._features(data)
        return self._mean + linear @ self._slopes + self._rest(linear, nonlinear) @ self._weights


def _perceptron(x: Array, y: Array, steps: int) -> Any:
    from sklearn.neural_network import MLPRegressor

    network = MLPRegressor(
        hidden_layer_sizes=_LAYERS,
        alpha=_PENALTY / len(x),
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
        predicted = self(inputs[held_out])
        slope = (predicted * targets[held_out]).sum(0) / (np.square(predicted).sum(0) + 1e-300)
        self._scale = scale * np.clip(slope, 0, 1)

    def __call__(self, inputs: Array) -> Array:
        return self._network.predict(inputs).reshape(len(inputs), -1) * self._scale
