"""Metropolis moves that spread out the copies which resampling has made.

Each half of the particles takes its proposals from the other half, so that none is fitted to the
particle that it moves. A proposal also says how far it goes towards an independent draw.
"""

from collections.abc import Callable
from itertools import permutations

import numpy as np

from pymc_ace.arrays import Array

_ENOUGH = 1.0  # independent draws' worth of accepted moves, for the average particle
_MOST_SWEEPS = 20  # and one more for each row
_SMALLEST_STEP = 0.03  # of the difference between two particles
_IN_SOME_ROWS = 0.6  # the share of steps that leave some rows as they are
_FEW_TAKEN = 0.12  # a share of accepted proposals that calls for a smaller step

Proposal = tuple[Array, Array, Array]  # points, log ratio of densities, reach


def _towards_normal(z: Array, others: Array, step: float, rng: np.random.Generator) -> Proposal:
    """It leaves a normal distribution like that of the others as it is, which suits one mode.

    With a `step` of 1 it is an independent draw: Cotter et al. (2013), Statist. Sci. 28, 424-446.
    """
    centre, spread = others.mean(1, keepdims=True), others.std(1, keepdims=True) + 1e-12
    scaled = (others - centre) / spread
    strengths, axes = np.linalg.eigh(scaled @ scaled.T / scaled.shape[1])
    roots, kept = np.sqrt(np.maximum(strengths, 1e-14)), np.sqrt(1 - step**2)
    here = (axes / roots).T @ ((z - centre) / spread)
    there = kept * here + step * rng.standard_normal(z.shape)
    ratio = (np.square(there) - np.square(here)).sum(0) / 2
    return centre + spread * ((axes * roots) @ there), ratio, np.full(z.shape[1], 1 - kept)


def _differential(z: Array, others: Array, rng: np.random.Generator) -> Proposal:
    """Along the difference between two others, as in ter Braak (2006), Stat. Comput. 16, 239-249.

    Steps of many sizes, in some of the rows, suit rings, ridges and separate modes.
    """
    rows, count = z.shape
    first, second = (others.take(k, 1) for k in rng.integers(others.shape[1], size=(2, count)))
    shares, sizes = rng.random((2, count), np.float32)
    moved = rng.random(z.shape, np.float32) < shares / _IN_SOME_ROWS
    moved[rng.integers(rows), ~moved.any(0)] = True
    size = np.exp(np.log(_SMALLEST_STEP) * np.maximum(1.1 * sizes - 0.1, 0))
    step = size * (first - second)
    if (copies := np.flatnonzero(first[0] == second[0])).size:  # which would never part
        step[:, copies] += 0.1 * size[copies] ** 4 * rng.standard_normal((rows, len(copies)))
    return z + moved * step, np.zeros(count), np.minimum(2 * size**2, 1) * moved.sum(0) / rows


def mix(
    z: Array,
    parts: Array,
    likelihoods: Callable[[Array], Array],
    power: float,
    rng: np.random.Generator,
) -> tuple[Array, Array, float]:
    """Move `z`, and its log-likelihoods `parts`, the second of which counts to the given `power`.

    Each sweep makes the kind of move that has lately gone further. Their total reach comes last.
    """

    def log_density(z: Array, parts: Array) -> Array:
        return parts[0] + max(power, 1e-300) * parts[1] - 0.5 * np.square(z).sum(0)

    reaches, step = {"normal": np.inf, "differential": 0.3 / len(z)}, 1.0
    density, progress = log_density(z, parts), 0.0
    for sweep in range(_MOST_SWEEPS + len(z)):
        # A normal distribution leaves particles in a heavier tail stuck, so it never goes on alone.
        kind = "differential" if sweep % 3 == 2 else max(reaches, key=reaches.__getitem__)
        halves = [
            _towards_normal(own, others, step, rng)
            if kind == "normal"
            else _differential(own, others, rng)
            for own, others in permutations(np.split(z, 2, axis=1))
        ]
        points, ratio, reach = (np.concatenate(pair, axis=-1) for pair in zip(*halves, strict=True))
        theirs = likelihoods(points)
        proposed = log_density(points, theirs)
        taken = proposed - density + ratio > -rng.standard_exponential(len(density))
        z, parts = np.where(taken, points, z), np.where(taken, theirs, parts)
        density = np.where(taken, proposed, density)
        reaches[kind] = float((taken * reach).mean())
        progress += reaches[kind]
        if kind == "normal" and taken.mean() < _FEW_TAKEN:
            step *= 0.7
            reaches[kind] = _FEW_TAKEN * step**2  # what the smaller step may hope for
        if progress >= _ENOUGH and sweep >= 2:
            break
    return z, parts, progress
