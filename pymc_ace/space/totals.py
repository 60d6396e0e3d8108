"""Rows that must sum to a total. Each array holds a row's parts along its last axis.

The Euclidean projection of x onto { y : lower ≤ y ≤ upper, Σ y = total } is

    y = clip(x + t, lower, upper),   where the one number t solves Σ y = total.

This is the continuous quadratic knapsack problem. The sum is piecewise linear in t, so sorting its
breakpoints solves it exactly.
"""

import numpy as np

from pymc_ace.arrays import Array


def onto_simplex(x: Array, lower: Array, upper: Array, total: Array | float = 1.0) -> Array:
    """The projection of each row. One that sums to `total` once clipped is only clipped."""
    clipped = np.clip(x, lower, upper)
    rounding = 1e-14 * np.abs(upper).sum(-1, keepdims=True)
    fits = np.abs(clipped.sum(-1, keepdims=True) - total) <= rounding
    if fits.all():
        return clipped
    shifted = x + _shift_to_total(x, lower, upper, total)
    return np.where(fits, clipped, np.clip(shifted, lower, upper))


def _shift_to_total(x: Array, lower: Array, upper: Array, total: Array | float) -> Array:
    """t, as (..., 1)."""
    # The sum's slope gains 1 where a part leaves its lower bound, and loses 1 at its upper bound.
    breakpoints = np.concatenate(np.broadcast_arrays(lower - x, upper - x), -1)
    order = breakpoints.argsort(-1, kind="stable")
    breakpoints = np.take_along_axis(breakpoints, order, -1)
    slopes = np.where(order < x.shape[-1], 1, -1).cumsum(-1)[..., :-1]  # of each segment
    rises = (slopes * np.diff(breakpoints)).cumsum(-1)  # above Σ lower, at each segment's end

    needed = total - np.sum(lower + np.zeros_like(x), -1, keepdims=True)
    segment = np.minimum((rises < needed).sum(-1, keepdims=True), rises.shape[-1] - 1)
    end = np.take_along_axis(breakpoints[..., 1:], segment, -1)
    overshoot = np.take_along_axis(rises, segment, -1) - needed
    slope = np.take_along_axis(slopes, segment, -1)
    return end - overshoot / np.maximum(slope, 1)


def rounded_to_total(x: Array) -> Array:
    """Whole numbers with the same sum in each row: the largest remainders are rounded up."""
    floor = np.floor(x + 1e-9)  # so that 2.999… counts as 3
    spare = np.round((x - floor).sum(-1, keepdims=True))
    rank_by_remainder = np.argsort(floor - x, kind="stable").argsort()
    return floor + (rank_by_remainder < spare)


def rescaled(parts: Array, lower: Array, upper: Array, total: Array) -> Array:
    """(totals, parts): one row of `parts`, scaled to each `total` (totals, 1).

    The amounts above `lower` keep their ratios. Unused parts stay so while the rest can cope.
    """
    excess = parts - lower
    shares = excess / excess.sum() if excess.any() else np.full(len(parts), 1 / len(parts))
    upper_of_used = np.where(excess > 0, upper, lower)
    upper = np.where(upper_of_used.sum() >= total, upper_of_used, upper)
    return onto_simplex(lower + (total - lower.sum()) * shares, lower, upper, total)


def narrowed(lower: Array, upper: Array, total: Array | float) -> tuple[Array, Array]:
    """The least and the most that each part can be, given the bounds of the others in its row."""
    others_at_most = upper.sum(-1, keepdims=True) - upper
    others_at_least = lower.sum(-1, keepdims=True) - lower
    least = np.clip(total - others_at_most, lower, upper)
    most = np.clip(total - others_at_least, least, upper)
    return least, most
