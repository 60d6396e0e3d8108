"""Sums and integrals over a univariate distribution, from its log-density.

    E f(y) ≈ Σₐ P(a) f(a) + Σₖ wₖ p(yₖ) f(yₖ)

The a are its point masses. The (yₖ, wₖ) are three-point Gauss rules on the panels between its
quantiles, and no panel spans a point mass. Counts are summed one by one, or where they are too
many, by the Gauss rule for a block of whole numbers. A rule is accepted only if E 1 is close to 1.

Arrays are (cells..., points, draws). Where a cell needs fewer points, NaN fills the rest.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

POINTS_IN_PANEL = 3
_OFFSETS = np.array([-1.0, 0, 1])[:, None, None]
_EXACT = 1e-7  # an error in the total probability that no other rule need improve on
_NEGLIGIBLE = 1e-20  # a probability


@dataclass(frozen=True)
class Landmarks:
    """Where a distribution lies: `values` from it before any censoring, and its point masses.

    The values `reach_tails` if they are quantiles. Those of a random sample do not.
    """

    values: Array
    atoms: Array
    lower: Array
    upper: Array
    reach_tails: bool


class Rule(NamedTuple):
    points: Array
    weights: Array


class Scale(NamedTuple):
    """A map t(y), under which a density's power laws at the ends of its range are exponentials."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    derivative: Callable[[Array], Array]  # dy/dt


_LOGIT = Scale(special.logit, special.expit, lambda t: special.expit(t) * special.expit(-t))
_LOG = Scale(np.log, np.exp, np.exp)


def joined(*parts: Array) -> Array:
    return np.concatenate(parts, axis=-2)


def smallest(points: Array) -> Array:
    return np.fmin.reduce(points, axis=-2, keepdims=True)


def largest(points: Array) -> Array:
    return np.fmax.reduce(points, axis=-2, keepdims=True)


def distinct(points: Array) -> Array:
    """The finite points in rising order, each once."""
    points = np.sort(np.where(np.isfinite(points), points, np.nan), axis=-2)
    points[..., 1:, :][np.diff(points, axis=-2) == 0] = np.nan
    count = np.isfinite(points).sum(-2).max(initial=1)
    return np.sort(points, axis=-2)[..., :count, :]


def _quantile(ordered: Array, share: float) -> Array:
    last = np.maximum(np.isfinite(ordered).sum(-2, keepdims=True) - 1, 0)
    return np.take_along_axis(ordered, np.rint(share * last).astype(int), axis=-2)


def _arcsinh_scale(values: Array) -> Scale:
    centre = _quantile(values, 0.5)
    width = _quantile(values, 0.65) - _quantile(values, 0.35)
    width = np.where(width > 0, width, 1)
    return Scale(
        forward=lambda y: np.arcsinh((y - centre) / width),
        backward=lambda t: centre + width * np.sinh(t),
        derivative=lambda t: width * np.cosh(t),
    )


def _with_tails(edges: Array, panels: int, least_range: float = 0.0) -> Array:
    """Add ever wider panels on both sides, out to eight times the range."""
    low = smallest(edges)
    high = largest(edges)
    steps = np.geomspace(0.1, 9, max(panels // 3, 5))[:, None] - 0.05
    distances = np.maximum(high - low, least_range) * steps
    return joined(low - distances, edges, high + distances)


def _three_point_rule(centre: Array, width: Array, variance: Array, offset: Array) -> Rule:
    """On each panel, the symmetric rule that has the panel's total weight and variance."""
    outer = width * variance / (2 * offset**2)
    points = centre[..., None, :, :] + _OFFSETS * offset[..., None, :, :]
    points = points.reshape(*centre.shape[:-2], -1, centre.shape[-1])
    return Rule(points, joined(outer, width - 2 * outer, outer))


def _gauss_legendre(edges: Array) -> Rule:
    width = np.diff(edges, axis=-2)
    centre = edges[..., :-1, :] + width / 2
    return _three_point_rule(centre, width, width**2 / 12, width * np.sqrt(3 / 20))


def _gauss_for_counts(edges: Array) -> Rule:
    """A block runs from just above one edge up to the next. Up to three counts, this is its sum."""
    width = np.diff(edges, axis=-2)
    centre = edges[..., :-1, :] + (width + 1) / 2
    offset = np.sqrt(np.abs(3 * width**2 - 7) / 20)
    return _three_point_rule(centre, width, (width**2 - 1) / 12, offset)


def _bounds(marks: Landmarks) -> tuple[Array, Array]:
    """Of the continuous part. A point mass at the very end of a sample is taken for censoring."""
    first = smallest(marks.values)
    last = largest(marks.values)
    return (
        np.where((marks.atoms == first).any(-2, keepdims=True), first, marks.lower),
        np.where((marks.atoms == last).any(-2, keepdims=True), last, marks.upper),
    )


def _continuous_rules(marks: Landmarks, panels: int) -> Iterator[Rule]:
    """On each scale that could suit, the narrowest first."""
    values = distinct(marks.values)
    bounds = _bounds(marks)
    for scale in (_LOGIT, _LOG, _arcsinh_scale(values)):
        edges = scale.forward(values)
        suits = (np.isnan(edges) == np.isnan(values)).all(-2, keepdims=True)
        if not suits.any():
            continue
        if not marks.reach_tails:
            edges = _with_tails(distinct(edges), panels)
        edges = joined(edges, scale.forward(marks.atoms))
        # A bound beyond the scale's range is NaN on it, and has no effect.
        lower, upper = map(scale.forward, bounds)
        edges = np.where(edges < lower, lower, np.where(edges > upper, upper, edges))
        t, weights = _gauss_legendre(distinct(edges))
        weights = joined(weights * scale.derivative(t), np.ones(marks.atoms.shape))
        yield Rule(joined(scale.backward(t), marks.atoms), suits * weights)


def _count_rules(marks: Landmarks, panels: int) -> Iterator[Rule]:
    """Over the landmarks' range, then with tails: first down to zero, then below it."""
    seen = joined(np.clip(marks.values, marks.lower, marks.upper), marks.atoms)
    yield _count_rule(seen, marks.atoms, panels)
    if not marks.reach_tails:
        wider = np.clip(np.rint(_with_tails(seen, panels, 2)), marks.lower, marks.upper)
        yield _count_rule(np.maximum(wider, 0), marks.atoms, panels)
        yield _count_rule(wider, marks.atoms, panels)


def _count_rule(edges: Array, atoms: Array, panels: int) -> Rule:
    low = smallest(edges)
    high = largest(edges)
    span = np.nan_to_num(high - low).max()
    if span < 3 * POINTS_IN_PANEL * panels:  # no more points than the blocks would have
        counts = low + np.arange(span + 1)[:, None]
        return Rule(counts, 1.0 * (counts <= high))
    # A distribution may pile up at either end, so the blocks there start small.
    ladder = np.rint((high - low + 1) ** np.linspace(0, 1, panels // 2 + 2)[:-1, None])
    edges = joined(low - 1, low - 1 + ladder, edges, high - ladder, atoms - 1, atoms)
    return _gauss_for_counts(distinct(edges))


def _padded(array: Array, count: int) -> Array:
    return joined(array, np.zeros((*array.shape[:-2], count - array.shape[-2], array.shape[-1])))


def expectation_rule(
    marks: Landmarks, logp: Callable[[Array], Array], panels: int
) -> tuple[Rule, Array]:
    """Points and their probabilities, and the cells (cells..., 1, draws) where no rule served.

    There the weights are zero. Where the distribution's parameters are invalid, they are NaN.
    """
    tolerance = 2 / panels**2  # what a kink in the density can cost
    enough = tolerance if marks.reach_tails else _EXACT
    invalid = np.isnan(smallest(joined(marks.values, marks.atoms)))
    are_counts = not (joined(marks.values, marks.atoms) % 1 > 0).any()
    anywhere = _quantile(distinct(joined(marks.values, marks.atoms)), 0.5)

    best = Rule(anywhere, np.zeros(anywhere.shape))
    least_error = np.where(invalid, 0, np.inf)
    for points, weights in (_count_rules if are_counts else _continuous_rules)(marks, panels):
        used = (weights > 0) & np.isfinite(points)
        points = np.where(used, points, anywhere)
        weights = np.where(used, weights * np.exp(logp(points)), 0)
        weights = np.where(weights > _NEGLIGIBLE, weights, 0)
        error = np.abs(weights.sum(-2, keepdims=True) - 1)
        better = (error < least_error) & (least_error > enough)
        count = max(points.shape[-2], best.points.shape[-2])
        pairs = zip((points, weights), best, strict=True)
        best = Rule(*(np.where(better, _padded(a, count), _padded(b, count)) for a, b in pairs))
        least_error = np.where(better, error, least_error)
        if (least_error <= enough).all():
            break

    failed = least_error > tolerance
    return _pruned(Rule(best.points, np.where(failed, 0, best.weights)), invalid), failed


def _pruned(rule: Rule, invalid: Array) -> Rule:
    """Drop the points that no cell needs. An idle point moves to where the density is regular."""
    points, weights = rule
    heaviest = np.take_along_axis(points, weights.argmax(-2, keepdims=True), axis=-2)
    points = np.where(weights > 0, points, heaviest)
    needed = np.moveaxis(weights, -2, 0).reshape(weights.shape[-2], -1).sum(1) > 0
    needed[0] |= not needed.any()
    return Rule(points[..., needed, :], np.where(invalid, np.nan, weights[..., needed, :]))
