"""Scrambled Sobol points, one column each.

SciPy supplies the direction numbers. They are scrambled here, because that is far quicker for the
many small samples of a search, and because one seed then gives the same leading rows and columns
at any size, which keeps draws common between designs with different numbers of runs.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from pymc_ace.arrays import Array

_BITS = 30
_MOST_DIMENSIONS = 512  # later dimensions gain nothing over plain random numbers


@lru_cache(maxsize=64)
def _direction_bits(dimensions: int, log2_count: int) -> Array:
    """(dimensions, directions, bits), the most significant bit first."""
    from scipy.stats import qmc

    engine, directions = qmc.Sobol(dimensions, scramble=False, bits=_BITS), []
    for k in range(log2_count):
        # In Gray code order, point 2^(k+1) - 1 is direction k alone.
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        directions.append((engine.random(1)[0] * 2**_BITS).astype(np.uint32))
    numbers = np.array(directions, np.uint32).reshape(log2_count, dimensions).T
    return (numbers[..., None] >> np.arange(_BITS - 1, -1, -1, dtype=np.uint32)) & 1


def uniforms(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    """With a random linear matrix scramble and a digital shift."""
    even, log2_count = min(dimensions, _MOST_DIMENSIONS), (count - 1).bit_length()
    random = rng.integers(2**_BITS, size=(even, _BITS + 1), dtype=np.uint32)
    leading = np.uint32(1) << np.arange(_BITS - 1, -1, -1, dtype=np.uint32)
    columns = leading | (random[:, 1:] & (leading - 1))
    bits = _direction_bits(max(even, 1), log2_count)[:even]
    directions = np.bitwise_xor.reduce(bits * columns[:, None], axis=2)
    net = np.empty((even, 2**log2_count), np.uint32)
    net[:, 0] = random[:, 0]
    for k in range(log2_count):
        np.bitwise_xor(net[:, : 2**k], directions[:, k, None], out=net[:, 2**k : 2 ** (k + 1)])
    points = (net[:, :count] + 0.5) / 2**_BITS
    if even == dimensions:
        return points
    return np.vstack([points, rng.uniform(1e-12, 1, (dimensions - even, count))])


def normals(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    return special.ndtri(uniforms(dimensions, count, rng))
