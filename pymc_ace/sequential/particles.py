"""A posterior as weighted particles, and the step that takes in new outcomes.

This is the iterated importance sampler of Chopin (2002), Biometrika 89, 539-552, with each new
likelihood brought in by adaptive tempering. It passes through

    πₜ(z) ∝ N(z; 0, I) p(old outcomes | z) p(new outcomes | z)ᵗ,   as t rises from 0 to 1.

At each stage it multiplies the weights by p(new outcomes | z)^Δt, resamples, and makes the
Metropolis moves of `moves.py`, which leave πₜ as it is. The particles z are the base normals from
which the parameters are computed, so every prior is standard normal and has no bounds. Their two
halves are resampled apart, so that a collapse shows as a disagreement between them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.sequential.moves import NEW, OLD, LogLikelihoods, log_prior, mix
from pymc_ace.sequential.resampling import (
    between_halves_variance,
    effective_sample_size,
    halves_are_balanced,
    log_total,
    systematic,
    systematic_by_halves,
)

# Tempering.
_LEAST_ESS = 0.5  # as a share of the particles: a higher one takes more and smaller stages
_LEAST_ESS_KEPT = 0.8  # as a share of what is left of it, where that is already low
_MOST_STAGES = 200  # after which the rest of the likelihood comes in at once
_LOG_RANGE_OF_STEP = 120  # the smallest Δt is e⁻¹²⁰ of what remains
_BISECTIONS = 11  # of that range, which find Δt to within 6%

# Collapse, and recovery from it.
_HALVES_APART = 0.25  # the between-halves variance, roughly, of means that differ by one sd
_SURPRISING = 0.002  # the share of the old posterior beyond which a new one is a surprise
_SURPRISE_DRAWS = 64  # of the new posterior, whose median density is compared with the old one's
_WIDER_SEARCH = 32  # times as many prior draws are tried, before an outcome is called impossible


@dataclass(frozen=True)
class Particles:
    """Weighted draws from the posterior.

    The two variances are those of a posterior mean, as shares of the posterior variance. So N
    independent draws would have 1/N.

    Attributes
    ----------
    z : (size, particles)
        The base normals of the parameters.
    log_weights : (particles,)
    log_likelihood : (particles,)
        That of all runs so far.
    log_evidence
        The log marginal likelihood of those runs.
    resampling_variance
        What the copies made in resampling add, less what the moves have undone since.
    collapse_variance
        What was added when the halves had come apart and one of them then lost its weight. No move
        can be known to undo that, so it never falls.
    """

    z: Array
    log_weights: Array
    log_likelihood: Array
    log_evidence: float = 0.0
    resampling_variance: float = 0.0
    collapse_variance: float = 0.0

    @classmethod
    def of_prior(cls, size: int, count: int, rng: np.random.Generator) -> "Particles":
        z = sobol.normals(size, count, rng)
        return cls(z, log_weights=np.zeros(count), log_likelihood=np.zeros(count))

    @property
    def count(self) -> int:
        return len(self.log_weights)

    @property
    def weights(self) -> Array:
        return special.softmax(self.log_weights)

    @property
    def effective_sample_size(self) -> float:
        """Roughly, the number of independent draws that would be as precise."""
        weighting_variance = 1 / effective_sample_size(self.log_weights)
        return 1 / (weighting_variance + self.resampling_variance + self.collapse_variance)

    def picks(self, rng: np.random.Generator) -> Array:
        """The indices of equally weighted particles."""
        return systematic(self.log_weights, self.count, rng)


def assimilate(
    particles: Particles, new: Array, log_likelihoods: LogLikelihoods, rng: np.random.Generator
) -> Particles | None:
    """The particles after outcomes with the log-likelihood `new` (particles,).

    None if those outcomes are impossible.
    """
    size, count = particles.z.shape
    updated = _tempered(particles, new, log_likelihoods, count, rng)
    if updated is not None and not _is_surprise(particles, updated, log_likelihoods):
        return updated
    # The outcomes may favour a mode that has long lost its particles.
    restarted = from_the_prior(size, count, log_likelihoods, rng)
    if updated is None:
        return restarted
    if restarted is None:
        return updated
    return _pooled(updated, restarted, rng)


def from_the_prior(
    size: int, count: int, log_likelihoods: LogLikelihoods, rng: np.random.Generator
) -> Particles | None:
    """New particles, which take in all the runs at once. None if no prior draw allows them."""

    def all_as_new(z: Array) -> Array:
        return np.stack([np.zeros(z.shape[1]), log_likelihoods(z).sum(0)])

    prior = Particles.of_prior(size, count, rng)
    new = all_as_new(prior.z)[NEW]
    if np.isfinite(new).sum() <= count // _WIDER_SEARCH:
        prior = Particles.of_prior(size, _WIDER_SEARCH * count, rng)
        parts = np.split(prior.z, _WIDER_SEARCH, axis=1)  # to bound the memory
        new = np.concatenate([all_as_new(z)[NEW] for z in parts])
    return _tempered(prior, new, all_as_new, count, rng)


def _tempered(
    particles: Particles,
    new: Array,
    log_likelihoods: LogLikelihoods,
    count: int,
    rng: np.random.Generator,
) -> Particles | None:
    """`count` particles from π₁, given those from π₀ and their log-likelihoods of the `new` runs.

    None if those runs rule out every particle.
    """
    if not np.isfinite(particles.log_weights + new).any():
        return None
    z = particles.z
    log_weights = particles.log_weights
    old_and_new = np.stack([particles.log_likelihood, new])
    log_evidence = particles.log_evidence
    resampling_variance = particles.resampling_variance
    collapse_variance = particles.collapse_variance

    remaining = 1.0  # 1 − t
    stage = 0
    while remaining > 0:
        # Reweight.
        if stage < _MOST_STAGES:
            step = _next_step(log_weights, old_and_new[NEW], remaining)
        else:
            step = remaining
        remaining -= step
        stage += 1
        reweighted = log_weights + step * old_and_new[NEW]
        log_evidence += log_total(reweighted) - log_total(log_weights)
        log_weights = reweighted
        ess = effective_sample_size(log_weights)
        if remaining == 0 and ess >= _LEAST_ESS * count and len(log_weights) == count:
            break

        # Resample.
        if halves_are_balanced(log_weights):
            picks = systematic_by_halves(log_weights, count, rng)
        else:
            picks = rng.permutation(systematic(log_weights, count, rng))
            disagreement = between_halves_variance(z)
            if disagreement > _HALVES_APART:
                collapse_variance = max(collapse_variance, disagreement)
        log_weights = np.zeros(count)

        # Move. Copies keep a correlation of about exp(−decorrelation) with where they began.
        z, old_and_new, decorrelation = mix(
            z.take(picks, 1), old_and_new.take(picks, 1), log_likelihoods, 1 - remaining, rng
        )
        resampling_variance = (resampling_variance + 1 / ess) * np.exp(-2 * decorrelation)

    if z is not particles.z:  # they have moved, and the halves show how well
        resampling_variance = max(resampling_variance, between_halves_variance(z))
    return Particles(
        z=z,
        log_weights=log_weights,
        log_likelihood=old_and_new.sum(0),
        log_evidence=log_evidence,
        resampling_variance=float(resampling_variance),
        collapse_variance=collapse_variance,
    )


def _next_step(log_weights: Array, new: Array, remaining: float) -> float:
    """The largest Δt, up to what is `remaining`, that leaves enough effective sample size."""
    # No step, however small, saves the particles that the new outcomes rule out.
    attainable = effective_sample_size(np.where(new > -np.inf, log_weights, -np.inf))
    wanted = min(_LEAST_ESS * len(new), _LEAST_ESS_KEPT * attainable)

    def keeps_enough(step: float) -> bool:
        return effective_sample_size(log_weights + step * new) >= wanted

    if keeps_enough(remaining):
        return remaining
    log_high = np.log(remaining)
    log_low = log_high - _LOG_RANGE_OF_STEP
    for _ in range(_BISECTIONS):
        middle = (log_low + log_high) / 2
        if keeps_enough(np.exp(middle)):
            log_low = middle
        else:
            log_high = middle
    return float(np.exp(log_low))


def _is_surprise(before: Particles, after: Particles, log_likelihoods: LogLikelihoods) -> bool:
    """Whether the particles have moved to where the old posterior had next to none."""
    if after.z is before.z:  # they were only reweighted
        return False
    z = after.z[:, systematic(after.log_weights, _SURPRISE_DRAWS, np.random.default_rng(0))]
    # Both are the old posterior's log density.
    at_new_particles = np.median(log_likelihoods(z)[OLD] + log_prior(z))
    at_old_particles = before.log_likelihood + log_prior(before.z)
    return bool(before.weights @ (at_old_particles < at_new_particles) < _SURPRISING)


def _pooled(first: Particles, second: Particles, rng: np.random.Generator) -> Particles:
    """One sample from two. Each counts by its evidence, which is low if it has missed a mode."""
    shares = special.softmax([first.log_evidence, second.log_evidence])
    weights = np.concatenate([shares[0] * first.weights, shares[1] * second.weights])
    picks = rng.permutation(systematic(np.log(weights), first.count, rng))
    variances = [1 / first.effective_sample_size, 1 / second.effective_sample_size]
    return replace(
        first if shares[0] >= shares[1] else second,
        z=np.hstack([first.z, second.z]).take(picks, 1),
        log_weights=np.zeros(first.count),
        log_likelihood=np.concatenate([first.log_likelihood, second.log_likelihood])[picks],
        resampling_variance=float(shares**2 @ variances),
    )
