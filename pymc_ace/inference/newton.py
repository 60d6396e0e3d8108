"""The parts of Newton's method for many log densities f at once, on the base normals.

    step = H⁻¹ g,    H = L Lᵀ

g is the gradient, and H minus the Hessian or the Fisher information in its place. With a step h,
finite differences give

    gᵢ = [f(+i) − f(−i)] / 2h
    Hᵢᵢ = −[f(+i) + f(−i)] / h²
    Hᵢⱼ = [f(+i) + f(+j) − f(+i+j)] / h²

where f is measured from its value at the centre.
"""

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array

_LONGEST_STEP = 2.0  # prior standard deviations, in any one coordinate


def axis_points(size: int) -> Array:
    """(size, 1 + 2 size): the centre, a unit step up each axis, and one down each."""
    unit = np.eye(size)
    return np.hstack([np.zeros((size, 1)), unit, -unit])


def stencil(size: int) -> Array:
    """(size, points): `axis_points`, and then a step up each pair of axes."""
    unit = np.eye(size)
    first, second = np.tril_indices(size, -1)
    return np.hstack([axis_points(size), unit[:, first] + unit[:, second]])


def differences(rises: Array, size: int, step: float) -> tuple[Array, Array]:
    """g (batch, size, ...) and H (batch, size, size, ...).

    `rises` (batch, points − 1, ...) is f at `step` times the `stencil`, less f at its centre.
    """
    ahead, behind, across = np.split(rises, [size, 2 * size], axis=1)
    first, second = np.tril_indices(size, -1)
    curvature = np.zeros((len(rises), size, size, *rises.shape[2:]))
    curvature[:, range(size), range(size)] = -(ahead + behind)
    mixed = ahead[:, first] + ahead[:, second] - across
    curvature[:, first, second] = mixed
    curvature[:, second, first] = mixed
    return (ahead - behind) / (2 * step), curvature / step**2


def precision_factor(precision: Array, least: float = 1.0) -> Array:
    """L. No pivot may fall below `least`, the prior's own by default, or below rounding error."""
    return arrays.cholesky(precision, np.maximum(least, 1e-13 * arrays.diagonal(precision)))


def step(factor: Array, gradient: Array) -> tuple[Array, Array]:
    """H⁻¹ g (..., size, columns), and gᵀ H⁻¹ g: its squared length in standard deviations."""
    whitened = arrays.solve_lower(factor, gradient[..., None, :])
    move = arrays.solve_upper(arrays.transpose(factor), whitened)[..., 0, :]
    return move, np.square(whitened).sum((-3, -2))


def shortened(move: Array) -> Array:
    """Far from the mode the density is not quadratic, so a long step is cut short."""
    return move / np.maximum(np.abs(move).max(-2, keepdims=True) / _LONGEST_STEP, 1)
