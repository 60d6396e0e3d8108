"""The loss that normal posteriors would give: quick, smooth, and right for informative designs.

With Fisher information M in the prior's noise, the gain is ½ log det(I + M): Chaloner and
Verdinelli (1995), Statist. Sci. 10, 273-304. It guides a search, and is never reported.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.estimators.fisher import Criterion, FisherSample, fewer_targets
from pymc_ace.estimators.pilot import power_of_two
from pymc_ace.estimators.scorers import Variance
from pymc_ace.estimators.simulated import Term
from pymc_ace.expected_loss import Sample, Scheme, SignedSum
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.information import (
    difference_slopes,
    differences,
    information_roots,
    nudged,
)
from pymc_ace.model.fisher.outcomes import simulates_smoothly

# Seconds for a coordinate: the calls, factorising the information, and each slope of a response.
_OVERHEAD, _PER_CUBE, _PER_SLOPE = 2e-3, 3e-7, 2e-5
_PAIR_SLOPES = 3  # what an entry of a joint response's covariance counts as
_STEP = 1e-4  # the slopes are differences themselves, whose rounding a smaller step would magnify


def normal_sample(
    experiment: Experiment, scorer: Variance | None, rows: Array, draws: int, seed: int
) -> FisherSample:
    """The posterior variance, or without a scorer twice the negative gain, about `rows`."""
    z = sobol.normals(experiment.size, draws, np.random.default_rng(seed))
    size = len(rows)
    here, moved = experiment.draw(z), experiment.draw(nudged(z, rows))

    def roots(conditions: Conditions) -> Array:
        slopes = difference_slopes(experiment, here, moved, conditions, size)
        return information_roots(experiment, here, conditions, slopes, (draws, size), seed=seed)

    prior_precision = np.ones((size, draws))
    if scorer is None:
        return FisherSample(experiment, roots, Criterion("determinant", None, prior_precision))
    targets = differences(scorer.values(here, draws), scorer.values(moved, draws * size), size)
    return FisherSample(
        experiment, roots, Criterion(scorer.kind, fewer_targets(targets), prior_precision)
    )


def _guide_sample(terms: Sequence[Term], draws: int, seed: int, level: int) -> Sample:
    samples: list[tuple[float, Sample]] = []
    for term in terms:
        rows = term.experiment.smooth_rows(term.free)
        scorer = term.scorer if isinstance(term.scorer, Variance) else None
        sample = normal_sample(term.experiment, scorer, rows, draws * 4**level, seed)
        samples.append((term.sign * (1.0 if scorer and scorer.kind == "trace" else 0.5), sample))
    return SignedSum(samples)


def normal_approximation(terms: Sequence[Term]) -> Scheme | None:
    first, experiment = terms[0], terms[0].experiment
    has_variance = isinstance(first.scorer, Variance) and not first.has_steps
    if not (first.is_information or has_variance) or not all(t.can_be_fitted for t in terms):
        return None
    size, nodes = experiment.size, 1 if experiment.is_fast else 20
    pairs = experiment.n_terms - experiment.n_values
    runs = 1 if experiment.by_run else experiment.n_values + _PAIR_SLOPES * pairs
    cost = _OVERHEAD + len(terms) * size * (_PER_CUBE * size**2 + _PER_SLOPE * nodes * runs)
    by_run = all(term.experiment.by_run for term in terms)
    sample = partial(_guide_sample, terms, power_of_two(2**16 / (size**2 + 16 * pairs), 16, 128))
    smooth = simulates_smoothly(experiment)
    return Scheme("normal", sample, cost, by_run, True, True, _STEP * smooth, by_counts=by_run)
