"""The one-dimensional Gaussian process emulator of the loss along a coordinate."""

from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array

_LENGTH_SCALES = np.geomspace(0.03, 2.0, 10)  # as shares of the range
_NUGGETS = np.geomspace(1e-8, 3.0, 16)


@dataclass(frozen=True)
class Emulator:
    """The posterior mean under a squared exponential correlation with a nugget."""

    points: Array
    weights: Array
    mean: float
    length_scale: float
    nugget: float

    def __call__(self, x: Array) -> Array:
        distance = (x[:, None] - self.points) / self.length_scale
        return self.mean + np.exp(-0.5 * distance**2) @ self.weights


def fit_emulator(points: Array, losses: Array) -> Emulator:
    """Maximise the likelihood of the standardised losses over a grid of both parameters."""
    mean, spread = float(losses.mean()), float(losses.std(ddof=1)) or 1.0
    scales = _LENGTH_SCALES * (np.ptp(points) or 1.0)
    distance = (points[:, None] - points) / scales[:, None, None]
    # One eigendecomposition for each length scale serves every nugget.
    strengths, axes = np.linalg.eigh(np.exp(-0.5 * distance**2))
    rotated = ((losses - mean) / spread) @ axes
    variances = np.maximum(strengths, 0)[:, None] + _NUGGETS[:, None]
    deviance = (np.log(variances) + rotated[:, None] ** 2 / variances).sum(-1)
    scale, nugget = np.unravel_index(deviance.argmin(), deviance.shape)
    weights = spread * axes[scale] @ (rotated[scale] / variances[scale, nugget])
    return Emulator(points, weights, mean, float(scales[scale]), float(_NUGGETS[nugget]))
