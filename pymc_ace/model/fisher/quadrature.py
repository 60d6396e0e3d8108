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
_SIDES = np.array([-1.0, 0, 1])[:, None, None]  # of a panel's centre, on which its points lie
_EXACT = 1e-7  # an error in the total probability that no other rule need improve on
_NEGLIGIBLE = 1e-20  # a probability whose point is not worth a derivative


@dataclass(frozen=True)
class Landmarks:
    """Where a distribution lies: the edges of the panels are placed by these."""

    values: Array  # from the distribution, before any censoring
    atoms: Array  # its point masses
    lower: Array  # (cells..., 1, draws)
    upper: Array
    reach_tails: bool  # quantiles do, and the values of a random sample do not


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
    is_repeat = np.diff(points, axis=-2) == 0
    points[..., 1:, :][is_repeat] = np.nan
    count = np.isfinite(points).sum(-2).max(initial=1)
    return np.sort(points, axis=-2)[..., :count, :]


def _quantile(ordered: Array, probability: float) -> Array:
    last = np.maximum(np.isfinite(ordered).sum(-2, keepdims=True) - 1, 0)
    return np.take_along_axis(ordered, np.rint(probability * last).astype(int), axis=-2)


def _arcsinh_scale(values: Array) -> Scale:
    """For the whole line: linear in the middle of the values, and logarithmic beyond."""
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
    """On each panel, the symmetric rule that has the panel's total weight and variance.

    Its outer points lie `offset` from the centre. At offset² = E u⁴ / E u², for u uniform on the
    panel, it is the Gauss rule, and exact up to degree five.
    """
    side_weight = width * variance / (2 * offset**2)
    points = centre[..., None, :, :] + _SIDES * offset[..., None, :, :]
    points = points.reshape(*centre.shape[:-2], -1, centre.shape[-1])
    return Rule(points, joined(side_weight, width - 2 * side_weight, side_weight))


def _gauss_legendre(edges: Array) -> Rule:
    width = np.diff(edges, axis=-2)
    centre = edges[..., :-1, :] + width / 2
    return _three_point_rule(centre, width, variance=width**2 / 12, offset=width * np.sqrt(3 / 20))


def _gauss_for_counts(edges: Array) -> Rule:
    """A block runs from just above one edge up to the next. Up to three counts, this is its sum."""
    width = np.diff(edges, axis=-2)
    centre = edges[..., :-1, :] + (width + 1) / 2
    offset = np.sqrt(np.abs(3 * width**2 - 7) / 20)
    return _three_point_rule(centre, width, variance=(width**2 - 1) / 12, offset=offset)


def _bounds(landmarks: Landmarks) -> tuple[Array, Array]:
    """Of the continuous part. A point mass at the very end of a sample is taken for censoring."""
    first = smallest(landmarks.values)
    last = largest(landmarks.values)
    is_left_censored = (landmarks.atoms == first).any(-2, keepdims=True)
    is_right_censored = (landmarks.atoms == last).any(-2, keepdims=True)
    lower = np.where(is_left_censored, first, landmarks.lower)
    upper = np.where(is_right_censored, last, landmarks.upper)
    return lower, upper


def _continuous_rules(landmarks: Landmarks, panels: int) -> Iterator[Rule]:
    """On each scale that could suit, the narrowest first."""
    values = distinct(landmarks.values)
    bounds = _bounds(landmarks)
    for scale in (_LOGIT, _LOG, _arcsinh_scale(values)):
        edges = scale.forward(values)
        is_in_domain = (np.isnan(edges) == np.isnan(values)).all(-2, keepdims=True)
        if not is_in_domain.any():
            continue
        if not landmarks.reach_tails:
            edges = _with_tails(distinct(edges), panels)
        edges = joined(edges, scale.forward(landmarks.atoms))
        # A bound beyond the scale's range is NaN on it, and has no effect.
        lower, upper = map(scale.forward, bounds)
        edges = np.where(edges < lower, lower, np.where(edges > upper, upper, edges))
        t, weights = _gauss_legendre(distinct(edges))
        weights = joined(weights * scale.derivative(t), np.ones(landmarks.atoms.shape))
        points = joined(scale.backward(t), landmarks.atoms)
        yield Rule(points, np.where(is_in_domain, weights, 0))


def _count_rules(landmarks: Landmarks, panels: int) -> Iterator[Rule]:
    """Over the landmarks' range, then with tails: first down to zero, then below it."""
    seen = joined(np.clip(landmarks.values, landmarks.lower, landmarks.upper), landmarks.atoms)
    yield _count_rule(seen, landmarks.atoms, panels)
    if not landmarks.reach_tails:
        wider = np.rint(_with_tails(seen, panels, least_range=2))
        wider = np.clip(wider, landmarks.lower, landmarks.upper)
        yield _count_rule(np.maximum(wider, 0), landmarks.atoms, panels)
        yield _count_rule(wider, landmarks.atoms, panels)


def _count_rule(edges: Array, atoms: Array, panels: int) -> Rule:
    low = smallest(edges)
    high = largest(edges)
    span = np.nan_to_num(high - low).max()
    if span < 3 * POINTS_IN_PANEL * panels:  # no more points than the blocks would have
        counts = low + np.arange(span + 1)[:, None]
        return Rule(counts, (counts <= high).astype(float))
    # A distribution may pile up at either end, so the blocks there start small.
    powers = np.linspace(0, 1, panels // 2 + 2)[:-1, None]
    ladder = np.rint((high - low + 1) ** powers)
    # Each point mass is a block of its own.
    edges = joined(low - 1, low - 1 + ladder, edges, high - ladder, atoms - 1, atoms)
    return _gauss_for_counts(distinct(edges))


def _where(condition: Array, rule: Rule, other: Rule) -> Rule:
    """In each cell, `rule` or else `other`. The shorter is padded with points of no weight."""
    count = max(rule.points.shape[-2], other.points.shape[-2])

    def padded(array: Array) -> Array:
        *cells, points, draws = array.shape
        return joined(array, np.zeros((*cells, count - points, draws)))

    return Rule(
        points=np.where(condition, padded(rule.points), padded(other.points)),
        weights=np.where(condition, padded(rule.weights), padded(other.weights)),
    )


def _with_density(rule: Rule, logp: Callable[[Array], Array], filler: Array) -> Rule:
    """From the weights wₖ to wₖ p(yₖ). Unused points move to `filler`, where p can be evaluated."""
    is_used = (rule.weights > 0) & np.isfinite(rule.points)
    points = np.where(is_used, rule.points, filler)
    probabilities = np.where(is_used, rule.weights * np.exp(logp(points)), 0)
    return Rule(points, np.where(probabilities > _NEGLIGIBLE, probabilities, 0))


def expectation_rule(
    landmarks: Landmarks, logp: Callable[[Array], Array], panels: int
) -> tuple[Rule, Array]:
    """Points and their probabilities, and the cells (cells..., 1, draws) where no rule served.

    There the weights are zero. Where the distribution's parameters are invalid, they are NaN.
    """
    tolerance = 2 / panels**2  # what a kink in the density can cost
    enough = tolerance if landmarks.reach_tails else _EXACT
    known = joined(landmarks.values, landmarks.atoms)
    invalid = np.isnan(smallest(known))
    median = _quantile(distinct(known), 0.5)
    has_fractions = (known % 1 > 0).any()
    candidates = _continuous_rules if has_fractions else _count_rules

    best = Rule(median, np.zeros(median.shape))
    least_error = np.where(invalid, 0, np.inf)
    for candidate in candidates(landmarks, panels):
        rule = _with_density(candidate, logp, filler=median)
        error = np.abs(rule.weights.sum(-2, keepdims=True) - 1)
        is_better = (error < least_error) & (least_error > enough)
        best = _where(is_better, rule, best)
        least_error = np.where(is_better, error, least_error)
        if (least_error <= enough).all():
            break

    failed = least_error > tolerance
    points, weights = _pruned(Rule(best.points, np.where(failed, 0, best.weights)))
    return Rule(points, np.where(invalid, np.nan, weights)), failed


def _pruned(rule: Rule) -> Rule:
    """Drop the points that no cell needs. An idle point moves to where the density is regular."""
    points, weights = rule
    heaviest = np.take_along_axis(points, weights.argmax(-2, keepdims=True), axis=-2)
    points = np.where(weights > 0, points, heaviest)
    needed = np.moveaxis(weights, -2, 0).reshape(weights.shape[-2], -1).sum(1) > 0
    if not needed.any():
        needed[0] = True
    return Rule(points[..., needed, :], weights[..., needed, :])
