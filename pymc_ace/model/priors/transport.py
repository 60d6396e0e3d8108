"""A smooth distribution fitted to draws, as an increasing triangular map of normal noise.

Each coordinate is a regression on the earlier ones, for its mean and for its log scale, with a free
residual distribution. Unlike the draws themselves, the map has no repeats and no finite resolution.
In a hierarchy, a group's coordinates are regressed only on the shared ones and on each other.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

# How a coordinate's own scale relates to the unconstrained one that is modelled.
Link = Literal["identity", "log", "logit", "discrete"]

_NONLINEAR_PARENTS = 12
_EVIDENCE_TO_ADD_TERM = 16.0  # a chi-squared on one degree of freedom, about four sigma


@dataclass(frozen=True)
class _Coordinate:
    link: Link
    centre: float
    spread: float
    limits: tuple[float, float]
    levels: Array
    cuts: Array

    def value(self, standard: Array) -> Array:
        if self.link == "discrete":
            return self.levels[np.searchsorted(self.cuts, standard)]
        return self.centre + self.spread * standard

    def parent_terms(self, value: Array) -> list[Array]:
        """The linear term, and two bounded ones for nonlinear terms to be made from."""
        linear = (value - self.centre) / (self.spread or 1.0)
        inside = np.clip(value, *self.limits)
        bounded = (inside - self.centre) / (self.spread or 1.0)
        if self.link == "log":
            return [linear, bounded, np.exp(inside - self.centre)]
        return [linear, bounded, special.expit(inside) if self.link == "logit" else bounded]


Term = tuple[tuple[int, int], ...]  # a product of (coordinate, which of its parent terms)


@dataclass(frozen=True)
class _Conditional:
    parents: Array | slice
    slopes: Array
    intercept: float
    mean_terms: dict[Term, float]
    scale_terms: dict[Term, float]
    knots: Array
    quantiles: Array


def _product(term: Term, parents: Array) -> Array:
    value = parents[term[0]]
    for factor in term[1:]:
        value = value * parents[factor]
    return value


def _combination(terms: dict[Term, float], parents: Array) -> Array | float:
    return sum((weight * _product(term, parents) for term, weight in terms.items()), 0.0)


def _library(count: int) -> list[Term]:
    parents = range(min(count, _NONLINEAR_PARENTS))
    powers: list[Term] = [((k, 1),) * power for k in parents for power in (1, 2, 3)]
    pairs = [((j, a), (k, 1)) for j, k in combinations(parents, 2) for a in (1, 2)]
    return powers + [((k, 2),) for k in parents] + pairs


def _select(target: Array, basis: Array, candidates: Array, effective: float) -> list[int]:
    """Forward selection of `candidates`, given the orthonormal rows of `basis`."""
    size = np.square(candidates).sum(1)
    candidates = candidates - candidates @ basis.T @ basis
    residual = target - target @ basis.T @ basis
    chosen: list[int] = []
    while len(candidates) and len(chosen) < 8:
        # A sandwich variance keeps a changing scale from passing for a changing mean.
        products = candidates * residual
        evidence = products.sum(1) ** 2 / (np.square(products).sum(1) + 1e-300)
        evidence[np.square(candidates).sum(1) < 1e-12 * size] = 0
        fits = products.sum(1) ** 2 / (np.square(candidates).sum(1) + 1e-300)
        fits[evidence * effective / len(target) < _EVIDENCE_TO_ADD_TERM] = 0
        if not fits.any():
            break
        chosen.append(int(fits.argmax()))
        direction = candidates[chosen[-1]] / np.linalg.norm(candidates[chosen[-1]])
        candidates = candidates - np.outer(candidates @ direction, direction)
        residual = residual - (residual @ direction) * direction
    return chosen


def _regress(target: Array, columns: Array) -> Array:
    design = np.vstack([np.ones(len(target)), columns])
    if len(design) > 40:
        return np.linalg.solve(design @ design.T + 1e-9 * np.eye(len(design)), design @ target)
    return np.linalg.lstsq(design.T, target)[0]


def _log_scale(residual: Array, columns: Array) -> Array:
    """Slopes of log E|residual|, by iteratively reweighted least squares."""
    size = np.abs(residual) + 1e-300
    weights = _regress(np.log(size + 1e-3 * size.mean()), columns)
    for _ in range(8):
        fitted = np.exp(weights[0] + weights[1:] @ columns)
        weights += _regress(np.minimum(size / fitted, 10) - 1, columns)
    return weights[1:]


def _quantile_function(residual: Array, effective: float) -> tuple[Array, Array]:
    """A broken line through the normal quantile plot, with knots added where it misses."""
    ordered, count = np.sort(residual), len(residual)
    level = (np.arange(count) + 0.5) / count
    scores = special.ndtri(level)
    reach = -special.ndtri(min(8 / effective, 0.1))
    spaced = np.linspace(-reach, reach, 9 if effective < 10_000 else 25)
    marks = set(np.searchsorted(scores, spaced).tolist())
    noise = np.sqrt(level * (1 - level) / effective)
    while len(marks) < 60:
        at = sorted(marks)
        miss = np.abs(special.ndtr(np.interp(ordered, ordered[at], scores[at])) - level) / noise
        miss[: at[0]] = miss[at[-1] :] = 0
        miss[at] = 0
        if miss.max() < 2.5:
            break
        marks.add(int(miss.argmax()))
    knots, values = scores[sorted(marks)], ordered[sorted(marks)]
    # The tails continue at the slopes that reproduce the mean of the draws beyond the end knots.
    low, high = scores < knots[0], scores > knots[-1]
    left = (values[0] - ordered[low].mean()) / (knots[0] - scores[low].mean())
    right = (ordered[high].mean() - values[-1]) / (scores[high].mean() - knots[-1])
    values = np.r_[values[0] - 10 * left, values, values[-1] + 10 * right]
    knots = np.r_[knots[0] - 10, knots, knots[-1] + 10]
    fitted = np.interp(scores, knots, values)
    ratio = residual.std() / fitted.std() if fitted.std() > 0 else 1.0
    return knots, residual.mean() + (values - fitted.mean()) * ratio


def _describe(draws: Array, link: Link, rng: np.random.Generator) -> tuple[_Coordinate, Array]:
    """A coordinate's scale, and its draws in standard form. Discrete ones are spread out."""
    centre, spread = float(draws.mean()), float(draws.std())
    levels = cuts = np.zeros(0)
    standard = (draws - centre) / (spread or 1.0)
    if link == "discrete":
        levels, counts = np.unique(draws, return_counts=True)
        cuts = special.ndtri(np.cumsum(counts)[:-1] / len(draws))
        ranks = np.lexsort((rng.random(len(draws)), draws)).argsort()
        standard = special.ndtri((ranks + 0.5) / len(draws))
    return _Coordinate(link, centre, spread, (draws.min(), draws.max()), levels, cuts), standard


class Transport:
    """The map fitted to `draws` (coordinates, draws), which are worth `effective` independent ones.

    `misfit` holds, for each coordinate, the strongest dependence that the map leaves unexplained,
    as a correlation. It is zero where that could be chance. `groups` labels the coordinates, with
    -1 for the shared ones, which come first. They are `separable` if the draws agree with that.
    """

    def __init__(
        self, draws: Array, links: list[Link], effective: float, groups: Array | None = None
    ) -> None:
        rng = np.random.default_rng(0)
        size, count = draws.shape
        groups = np.full(size, -1) if groups is None else groups
        shared = self.n_shared = int((groups < 0).sum())
        self._coordinates: list[_Coordinate] = []
        self._conditionals: list[_Conditional] = []
        parents, noise = np.empty((size, 3, count)), np.empty((size, count))
        basis = np.full((1, count), count**-0.5)
        for j, link in enumerate(links):
            coordinate, target = _describe(draws[j], link, rng)
            if j <= min(_NONLINEAR_PARENTS, shared):
                terms = _library(j)
                library = np.array([_product(t, parents) for t in terms]).reshape(-1, count)
            in_mean = _select(target, basis, library, effective)
            own = np.flatnonzero(np.isin(groups[:j], [-1, groups[j]]))
            columns = np.vstack([parents[own, 0], library[in_mean]])
            weights = _regress(target, columns)
            residual = target - weights[0] - weights[1:] @ columns
            magnitude = np.log(np.abs(residual) + 0.1 * np.median(np.abs(residual)) + 1e-300)
            in_scale = _select(magnitude, basis[:1], library, effective)
            slopes = _log_scale(residual, library[in_scale]) if in_scale else np.zeros(0)
            residual /= np.exp(slopes @ library[in_scale])
            knots, quantiles = _quantile_function(residual, effective)
            self._coordinates.append(coordinate)
            self._conditionals.append(
                _Conditional(
                    slice(j) if len(own) == j else own,
                    weights[1 : len(own) + 1],
                    weights[0],
                    {terms[t]: w for t, w in zip(in_mean, weights[len(own) + 1 :], strict=True)},
                    {terms[t]: w for t, w in zip(in_scale, slopes, strict=True)},
                    knots,
                    quantiles,
                )
            )
            parents[j] = coordinate.parent_terms(draws[j])
            noise[j] = np.interp(residual, quantiles, knots) if coordinate.spread else 0
            fresh = parents[j, 0] - basis @ parents[j, 0] @ basis
            if j < shared and np.linalg.norm(fresh) > 1e-8:
                basis = np.vstack([basis, fresh / np.linalg.norm(fresh)])
        self.misfit = _leftover_dependence(noise, effective)
        self.separable = shared == size or _are_uncorrelated(noise[shared:], effective)

    def __call__(self, z: Array) -> Array:
        values, parents = np.empty(z.shape), np.empty((len(z), 3, z.shape[1]))
        for j, (coordinate, law) in enumerate(
            zip(self._coordinates, self._conditionals, strict=True)
        ):
            residual = np.interp(z[j], law.knots, law.quantiles)
            if law.scale_terms:
                residual *= np.exp(_combination(law.scale_terms, parents))
            mean = law.intercept + law.slopes @ parents[law.parents, 0]
            values[j] = coordinate.value(mean + _combination(law.mean_terms, parents) + residual)
            if j + 1 < len(z):
                parents[j] = coordinate.parent_terms(values[j])
        return values


def _are_uncorrelated(noise: Array, effective: float) -> bool:
    """By chance, the eigenvalues keep to the range of Marchenko and Pastur (1967)."""
    spreads = np.sqrt(np.abs(np.linalg.eigvalsh(noise @ noise.T / noise.shape[1])))
    return bool(np.abs(spreads - 1).max() < 1.5 * np.sqrt((len(noise) + 4) / effective))


def _leftover_dependence(noise: Array, effective: float) -> Array:
    size = len(noise)
    waves = np.vstack([np.sin(noise), np.cos(noise), np.sin(2.5 * noise), np.cos(2.5 * noise)])
    waves -= waves.mean(1, keepdims=True)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True) + 1e-9
    strength = np.abs(waves @ waves.T).reshape(4, size, 4, size).max((0, 2))
    worst = np.tril(strength, -1).max(1)
    return np.where(worst > 6 / np.sqrt(effective), worst, 0)
