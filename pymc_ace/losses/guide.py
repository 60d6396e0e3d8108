"""The loss that normal posteriors would give: quick, smooth, and right for informative designs."""

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.losses.fisher import Criterion, FisherSurface, fewer_targets
from pymc_ace.losses.scorers import Variance
from pymc_ace.model.experiment import Experiment, Setting
from pymc_ace.model.information import difference_slopes, differences, information_roots, nudged


def normal_surface(
    experiment: Experiment, scorer: Variance | None, rows: Array, draws: int, seed: int
) -> FisherSurface:
    """The posterior variance, or without a scorer twice the negative gain, about `rows`."""
    z = sobol.normals(experiment.size, draws, np.random.default_rng(seed))
    size = len(rows)
    here, moved = experiment.draw(z), experiment.draw(nudged(z, rows))

    def roots(setting: Setting) -> Array:
        slopes = difference_slopes(experiment, here, moved, setting, size)
        return information_roots(experiment, here, setting, slopes, (draws, size), nodes=8)

    prior_precision = np.ones((size, draws))
    if scorer is None:
        return FisherSurface(experiment, roots, Criterion("determinant", None, prior_precision))
    targets = differences(scorer.values(here, draws), scorer.values(moved, draws * size), size)
    return FisherSurface(
        experiment, roots, Criterion("trace", fewer_targets(targets), prior_precision)
    )
