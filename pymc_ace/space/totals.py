"""Rows that must sum to a total."""

import numpy as np

from pymc_ace.arrays import Array


def onto_simplex(x: Array, lower: Array, upper: Array, total: Array | float = 1.0) -> Array:
    """Shift each row by the amount that makes it sum to `total` once clipped to the bounds."""
    near = np.clip(x, lower, upper)
    fits = np.abs(near.sum(-1, keepdims=True) - total) <= 1e-14 * np.abs(upper).sum(
        -1, keepdims=True
    )
    if fits.all():
        return near
    # The sum is a broken line in the shift, with a knot wherever a part meets a bound.
    knots = np.concatenate(np.broadcast_arrays(lower - x, upper - x), -1)
    order = knots.argsort(-1, kind="stable")
    knots = np.take_along_axis(knots, order, -1)
    slopes = np.where(order < x.shape[-1], 1, -1).cumsum(-1)[..., :-1]
    rises = (slopes * np.diff(knots)).cumsum(-1)
    short = total - np.sum(lower + 0 * x, -1, keepdims=True)
    at = np.minimum((rises < short).sum(-1, keepdims=True), rises.shape[-1] - 1)
    end, rise, slope = (np.take_along_axis(a, at, -1) for a in (knots[..., 1:], rises, slopes))
    shift = end - (rise - short) / np.maximum(slope, 1)
    return np.where(fits, near, np.clip(x + shift, lower, upper))


def rounded_to_total(x: Array) -> Array:
    """Whole numbers with the same sum in each row: the largest remainders are rounded up."""
    floor = np.floor(x + 1e-9)
    spare = np.round((x - floor).sum(-1, keepdims=True))
    return floor + (np.argsort(floor - x, kind="stable").argsort() < spare)


def rescaled(parts: Array, lower: Array, upper: Array, total: Array) -> Array:
    """A row of `parts` for each `total`, in their ratios. Unused ones stay so while they can."""
    excess = parts - lower
    shares = excess / excess.sum() if excess.any() else np.full(len(parts), 1 / len(parts))
    in_use = np.where(excess > 0, upper, lower)
    upper = np.where(in_use.sum() >= total, in_use, upper)
    return onto_simplex(lower + (total - lower.sum()) * shares, lower, upper, total)


def narrowed(lower: Array, upper: Array, total: Array | float) -> tuple[Array, Array]:
    """Each part's range, given the bounds of the others in its row."""
    least = np.clip(total - (upper.sum(-1, keepdims=True) - upper), lower, upper)
    return least, np.clip(total - (lower.sum(-1, keepdims=True) - lower), least, upper)
