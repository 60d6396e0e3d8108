"""The loss that normal posteriors would give (Chaloner and Verdinelli 1995, Statist. Sci. 10).

    SIL(ξ) ≈ −½ E log det(I + M),    SEL(ξ) ≈ E tr[ J (I + M)⁻¹ Jᵀ ]

M is the Fisher information about the base normals, whose prior precision is I, and J is the
Jacobian of the quantities in the loss. The mean is over the prior. It is quick, smooth, and right
for informative designs. It leads a search, and is never reported.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_ace import sobol
from pymc_ace.arrays import Array
from pymc_ace.expected_loss import Sample, Scheme, SignedSum
from pymc_ace.inference.pilot import power_of_two
from pymc_ace.losses.fisher.criteria import Criterion, FisherSample, fewer_targets
from pymc_ace.losses.fisher.normal_marginal import marginal_approximation
from pymc_ace.losses.fisher.workload import QUADRATURE_OVERHEAD
from pymc_ace.model.design_model import MOST_UNKNOWNS
from pymc_ace.model.experiment import Conditions, Experiment
from pymc_ace.model.fisher.information import (
    difference_slopes,
    differences,
    information_roots,
    stepped,
)
from pymc_ace.model.fisher.outcomes import simulates_smoothly
from pymc_ace.scoring.means import Variance
from pymc_ace.scoring.term import Term
from pymc_ace.simulation.smoothness import follows_the_design

_STEP = 1e-4  # the slopes are differences themselves, whose rounding a smaller step would magnify
_SMALL_MODEL = 80  # unknowns, up to which the joint approximation is quick
_FAR_QUICKER = 10  # times, from which the joint approximation is preferred to the marginal one
_ELEMENTS = 2**16  # in the information matrices of the smallest sample

# Seconds for a sweep's work on one coordinate.
_OVERHEAD = 2e-3
_PER_CUBE = 3e-7  # times the cube of the number of unknowns, to factorise the information
_PER_SLOPE = 2e-5  # of one response in one unknown
_SLOPES_PER_COVARIANCE_ENTRY = 3  # of a joint response
_SLOPES_WITHOUT_FORMULA = 20  # for a response whose information is a sum over its outcomes


def choose_approximation(experiment: Experiment, terms: Sequence[Term]) -> Scheme | None:
    """A normal approximation: to the population parameters' posterior, or else to the joint one."""
    # The score of a few binary responses jumps with the design, so the marginal one would too.
    is_small = experiment.size <= _SMALL_MODEL
    is_rough = is_small and not follows_the_design(experiment) and experiment.is_fast
    marginal = None if is_rough else marginal_approximation(terms)
    joint = normal_approximation(terms) if experiment.size <= MOST_UNKNOWNS else None
    if marginal and joint and experiment.prior.fits_groups:
        # Old data have narrowed the spreads, whose funnels would mislead the joint one.
        return min(joint, marginal, key=lambda scheme: scheme.cost)
    if marginal and joint and joint.cost * _FAR_QUICKER < marginal.cost and experiment.linear:
        return joint  # as with crossed effects, of which the marginal one has many to differentiate
    return marginal or joint


def normal_approximation(terms: Sequence[Term]) -> Scheme | None:
    """For information and for variances, where every term has derivatives."""
    first = terms[0]
    is_variance = isinstance(first.scorer, Variance) and not first.has_steps
    if not (first.is_information or is_variance) or not all(term.can_be_fitted for term in terms):
        return None

    experiment = first.experiment
    size = experiment.size
    covariance_entries = experiment.n_terms - experiment.n_values
    if experiment.by_run:
        responses = 1  # only the run that moves is worked out again
    else:
        responses = experiment.n_values + _SLOPES_PER_COVARIANCE_ENTRY * covariance_entries
    overhead = _OVERHEAD
    slopes = 1
    if not experiment.is_fast:
        overhead = QUADRATURE_OVERHEAD
        slopes = _SLOPES_WITHOUT_FORMULA
    per_unknown = _PER_CUBE * size**2 + _PER_SLOPE * slopes * responses

    draws = power_of_two(_ELEMENTS / (size**2 + 16 * covariance_entries), least=16, most=128)
    by_run = all(term.experiment.by_run for term in terms)
    return Scheme(
        name="normal",
        sample=partial(_sample, terms, draws),
        cost=overhead + len(terms) * size * per_unknown,
        by_run=by_run,
        exact=True,
        smooth=True,
        step=_STEP if simulates_smoothly(experiment) else 0.0,
        by_counts=by_run,
    )


def _sample(terms: Sequence[Term], draws: int, seed: int, level: int) -> Sample:
    samples: list[tuple[float, Sample]] = []
    for term in terms:
        coordinates = term.experiment.smooth_coordinates(term.free)
        scorer = term.scorer if isinstance(term.scorer, Variance) else None
        sample = _fisher_sample(term.experiment, scorer, coordinates, draws * 4**level, seed)
        factor = 1.0 if sample.criterion.kind == "trace" else 0.5
        samples.append((term.sign * factor, sample))
    return SignedSum(samples)


def _fisher_sample(
    experiment: Experiment, scorer: Variance | None, coordinates: Array, draws: int, seed: int
) -> FisherSample:
    """The scorer's criterion of the covariance J (I + M)⁻¹ Jᵀ, or else −log det(I + M)."""
    size = len(coordinates)
    z = sobol.normals(experiment.size, draws, np.random.default_rng(seed))
    here = experiment.draw(z)
    moved = experiment.draw(stepped(z, coordinates))

    def roots(conditions: Conditions) -> Array:
        slopes = difference_slopes(experiment, here, moved, conditions, size)
        return information_roots(experiment, here, conditions, slopes, (draws, size), seed=seed)

    prior_precision = np.ones((size, draws))
    if scorer is None:
        criterion = Criterion("determinant", targets=None, ridge=prior_precision)
    else:
        jacobian = differences(scorer.values(here, draws), scorer.values(moved, draws * size), size)
        criterion = Criterion(scorer.kind, targets=fewer_targets(jacobian), ridge=prior_precision)
    return FisherSample(experiment, roots, criterion)
