"""Newton's method for many log densities f at once, on the base normals.

    step = H⁻¹ g,    H = L Lᵀ

g is the gradient, and H minus the Hessian or the Fisher information in its place. With a step h,
finite differences give

    gᵢ = [f(+i) − f(−i)] / 2h
    Hᵢᵢ = −[f(+i) + f(−i)] / h²
    Hᵢⱼ = [f(+i) + f(+j) − f(+i+j)] / h²

where f is measured from its value at the centre.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ace import arrays
from pymc_ace.arrays import Array

_LONGEST_STEP = 2.0  # prior standard deviations, in any one coordinate
_BACKTRACK = 0.3  # what is left of a step after each try that goes downhill
_SHORTEST_STEP = 0.02  # of a full one; if that goes downhill too, the derivatives are too rough


class Local(NamedTuple):
    """f near some points. Each column may hold several independent problems, on leading axes."""

    log_density: Array  # (..., columns)
    gradient: Array  # (..., size, columns)
    factor: Array  # (..., size, size, columns): L


# From the numbers of some columns, their points, and their last L if there is one.
Derivatives = Callable[[Array, Array, Array | None], Local]


class Ascent(NamedTuple):
    """The best point that was tried, and what is known there."""

    point: Array  # (..., size, columns)
    move: Array  # the step to try next
    factor: Array
    log_density: Array
    distance: Array  # (..., columns): gᵀ H⁻¹ g, which is twice the rise that a full step promises


def maximise(
    derivatives: Derivatives,
    start: Array,
    *,
    least: int = 1,
    most: int,
    close_enough: float,
    guess: Array | None = None,
) -> Ascent:
    """Work out the derivatives at `least` and at `most` so many times.

    A step that went downhill is tried again, shorter. Once it may, a column drops out if each of
    its problems has stalled or has a `distance` that is `close_enough`.
    """
    active = np.arange(start.shape[-1])
    best = _at(start.copy(), derivatives(active, start, guess))
    length = np.ones(best.log_density.shape)
    for done in range(1, most):
        if done >= least:
            goes_on = (best.distance > close_enough) & (length > _SHORTEST_STEP)
            active = np.flatnonzero(goes_on.reshape(-1, goes_on.shape[-1]).any(0))
            if not len(active):
                break
        old = Ascent(*(part.take(active, -1) for part in best))
        point = old.point + old.move
        new = _at(point, derivatives(active, point, old.factor))

        is_better = new.log_density >= old.log_density
        shorter = old._replace(move=_BACKTRACK * old.move)
        for whole, better, worse in zip(best, new, shorter, strict=True):
            own_axes = tuple(range(is_better.ndim - 1, better.ndim - 1))
            whole[..., active] = np.where(np.expand_dims(is_better, own_axes), better, worse)
        length[..., active] = np.where(is_better, 1, _BACKTRACK * length[..., active])
    return best


def _at(point: Array, local: Local) -> Ascent:
    gradient = np.clip(np.nan_to_num(local.gradient, posinf=0, neginf=0), -1e12, 1e12)
    whitened = arrays.solve_lower(local.factor, gradient[..., None, :])
    move = arrays.solve_upper(arrays.transpose(local.factor), whitened)[..., 0, :]
    # Far from the mode, a long step could land anywhere.
    move /= np.maximum(np.abs(move).max(-2, keepdims=True) / _LONGEST_STEP, 1)
    distance = np.square(whitened).sum((-3, -2))
    return Ascent(point, move, local.factor, local.log_density, distance)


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


def positive_root(curvature: Array, least: float, most: float) -> Array:
    """R, where R Rᵀ is `curvature` (..., size, size) with its eigenvalues' sizes, within limits.

    Where f is not concave, the size of its curvature still gives the scale of a step.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    return eigenvectors * np.sqrt(np.clip(np.abs(eigenvalues), least, most))[..., None, :]
