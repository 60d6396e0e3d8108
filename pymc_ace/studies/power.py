"""One row of a power table, from the simulated studies of one scenario at one size."""

import numpy as np

from pymc_ace.batches import BatchMeans, standard_error
from pymc_ace.losses.success import Studies


def power_row(found: BatchMeans) -> dict[str, float | bool]:
    studies = Studies.of(found)
    error = studies.mean - studies.true
    return {
        "power": np.clip(1 - found.values.mean(), 0, 1),
        "mcse": max(standard_error(found.values), 1 / found.draws),  # if none met it, or all did
        "bias": np.mean(error),
        "rmse": np.sqrt(np.mean(error**2)),
        "coverage": np.mean((studies.low <= studies.true) & (studies.true <= studies.high)),
        "width": np.mean(studies.high - studies.low),
        "reliable": not found.doubts,
    }
