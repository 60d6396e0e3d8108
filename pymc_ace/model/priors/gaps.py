"""The gaps between ordered values, on a scale that a fitted distribution can follow.

PyMC takes their logarithms, whose exponential would blow up any slack in a fit's upper tail. Here

    gap = typical · log(1 + exp(u))

which is PyMC's scale for small gaps, and linear for large ones. No gap goes beyond the range of
the draws that were fitted, as that is where a fit knows least.
"""

from dataclasses import dataclass

import numpy as np

from pymc_ace.arrays import Array


@dataclass(frozen=True)
class Gaps:
    """Arrays are (..., elements, draws). The first element is no gap, and stays as it is."""

    least: Array
    typical: Array
    greatest: Array

    @classmethod
    def of(cls, logs: Array) -> "Gaps":
        gaps = np.exp(logs[..., 1:, :])
        least, typical, greatest = np.quantile(gaps, [0, 0.5, 1], axis=-1, keepdims=True)
        return cls(least, typical, greatest)

    def from_logs(self, logs: Array) -> Array:
        ratio = np.exp(logs[..., 1:, :]) / self.typical
        u = ratio + np.log(-np.expm1(-ratio))  # log(exp(ratio) − 1), without overflow
        return np.concatenate([logs[..., :1, :], u], axis=-2)

    def to_logs(self, values: Array) -> Array:
        gaps = self.typical * np.logaddexp(0, values[..., 1:, :])
        gaps = np.clip(gaps, self.least, self.greatest)
        return np.concatenate([values[..., :1, :], np.log(gaps)], axis=-2)
