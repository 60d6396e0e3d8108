"""The loss that normal posteriors would give: quick, smooth, and right for informative designs."""

from functools import partial

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.losses.base import Plan, SignedSum, Surface
from pymc_ace.losses.fisher import Criterion, FisherSurface, fewer_targets
from pymc_ace.losses.scorers import Variance
from pymc_ace.losses.selection import Part, Terms, power_of_two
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


def _guide_surface(parts: list[Part], draws: int, seed: int, level: int) -> Surface:
    terms: list[tuple[float, Surface]] = []
    for part in parts:
        experiment = part.experiment
        rows = experiment.smooth_rows(part.free)
        scorer = part.scorer if isinstance(part.scorer, Variance) else None
        surface = normal_surface(experiment, scorer, rows, draws * 4**level, seed)
        terms.append((part.sign * (1.0 if scorer else 0.5), surface))
    return SignedSum(terms)


def guide_plan(terms: Terms) -> Plan | None:
    scorer = terms.parts[0].scorer
    if terms.wrap or not (scorer is None or isinstance(scorer, Variance)):
        return None
    if not all(part.can_be_fitted for part in terms.parts):
        return None
    if isinstance(scorer, Variance) and terms.parts[0].has_steps:
        return None
    experiment = terms.experiment
    size, each = experiment.size, 1 if experiment.is_fast else 20
    runs = 1 if experiment.by_run else experiment.n_values
    cost = 2e-3 + len(terms.parts) * 1e-6 * size * (0.3 * size**2 + 20 * each * runs)
    by_run = all(part.experiment.by_run for part in terms.parts)
    draws = power_of_two(2**16 / size**2, 16, 128)
    smooth = all(r.family or not r.is_discrete for r in experiment.responses)
    surface = partial(_guide_surface, terms.parts, draws)
    return Plan(
        "normal", surface, cost, by_run, exact=True, smooth=True, step=1e-4 if smooth else 0.0
    )
