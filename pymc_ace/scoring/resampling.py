"""Resample many posteriors at once, by inverting each one's cumulative weights.

    j(u) = the first draw at which w₁ + … + wⱼ ≥ u

Evenly spaced levels u make this systematic resampling.
"""

import numpy as np

from pymc_ace.arrays import Array


def draws_at_levels(cumulative: Array, levels: Array) -> Array:
    """j (posteriors, count), from `cumulative` (posteriors, draws), whose rows end at 1.

    `levels` are (posteriors, count), or (count,) if all the posteriors share them.
    """
    n_posteriors, n_draws = cumulative.shape
    # With each row's number added, all the rows are one sorted array, and one search serves them.
    rows = np.arange(n_posteriors)[:, None]
    places = np.searchsorted((cumulative + rows).ravel(), rows + levels)
    return np.clip(places - rows * n_draws, 0, n_draws - 1)
