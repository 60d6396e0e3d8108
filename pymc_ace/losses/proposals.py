"""Importance distributions: mixtures of Student t distributions around each posterior's modes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_ace import arrays, sobol
from pymc_ace.arrays import Array
from pymc_ace.losses.laplace import Fit, Posteriors, find_modes

_PRIOR_SHARE = 0.1  # of a mixture's weight, spread evenly over its components


@dataclass(frozen=True)
class Proposal:
    """How to fit an importance distribution.

    Attributes
    ----------
    components
        0 takes the prior itself. The first starts from the generating parameters.
    anchored
        Rows that set a scale. If there are any, the other components are tied to a grid in them, to
        follow a funnel. If not, they start from prior draws, to find other modes.
    flat
        Work with uniform variables on their own scale.
    """

    components: int = 1
    anchored: tuple[int, ...] = ()
    steps: int = 25
    flat: bool = False


def degrees_of_freedom(size: int) -> float:
    return 7.0 + size


@dataclass(frozen=True)
class Mixture:
    """Arrays have the posteriors first and the components second."""

    modes: Array
    factors: Array
    weights: Array

    def sample(self, standard: Array, choices: Array) -> Array:
        """(posteriors, size, draws), from standard t draws and uniforms that pick a component."""
        size, components = self.modes.shape[2], self.modes.shape[1]
        picked = (np.cumsum(self.weights, 1)[:, :-1, None] < choices[:, None]).sum(1)
        draws = np.empty(standard.shape)
        for j in range(components):
            upper = self.factors[:, j].transpose(2, 1, 0)
            spread = arrays.solve_upper(upper, arrays.identity(size)).transpose(2, 0, 1)
            moved = self.modes[:, j, :, None] + np.ascontiguousarray(spread) @ standard
            if components == 1:
                return moved
            np.copyto(draws, moved, where=(picked == j)[:, None])
        return draws

    def log_density(self, z: Array) -> Array:
        """Without the factor (2π)^(-size/2), which the prior leaves out too."""
        size = z.shape[1]
        df = degrees_of_freedom(size)
        constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
        constant -= size / 2 * np.log(df / 2)
        total = None
        for j in range(self.modes.shape[1]):
            factor = self.factors[:, j]
            whitened = factor.swapaxes(1, 2) @ (z - self.modes[:, j, :, None])
            scale = np.log(np.einsum("bii->bi", factor)).sum(1) + np.log(self.weights[:, j])
            distance = np.einsum("bik,bik->bk", whitened, whitened)
            term = scale[:, None] - (df + size) / 2 * np.log1p(distance / df)
            total = term if total is None else np.logaddexp(total, term)
        return constant + total


def restarts(
    posteriors: Posteriors, truth: Array, free: Array, count: int, steps: int, seed: int
) -> Fit:
    """`count` fits of each posterior, one after another, from prior draws of the `free` rows."""
    columns = np.repeat(np.arange(truth.shape[1]), count)
    start = truth[:, columns]
    start[free] = sobol.normals(len(free), len(columns), np.random.default_rng(seed))
    return find_modes(posteriors.columns(columns), start, steps)


def _anchored(posteriors: Posteriors, main: Fit, proposal: Proposal) -> Fit:
    count, rows = proposal.components - 1, np.searchsorted(posteriors.rows, proposal.anchored)
    size, total = len(rows), main.mode.shape[1]
    if size == 1:
        grid = np.linspace(-1, 1, count)[None]
    else:
        grid = 2 * sobol.uniforms(size, count, np.random.default_rng(0)) - 1
    # A joint mode sits low in a funnel, so the grid reaches well beyond the fitted spread.
    unit = arrays.identity(len(posteriors.rows))[:, rows]
    spread = np.sqrt(np.square(arrays.solve_lower(main.factor, unit)).sum(0))
    centre = main.mode[list(proposal.anchored)]
    low, high = np.maximum(centre - 8 * spread, -3), np.minimum(centre + 8 * spread, 3)
    low, high = np.minimum(low, centre - spread), np.maximum(high, centre + spread)
    anchors = ((low + high) / 2)[..., None] + ((high - low) / 2)[..., None] * grid[:, None]
    pull = (0.7 * np.median(high - low, axis=1) / count ** (1 / size)) ** -2

    columns = np.repeat(np.arange(total), count)
    tied = posteriors.columns(columns)
    precision, mean, start = tied.precision.copy(), tied.mean.copy(), main.mode[:, columns]
    anchors = anchors.reshape(size, -1)
    precision[rows, 0] += pull
    mean[rows] = anchors * (pull / (1 + pull))[:, None]
    start[list(proposal.anchored)] = anchors
    fit = find_modes(replace(tied, precision=precision, mean=mean), start, proposal.steps)
    penalty = 0.5 * (anchors**2 * (pull / (1 + pull))[:, None]).sum(0)
    return replace(fit, height=fit.height - penalty)


def fit_mixture(posteriors: Posteriors, truth: Array, free: Array, proposal: Proposal) -> Mixture:
    main, count = find_modes(posteriors, truth, proposal.steps), truth.shape[1]
    fits = [main]
    if proposal.anchored:
        fits.append(_anchored(posteriors, main, proposal))
    elif proposal.components > 1:
        fits.append(restarts(posteriors, truth, free, proposal.components - 1, 25, 0))

    def joined(arrays_: list[Array]) -> Array:
        by_posterior = [np.moveaxis(a, -1, 0) for a in arrays_]
        return np.concatenate([a.reshape(count, -1, *a.shape[1:]) for a in by_posterior], axis=1)

    evidence = joined([fit.height - fit.log_determinant for fit in fits])
    weights = special.softmax(np.nan_to_num(evidence, nan=-1e300, neginf=-1e300), axis=1)
    return Mixture(
        joined([fit.mode[posteriors.rows] for fit in fits]),
        joined([fit.factor for fit in fits]),
        (1 - _PRIOR_SHARE) * weights + _PRIOR_SHARE / weights.shape[1],
    )


def missed_mass(posteriors: Posteriors, truth: Array, free: Array, tries: int) -> Array:
    """After each restart, the mean log ratio of the mass in all modes found to that in the first."""
    mixture = fit_mixture(posteriors, truth, free, Proposal(tries + 1))
    masses = mixture.weights - _PRIOR_SHARE / (tries + 1)
    offsets = mixture.modes[:, None] - mixture.modes[:, :, None]
    distance = np.square(offsets @ mixture.factors).sum(-1)  # from [b, j] to [b, k], in j's metric
    near = np.minimum(distance, distance.swapaxes(1, 2)) < 4 + truth.shape[0]
    repeats = np.triu(near, 1).any(1)
    found = np.cumsum(np.where(repeats, 0, np.maximum(masses, 0)), axis=1) + 1e-300
    return np.minimum(np.log(found / found[:, :1]), 4).mean(0)


def scale_rows(posteriors: Posteriors, truth: Array) -> tuple[int, ...]:
    """The rows, at most three, that most change how widely the others are spread."""
    main = find_modes(posteriors, truth, 10)
    rows, count = posteriors.rows, truth.shape[1]
    spread = np.sqrt(np.square(arrays.solve_lower(main.factor, arrays.identity(len(rows)))).sum(0))
    moved = np.repeat(truth[:, :, None], len(rows) + 1, axis=2)
    moved[rows, :, np.arange(len(rows))] += np.minimum(spread, 1) / 2
    columns = np.repeat(np.arange(count), len(rows) + 1)
    volume = find_modes(posteriors.columns(columns), moved.reshape(len(truth), -1), 1)
    volumes = volume.log_determinant.reshape(count, -1)
    effect = np.abs(np.median(volumes[:, :-1] - volumes[:, -1:], axis=0))
    strongest = np.argsort(-effect)[:3]
    return tuple(sorted(int(rows[j]) for j in strongest if effect[j] >= 0.35 * effect.max()))
