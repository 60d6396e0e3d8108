"""A smooth distribution fitted to draws, as an increasing triangular map of base normals z.

    xⱼ = mⱼ(x₁, …, xⱼ₋₁) + exp(sⱼ(x₁, …, xⱼ₋₁)) Qⱼ(zⱼ)

This is a Knothe-Rosenblatt map whose conditionals are location-scale families. The mean mⱼ is
linear in the earlier coordinates, plus a few nonlinear terms. The log scale sⱼ is a sum of a few
such terms. Qⱼ is the quantile function of the residual, a broken line.

Unlike the draws themselves, the map has no repeats and no finite resolution. In a hierarchy, a
group's random effects are regressed only on the population parameters and on each other.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np
from scipy import special

from pymc_ace.arrays import Array
from pymc_ace.model.priors import regression

# How a coordinate's own scale relates to the unconstrained one that is modelled.
Link = Literal["identity", "log", "logit", "discrete"]

# Each coordinate offers later ones three features, held in an array (coordinates, 3, draws).
_LINEAR = 0  # its standardised value
_CLIPPED = 1  # the same within the range of the draws, so that its powers cannot blow up
_CONSTRAINED = 2  # the clipped value on its own scale, such as a standard deviation for its log
_N_FEATURES = 3

# A product of features, each given as (coordinate, feature).
Term = tuple[tuple[int, int], ...]

# Only the leading coordinates enter nonlinear terms, whose number grows with the square of this.
_NONLINEAR_PARENTS = 12
_SIGNIFICANT_CORRELATION = 6  # standard errors


@dataclass(frozen=True)
class _Margin:
    """One coordinate's marginal scale.

    A discrete coordinate is modelled as a latent normal, which `thresholds` cut into `levels`.
    """

    link: Link
    mean: float
    sd: float
    limits: tuple[float, float]
    levels: Array
    thresholds: Array

    @classmethod
    def of(cls, draws: Array, link: Link) -> "_Margin":
        levels = thresholds = np.zeros(0)
        if link == "discrete":
            levels, counts = np.unique(draws, return_counts=True)
            thresholds = special.ndtri(np.cumsum(counts)[:-1] / len(draws))
        return cls(
            link=link,
            mean=float(draws.mean()),
            sd=float(draws.std()),
            limits=(draws.min(), draws.max()),
            levels=levels,
            thresholds=thresholds,
        )

    def _z_score(self, value: Array) -> Array:
        return (value - self.mean) / (self.sd or 1.0)

    def to_standard(self, draws: Array, rng: np.random.Generator) -> Array:
        """Discrete draws become normal scores, with their ties broken at random."""
        if self.link != "discrete":
            return self._z_score(draws)
        ranks = np.lexsort((rng.random(len(draws)), draws)).argsort()
        return special.ndtri((ranks + 0.5) / len(draws))

    def from_standard(self, standard: Array) -> Array:
        if self.link == "discrete":
            return self.levels[np.searchsorted(self.thresholds, standard)]
        return self.mean + self.sd * standard

    def features(self, value: Array) -> list[Array]:
        inside = np.clip(value, *self.limits)
        clipped = self._z_score(inside)
        if self.link == "log":
            constrained = np.exp(inside - self.mean)
        elif self.link == "logit":
            constrained = special.expit(inside)
        else:
            constrained = clipped
        return [self._z_score(value), clipped, constrained]


def _term_value(term: Term, features: Array) -> Array:
    value = features[term[0]]
    for factor in term[1:]:
        value = value * features[factor]
    return value


def _sum_of_terms(slopes: dict[Term, float], features: Array) -> Array | float:
    return sum((slope * _term_value(term, features) for term, slope in slopes.items()), 0.0)


@dataclass(frozen=True)
class _Candidates:
    """The nonlinear terms that a regression may take, and their values (terms, draws)."""

    terms: list[Term]
    values: Array

    @classmethod
    def of(cls, features: Array) -> "_Candidates":
        """Powers up to cubes, constrained values, and products of two coordinates."""
        parents = range(len(features))
        terms: list[Term] = [((k, _CLIPPED),) * power for k in parents for power in (1, 2, 3)]
        terms += [((k, _CONSTRAINED),) for k in parents]
        for j, k in combinations(parents, 2):
            terms += [((j, feature), (k, _CLIPPED)) for feature in (_CLIPPED, _CONSTRAINED)]
        values = np.array([_term_value(term, features) for term in terms])
        return cls(terms, values.reshape(-1, features.shape[-1]))

    def with_slopes(self, chosen: list[int], slopes: Array) -> dict[Term, float]:
        return {self.terms[k]: slope for k, slope in zip(chosen, slopes, strict=True)}


@dataclass(frozen=True)
class _Conditional:
    """One standardised coordinate given the earlier ones: m, s and Q of the module's formula."""

    parents: Array | slice
    intercept: float
    slopes: Array  # (parents,)
    mean_terms: dict[Term, float]
    scale_terms: dict[Term, float]
    knots: Array  # Q runs through the points (knots, quantiles)
    quantiles: Array

    def __call__(self, z: Array, features: Array) -> Array:
        residual = np.interp(z, self.knots, self.quantiles)
        if self.scale_terms:
            residual *= np.exp(_sum_of_terms(self.scale_terms, features))
        linear = self.intercept + self.slopes @ features[self.parents, _LINEAR]
        return linear + _sum_of_terms(self.mean_terms, features) + residual


def _fit_conditional(
    response: Array,
    features: Array,
    parents: Array,
    candidates: _Candidates,
    basis: Array,
    ess: float,
) -> tuple[_Conditional, Array]:
    """The conditional, and the base normals (draws,) that it would map to `response`.

    `features` are those of all earlier coordinates, and the mean is linear in the `parents` among
    them. `basis` is orthonormal: the constant, and then the earlier population parameters.
    """
    in_mean = regression.select_terms(response, basis, candidates.values, ess)
    regressors = np.vstack([features[parents, _LINEAR], candidates.values[in_mean]])
    coefficients = regression.least_squares(response, regressors)
    intercept = coefficients[0]
    slopes = coefficients[1:]
    residual = response - intercept - slopes @ regressors

    # The offset keeps residuals near zero from dominating the logs.
    log_size = np.log(np.abs(residual) + 0.1 * np.median(np.abs(residual)) + 1e-300)
    in_scale = regression.select_terms(log_size, basis[:1], candidates.values, ess)
    scale_slopes = np.zeros(0)
    if in_scale:
        scale_slopes = regression.log_scale_slopes(residual, candidates.values[in_scale])
        residual /= np.exp(scale_slopes @ candidates.values[in_scale])

    knots, quantiles = regression.quantile_function(residual, ess)
    takes_all = len(parents) == len(features)
    conditional = _Conditional(
        parents=slice(len(parents)) if takes_all else parents,  # a slice saves a copy
        intercept=intercept,
        slopes=slopes[: len(parents)],
        mean_terms=candidates.with_slopes(in_mean, slopes[len(parents) :]),
        scale_terms=candidates.with_slopes(in_scale, scale_slopes),
        knots=knots,
        quantiles=quantiles,
    )
    return conditional, np.interp(residual, quantiles, knots)


def _extend_basis(basis: Array, regressor: Array) -> Array:
    """One step of Gram-Schmidt."""
    orthogonal = regressor - basis @ regressor @ basis
    length = np.linalg.norm(orthogonal)
    if length > 1e-8:
        return np.vstack([basis, orthogonal / length])
    return basis


class Transport:
    """The map fitted to `draws` (coordinates, draws), whose effective sample size is `ess`.

    `groups` gives each coordinate's group, or -1 for the population parameters, which come first.

    Attributes
    ----------
    misfit
        For each coordinate, the strongest dependence on an earlier one that the map leaves
        unexplained, as a correlation. It is zero where that could be chance.
    has_groups
        Whether some coordinates were fitted as random effects.
    groups_are_independent
        Whether the draws agree that the groups are so, given the population parameters.
    """

    def __init__(
        self, draws: Array, links: list[Link], ess: float, groups: Array | None = None
    ) -> None:
        size, n_draws = draws.shape
        if groups is None:
            groups = np.full(size, -1)
        n_population = int((groups < 0).sum())
        self._margins = [_Margin.of(draws[j], link) for j, link in enumerate(links)]
        self._conditionals: list[_Conditional] = []

        rng = np.random.default_rng(0)
        features = np.empty((size, _N_FEATURES, n_draws))
        z = np.empty((size, n_draws))
        basis = np.full((1, n_draws), n_draws**-0.5)
        for j, margin in enumerate(self._margins):
            if j <= min(_NONLINEAR_PARENTS, n_population):
                candidates = _Candidates.of(features[:j])
            conditional, z[j] = _fit_conditional(
                response=margin.to_standard(draws[j], rng),
                features=features[:j],
                parents=np.flatnonzero(np.isin(groups[:j], [-1, groups[j]])),
                candidates=candidates,
                basis=basis,
                ess=ess,
            )
            self._conditionals.append(conditional)
            if margin.sd == 0:
                z[j] = 0
            features[j] = margin.features(draws[j])
            if j < n_population:
                basis = _extend_basis(basis, features[j, _LINEAR])

        # If the map is right, then z is independent standard normal.
        self.misfit = _leftover_dependence(z, ess)
        self.has_groups = n_population < size
        self.groups_are_independent = not self.has_groups or _is_white(z[n_population:], ess)

    def __call__(self, z: Array) -> Array:
        """From base normals to draws, both (coordinates, draws)."""
        size, n_draws = z.shape
        x = np.empty((size, n_draws))
        features = np.empty((size, _N_FEATURES, n_draws))
        for j, margin in enumerate(self._margins):
            x[j] = margin.from_standard(self._conditionals[j](z[j], features))
            if j + 1 < size:
                features[j] = margin.features(x[j])
        return x


def _is_white(z: Array, ess: float) -> bool:
    """Whether the covariance of `z` (coordinates, draws) could be the identity.

    By chance, the roots of its eigenvalues reach 1 ± √(coordinates / ess) (Marchenko and Pastur
    1967). That is a limit for many coordinates, so the range is widened.
    """
    covariance = z @ z.T / z.shape[1]
    roots = np.sqrt(np.abs(np.linalg.eigvalsh(covariance)))
    return bool(np.abs(roots - 1).max() < 1.5 * np.sqrt((len(z) + 4) / ess))


def _leftover_dependence(z: Array, ess: float) -> Array:
    """Each coordinate's largest significant correlation with an earlier one, (coordinates,).

    Sines and cosines of the coordinates are correlated, so that nonlinear dependence shows too.
    """
    waves = [wave(frequency * z) for frequency in (1, 2.5) for wave in (np.sin, np.cos)]
    unit = np.vstack(waves)
    unit -= unit.mean(1, keepdims=True)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True) + 1e-9
    correlations = np.abs(unit @ unit.T).reshape(len(waves), len(z), len(waves), len(z))
    strongest = np.tril(correlations.max((0, 2)), -1).max(1)
    return np.where(strongest > _SIGNIFICANT_CORRELATION / np.sqrt(ess), strongest, 0)
