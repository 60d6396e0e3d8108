"""A proposal for posteriors with several modes: a mixture of Student t distributions.

    q(z) = Σ_c π_c t(z; ẑ_c, H_c⁻¹)

The modes ẑ_c are found by restarts of Newton's method. π_c is mostly in proportion to each mode's
mass, by Laplace's approximation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array
from pymc_ace.inference import student
from pymc_ace.inference.importance.laplace import Fit, LogPosteriors, find_modes

FEW_RESTARTS = 7  # to see whether there are further modes at all
_MANY_RESTARTS = 63  # to see how many components they call for
_COMPONENTS = (8, 16, 32)
_NEGLIGIBLE_MASS = 0.01  # nats: a third of the bias that is tolerated
_MOST_MISSED = 4  # nats that one posterior may count for

_EVEN_WEIGHT = 0.1  # of the mixture, spread evenly over its components
RESTART_SPREAD = 1.3  # wider than the prior, to reach the rarer values of discrete variables too
_STEPS_FROM_AFAR = 25


@dataclass(frozen=True)
class Mixture:
    """One mixture for each of several posteriors."""

    modes: Array  # (posteriors, components, size)
    factors: Array  # (posteriors, components, size, size): Cholesky factors of the precisions
    weights: Array  # (posteriors, components)
    converged: Array  # (posteriors, components)

    def draw(
        self, block: slice, given: Array, standard: Array, choices: Array
    ) -> tuple[Array, Array]:
        """Draws (posteriors, size, points), after any `given` points, and log q at them all.

        They are made from `standard` t draws, and uniform `choices` that pick a component.
        """
        modes = self.modes[block]
        factors = self.factors[block]
        weights = self.weights[block]
        _, components, size = modes.shape

        picked = (np.cumsum(weights, 1)[:, :-1, None] < choices[:, None]).sum(1)
        drawn = np.concatenate([given, standard], axis=2)
        for c in range(components):
            root = arrays.solve_upper(factors[:, c].transpose(2, 1, 0), arrays.identity(size))
            offsets = np.ascontiguousarray(root.transpose(2, 0, 1)) @ standard
            is_picked = True if components == 1 else (picked == c)[:, None]
            np.copyto(drawn[..., given.shape[2] :], modes[:, c, :, None] + offsets, where=is_picked)

        log_terms = []
        for c in range(components):
            whitened = factors[:, c].swapaxes(1, 2) @ (drawn - modes[:, c, :, None])
            squared_length = np.einsum("bik,bik->bk", whitened, whitened)
            log_determinant = np.log(np.einsum("bii->bi", factors[:, c])).sum(1)
            log_scale = log_determinant + np.log(weights[:, c])
            log_terms.append(log_scale[:, None] + student.log_density(squared_length, size))
        if components == 1:
            return drawn, log_terms[0]
        largest = np.max(log_terms, axis=0)
        return drawn, largest + np.log(np.exp(log_terms - largest).sum(0))


def fit_mixture(posteriors: LogPosteriors, main: Fit, free: Array, components: int) -> Mixture:
    """The `main` fit, and further ones that start from prior draws of the `free` coordinates."""
    count = main.mode.shape[1]
    fits = [main]
    if components > 1:
        columns = np.repeat(np.arange(count), components - 1)
        start = main.mode[:, columns]
        normals = sobol.normals(len(free), len(columns), np.random.default_rng(0))
        start[free] = RESTART_SPREAD * normals
        fits.append(find_modes(posteriors.columns(columns), start, _STEPS_FROM_AFAR))

    def by_component(parts: list[Array]) -> Array:
        """From each fit's (..., columns) to (posteriors, components, ...)."""
        parts = [np.moveaxis(part, -1, 0) for part in parts]
        return np.concatenate([part.reshape(count, -1, *part.shape[1:]) for part in parts], axis=1)

    log_evidence = by_component([fit.log_evidence for fit in fits])
    masses = special.softmax(np.nan_to_num(log_evidence, nan=-1e300, neginf=-1e300), axis=1)
    return Mixture(
        modes=by_component([fit.mode[posteriors.coordinates] for fit in fits]),
        factors=by_component([fit.factor for fit in fits]),
        weights=(1 - _EVEN_WEIGHT) * masses + _EVEN_WEIGHT / components,
        converged=by_component([fit.converged for fit in fits]),
    )


def missed_mass(posteriors: LogPosteriors, start: Array, free: Array, restarts: int) -> Array:
    """(1 + restarts,): the mean log ratio of the mass in all modes so far to that in the first."""
    main = find_modes(posteriors, start, _STEPS_FROM_AFAR)
    mixture = fit_mixture(posteriors, main, free, components=restarts + 1)
    masses = np.maximum(mixture.weights - _EVEN_WEIGHT / (restarts + 1), 0)

    # [posterior, j, k] is the squared distance from mode j to mode k, in j's metric.
    offsets = mixture.modes[:, None] - mixture.modes[:, :, None]
    distance = np.square(offsets @ mixture.factors).sum(-1)
    is_same_mode = np.minimum(distance, distance.swapaxes(1, 2)) < 4 + len(start)
    is_repeat = np.triu(is_same_mode, 1).any(1)
    counts = ~is_repeat & mixture.converged & mixture.converged[:, :1]
    counts[:, 0] = True

    so_far = np.cumsum(np.where(counts, masses, 0), axis=1) + 1e-300
    return np.minimum(np.log(so_far / so_far[:, :1]), _MOST_MISSED).mean(0)


def restarts_needed(posteriors: LogPosteriors, start: Array, free: Array) -> tuple[int, float]:
    """Enough components to find the modes that matter, and the nats that they may still miss."""
    if missed_mass(posteriors, start, free, FEW_RESTARTS)[-1] < _NEGLIGIBLE_MASS / 2:
        return 1, 0.0
    found = missed_mass(posteriors, start, free, _MANY_RESTARTS)
    for components in _COMPONENTS:
        missed = float(found[-1] - found[components - 1])
        if missed < _NEGLIGIBLE_MASS:
            break
    return components, missed
