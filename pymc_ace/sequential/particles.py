"""A posterior as weighted particles, and the step that takes in new outcomes.

This is the iterated importance sampler of Chopin (2002), Biometrika 89, 539-552, with each new
likelihood brought in by adaptive tempering. Particles live in the prior's noise, where every prior
is standard normal and has no bounds. Their two halves are resampled apart, so that a collapse shows
as a disagreement between them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.sequential.moves import mix

# From noise (rows, particles) to the log-likelihoods (2, particles) of the old runs and the new.
Likelihoods = Callable[[Array], Array]

_KEPT = 0.5  # the share of the particles that their effective number may fall to
_MOST_STAGES = 200
_LEAST_HALF = 0.25  # of the weight, below which a half is replenished from the other
_APART = 0.25  # the `_discord` of halves whose means differ by their standard deviation
_OUTLYING = 0.002  # the share of the old posterior beyond which a new one is a surprise
_RETRIES = 32  # times as many prior draws are searched, before an outcome is called impossible


@dataclass(frozen=True)
class Particles:
    """`log_likelihood` is that of all runs so far, and `log_evidence` their log probability.

    `inbreeding` is what the copies made in resampling, less what moves have undone since, add to
    the variance of a posterior mean, as a share of the posterior variance. `rift` is the same for
    halves that had come apart before one of them died out, which no move can be known to undo.
    """

    z: Array
    log_weights: Array
    log_likelihood: Array
    log_evidence: float = 0.0
    inbreeding: float = 0.0
    rift: float = 0.0

    @classmethod
    def of_prior(cls, rows: int, count: int, rng: np.random.Generator) -> "Particles":
        return cls(sobol.normals(rows, count, rng), np.zeros(count), np.zeros(count))

    @property
    def weights(self) -> Array:
        return special.softmax(self.log_weights)

    @property
    def worth(self) -> float:
        """Roughly, the number of independent draws that would be as precise."""
        return 1 / (1 / _effective_size(self.log_weights) + self.inbreeding + self.rift)

    def picks(self, rng: np.random.Generator) -> Array:
        """Equally weighted particles, by their numbers."""
        return _systematic(self.log_weights, len(self.log_weights), rng)


def _effective_size(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _log_total(log_weights: Array) -> float:
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).sum()))


def _systematic(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    cumulative = np.exp(log_weights - log_weights.max()).cumsum()
    return np.searchsorted(
        cumulative, (np.arange(count) + 1 - rng.random()) / count * cumulative[-1]
    )


def _discord(z: Array) -> float:
    """One over the number of independent draws whose halves would differ as these do, or less."""
    first, second = np.split((z - z.mean(1)[:, None]) / (z.std(1)[:, None] + 1e-300), 2, axis=1)
    gap = first.mean(1) - second.mean(1)
    within = (np.cov(first) + np.cov(second)) / 2 + 1e-12 * np.eye(len(z))
    # The mean of only a few squares is often large by chance.
    return float(gap @ np.linalg.solve(within, gap) / 4 / (len(z) + 4))


def _by_halves(log_weights: Array, count: int, rng: np.random.Generator) -> Array | None:
    """Each half's picks among its own, unless one half has too little of the weight."""
    halves = np.split(log_weights, 2)
    if not abs(_log_total(halves[0]) - _log_total(halves[1])) < -special.logit(_LEAST_HALF):
        return None
    first, second = (_systematic(half, count // 2, rng) for half in halves)
    return np.r_[first, second + len(halves[0])]


def _next_power(log_weights: Array, new: Array, left: float) -> float:
    """The most of the `left` power of the new likelihood that keeps enough particles in play."""
    # No power, however small, saves those that the new outcomes rule out.
    most = _effective_size(np.where(new > -np.inf, log_weights, -np.inf))
    wanted = min(_KEPT * len(new), 0.8 * most)
    if _effective_size(log_weights + left * new) >= wanted:
        return left
    low, high = np.log(left) - 120, np.log(left)
    for _ in range(11):
        middle = (low + high) / 2
        enough = _effective_size(log_weights + np.exp(middle) * new) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return float(np.exp(low))


def _tempered(
    particles: Particles, new: Array, likelihoods: Likelihoods, count: int, rng: np.random.Generator
) -> Particles | None:
    """`new` is the new runs' log-likelihood. None if it rules out every particle."""
    z, log_weights, parts = (
        particles.z,
        particles.log_weights,
        np.stack([particles.log_likelihood, new]),
    )
    log_evidence, inbreeding, rift, left = (
        particles.log_evidence,
        particles.inbreeding,
        particles.rift,
        1.0,
    )
    if not np.isfinite(log_weights + new).any():
        return None
    for stage in range(_MOST_STAGES + 1):
        power = _next_power(log_weights, parts[1], left) if stage < _MOST_STAGES else left
        before, log_weights, left = log_weights, log_weights + power * parts[1], left - power
        log_evidence += _log_total(log_weights) - _log_total(before)
        size = _effective_size(log_weights)
        if not left and size >= _KEPT * count and len(log_weights) == count:
            break
        if (picks := _by_halves(log_weights, count, rng)) is None:
            picks, discord = rng.permutation(_systematic(log_weights, count, rng)), _discord(z)
            rift = max(rift, discord) if discord > _APART else rift
        z, parts, progress = mix(z.take(picks, 1), parts.take(picks, 1), likelihoods, 1 - left, rng)
        log_weights, inbreeding = np.zeros(count), (inbreeding + 1 / size) * np.exp(-2 * progress)
        if not left:
            break
    inbreeding = inbreeding if z is particles.z else max(inbreeding, _discord(z))
    return Particles(z, log_weights, parts.sum(0), log_evidence, float(inbreeding), rift)


def from_the_prior(
    rows: int, count: int, likelihoods: Likelihoods, rng: np.random.Generator
) -> Particles | None:
    """All the runs taken in at once, by new particles."""

    def together(z: Array) -> Array:
        return np.stack([np.zeros(z.shape[1]), likelihoods(z).sum(0)])

    for tried in (count, _RETRIES * count):
        fresh = Particles.of_prior(rows, tried, rng)
        new = np.concatenate([together(z)[1] for z in np.split(fresh.z, tried // count, axis=1)])
        if np.isfinite(new).sum() > (count // _RETRIES if tried == count else 0):
            return _tempered(fresh, new, together, count, rng)
    return None


def _is_surprise(before: Particles, after: Particles, likelihoods: Likelihoods) -> bool:
    """Whether the particles have moved to where the old posterior had next to none."""
    z = after.z[:, _systematic(after.log_weights, 64, np.random.default_rng(0))]
    reached = np.median(likelihoods(z)[0] - 0.5 * np.square(z).sum(0))
    density = before.log_likelihood - 0.5 * np.square(before.z).sum(0)
    return bool(before.weights @ (density < reached) < _OUTLYING)


def _pooled(first: Particles, second: Particles, rng: np.random.Generator) -> Particles:
    """Each counts by its evidence, which is low if it has missed a mode."""
    both, count = (first, second), len(first.log_weights)
    shares = special.softmax([p.log_evidence for p in both])
    log_weights = np.log(np.concatenate([s * p.weights for s, p in zip(shares, both, strict=True)]))
    picks = rng.permutation(_systematic(log_weights, count, rng))
    return replace(
        both[int(shares.argmax())],
        z=np.hstack([p.z for p in both]).take(picks, 1),
        log_weights=np.zeros(count),
        log_likelihood=np.concatenate([p.log_likelihood for p in both])[picks],
        inbreeding=float(shares**2 @ [1 / p.worth for p in both]),
    )


def assimilate(
    particles: Particles, new: Array, likelihoods: Likelihoods, rng: np.random.Generator
) -> Particles | None:
    """The particles after outcomes with the log-likelihood `new`. None if those are impossible."""
    rows, count = particles.z.shape
    after = _tempered(particles, new, likelihoods, count, rng)
    if after is not None and (
        after.z is particles.z or not _is_surprise(particles, after, likelihoods)
    ):
        return after
    # The outcomes may favour a mode that has long lost its particles.
    again = from_the_prior(rows, count, likelihoods, rng)
    return _pooled(after, again, rng) if after and again else after or again
