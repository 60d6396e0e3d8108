"""Scrambled Sobol points, as arrays (dimensions, points).

Point i is a random shift, plus the direction numbers that the binary digits of i pick out, each
times a random lower triangular matrix. All sums are of bits, modulo 2.

SciPy supplies the direction numbers. They are scrambled here, because that is far quicker for the
many small samples of a search, and because one seed then gives the same leading rows and columns
at any size, which keeps draws common between designs with different numbers of runs.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

_BITS = 30
_PLACES = np.arange(_BITS - 1, -1, -1, dtype=np.uint32)  # of the bits, the most significant first
_MOST_DIMENSIONS = 512  # later dimensions gain nothing over plain random numbers


@lru_cache(maxsize=64)
def _direction_bits(dimensions: int, log2_count: int) -> Array:
    """(dimensions, directions, bits), the most significant bit first."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=_BITS)
    directions = []
    for k in range(log2_count):
        # In Gray code order, point 2^(k+1) - 1 is direction k alone.
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        directions.append((engine.random(1)[0] * 2**_BITS).astype(np.uint32))
    numbers = np.array(directions, np.uint32).reshape(log2_count, dimensions).T
    return (numbers[..., None] >> _PLACES) & 1


def _scrambled_points(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    log2_count = (count - 1).bit_length()
    random = rng.integers(2**_BITS, size=(dimensions, _BITS + 1), dtype=np.uint32)
    shift = random[:, 0]

    # Each column of a matrix is one integer: a 1 on the diagonal, and random bits below it.
    diagonal = np.uint32(1) << _PLACES
    columns = diagonal | (random[:, 1:] & (diagonal - 1))
    bits = _direction_bits(max(dimensions, 1), log2_count)[:dimensions]
    directions = np.bitwise_xor.reduce(bits * columns[:, None], axis=2)

    # Each direction doubles the number of points.
    points = np.empty((dimensions, 2**log2_count), np.uint32)
    points[:, 0] = shift
    for k in range(log2_count):
        done = 2**k
        np.bitwise_xor(points[:, :done], directions[:, k, None], out=points[:, done : 2 * done])
    return (points[:, :count] + 0.5) / 2**_BITS


def uniforms(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    """Points strictly within the unit cube."""
    points = _scrambled_points(min(dimensions, _MOST_DIMENSIONS), count, rng)
    if dimensions <= _MOST_DIMENSIONS:
        return points
    return np.vstack([points, rng.uniform(1e-12, 1, (dimensions - _MOST_DIMENSIONS, count))])


def normals(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    return special.ndtri(uniforms(dimensions, count, rng))
