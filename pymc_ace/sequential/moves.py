"""Metropolis moves that spread out the copies which resampling has made.

A proposal z′ for the particle z is accepted with the probability

    min(1, πₜ(z′) q(z | z′) / (πₜ(z) q(z′ | z))),

for the πₜ of `particles.py`. Each half of the particles takes its proposals from the other half, so
that q is never fitted to the particle that it moves.

A move's decorrelation is about 1 less the correlation of z′ with z, so an independent draw has 1.
Sweeps go on until the accepted moves of the average particle add up to that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ace.arrays import Array

# From base normals (size, particles) to log-likelihoods (2, particles), whose rows are these two.
LogLikelihoods = Callable[[Array], Array]
OLD, NEW = range(2)  # the earlier runs, and those that are being taken in

_ENOUGH_DECORRELATION = 1.0
_MOST_SWEEPS = 20  # and one more for each coordinate, as random walks slow down with their number
# A normal proposal leaves the particles in a heavier tail stuck, so it never goes on alone.
_DIFFERENTIAL_EVERY = 3  # sweeps, which is also the least number of them

# The normal proposal.
_LOW_ACCEPTANCE = 0.12  # a rate that calls for a smaller step
_STEP_SHRINKAGE = 0.7

# The differential proposal.
_SMALLEST_SCALE = 0.03  # of the difference between two particles
_PARTIAL_STEPS = 0.6  # the share of steps that leave some coordinates as they are


class _Proposal(NamedTuple):
    z: Array  # (size, particles)
    log_ratio: Array  # (particles,): log q(z | z′) − log q(z′ | z)
    decorrelation: Array  # (particles,): if it is accepted


def log_prior(z: Array) -> Array:
    """(particles,), up to a constant."""
    return -0.5 * np.square(z).sum(0)


def _normal_proposal(z: Array, others: Array, step: float, rng: np.random.Generator) -> _Proposal:
    """Preconditioned Crank-Nicolson: Cotter et al. (2013), Statist. Sci. 28, 424-446.

        u′ = √(1 − step²) u + step ε,   ε ~ N(0, I)

    u is z, whitened by the mean and covariance of the `others`. The move leaves their normal
    approximation as it is, which suits one mode. With a `step` of 1 it is an independent draw.
    """
    mean = others.mean(1, keepdims=True)
    sd = others.std(1, keepdims=True) + 1e-12
    standardised = (others - mean) / sd
    eigenvalues, axes = np.linalg.eigh(standardised @ standardised.T / standardised.shape[1])
    axis_sds = np.sqrt(np.maximum(eigenvalues, 1e-14))

    correlation = np.sqrt(1 - step**2)
    current = (axes / axis_sds).T @ ((z - mean) / sd)
    proposed = correlation * current + step * rng.standard_normal(z.shape)
    return _Proposal(
        z=mean + sd * ((axes * axis_sds) @ proposed),
        log_ratio=(np.square(proposed) - np.square(current)).sum(0) / 2,
        decorrelation=np.full(z.shape[1], 1 - correlation),
    )


def _differential_proposal(z: Array, others: Array, rng: np.random.Generator) -> _Proposal:
    """Differential evolution: ter Braak (2006), Stat. Comput. 16, 239-249.

        z′ = z + γ (a − b),   for two of the `others`, a and b

    Steps of many scales γ, in some of the coordinates, suit rings, ridges and separate modes.
    """
    size, count = z.shape
    a, b = (others.take(picks, 1) for picks in rng.integers(others.shape[1], size=(2, count)))
    u_coordinates, u_scale = rng.random((2, count), np.float32)

    is_moved = rng.random(z.shape, np.float32) < u_coordinates / _PARTIAL_STEPS
    is_moved[rng.integers(size), ~is_moved.any(0)] = True  # every particle moves in at least one
    # γ is 1 in one step of eleven, which jumps between modes, and otherwise log-uniform.
    scale = np.exp(np.log(_SMALLEST_SCALE) * np.maximum(1.1 * u_scale - 0.1, 0))
    step = scale * (a - b)
    # Where a and b are copies the step would be 0, so a small normal one takes its place.
    copies = np.flatnonzero(a[0] == b[0])
    if copies.size:
        step[:, copies] += 0.1 * scale[copies] ** 4 * rng.standard_normal((size, len(copies)))
    return _Proposal(
        z=z + is_moved * step,
        log_ratio=np.zeros(count),
        decorrelation=np.minimum(2 * scale**2, 1) * is_moved.sum(0) / size,
    )


def _propose(kind: str, z: Array, normal_step: float, rng: np.random.Generator) -> _Proposal:
    """For each half of the particles, from the other."""
    first, second = np.split(z, 2, axis=1)
    halves = []
    for own, others in ((first, second), (second, first)):
        if kind == "normal":
            halves.append(_normal_proposal(own, others, normal_step, rng))
        else:
            halves.append(_differential_proposal(own, others, rng))
    return _Proposal(*(np.concatenate(pair, axis=-1) for pair in zip(*halves, strict=True)))


def mix(
    z: Array,
    old_and_new: Array,
    log_likelihoods: LogLikelihoods,
    power: float,
    rng: np.random.Generator,
) -> tuple[Array, Array, float]:
    """Move `z` (size, particles), and its log-likelihoods `old_and_new`, under πₜ at t = `power`.

    Returns both after the moves, and the average particle's total decorrelation.
    """
    power = max(power, 1e-300)  # 0 times an impossible outcome's −inf would be NaN

    def log_target(z: Array, old_and_new: Array) -> Array:
        return old_and_new[OLD] + power * old_and_new[NEW] + log_prior(z)

    size, count = z.shape
    log_density = log_target(z, old_and_new)
    normal_step = 1.0
    # What a sweep of each kind is expected to add. The normal kind goes first.
    expected = {"normal": np.inf, "differential": 0.3 / size}
    decorrelation = 0.0
    for sweep in range(1, _MOST_SWEEPS + size + 1):
        if sweep % _DIFFERENTIAL_EVERY == 0 or expected["differential"] > expected["normal"]:
            kind = "differential"
        else:
            kind = "normal"
        proposal = _propose(kind, z, normal_step, rng)
        proposed_old_and_new = log_likelihoods(proposal.z)
        proposed_density = log_target(proposal.z, proposed_old_and_new)
        log_uniform = -rng.standard_exponential(count)
        accepted = proposed_density - log_density + proposal.log_ratio > log_uniform

        z = np.where(accepted, proposal.z, z)
        old_and_new = np.where(accepted, proposed_old_and_new, old_and_new)
        log_density = np.where(accepted, proposed_density, log_density)

        added = float((accepted * proposal.decorrelation).mean())
        decorrelation += added
        expected[kind] = added
        if kind == "normal" and accepted.mean() < _LOW_ACCEPTANCE:
            normal_step *= _STEP_SHRINKAGE
            expected[kind] = _LOW_ACCEPTANCE * normal_step**2  # what the smaller step may hope for
        if decorrelation >= _ENOUGH_DECORRELATION and sweep >= _DIFFERENTIAL_EVERY:
            break
    return z, old_and_new, decorrelation
