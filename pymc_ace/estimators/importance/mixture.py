"""An importance distribution: a mixture of Student t distributions around a posterior's modes."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array
from pymc_ace.estimators.importance.laplace import Fit, Posteriors, find_modes

FEW_RESTARTS = 7

_PRIOR_SHARE = 0.1  # of a mixture's weight, spread evenly over its components
_STEPS_FROM_AFAR = 25
_NEGLIGIBLE_MASS = 0.01  # nats: a third of the bias that is tolerated


def degrees_of_freedom(size: int) -> float:
    return 7.0 + size


def log_student(distance: Array, size: int) -> Array:
    """The standard density at a squared distance, without the (2π)^(-size/2) that the prior has."""
    df = degrees_of_freedom(size)
    constant = (
        special.gammaln((df + size) / 2) - special.gammaln(df / 2) - size / 2 * np.log(df / 2)
    )
    return constant - (df + size) / 2 * np.log1p(distance / df)


@dataclass(frozen=True)
class Mixture:
    """Arrays have the posteriors first and the components second."""

    modes: Array
    factors: Array
    weights: Array
    arrived: Array

    def draw(
        self, block: slice, own: Array, standard: Array, choices: Array
    ) -> tuple[Array, Array]:
        """Draws (posteriors, size, draws) that begin with `own`, and their log-densities.

        They are made from `standard` t draws, and uniform `choices` that pick a component.
        """
        modes, factors, weights = self.modes[block], self.factors[block], self.weights[block]
        _, components, size = modes.shape
        picked = (np.cumsum(weights, 1)[:, :-1, None] < choices[:, None]).sum(1)
        drawn = np.concatenate([own, standard], axis=2)
        for j in range(components):
            spread = arrays.solve_upper(factors[:, j].transpose(2, 1, 0), arrays.identity(size))
            moved = (
                modes[:, j, :, None] + np.ascontiguousarray(spread.transpose(2, 0, 1)) @ standard
            )
            np.copyto(drawn[..., 1:], moved, where=components == 1 or (picked == j)[:, None])
        terms = []
        for j in range(components):
            whitened = factors[:, j].swapaxes(1, 2) @ (drawn - modes[:, j, :, None])
            scale = np.log(np.einsum("bii->bi", factors[:, j])).sum(1) + np.log(weights[:, j])
            terms.append(
                scale[:, None] + log_student(np.einsum("bik,bik->bk", whitened, whitened), size)
            )
        if components == 1:
            return drawn, terms[0]
        top = np.max(terms, axis=0)
        return drawn, top + np.log(np.exp(terms - top).sum(0))


def fit_mixture(posteriors: Posteriors, main: Fit, free: Array, components: int) -> Mixture:
    """The `main` fit, and further ones that start from prior draws of the `free` rows."""
    fits, count = [main], main.mode.shape[1]
    if components > 1:
        columns = np.repeat(np.arange(count), components - 1)
        start = main.mode[:, columns]
        # Wider than the prior, to reach the rarer values of discrete variables too.
        start[free] = 1.3 * sobol.normals(len(free), len(columns), np.random.default_rng(0))
        fits.append(find_modes(posteriors.columns(columns), start, _STEPS_FROM_AFAR))

    def joined(parts: list[Array]) -> Array:
        by_posterior = [np.moveaxis(a, -1, 0) for a in parts]
        return np.concatenate([a.reshape(count, -1, *a.shape[1:]) for a in by_posterior], axis=1)

    evidence = joined([fit.height - fit.log_determinant for fit in fits])
    weights = special.softmax(np.nan_to_num(evidence, nan=-1e300, neginf=-1e300), axis=1)
    return Mixture(
        joined([fit.mode[posteriors.rows] for fit in fits]),
        joined([fit.factor for fit in fits]),
        (1 - _PRIOR_SHARE) * weights + _PRIOR_SHARE / weights.shape[1],
        joined([fit.arrived for fit in fits]),
    )


def missed_mass(posteriors: Posteriors, truth: Array, free: Array, tries: int) -> Array:
    """After each restart, the mean log ratio of the mass in all modes to that in the first."""
    mixture = fit_mixture(
        posteriors, find_modes(posteriors, truth, _STEPS_FROM_AFAR), free, tries + 1
    )
    masses = mixture.weights - _PRIOR_SHARE / (tries + 1)
    offsets = mixture.modes[:, None] - mixture.modes[:, :, None]
    distance = np.square(offsets @ mixture.factors).sum(-1)  # from [b, j] to [b, k], in j's metric
    near = np.minimum(distance, distance.swapaxes(1, 2)) < 4 + truth.shape[0]
    repeats = np.triu(near, 1).any(1) | ~mixture.arrived | ~mixture.arrived[:, :1]
    repeats[:, 0] = False
    found = np.cumsum(np.where(repeats, 0, np.maximum(masses, 0)), axis=1) + 1e-300
    return np.minimum(np.log(found / found[:, :1]), 4).mean(0)


def restarts_needed(posteriors: Posteriors, truth: Array, free: Array) -> tuple[int, float]:
    """Enough restarts to find the modes that matter, and the nats that they may still miss."""
    if missed_mass(posteriors, truth, free, 7)[-1] < _NEGLIGIBLE_MASS / 2:
        return 1, 0.0
    found = missed_mass(posteriors, truth, free, 63)
    components = next((n for n in (8, 16) if found[-1] - found[n - 1] < _NEGLIGIBLE_MASS), 32)
    return components, float(found[-1] - found[components - 1])
