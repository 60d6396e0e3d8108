"""The multivariate Student t distribution, which importance draws around a mode come from.

    t = z √(ν / χ²_ν),    z standard normal in `size` dimensions,    ν = 7 + size

Its tails are heavier than a normal posterior's, which keeps the importance weights bounded.
"""

import numpy as np
from scipy import special

from pymc_ace.arrays import Array


def _degrees_of_freedom(size: int) -> float:
    return 7.0 + size


def random_stretch(size: int, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draws of √(ν / χ²_ν), by which normal vectors are multiplied."""
    df = _degrees_of_freedom(size)
    return np.sqrt(df / rng.chisquare(df, shape))


def stretch_quantile(size: int, probability: Array) -> Array:
    """The quantiles of the same factor, for Sobol points."""
    df = _degrees_of_freedom(size)
    return np.sqrt(df / special.chdtri(df, probability))


def log_density(squared_length: Array, size: int) -> Array:
    """It leaves out a factor (2π)^(−size/2), as the prior's density does in the same ratio."""
    df = _degrees_of_freedom(size)
    log_gamma_ratio = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
    constant = log_gamma_ratio - size / 2 * np.log(df / 2)
    return constant - (df + size) / 2 * np.log1p(squared_length / df)
