"""The innermost loop of nested Monte Carlo, compiled with Numba on first use.

NumPy needs five passes over a tile for this, and its single-precision `exp` alone takes several
times as long as the whole fused loop.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from pymc_ace.arrays import Array

# Log weights are clipped to this range.
NEGLIGIBLE = -60.0  # smaller ones would only make slow subnormal numbers
LARGEST = 70.0  # sums of larger ones could overflow in single precision


def _weigh(log_weights: Array, weights: Array, totals: Array, moments: Array) -> None:
    f = np.float32
    for row in range(log_weights.shape[0]):
        total = f(0)
        moment = f(0)
        for column in range(log_weights.shape[1]):
            x = min(max(log_weights[row, column], f(NEGLIGIBLE)), f(LARGEST))
            # exp(x) = 2^n exp(r), where |r| <= log(2) / 2 and six Taylor terms give 2e-7.
            n = np.floor(x * f(1.4426950408889634) + f(0.5))
            r = x - n * f(0.6931471805599453)
            tail = f(1 / 6) + r * (f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720)))
            # 2^n, written straight into a float's exponent bits.
            power = np.int32((np.int32(n) + np.int32(127)) << np.int32(23)).view(np.float32)
            weight = (f(1) + r * (f(1) + r * (f(0.5) + r * tail))) * power
            weights[row, column] = weight
            total += weight
            moment += weight * x
        totals[row] = total
        moments[row] = moment


@cache
def _compiled() -> Callable[..., None]:
    import numba

    signature = "void(f4[:, ::1], f4[:, ::1], f8[::1], f8[::1])"
    try:
        return numba.njit(signature, nogil=True, fastmath=True, cache=True)(_weigh)
    except RuntimeError:  # there is nowhere to write a cache
        return numba.njit(signature, nogil=True, fastmath=True)(_weigh)


def weigh(log_weights: Array) -> tuple[Array, Array, Array]:
    """w = exp(log_weights), and for each row Σ w and Σ w log w."""
    log_weights = np.ascontiguousarray(log_weights, np.float32)
    weights = np.empty_like(log_weights)
    totals = np.empty(len(log_weights))
    moments = np.empty(len(log_weights))
    _compiled()(log_weights, weights, totals, moments)
    return weights, totals, moments
