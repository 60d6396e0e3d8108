"""The Gaussian process emulator of the loss along a coordinate (section 3.5 of Woods et al.).

    Φ̂(x) = μ̂ + σ̂ a(x)ᵀ A⁻¹ z,   a(x)ᵤ = exp(−ρ (x − xᵤ)²),   Aᵤᵥ = exp(−ρ (xᵤ − xᵥ)²) + η 1(u = v)

z holds the losses at the points xᵤ, standardised by their mean μ̂ and their sd σ̂. The nugget is η,
and the length scale is 1 / √(2ρ).
"""

from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array

_LENGTH_SCALES = np.geomspace(0.03, 2.0, 10)  # as shares of the range
_NUGGETS = np.geomspace(1e-8, 3.0, 16)


@dataclass(frozen=True)
class Emulator:
    """The posterior mean under a squared exponential correlation with a nugget."""

    points: Array  # (Q,)
    weights: Array  # (Q,): σ̂ A⁻¹ z
    mean: float
    length_scale: float
    nugget: float

    def __call__(self, x: Array) -> Array:
        distance = (x[:, None] - self.points) / self.length_scale
        return self.mean + np.exp(-0.5 * distance**2) @ self.weights


def fit_emulator(points: Array, losses: Array) -> Emulator:
    """Maximise the likelihood of the standardised losses over a grid of both parameters."""
    mean = float(losses.mean())
    sd = float(losses.std(ddof=1)) or 1.0
    scales = _LENGTH_SCALES * (np.ptp(points) or 1.0)
    distance = (points[:, None] - points) / scales[:, None, None]
    # One eigendecomposition for each length scale serves every nugget.
    eigenvalues, eigenvectors = np.linalg.eigh(np.exp(-0.5 * distance**2))
    rotated = ((losses - mean) / sd) @ eigenvectors
    variances = np.maximum(eigenvalues, 0)[:, None] + _NUGGETS[:, None]  # (scales, nuggets, Q)
    deviance = (np.log(variances) + rotated[:, None] ** 2 / variances).sum(-1)
    scale, nugget = np.unravel_index(deviance.argmin(), deviance.shape)
    weights = sd * eigenvectors[scale] @ (rotated[scale] / variances[scale, nugget])
    return Emulator(points, weights, mean, float(scales[scale]), float(_NUGGETS[nugget]))
